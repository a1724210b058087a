"""The public API through the CuPy backend, over a stand-in that is as strict, and counts calls."""

import ast
import functools
import inspect
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from cases import CONTRACTS, HESTON, LAWS, MARKET, NIG, PATHS, PIECES, skew

import jdgpu as jd
from jdgpu.linalg import expm, sqrtm
from jdgpu.methods.splitting import timeline
from jdgpu.pricing import scheduler
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import run
from jdgpu_backends import backend_named

cupy = pytest.importorskip("cupy")
mock_cupy = pytest.importorskip("mock_cupy")
compile_cuda = pytest.importorskip("cuda_compiler").compile_cuda
REAL_XP = pytest.importorskip("jdgpu_backends.cupy_backend").CUPY.xp
on_device, to_host = mock_cupy.asarray, mock_cupy.asnumpy

SURFACE = jd.LocalVol.from_grid([80, 120], [0, 1], [[0.25, 0.2], [0.15, 0.18]])
JUMPS, LOCAL, MEIXNER = jd.Model(NIG, 0.1), jd.Model(NIG, jd.LocalVol(skew)), jd.Model(LAWS["meixner"], 0.1)
RICH = {"rate": jd.Curve([0.5, 2], [0.03, 0.05]), "dividends": [(0.4, 2.0)]}
EUROPEAN, AMERICAN = CONTRACTS["european"], CONTRACTS["american"]
CASES = {
    **{name: (CONTRACTS["digital"], jd.Model(law), {}, "fourier") for name, law in LAWS.items()},
    **{name: (option, JUMPS, RICH, "auto") for name, option in CONTRACTS.items()},
    "heston transform": (EUROPEAN, jd.Model(NIG, HESTON), {}, "fourier"),
    "heston": (jd.Bermudan("put", 100, 0.5, 2), jd.Model(NIG, HESTON), {}, "auto"),
    "leverage": (EUROPEAN, jd.Model(None, jd.Heston(1.0, 2, 1.0, 0.4, -0.6, SURFACE)), {}, "auto"),
    "forward": (jd.European(["put", "call"], 100, [[0.3], [0.5]]), jd.Model(NIG, SURFACE), RICH, "auto"),
    "local barrier": (CONTRACTS["continuous"], LOCAL, {}, "graded"),
    "local kinds": (
        jd.Barrier([["call"], ["put"]], 100, 0.5, lower=80),
        jd.Model(None, SURFACE),
        {},
        "graded",
    ),
    "boundary": (AMERICAN, jd.Model(vol=0.2), {"rate": 0.05}, "boundary"),
    "matrix": (EUROPEAN, jd.Model(LAWS["gh"], 0.1), {}, "matrix"),
    "banded": (EUROPEAN, MEIXNER, {}, "banded"),
    **{name: (option, JUMPS, {"rate": 0.05}, "auto") for name, option in PATHS.items()},
    "asian on a grid": (PATHS["asian"], JUMPS, RICH, "auto"),
    "heston american": (AMERICAN, jd.Model(None, HESTON), {"rate": 0.05}, "auto"),
    "pieces of sums": (CONTRACTS["dated"], PIECES, {}, "auto"),
    "pieces by transform": (EUROPEAN, PIECES, {}, "fourier"),
}


@pytest.fixture(scope="module", autouse=True)
def backend():
    with mock_cupy.installed() as backend:
        yield backend


def assert_same(got, expected, atol, dtype=np.float64):
    assert isinstance(got, mock_cupy.Array) and got.dtype == dtype and got.shape == np.shape(expected)
    np.testing.assert_allclose(to_host(got), expected, rtol=0, atol=atol, equal_nan=False)


