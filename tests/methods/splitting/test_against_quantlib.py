"""With no jumps, every contract agrees with QuantLib."""

import itertools

import numpy as np
import pytest
import QuantLib as ql
import quantlib_prices as peer
from cases import HESTON, MARKET, skew

import jdgpu as jd

MODEL = jd.Model(vol=0.25)
CURVES = jd.Market(100, jd.Curve([0.2, 0.6, 2], [0.01, 0.04, 0.05]), jd.Curve([0.4, 2], [0.03, 0.01]))
SPOTS, TIMES = np.linspace(20, 300, 281), np.array([0.0, 0.4, 1.0])
LOCAL = jd.LocalVol.from_grid(SPOTS, TIMES, skew(SPOTS[:, None], TIMES))


def finite_differences(market, local=None):
    process, scheme = peer.black_scholes(market, 0.25, local), ql.FdmSchemeDesc.Douglas()
    return lambda n: ql.FdBlackScholesVanillaEngine(
        process, peer.dividends(market), n, n, 2, scheme, bool(local)
    )


@pytest.mark.parametrize(
    ("kind", "level", "knock"),
    list(itertools.product(["call", "put"], [{"lower": 99.9}, {"lower": 85}, {"upper": 112}], ["out", "in"])),
)
def test_barriers_match_the_closed_form(kind, level, knock):
    option = jd.Barrier(kind, 102, 1.0, **level, knock=knock, rebate=2)
    expected = peer.value(option, ql.AnalyticBarrierEngine(peer.black_scholes(MARKET, 0.25)))
    assert jd.price(option, MODEL, MARKET) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("knock", "method"), [("out", "auto"), ("in", "auto"), ("out", "matrix")])
def test_double_barriers_match_the_closed_form(knock, method):
    option = jd.Barrier("call", 100, 0.6, lower=80, upper=130, knock=knock)
    expected = peer.value(option, ql.AnalyticDoubleBarrierEngine(peer.black_scholes(MARKET, 0.25)))
    assert jd.price(option, MODEL, MARKET, method=method) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "rate", "dividend_yield"), [("put", 0.05, 0.0), ("call", 0.02, 0.07), ("call", -0.03, 0.0)]
)
def test_americans_on_both_sides_of_the_exercise_boundary(kind, rate, dividend_yield):
    spots = np.array([70, 74, 74.5, 75, 76, 80, 100, 120, 136, 138, 140, 150.0])
    option, precise = jd.American(kind, 100, 1.0), ql.QdFpAmericanEngine.highPrecisionScheme()
    processes = [peer.black_scholes(jd.Market(float(spot), rate, dividend_yield), 0.25) for spot in spots]
    expected = [peer.value(option, ql.QdFpAmericanEngine(process, precise)) for process in processes]
    for method in ("auto", "fft"):
        got = jd.price(option, MODEL, jd.Market(spots, rate, dividend_yield), method=method)
        assert np.all(np.abs(got - expected) <= 1e-6 * spots)


def test_a_put_with_two_exercise_boundaries():
    option, market = jd.American("put", 100, 2.0), jd.Market(80.0, -0.01, -0.04)
    process = peer.black_scholes(market, 0.1)
    expected = peer.extrapolated(
        option, lambda n: ql.FdBlackScholesVanillaEngine(process, n, 2000), 1000, order=1
    )
    assert jd.price(option, jd.Model(vol=0.1), market) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("option", "dividends"),
    [
        (jd.European("call", 100, 1.0), [(0.2, 3), (0.6, 4)]),
        (jd.European("put", 100, 1.0), [(364 / 365, 5)]),
        (jd.American("call", 95, 1.0), [(364 / 365, 5)]),
        (jd.Bermudan("put", 105, 1.0, [0.2, 0.6]), [(0.6, 4)]),
        (jd.Bermudan("call", 95, 1.0, [0.2, 0.6]), [(0.6, 4)]),
    ],
)
def test_cash_dividends(option, dividends):
    market = jd.Market(100.0, 0.05, 0.0, dividends)
    expected = peer.extrapolated(option, finite_differences(market), 1460)
    assert jd.price(option, MODEL, market) == pytest.approx(expected, abs=2e-4)


def test_curves_under_early_exercise():
    option = jd.American("put", 105, 1.0)
    process = peer.black_scholes(CURVES, 0.25)
    expected = peer.extrapolated(
        option, lambda n: ql.FdBlackScholesVanillaEngine(process, n, 2000), 1460, order=1
    )
    assert jd.price(option, MODEL, CURVES) == pytest.approx(expected, abs=2e-4)


def test_curves_under_a_barrier():
    option, process = jd.Barrier("call", 100, 1.0, lower=90), peer.black_scholes(CURVES, 0.25)
    expected = peer.extrapolated(
        option, lambda n: ql.FdBlackScholesBarrierEngine(process, n, n), 1460, order=1
    )
    assert jd.price(option, MODEL, CURVES) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("option", [jd.European("call", 110, 1.0), jd.Bermudan("put", 100, 1.0, [0.2, 0.6])])
def test_local_volatility(option):
    expected = peer.extrapolated(option, finite_differences(CURVES, LOCAL), 730)
    assert jd.price(option, jd.Model(vol=LOCAL), CURVES) == pytest.approx(expected, abs=2e-4)


def test_a_heston_barrier():
    option, model = jd.Barrier("call", 100, 1.0, lower=88), peer.heston(MARKET, HESTON)
    expected = peer.extrapolated(
        option, lambda n: ql.FdHestonBarrierEngine(model, 100, n, 60, 2), 400, order=1
    )
    assert jd.price(option, jd.Model(vol=HESTON), MARKET) == pytest.approx(expected, abs=2e-3)


def test_heston_with_leverage():
    leverage = jd.LocalVol.from_grid(SPOTS, TIMES, 5 * LOCAL.vols)
    option, model, scheme = (
        jd.European("put", 95, 1.0),
        peer.heston(MARKET, HESTON),
        ql.FdmSchemeDesc.Hundsdorfer(),
    )
    expected = peer.extrapolated(
        option, lambda n: ql.FdHestonVanillaEngine(model, n, 2 * n, n, 2, scheme, peer.surface(leverage)), 60
    )
    vol = jd.Heston(0.04, 2.0, 0.05, 0.4, -0.6, leverage)
    assert jd.price(option, jd.Model(vol=vol), MARKET) == pytest.approx(expected, abs=2e-3)
