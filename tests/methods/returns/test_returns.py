"""Means and extremes from the returns between their dates, against published prices, formulas and grids."""

import jax
import numpy as np
import pytest
from cases import HESTON, LAWS, MARKET, NIG
from scipy.stats import norm

import jdgpu as jd

JUMPS, MERTON = jd.Model(NIG), jd.Model(jd.Merton(0.174814, -0.390078, 0.338796), 0.126349)
FUSAI, BATES = (
    jd.Market(100, 0.0367),
    jd.Model(jd.Merton(0.5, -0.1, 0.15), jd.Heston(0.04, 1.5, 0.04, 0.5, -0.6)),
)
CHANGING = jd.Model(
    jd.Piecewise([0.3, 1], [NIG + LAWS["kou"], jd.NIG(9, -2, 0.2) + jd.Kou(1, 0.4, 15, 12)]),
    jd.Piecewise([0.55, 1], [0.08, 0.25]),
)
CURVES = jd.Market(100, jd.Curve([0.2, 1], [0.01, 0.06]), jd.Curve([0.4, 1], [0.04, 0.02]))


def with_today(strike, dates):
    return jd.Asian("call", strike, 1, dates, past_count=1, past_average=100)


KNOWN = {
    "Fusai and Meucci, normal": (with_today(90, 250), jd.Model(vol=0.17801), FUSAI, 11.9405632),
    "Fusai and Meucci, NIG": (
        with_today(110, 50),
        jd.Model(jd.NIG(6.1882, -3.8941, 0.1622)),
        FUSAI,
        1.0377007,
    ),
    "Fusai and Meucci, Merton": (with_today(100, 12), MERTON, FUSAI, 5.0112899),
    "floating": (with_today(None, 100), MERTON, FUSAI, 5.1702156),
    "Linetsky": (jd.Asian("call", 100, 1), jd.Model(vol=0.5), jd.Market(100, 0.05), 50 * 0.2464156905),
    "listed": (
        jd.Asian("put", 100, 0.75, [0.05, 0.1, 0.3, 0.35, 0.6, 0.7], "arithmetic", 4, 104),
        JUMPS,
        MARKET,
        1.1681105,
    ),
    "Haug, geometric": (
        jd.Asian("put", 85, 0.25, None, "geometric"),
        jd.Model(vol=0.2),
        jd.Market(80, 0.05, -0.03),
        4.6922213,
    ),
    "Heston, geometric": (
        jd.Asian("call", 100, 1, 12, "geometric"),
        jd.Model(vol=BATES.vol),
        MARKET,
        5.1538497,
    ),
    "Feng and Linetsky": (jd.Lookback("put", None, 1, 252), JUMPS, MARKET, 12.2224128),
    "fixed lookback": (jd.Lookback("call", 110, 1, 52), JUMPS, MARKET, 7.5556909),
    "minimum": (jd.Lookback("call", None, 1, 12), jd.Model(jd.Meixner(0.3, -0.9, 0.8)), MARKET, 12.3177196),
    "Haug, forward start": (
        jd.ForwardStart("put", 1.1, 0.25, 1),
        jd.Model(vol=0.3),
        jd.Market(60, 0.08, 0.04),
        8.2970801,
    ),
    "Bates, forward start": (jd.ForwardStart("call", 1.05, 0.5, 1), BATES, MARKET, 3.8083826),
}
EACH = {
    "mean": jd.Asian("call", 103.0, 1.0, 4, "arithmetic", 2.0, 97.0),
    "floating mean": jd.Asian("put", None, 1.0, [0.0, 0.4, 0.8, 1.5]),
    "geometric": jd.Asian("call", None, 1.0, 4, "geometric", 1.0, 104.0),
    "continuous": jd.Asian("put", 101.0, 1.0, None, "arithmetic", 0.25, 95.0),
    "maximum": jd.Lookback("call", 96.0, 1.0, [0.2, 0.7], 104.0),
    "minimum": jd.Lookback("call", None, 1.0, 4, 92.0),
    "forward start": jd.ForwardStart("put", 0.95, 0.4, 1.0),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_prices(name):
    *case, known = KNOWN[name]
    solution = jd.solve(*case)
    assert (solution.plan.method, solution.plan.tol) == ("returns", 1e-6)
    assert solution.value == pytest.approx(known, abs=1e-6 * case[2].spot)


@pytest.mark.parametrize("name", ["mean", "floating mean", "geometric", "maximum"])
def test_every_backend(name, xp):
    plan, spots = jd.plan(EACH[name], JUMPS, MARKET), np.array([95.0, 102.0])

    def price(spot):
        return jd.price(EACH[name], JUMPS, jd.Market(spot, 0.05, 0.02), method=plan, tol=1e-5)

    xp.assert_close(xp.run(price, xp.asarray(spots)), price(spots), atol=1e-9)


@pytest.mark.parametrize("name", EACH)
def test_pieces_sums_and_curves_agree_with_a_grid(name):
    grid = jd.solve(EACH[name], CHANGING, CURVES, method="fft")
    assert jd.price(EACH[name], CHANGING, CURVES) == pytest.approx(grid.value, abs=1e-4 + grid.error)


@pytest.mark.parametrize("name", ["geometric", "forward start"])
def test_hestons_product_agrees_with_its_grid(name):
    model = jd.Model(vol=HESTON)
    assert jd.price(EACH[name], model, CURVES) == pytest.approx(
        jd.price(EACH[name], model, CURVES, method="adi"), abs=1e-3
    )


@pytest.mark.parametrize(
    ("kappa", "xi", "rho"), [(0, 0, 0), (1, 0, 0.5), (0, 0.4, -0.5), (0.2, 0.8, 0.6), (0.3, 0.5, 0.6)]
)
def test_a_forward_start_at_once_is_a_european_at_hestons_edges(kappa, xi, rho):
    model = jd.Model(vol=jd.Heston(0.04, kappa, 0.06, xi, rho))
    got = jd.price(jd.ForwardStart("call", 1.1, [0.0, 1e-9], 1.0), model, MARKET)
    np.testing.assert_allclose(got, jd.price(jd.European("call", 110, 1.0), model, MARKET), atol=2e-4)


def test_a_maximum_meets_spitzers_identity():
    dates, vol = 30, 0.3
    times = np.arange(1, dates + 1) / dates
    d1 = (0.03 / vol + vol / 2) * np.sqrt(times)
    at_least_one = np.exp(0.03 * times) * norm.cdf(d1) + norm.cdf(vol * np.sqrt(times) - d1)
    means = [1.0]
    for count in range(1, dates + 1):
        means.append(at_least_one[:count] @ means[::-1] / count)
    solution = jd.solve(jd.Lookback("put", None, 1.0, dates), jd.Model(vol=vol), MARKET, tol=1e-9)
    assert solution.value == pytest.approx(100 * (np.exp(-0.05) * means[-1] - np.exp(-0.02)), abs=1e-7)


@pytest.mark.parametrize("strike", [98.0, None])
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_many_dates_are_extrapolated_from_few(strike, average):
    listed = np.arange(1, 151) / 150
    few, every = (
        jd.solve(jd.Asian("call", strike, 1, d, average, 10, 103), JUMPS, MARKET) for d in (150, listed)
    )
    assert 1 < few.plan.steps < 75
    assert few.value == pytest.approx(every.value, abs=few.error + every.error)


@pytest.mark.parametrize(
    "option",
    [
        jd.Lookback("put", None, 0.012, 2),
        jd.Lookback("call", 103, 0.2, 4),
        jd.ForwardStart("put", 1.01, 1, 1.1),
    ],
)
def test_jumps_with_no_diffusion_leave_an_atom_that_drifts(option):
    kou = jd.Kou(0.33, 0.15, 25, 19)
    assert jd.price(option, jd.Model(kou), MARKET) == pytest.approx(
        jd.price(option, jd.Model(kou, 3e-4), MARKET), abs=3e-4
    )


def test_a_knot_between_samples_does_not_mislead_the_estimate():
    option, market = jd.Asian("call", 95.7, 0.266), jd.Market(100, jd.Curve([0.25, 1], [0.083, 0.077]), 0.04)
    model = jd.Model(vol=0.2)
    assert jd.price(option, model, market) == pytest.approx(
        jd.price(option, model, market, tol=1e-7), abs=2e-5
    )


@pytest.mark.parametrize("name", EACH)
def test_float32(name):
    got = jd.price(EACH[name], JUMPS, jd.Market(np.float32(100), 0.05, 0.02))
    assert got.dtype == np.float32
    assert got == pytest.approx(jd.price(EACH[name], JUMPS, MARKET), abs=1e-2)


def test_a_batch_is_its_members(monkeypatch):
    monkeypatch.setenv("JDGPU_MEMORY_MB", "1")
    kinds, strikes, maturities = (
        ["call", "put"],
        np.linspace(80, 120, 15)[:, None],
        [[[0.3]], [[0.0]], [[1.0]]],
    )
    for style in (jd.Asian, jd.Lookback):
        batch = jd.price(style(kinds, strikes, maturities, [0.0, 0.25, 0.6]), JUMPS, MARKET)
        for index in [(0, 2, 0), (1, 14, 1), (2, 9, 1)]:
            own = style(kinds[index[2]], strikes[index[1], 0], maturities[index[0]][0][0], [0.0, 0.25, 0.6])
            assert batch[index] == pytest.approx(jd.price(own, JUMPS, MARKET), abs=2e-4)


@pytest.mark.parametrize("name", ["mean", "geometric", "minimum"])
def test_gradients_in_every_number(name):
    case = EACH[name], jd.Model(NIG, 0.1), jd.Market(100.0, 0.05, 0.02)
    plan = jd.plan(*case, tol=1e-8)
    slopes = jax.jit(jax.grad(lambda case: jd.price(*case, method=plan)))(case)
    leaves, structure = jax.tree.flatten(case)
    for index, slope in enumerate(jax.tree.leaves(slopes)):
        step = 1e-3 * abs(leaves[index])
        up, down = (
            jd.price(*structure.unflatten([x + move * (i == index) for i, x in enumerate(leaves)]), tol=1e-9)
            for move in (step, -step)
        )
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-3, abs=1e-5)


