"""Contracts under jumps, against published values, quadrature, simulation and each other."""

import numpy as np
import pytest
from cases import CONTRACTS, LAWS, MARKET, NIG, allowed, skew
from scipy import integrate, stats

import jdgpu as jd

MODEL = jd.Model(NIG)
CGMY = jd.Model(jd.CGMY(4, 50, 60, 0.7))


@pytest.mark.parametrize(
    ("option", "model", "market", "expected"),
    [
        # Fang and Oosterlee (2009), Numer. Math. 114, Tables 5 to 7 and section 4.1
        (jd.Barrier("put", 100, 1, lower=80, dates=12), MODEL, MARKET, 2.139931117),
        (jd.Barrier("call", 100, 1, upper=120, dates=12), MODEL, MARKET, 2.277861597),
        (jd.Barrier("call", 100, 1, lower=80, dates=252), MODEL, MARKET, 8.96705248),
        (jd.Barrier("call", 100, 1, lower=80, dates=12), CGMY, MARKET, 9.155070561),
        (jd.Bermudan("put", 110, 1, 10), jd.Model(vol=0.2), jd.Market(100, 0.1), 10.479520123),
        (jd.Bermudan("put", 80, 1, 10), jd.Model(jd.CGMY(1, 5, 5, 1.5)), jd.Market(100, 0.1), 28.829781986),
        # By Wiener-Hopf factors, by a fine lattice, and by extrapolated Bermudans
        (jd.Barrier("put", 100, 1, lower=80), MODEL, MARKET, 1.85203239),
        (jd.Barrier("call", 100, 1, lower=99.9, dates=252), MODEL, MARKET, 1.802288839),
        (jd.American("put", 100, 1), MODEL, MARKET, 6.49118896),
    ],
)
def test_known_values(option, model, market, expected):
    assert jd.price(option, model, market) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", ["fft", "graded"])
def test_grid_europeans_match_the_transform(law, method):
    model, option = jd.Model(LAWS[law], 0.05), jd.European("call", [70, 100, 140], [[1 / 52], [3]])
    got = jd.price(option, model, MARKET, method=method)
    np.testing.assert_allclose(got, jd.price(option, model, MARKET, tol=1e-9), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["fft", "graded"])
def test_a_left_tail_that_is_a_power_law(method):
    model, option = jd.Model(jd.CGMY(0.03, 0.0, 7.5, 1.3)), jd.European("put", 90, 1.0)
    assert jd.price(option, model, MARKET, method=method) == pytest.approx(
        jd.price(option, model, MARKET), abs=1e-4
    )


@pytest.mark.parametrize("contract", ["bermudan", "american", "dated", "continuous", "knock-in"])
def test_the_papers_method_agrees_with_the_default(contract):
    option, model = CONTRACTS[contract], jd.Model(NIG, 0.1)
    by_matrix = jd.price(option, model, MARKET, method="matrix", tol=1e-5)
    assert by_matrix == pytest.approx(jd.price(option, model, MARKET), abs=1e-3)


def after_a_dividend(option, time, cash):
    """Integrate, over the NIG density just before the drop, the price just after it."""
    alpha, beta, delta = NIG.alpha, NIG.beta, NIG.delta * time
    drift = 0.03 * time - delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1) ** 2))
    x = np.linspace(-3, 2, 20_001)
    density = stats.norminvgauss.pdf(x, alpha * delta, beta * delta, drift, delta)
    later = jd.European(option.kind, option.strike, option.maturity - time)
    prices = jd.price(later, MODEL, jd.Market(np.maximum(100 * np.exp(x) - cash, 1e-6), 0.05, 0.02))
    return np.exp(-0.05 * time) * integrate.trapezoid(density * prices, x)


