"""Programs and model files of release b9d62b9 keep working. Later releases may add, at the end."""

import functools
import json

import numpy as np
import pytest
from release import surface

import jdgpu as jd

RELEASED = json.loads((surface.HERE / "released.json").read_text())
names, results, flags, columns = map(
    functools.cache, (surface.public_names, surface.results, surface.flags, surface.columns)
)


def assert_takes_the_same_calls(old, new):
    by_position = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    assert [name for name, *_ in new[: len(by_position)]] == [name for name, *_ in by_position]
    now = {name: rest for name, *rest in new}
    for name, kind, default in old:
        new_kind, new_default = now.pop(name)
        assert new_kind == kind, name
        assert default is None or new_default == default, name
    assert [name for name, (kind, default) in now.items() if default is None and "VAR" not in kind] == []


def assert_keeps(old, new):
    assert old.keys() <= new.keys()
    if "signature" in old:
        assert_takes_the_same_calls(old["signature"], new["signature"])
    if "fields" in old:
        assert new["fields"][: len(old["fields"])] == old["fields"]
        assert set(old["attributes"]) <= set(new["attributes"])
        for name, signature in old["methods"].items():
            assert_takes_the_same_calls(signature, new["methods"][name])


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_is_kept(name):
    assert_keeps(RELEASED["names"][name], names()[name])


@pytest.mark.parametrize("function", RELEASED["results"])
def test_a_result_keeps_its_attributes(function):
    assert_keeps(RELEASED["results"][function], results()[function])


def test_errors_are_caught_as_before():
    assert issubclass(jd.InputError, ValueError)
    assert issubclass(jd.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    old, new = RELEASED["flags"][command], flags()[command]
    for flag, was in old.items():
        now = new[flag]
        assert now["takes_value"] == was["takes_value"], flag
        assert now["required"] <= was["required"], flag
        assert now["choices"] is None or set(was["choices"] or [None]) <= set(now["choices"]), flag
    assert [flag for flag in new.keys() - old.keys() if new[flag]["required"]] == []


@pytest.mark.parametrize("output", RELEASED["columns"])
def test_new_columns_come_after_the_released_ones(output):
    old = RELEASED["columns"][output]
    assert columns()[output][: len(old)] == old


@pytest.mark.parametrize("name", RELEASED["prices"])
def test_a_version_1_file_opens_whole_and_gives_its_prices(name, tmp_path):
    path = surface.HERE / "models" / f"{name}.json"
    file, written = jd.load_model(path), json.loads(path.read_text())
    assert file.fit == written.get("fit", {})
    if name != "fit":
        assert (file.model, file.market) == surface.saved_models()[name]
    jd.save_model(tmp_path / "again.json", file.model, file.market, fit=file.fit or None)
    assert json.loads((tmp_path / "again.json").read_text()) == written

    released = RELEASED["prices"][name]
    allowed = 2 * released["tol"] * 100  # each release may be off by tol per unit of spot
    np.testing.assert_allclose(surface.priced(file).value, released["value"], rtol=0, atol=allowed)