def test_a_plan_for_many_models_is_lean_and_meets_the_tolerance():
    model = jd.Model(jd.NIG(np.linspace(12, 18, 20), -5, np.linspace(0.6, 0.4, 20)))
    for option in (jd.Asian("call", 100, 1, 12), jd.Lookback("put", None, 1, 12)):
        plan = jd.plan(option, model, MARKET)
        assert plan.is_lean
        got, truth = jd.price(option, model, MARKET, method=plan), jd.price(option, model, MARKET, tol=1e-8)
        np.testing.assert_allclose(got, truth, atol=1e-4)


def test_what_it_cannot_price_is_named():
    asian = EACH["mean"]
    for option, model, market, reason in [
        (jd.Lookback("put", None, 1), JUMPS, MARKET, "an extreme over dates"),
        (asian, JUMPS, jd.Market(100, dividends=[(0.5, 1)]), "cash dividends"),
        (asian, BATES, MARKET, "under a stochastic variance"),
    ]:
        with pytest.raises(jd.InputError, match=reason):
            jd.price(option, model, market, method="returns")
    with pytest.raises(jd.InputError, match="nodes = 4 must be in"):
        jd.price(asian, JUMPS, MARKET, nodes=4)
    with pytest.warns(jd.AccuracyWarning):
        jd.price(asian, JUMPS, MARKET, nodes=24)
