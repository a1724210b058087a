"""The command keeps what JAX compiles. Each run is a process of its own, with a home of its own."""

import os
import subprocess
import sys

import pytest

from jdgpu.cli import jax_settings

PRICE = ["price", "--vol", "0.2", "--spot", "100", "--backend", "jax"]
ONE = [*PRICE, "--strike", "100", "--maturity", "1"]


@pytest.fixture
def run(tmp_path):
    """It returns how many programs JAX compiled and how many it loaded, as its own log tells."""
    outside = ("JAX_", "JDGPU_", "XDG_", "LOCALAPPDATA")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(outside)}
    own = {
        "HOME": str(tmp_path),
        "USERPROFILE": str(tmp_path),
    }
    own |= {"JAX_LOG_COMPILES": "1", "JAX_EXPLAIN_CACHE_MISSES": "1"}

    def run(arguments, **variables):
        command, variables = [sys.executable, "-m", "jdgpu", *arguments], inherited | own | variables
        done = subprocess.run(
            command, env=variables, cwd=tmp_path, capture_output=True, text=True, check=True
        )
        log = done.stderr.lower()
        return log.count("persistent compilation cache miss"), log.count("persistent compilation cache hit")

    return run


def test_a_second_run_compiles_nothing(run, tmp_path):
    compiled, _ = run(ONE)
    assert compiled > 0
    assert run(ONE) == (0, compiled)
    assert any((tmp_path / ".cache/jdgpu/jax").iterdir())


def test_workers_keep_their_programs_in_the_folder_that_is_named(run, tmp_path):
    (tmp_path / "book.csv").write_text("kind,strike,maturity\ncall,100,1\nput,90,2\n")
    arguments = [
        *PRICE,
        "book.csv",
        "--workers",
        "1",
        "--nodes",
        "8",
    ]  # with no search, JAX gets a small book too
    run(arguments, JDGPU_CACHE_DIR="programs")
    kept = sorted((tmp_path / "programs").iterdir())
    compiled, loaded = run(arguments, JDGPU_CACHE_DIR="programs")
    assert compiled == 0 < loaded
    assert sorted((tmp_path / "programs").iterdir()) == kept
    assert not (tmp_path / ".cache").exists()


def test_it_can_be_turned_off_or_left_to_jax(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("JDGPU_CACHE_DIR", "off")
    assert jax_settings.cache_folder() is None
    monkeypatch.delenv("JDGPU_CACHE_DIR")
    assert jax_settings.cache_folder() == tmp_path / "jdgpu" / "jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    assert jax_settings.cache_folder() is None


def test_a_file_in_the_folders_place_gives_a_warning(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JDGPU_CACHE_DIR", str(tmp_path / "file" / "programs"))
    with pytest.warns(UserWarning, match="no folder that can be written"):
        assert jax_settings.cache_folder() is None


def test_only_the_stalest_programs_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(jax_settings, "MOST_CACHED_BYTES", 25)
    for used, name in enumerate(["notes.txt", "jit_a-1-cache", "jit_b-2-cache", "jit_c-3-cache"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, used))
    jax_settings.trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_b-2-cache", "jit_c-3-cache", "notes.txt"]
