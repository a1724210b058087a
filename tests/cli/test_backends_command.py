"""`jdgpu backends`."""

import json
import sys
from importlib import import_module

import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import device_checks, main
from jdgpu.methods.registry import METHODS

command = import_module("jdgpu.cli.backends")


def run(*flags):
    result = CliRunner().invoke(main, ["backends", "--format", "json", *flags], catch_exceptions=False)
    return result.exit_code, {row["backend"]: row for row in json.loads(result.stdout)}


@pytest.fixture
def stand_in(monkeypatch):
    """CuPy's stand-in as the only device beside NumPy's."""
    mock_cupy = pytest.importorskip("mock_cupy")
    monkeypatch.setitem(sys.modules, "jax", None)
    with mock_cupy.installed():
        yield mock_cupy


def test_each_device_is_checked_and_a_missing_one_gets_advice(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delitem(device_checks._PRICES, 'method "fft"')
    status, rows = run()
    assert status == 0 and rows["jax"]["status"] == "ok" and rows["jax"]["difference"] < 1e-10
    assert rows["cupy"]["status"] == "unavailable" and "pip install" in rows["cupy"]["advice"]


def test_a_gpu_runs_every_method_and_banded_kernel(stand_in):
    stand_in.kernels.clear()
    status, rows = run()
    assert (status, rows["cupy"]["status"], rows["cupy"]["advice"]) == (0, "ok", None)
    assert {f'method "{name}"' for name in METHODS} <= device_checks.checks(
        command.backend_named("cupy")
    ).keys()
    banded = {f"{name}<double, {width}>" for name in ("factor", "substitute") for width in (1, 2)}
    assert banded | {"reduce<double, 1>"} <= stand_in.kernels


def test_a_routine_that_is_wrong_is_named(stand_in, monkeypatch):
    monkeypatch.setattr(command, "checks", lambda backend: device_checks._ROUTINES)
    monkeypatch.setattr(type(command.backend_named("cupy")), "erfc", lambda self, x: x)
    status, rows = run()
    assert status == 1 and rows["cupy"]["advice"].startswith("erfc and gammaln differed")


def test_timings(stand_in, monkeypatch):
    monkeypatch.setattr(command, "checks", lambda backend: device_checks._PRICES)
    monkeypatch.setattr(command, "TIMED", {"calls": device_checks._batch(jd.European("call", 100, 1), 8)})
    status, rows = run("--time")
    (row,) = rows.values()
    assert (status, row["backend"], row["task"]) == (0, "cupy", "calls") and row["difference"] < 1e-10
    assert row["gain"] == pytest.approx(row["numpy_s"] / row["next_call_s"], rel=0.02)
