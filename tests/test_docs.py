"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, beside_the_examples):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2


def link_installed(requirements, folder):
    """Put these distributions in a folder, with those that they need and no others."""
    waiting, seen = [Requirement(text) for text in requirements], set()
    while waiting:
        wanted = waiting.pop()
        if (key := (wanted.name.lower(), *sorted(wanted.extras))) in seen:
            continue
        seen.add(key)
        found = metadata.distribution(wanted.name)
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (folder / top).exists():
                (folder / top).symlink_to(found.locate_file(top))
        for need in map(Requirement, found.requires or ()):
            if not need.marker or any(need.marker.evaluate({"extra": x}) for x in ("", *wanted.extras)):
                waiting.append(need)


@pytest.mark.skipif(os.name != "posix", reason="the README's commands are for a POSIX shell")
def test_the_readmes_commands_run_as_written_on_a_fresh_machine(tmp_path):
    """Each block has a shell of its own. What pip would download is linked from this environment."""
    checkout, packages, tools = (tmp_path / name for name in ("checkout", "packages", "bin"))
    for name in ("jdgpu", "backends", "examples"):
        shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, checkout)
    scripts = [block for block in blocks(PAGES[0], "sh") if "pytest" not in block]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    needed = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    for extra in ",".join(re.findall(r"\.\[(.*?)\]", scripts[0])).split(","):
        needed += project["project"]["optional-dependencies"].get(extra, [])
    packages.mkdir()
    link_installed(needed, packages)
    tools.mkdir()
    (tools / "python3").symlink_to(Path(sys.executable).resolve())
    environment = {
        "PATH": f"{tools}:{os.defpath}",
        "HOME": str(tmp_path),
        "PYTHONPATH": str(packages),
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this as the value of build_isolation
    }
    output = ""
    for script in scripts:
        done = subprocess.run(
            ["sh", "-ec", script], cwd=checkout, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        output += done.stdout
    assert "10.277914" in output
    written = re.findall(r"(?:-o|--plot) (\S+)", "".join(scripts))
    assert written and [name for name in written if not (checkout / name).exists()] == []


def test_no_advice_installs_jdgpu_from_an_index():
    files = [*PAGES, *(ROOT / "jdgpu").rglob("*.py"), *(ROOT / "backends").rglob("*.py")]
    advice = re.compile(r"jdgpu\[|pip install \W?jdgpu")
    assert [file.name for file in files if advice.search(file.read_text("utf-8"))] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_exist_and_the_readme_lists_every_page(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")