@pytest.mark.parametrize(
    ("kind", "strike", "cash"), [("call", 100, 6), ("put", 20, 90), ("call", 10, 90), ("put", 5, 400)]
)
def test_a_dividend_even_one_above_the_spot(kind, strike, cash):
    option, market = jd.European(kind, strike, 1.0), jd.Market(100, 0.05, 0.02, [(0.5, cash)])
    assert jd.price(option, MODEL, market) == pytest.approx(after_a_dividend(option, 0.5, cash), abs=1e-4)


def test_a_dividend_at_maturity_moves_the_strike():
    market = jd.Market(100, 0.05, 0.02, [(1.0, 4), (0.0, 9), (1.5, 9)])
    got = jd.price(jd.European("call", 100, 1.0), MODEL, market)
    assert got == pytest.approx(jd.price(jd.European("call", 104, 1.0), MODEL, MARKET), abs=1e-4)


def test_one_barrier_date_at_maturity_is_a_spread_of_europeans():
    got = jd.price(jd.Barrier("call", 100, 1.0, upper=120, dates=1, rebate=3), MODEL, MARKET)
    calls = jd.price(jd.European("call", [100, 120], 1.0), MODEL, MARKET, tol=1e-9)
    digital = jd.price(jd.Digital("call", 120, 1.0), MODEL, MARKET, tol=1e-9)
    assert got == pytest.approx(calls[0] - calls[1] - 17 * digital, abs=1e-4)


def test_listed_dates_equal_counted_ones_and_later_ones_do_not_apply():
    listed = jd.Barrier("put", 100, 1.0, lower=85, dates=[0.25, 0.5, 0.75, 1.0, 1.25])
    counted = jd.Barrier("put", 100, 1.0, lower=85, dates=4)
    assert jd.price(listed, MODEL, MARKET) == pytest.approx(jd.price(counted, MODEL, MARKET), abs=1e-4)
    never = jd.Barrier("put", 100, 1.0, lower=85, dates=[2.0])
    assert jd.price(never, MODEL, MARKET) == pytest.approx(
        jd.price(jd.European("put", 100, 1), MODEL, MARKET), abs=1e-4
    )


@pytest.mark.parametrize("dividends", [(), [(0.25, 2), (0.7, 3)]])
def test_one_forward_solve_prices_every_strike_and_maturity(dividends):
    calls = []

    def counted(spot, t):
        calls.append(t)
        return skew(spot, t)

    model, market = (
        jd.Model(NIG, jd.LocalVol(counted)),
        jd.Market(100, jd.Curve([0.5, 1], [0.02, 0.05]), 0.01, dividends),
    )
    kinds, strikes, maturities = (
        np.array(["put", "call", "call"]),
        np.array([80, 100, 125.0]),
        np.array([1.0, 0.25]),
    )
    plan = jd.plan(jd.European(kinds, strikes, maturities[:, None]), model, market)
    calls.clear()
    surface = jd.price(jd.European(kinds, strikes, maturities[:, None]), model, market, method=plan)
    few = len(calls)
    calls.clear()
    jd.price(jd.European("call", np.linspace(80, 125, 500), maturities[:, None]), model, market, method=plan)
    assert len(calls) == few
    for (i, j), got in np.ndenumerate(surface):
        alone = jd.price(jd.European(kinds[j], strikes[j], maturities[i]), model, market)
        assert got == pytest.approx(alone, abs=1e-4)


def test_a_flat_local_volatility_is_a_constant_one():
    flat, constant = jd.Model(NIG, jd.LocalVol(lambda spot, t: 0.15)), jd.Model(NIG, 0.15)
    for option in CONTRACTS.values():
        assert abs(jd.price(option, flat, MARKET) - jd.price(option, constant, MARKET)) <= allowed(option)