def test_every_name_and_keyword_is_in_the_real_package():
    found = set()
    for path in Path(jd.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            parts = ast.unparse(node).split(".") if isinstance(node, ast.Attribute) else []
            names = parts[parts.index("xp") + 1 :] if "xp" in parts else []
            if not names or not "".join(parts).isidentifier():
                continue
            found.add(names[-1])
            value = functools.reduce(getattr, names, REAL_XP)
            if (call := calls.get(node)) and inspect.isfunction(value):
                inspect.signature(value).bind_partial(
                    *call.args, **{k.arg: 0 for k in call.keywords if k.arg}
                )
            elif call and isinstance(value, cupy.ufunc):
                assert len(call.args) == value.nin and not call.keywords, ast.unparse(call)
    assert {"where", "eigh", "cumulative_prod"} <= found


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", CASES)
def test_prices_are_numpys(case, dtype):
    option, model, carry, method = CASES[case]
    spot = np.array(100 if case in ("forward", "local kinds") else [97, 104], dtype)
    settings = {
        "method": method,
        "tol": 2e-4 if method in ("auto", "fourier") and case != "leverage" else 2e-3,
    }
    expected = jd.solve(option, model, jd.Market(spot, **carry), **settings)
    got = jd.solve(option, model, jd.Market(on_device(spot), **carry), **settings)
    assert_same(got.value, expected.value, 1e-8 if dtype == np.float64 else 2e-2, dtype)
    assert got.error.dtype == dtype


def test_schedules_may_be_on_the_device():
    def price(put):
        market = jd.Market(100, jd.Curve(put([0.5, 2.0]), put([0.03, 0.05])), dividends=[(0.4, put(2.0))])
        surface = jd.LocalVol.from_grid(put([80.0, 120.0]), put([0.0, 1.0]), put([[0.25, 0.2], [0.15, 0.18]]))
        option = jd.Bermudan("put", [put(95.0), 105.0], put(0.75), dates=put([0.3, 0.75]))
        return jd.price(option, jd.Model(NIG, surface), market, tol=1e-4)

    assert_same(price(on_device), price(np.asarray), 1e-8)


@pytest.mark.parametrize("option", [EUROPEAN, CONTRACTS["dated"]])
def test_greeks(option):
    got, expected = (jd.greeks(option, JUMPS, MARKET, backend=name) for name in ("cupy", "numpy"))
    for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
        assert_same(getattr(got, name), getattr(expected, name), 1e-6)
    assert_same(got.jumps.delta, expected.jumps.delta, 1e-6)


def test_implied_volatility():
    option = jd.European(["call", "put"], [90, 110], 1.0)
    prices = jd.price(option, jd.Model(vol=0.2), MARKET, backend="cupy")
    assert_same(jd.implied_vol(prices, option, MARKET), [0.2, 0.2], 1e-6)
    with pytest.raises(jd.InputError, match="no-arbitrage"):
        jd.implied_vol(-prices, option, jd.Market(100, **RICH))


def test_implied_volatility_of_an_american():
    option, market = jd.American("put", [90, 110], 0.5), jd.Market(100, **RICH)
    prices = jd.price(option, jd.Model(vol=0.3), market, tol=1e-5)
    assert_same(jd.implied_vol(on_device(prices), option, market, tol=1e-5), [0.3, 0.3], 2e-4)


def test_errors_warnings_and_an_empty_batch():
    with pytest.raises(jd.InputError, match="index 1"):
        jd.NIG(on_device([15.0, 3.0]), -5, 0.5)
    with pytest.warns(jd.AccuracyWarning, match="2 of 2 prices"):
        jd.price(AMERICAN, JUMPS, jd.Market(on_device([97.0, 104.0])), nodes=32, steps=4)
    assert_same(jd.price(EUROPEAN, JUMPS, jd.Market(on_device([]))), [], 0)


def test_a_book():
    book = pd.DataFrame({"style": ["european", "american"], "kind": "put", "strike": 100, "maturity": 0.5})
    before = mock_cupy.counts["calls"]
    got, expected = (jd.price_book(book, JUMPS, MARKET, backend=name)["price"] for name in ("cupy", "numpy"))
    assert mock_cupy.counts["calls"] > before
    np.testing.assert_allclose(got, expected, atol=1e-8, equal_nan=False)


def test_matrix_functions():
    matrices = 3 * np.eye(4) + np.random.default_rng(0).uniform(-0.5, 0.5, (2, 4, 4))
    for function in (expm, sqrtm):
        assert_same(function(on_device(matrices)), function(matrices), 1e-10)


def barrier(dates):
    return jd.Barrier("call", 100, 1.0, lower=80, dates=dates)


# The contract or its maker from a number of dates, the model, the method, and the array calls in a step.
LOOPS = {
    "barrier": (barrier, JUMPS, "fft", 7),
    "barrier graded": (barrier, JUMPS, "graded", 2),
    "bermudan": (lambda dates: jd.Bermudan("put", 100, 1.0, dates), JUMPS, "fft", 7),
    "american": (AMERICAN, JUMPS, "fft", 7),
    "american graded": (AMERICAN, JUMPS, "graded", 2),
    "local vol": (EUROPEAN, LOCAL, "fft", 31),
    "local vol table": (EUROPEAN, jd.Model(NIG, SURFACE), "fft", 31),
    "local vol graded": (CONTRACTS["continuous"], LOCAL, "graded", 16),
    "heston": (EUROPEAN, jd.Model(None, HESTON), "graded", 16),
    "heston adi": (EUROPEAN, jd.Model(NIG, HESTON), "adi", 24),
    "heston american": (AMERICAN, jd.Model(NIG, HESTON), "adi", 27),
    "heston wall": (
        CONTRACTS["continuous"],
        jd.Model(None, jd.Heston(1.0, 2, 1.0, 0.4, -0.6, SURFACE)),
        "adi",
        34,
    ),
    "heston jumps": (EUROPEAN, jd.Model(NIG, HESTON), "fft", 26),
    "matrix": (EUROPEAN, JUMPS, "matrix", 11),
    "banded": (EUROPEAN, MEIXNER, "banded", 37),
}


def counted(option, model, plan, market=MARKET):
    """The counts at the start of each step of one solve, and at its end. `price` would add an estimate's."""
    inputs, history, moment = Inputs(option, model, market, "cupy"), [], timeline.Moment

    def recorded(*fields):
        history.append(mock_cupy.counts.copy())
        return moment(*fields)

    mock_cupy.counts.clear()
    with mock.patch.object(timeline, "Moment", recorded):
        run(inputs, Settings(plan, with_error=False))
    return [*history, mock_cupy.counts.copy()]


def history_of(loop, nodes, count, market=MARKET):
    option, model, method, _ = LOOPS[loop]
    plan = jd.Plan(method, 1e-4, nodes, 1 if callable(option) else count, fixed=("nodes", "steps"))
    return counted(option(count) if callable(option) else option, model, plan, market)


@pytest.mark.parametrize("loop", LOOPS)
def test_a_step_is_a_few_calls_whatever_the_grid_and_has_no_transfer(loop):
    short, long = history_of(loop, 48, 4), history_of(loop, 96, 8)
    for history in (short, long):
        assert history[-2] - history[-3] == {"calls": LOOPS[loop][-1]}
    if loop != "american graded":  # each stretch of its graded times has an exponential of its own
        assert set(long[-2] - long[0]) == {"calls"}


@pytest.mark.parametrize("option", [AMERICAN, jd.European("put", [90, 110], [[0.3], [0.6], [1.0]])])
@pytest.mark.parametrize("nodes", [64, 128])
def test_dividends_and_maturities_add_no_transfers(option, nodes):
    plan = jd.Plan("fft", 1e-4, nodes, 2, fixed=("nodes", "steps"))
    history = counted(option, LOCAL, plan, jd.Market(100, dividends=[(0.2, 0.5), (0.5, 0.5), (0.7, 0.5)]))
    assert set(history[-2] - history[0]) == {"calls"}


@pytest.mark.parametrize("method", ["fourier", "fft", "graded", "matrix", "banded"])
def test_calls_do_not_grow_with_the_nodes(method):
    def calls(nodes):
        if method == "fourier":
            return counted(EUROPEAN, MEIXNER, jd.Plan(method, 1e-4, nodes, contour="line"))[-1]["calls"]
        return counted(EUROPEAN, MEIXNER, jd.Plan(method, 1e-4, nodes, 2, fixed=("nodes", "steps")))[-1][
            "calls"
        ]

    # A finer grid has a larger norm, and each doubling of the norm costs a matrix function one more trip.
    allowance = 100 if method in ("graded", "matrix") else 0
    assert calls(256) <= calls(64) + allowance


@pytest.mark.parametrize(
    ("option", "settings"),
    [
        (EUROPEAN, {}),
        (CONTRACTS["bermudan"], {"tol": 1e-4}),
        (CONTRACTS["continuous"], {"method": jd.Plan("graded", 1e-2, 48, 1)}),
    ],
)
def test_a_larger_batch_is_no_more_calls_and_no_solve_on_the_host(option, settings, monkeypatch):
    def counts(rows):
        mock_cupy.counts.clear()
        jd.price(
            option, jd.Model(jd.NIG(15, -5, on_device(np.linspace(0.5, 0.51, rows))), 0.1), MARKET, **settings
        )
        return mock_cupy.counts.copy()

    monkeypatch.setattr(type(backend_named("numpy")), "rfft", None)
    assert counts(40) == counts(160)


def test_a_small_batch_of_unlike_rows_is_one_march():
    option, market = jd.Bermudan("put", 100, np.geomspace(0.05, 2, 20), dates=4), jd.Market(100, 0.05)
    with mock.patch.object(scheduler, "solve_group", wraps=scheduler.solve_group) as solve_group:
        got = jd.price(option, JUMPS, market, backend="cupy")
    assert solve_group.call_count == 1
    assert_same(got, jd.price(option, JUMPS, market, tol=1e-8), 1e-4)


def test_a_large_batch_of_unlike_rows_is_a_few_marches_that_fill_a_device():
    maturities = np.geomspace(0.02, 2, 3000)
    case = (
        jd.Bermudan("put", 100, maturities, dates=2),
        jd.Model(vol=0.2),
        jd.Market(100, dividends=[(0.01, 1)]),
    )
    with mock.patch.object(scheduler, "solve_group", wraps=scheduler.solve_group) as solve_group:
        got = jd.price(*case, backend="cupy", tol=1e-4)
    assert all(call.args[0].shape[0] >= 1024 for call in solve_group.call_args_list)
    assert_same(got, jd.price(*case, tol=1e-5), 1e-2)


def test_more_underlyings_are_no_more_calls():
    def calls(count):
        markets = {
            f"U{n}": jd.Market(100, 0.04, dividends=[(0.2 + 0.001 * n, 1.0)]) for n in range(1, count + 1)
        }
        book = pd.DataFrame({"underlying": list(markets), "kind": "put", "strike": 100, "maturity": 0.5})
        mock_cupy.counts.clear()
        got = jd.price_book(book, JUMPS, markets, style="american", backend="cupy", tol=1e-4)["price"]
        last = jd.price(jd.American("put", 100, 0.5), JUMPS, markets[f"U{count}"])
        assert got.iloc[-1] == pytest.approx(last, abs=1e-2)
        return mock_cupy.counts["calls"]

    assert calls(40) == calls(20)


def test_large_dense_solves_are_batched(backend):
    matrices = 3 * np.eye(260) + np.random.default_rng(0).uniform(-0.1, 0.1, (8, 260, 260))
    right = np.ones((1, 260, 1))
    operands = on_device(matrices), on_device(right)
    mock_cupy.counts.clear()
    assert_same(backend.xp.linalg.solve(*operands), np.linalg.solve(matrices, right), 1e-14)
    assert mock_cupy.counts["calls"] < len(matrices)


def test_each_fused_kernel_compiles_for_a_gpu(tmp_path, monkeypatch):
    for loop in LOOPS:
        for dtype in (np.float32, np.float64):
            history_of(loop, 33, 2, jd.Market(dtype(100)))
    assert len(mock_cupy.fused) > 20
    monkeypatch.setitem(sys.modules, "cupy", cupy)  # the real package finds NVRTC
    source = "".join(
        f"namespace n{number} {{\n{code.replace('void fused(', f'void fused{number}(')}\n}}\n"
        for number, code in enumerate(mock_cupy.fused)
    )
    assert compile_cuda(source, tmp_path).count(".entry") == len(mock_cupy.fused)
