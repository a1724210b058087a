"""Prices and gradients on several devices, and in several processes, are those of one device."""

import pickle
import re
from pathlib import Path

import numpy as np
import processes
from cases import CONTRACTS, MARKET

import jdgpu as jd

ROWS = 7  # divisible by neither number of devices
MODEL = jd.Model(jd.NIG(15, -5, np.linspace(0.3, 0.6, ROWS)[:, None]), 0.15)
TRANSFORM, GRID = jd.European("call", [90, 110], 1.0), CONTRACTS["dated"]


def case(option, planned, differentiate):
    return option, MODEL, MARKET, jd.plan(option, MODEL, MARKET) if planned else "auto", differentiate


def run(folder, cases, devices, *argument_lists):
    (folder / "cases").write_bytes(pickle.dumps(cases))
    outputs = [folder / f"output{index}" for index in range(len(argument_lists))]
    arguments = [
        [folder / "cases", output, *rest] for output, rest in zip(outputs, argument_lists, strict=True)
    ]
    processes.run(Path(__file__).with_name("devices_program.py"), devices, *arguments)
    return [pickle.loads(output.read_bytes()) for output in outputs]


def check(result, devices, option, model, market, method, differentiate):
    """NumPy's prices and greeks are the single-device numbers."""
    assert result["devices"] == devices
    if not differentiate:
        expected = jd.price(option, model, market, method=method)
        # The rows on a device may share one step of the transform, which moves them by a sliver of tol.
        shares_a_step = option is TRANSFORM and getattr(method, "contour", "shared") == "shared"
        np.testing.assert_allclose(
            result["values"][0], expected, rtol=0, atol=1e-7 if shares_a_step else 1e-9
        )
        return
    greeks = jd.greeks(option, model, market, method=method)
    law = greeks.jumps
    expected = law.alpha.sum(), law.beta.sum(), law.delta.sum(axis=1, keepdims=True), greeks.vega.sum()
    for got, wanted in zip(result["values"], expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-4 if method == "auto" else 1e-6)
    # The compiled program is one device's. Its spectra have that device's share of the rows, never them all.
    shapes = re.findall(r"c128\[(\d+),(?:1,)?(\d+)\]", result["program"])
    rows, share = {int(rows) for rows, nodes in shapes if int(nodes) > 16}, -(-ROWS // devices)
    assert share in rows and not rows & {ROWS, share * devices}


def test_four_devices(tmp_path):
    cases = {
        "transform": case(TRANSFORM, planned=False, differentiate=False),
        "grid": case(GRID, planned=True, differentiate=False),
        "transform gradient": case(TRANSFORM, planned=True, differentiate=True),
        "grid gradient": case(GRID, planned=False, differentiate=True),
    }
    (results,) = run(tmp_path, cases, 4, [])
    for name in cases:
        check(results[name], 4, *cases[name])


def test_two_processes(tmp_path):
    cases = {
        "transform": (TRANSFORM, MODEL, MARKET, jd.Plan("fourier", 1e-6, 128, contour="flat"), False),
        "grid": case(GRID, planned=False, differentiate=False),
        "transform gradient": case(TRANSFORM, planned=False, differentiate=True),
        "grid gradient": case(GRID, planned=True, differentiate=True),
    }
    port = processes.free_port()
    for results in run(tmp_path, cases, 1, [port, "0"], [port, "1"]):
        for name in cases:
            check(results[name], 2, *cases[name])


def test_the_callers_placement_is_kept():
    assert processes.run(Path(__file__).with_name("placement_program.py"), 4, []) == ["placed\n"]
