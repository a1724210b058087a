"""Americans under Black–Scholes by the integral equation, against QuantLib and the grid."""

import jax
import numpy as np
import pytest
import QuantLib as ql
import quantlib_prices as peer
from cases import NIG

import jdgpu as jd

PUT, MODEL, MARKET = jd.American("put", 100, 1.0), jd.Model(vol=0.2), jd.Market(100.0, 0.05)
TRUE_PUT = 6.09037061  # QuantLib's QdFp at its highest precision


def quantlib(kind, spot, maturity, rate, dividend_yield, vol):
    process = peer.black_scholes(jd.Market(spot, rate, dividend_yield), vol)
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    return peer.value(jd.American(kind, 100, maturity), engine)


@pytest.mark.parametrize("seed", range(3))
def test_random_options_meet_the_tolerance(seed):
    rng, methods = np.random.default_rng(seed), []
    for _ in range(40):
        kind, maturity = str(rng.choice(["call", "put"])), round(np.exp(rng.uniform(0, 8))) / 365
        rate, vol = rng.uniform(0.001, 0.12), rng.uniform(0.08, 0.9)
        # A yield just above a put's rate bends the boundary most sharply.
        dividend_yield = rng.choice([0.0, rate * rng.uniform(0.7, 1.4), rng.uniform(0, 0.12)]).item()
        spot = 100 * np.exp(vol * maturity**0.5 * rng.normal()).item()
        got = jd.solve(
            jd.American(kind, 100, maturity), jd.Model(vol=vol), jd.Market(spot, rate, dividend_yield)
        )
        assert abs(got.value - quantlib(kind, spot, maturity, rate, dividend_yield, vol)) <= 1e-6 * spot
        methods.append(got.plan.method)
    assert methods.count("boundary") >= 38


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 1e-3)])
def test_every_library(xp, dtype, atol):
    option, plan = jd.American([["put"], ["call"]], [90, 100, 140], 1.0), jd.Plan("boundary", 1e-6, 12, 6)
    got = xp.run(lambda v: jd.price(option, jd.Model(vol=v), MARKET, method=plan), xp.asarray(0.2, dtype))
    expected = [
        [quantlib(kind, 1e4 / strike, 1.0, 0.05, 0.0, 0.2) * strike / 100 for strike in (90, 100, 140)]
        for kind in ("put", "call")
    ]
    xp.assert_close(got, np.array(expected), atol=atol, dtype=dtype)


def test_a_batch_in_chunks_equals_its_members(monkeypatch):
    vols, spots, plan = (
        np.linspace(0.1, 0.5, 9)[:, None],
        np.linspace(60, 140, 70),
        jd.Plan("boundary", 1e-5, 18, 8),
    )
    alone = [jd.price(PUT, jd.Model(vol=vol.item()), jd.Market(spots, 0.05), method=plan) for vol in vols]
    monkeypatch.setenv("JDGPU_MEMORY_MB", "1")
    np.testing.assert_allclose(
        jd.price(PUT, jd.Model(vol=vols), jd.Market(spots, 0.05), method=plan), alone, atol=1e-10
    )


def test_derivatives_are_the_grids():
    option, market = jd.American(["put", "call"], 100, 1.0), jd.Market(100.0, 0.05, 0.04)
    got, expected = (jd.greeks(option, MODEL, market, method=method) for method in ("boundary", "fft"))
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=2e-4)
    slopes = jax.jit(jax.grad(lambda both: jd.price(option, *both, method=got.plan).sum()))((MODEL, market))
    np.testing.assert_allclose([slopes[0].vol, slopes[1].rate], [got.vega.sum(), got.rho.sum()], rtol=1e-6)


def test_auto_leaves_plans_and_fixed_sizes_to_the_grid():
    solution = jd.solve(PUT, MODEL, MARKET)
    assert solution.plan.method == "boundary" and abs(solution.value - TRUE_PUT) <= solution.error <= 1e-4
    assert jd.plan(PUT, MODEL, MARKET).method == jd.solve(PUT, MODEL, MARKET, nodes=2048).plan.method == "fft"
    assert jd.price(PUT, jd.Model(NIG), jd.Market(100, 0.05, 0.02), method=solution.plan) == pytest.approx(
        6.49118896, abs=1e-4
    )


def test_what_it_cannot_price_is_never_a_number():
    negative = jd.Market(80.0, [0.05, -0.01], [0.0, -0.04])
    with pytest.raises(jd.InputError, match=r'at index 1: its negative rates.*"fft" or .* can'):
        jd.price(PUT, MODEL, negative, method="boundary")
    traced = jax.jit(lambda market: jd.price(PUT, MODEL, market, method="boundary"))(negative)
    assert np.isnan(traced).tolist() == [False, True]
    for method in ("auto", jd.solve(PUT, MODEL, MARKET).plan):
        assert jd.solve(PUT, MODEL, negative, method=method).plan.method == "fft"
    with pytest.warns(jd.AccuracyWarning):
        jd.price(PUT, jd.Model(vol=0.001), jd.Market(100, 0.05, 0.1), method="boundary")
    with pytest.raises(jd.InputError, match="cannot price jumps"):
        jd.price(PUT, jd.Model(NIG), MARKET, method="boundary")
    with pytest.raises(jd.InputError, match=r"nodes in \[4, 64\]"):
        jd.price(PUT, MODEL, MARKET, method="boundary", nodes=1000)


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_a_rate_of_nearly_nothing_beside_a_negative_yield(dtype, allowed):
    model, strike = jd.Model(vol=0.05), dtype(100)
    for rate in (7e-18, 1e-14, 1e-11, 1e-8, 1e-6, 1e-4):
        case = jd.American("put", strike, 1.0), model, jd.Market(100, rate, -0.02)
        assert jd.price(*case) == pytest.approx(jd.price(*case, method="fft", tol=allowed / 200), abs=allowed)


def test_a_tight_tolerance():
    call = jd.solve(jd.American("call", 100, 1.0), MODEL, MARKET, tol=1e-11)
    assert abs(call.value - jd.price(jd.European("call", 100, 1.0), MODEL, MARKET, tol=1e-12)) <= call.error
    assert jd.price(PUT, MODEL, MARKET, tol=1e-9) == pytest.approx(TRUE_PUT, abs=1e-7)


def test_the_plan_that_auto_returns_survives_a_negative_rate_under_jit():
    call = jd.American("call", 100, 1.0)
    plan = jd.solve(call, MODEL, jd.Market(100, 0.01)).plan
    got = jax.jit(lambda rate: jd.price(call, MODEL, jd.Market(100, rate), method=plan))(-0.005)
    assert plan.method == "boundary" and got == pytest.approx(
        quantlib("call", 100.0, 1.0, -0.005, 0.0, 0.2), abs=1e-4
    )