def test_a_barrier_under_local_volatility_with_jumps_matches_simulation():
    rng, paths, steps, dt = np.random.default_rng(7), 200_000, 48, 0.5 / 48
    gamma = np.sqrt(NIG.alpha**2 - NIG.beta**2)
    drift = 0.03 - NIG.delta * (gamma - np.sqrt(NIG.alpha**2 - (NIG.beta + 1) ** 2))
    x, alive = np.full(paths, np.log(100)), np.ones(paths, bool)
    for step in range(steps):
        vol = skew(np.exp(x), (step + 0.5) * dt)
        clock = rng.wald(NIG.delta * dt / gamma, (NIG.delta * dt) ** 2, paths)
        x += (
            (drift - vol**2 / 2) * dt
            + NIG.beta * clock
            + np.sqrt(vol**2 * dt + clock) * rng.standard_normal(paths)
        )
        alive &= (x > np.log(90)) | ((step + 1) % 8 != 0)
    # The European is the control variate, so only the knocked-out paths add noise.
    lost = np.exp(-0.025) * np.maximum(np.exp(x) - 100, 0) * ~alive
    model = jd.Model(NIG, jd.LocalVol(skew))
    european = jd.price(jd.European("call", 100, 0.5), model, MARKET)
    got = jd.price(jd.Barrier("call", 100, 0.5, lower=90, dates=6), model, MARKET)
    assert abs(european - got - lost.mean()) < 3.5 * lost.std() / np.sqrt(paths) < 0.04


def test_no_randomness_at_all():
    still, market = jd.Model(), jd.Market(100, 0.05)
    assert jd.price(jd.American("put", 110, 1.0), still, market) == pytest.approx(10, abs=1e-4)
    assert jd.price(jd.Bermudan("put", 110, 1.0, 4), still, market) == pytest.approx(
        110 * np.exp(-0.0125) - 100, abs=1e-4
    )
    hit = jd.price(jd.Barrier("call", 90, 1.0, upper=102, rebate=5), still, market)
    assert hit == pytest.approx(5 * 100 / 102, abs=1e-4)


@pytest.mark.parametrize(
    "vol",
    [
        lambda t: 0.15 + 0.2 * (t > 0.26),
        lambda t: 0.15 + 0.2 * (t > 0.99),
        lambda t: 0.2 + 0.8 * ((t > 30 / 365) & (t < 31 / 365)),
        lambda t: 0.2 + 0.8 * np.exp(-(((t - 0.4) * 365) ** 2)),
        lambda t: 0.2 + 0.1 * (np.floor(12 * t) % 2),
    ],
)
def test_a_volatility_that_jumps_or_spikes_in_time(vol):
    option, times = jd.European("call", 100, 1.0), (np.arange(4_380_000) + 0.5) / 4_380_000
    expected = jd.price(option, jd.Model(vol=np.sqrt(np.mean(vol(times) ** 2))), MARKET)
    got = jd.price(option, jd.Model(vol=jd.LocalVol(lambda spot, t: vol(t))), MARKET)
    assert got == pytest.approx(expected, abs=1e-4)


def test_a_maturity_rounded_to_single_precision_keeps_its_dividend():
    model, market = jd.Model(vol=0.2), jd.Market(np.array([100.0]), dividends=[(0.7, 3)])
    rounded, exact = (
        jd.price(jd.European("call", 100, time), model, market) for time in (np.float32(0.7), 0.7)
    )
    assert rounded == pytest.approx(exact, abs=1e-4)


def test_a_volatility_that_is_infinite_today_and_a_spike_in_a_short_member():
    steep = jd.Model(vol=jd.LocalVol(lambda spot, t: 0.2 * t**-0.1))
    expected = jd.price(jd.European("call", 100, 1.0), jd.Model(vol=0.2 / np.sqrt(0.8)), MARKET)
    assert jd.price(jd.European("call", 100, 1.0), steep, MARKET) == pytest.approx(expected, abs=1e-4)
    spiked = jd.Model(vol=jd.LocalVol(lambda spot, t: 0.2 + 0.8 * ((t > 0.003) & (t < 0.0031))))
    expected = jd.price(jd.European("call", 100, 0.005), jd.Model(vol=np.sqrt(0.04 + 0.96 / 50)), MARKET)
    assert jd.price(jd.European("call", 100, [0.005, 30]), spiked, MARKET)[0] == pytest.approx(
        expected, abs=1e-4
    )
