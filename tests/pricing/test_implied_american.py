"""Implied vols that have no closed form: of Americans, and of a spot that drops by its dividends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jdgpu as jd

DAY = 182 / 365
LARGE = jd.Market(100, dividends=[(DAY, 20)])
PAYING = jd.Market(100, 0.04, dividends=[(0.1, 0.8), (0.35, 0.8)])


def black_call(spot, strike, deviation):
    d1 = np.log(spot / strike) / deviation + deviation / 2
    return spot * norm.cdf(d1) - strike * norm.cdf(d1 - deviation)


def call_by_quadrature(vol, may_exercise):
    """With no rate, a call is exercised just before the dividend or not at all."""

    def on_the_day(z):
        spot = 100 * np.exp(vol * np.sqrt(DAY) * z - vol * vol * DAY / 2)
        held = black_call(spot - 20, 100, vol * np.sqrt(1 - DAY))
        return max(held, may_exercise * (spot - 100)) * norm.pdf(z)

    return quad(on_the_day, -7, 9, points=[0, 0.1, 1], limit=200)[0]


def test_a_call_before_a_large_dividend():
    american, european = (call_by_quadrature(0.2, may_exercise) for may_exercise in (True, False))
    assert american == pytest.approx(5.6660, abs=5e-5)
    assert jd.implied_vol(american, jd.American("call", 100, 1.0), LARGE) == pytest.approx(0.2, abs=4e-6)
    option = jd.European("call", 100, 1.0)
    assert jd.implied_vol(european, option, LARGE, dividends="drop") == pytest.approx(0.2, abs=5e-6)
    on_the_forward = jd.implied_vol(european, option, LARGE)
    assert black_call(80, 100, on_the_forward) == pytest.approx(european)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 1e-3)])
def test_on_every_backend(xp, dtype, atol):
    """The put is Longstaff and Schwartz's first, to the digits of a fine tree."""
    price, option = xp.asarray([4.48667, 3, 4], dtype), jd.American("put", 40, 1.0)
    got = jd.implied_vol(price, option, jd.Market(36, 0.06), invalid="nan")
    xp.assert_close(got, np.array([0.2, np.nan, 0]), atol=atol, dtype=dtype)


@pytest.mark.parametrize(
    ("count", "market"),
    [
        (200, jd.Market(100, 0.06, 0.03)),
        (6, jd.Market(100, -0.01, -0.03)),
        (12, jd.Market(100, 0.03, dividends=[(0.3, 20), (1.3, 10)])),
        (8, jd.Market(100, jd.Curve([0.2, 1], [0.06, 0.03]), 0.02, [(0.3, 1)])),
    ],
)
def test_random_options_are_repriced_within_the_tolerance(count, market):
    rng = np.random.default_rng(count)
    time, vol = np.exp(rng.uniform(-4, 0.7, count)), np.exp(rng.uniform(-2.5, 0, count))
    strike = 100 * np.exp(rng.normal(size=count) * vol * np.sqrt(time))
    option = jd.American(rng.choice(["call", "put"], count), strike, time)
    price = jd.price(option, jd.Model(vol=vol), market)
    found = jd.implied_vol(price, option, market, tol=1e-5)
    again = jd.price(option, jd.Model(vol=np.where(found == 0, vol / 2, found)), market)
    np.testing.assert_allclose(again, price, atol=1e-3, rtol=0)
    assert np.median(np.abs(found - vol)) < 1e-5


@pytest.mark.parametrize(
    ("option", "market", "least"),
    [
        (jd.American("put", 130, 1.0), jd.Market(100, 0.05), 30),
        (
            jd.American("call", 90, 1.0),
            jd.Market(100, 0.05, dividends=[(0.5, 20)]),
            100 - 90 * np.exp(-0.025),
        ),
        (
            jd.American("put", 110, 1.0),
            jd.Market(100, 0.05, dividends=[(0.5, 20)]),
            130 * np.exp(-0.025) - 100,
        ),
        (
            jd.American("call", 100, 30.0),
            jd.Market(100, 0.1, 0.05),
            25,
        ),  # exercised when the spot has doubled
        (jd.American("put", 110, 0.0), PAYING, 10),
        (jd.American("call", 0, 1.0), PAYING, 100),
    ],
)
def test_the_least_price_is_that_of_the_best_time_to_exercise(option, market, least):
    got = jd.implied_vol([least, least - 1e-3], option, market, invalid="nan")
    np.testing.assert_array_equal(got, [0, np.nan])


def test_the_most_that_an_american_is_worth():
    option, market = jd.American("put", 100, 1.0), jd.Market(10, 0.05)
    vols = jd.implied_vol([97, 100, 100.1], option, market, invalid="nan")
    assert jd.price(option, jd.Model(vol=vols[0]), market) == pytest.approx(97, abs=2e-5)
    np.testing.assert_array_equal(vols[1:], [np.inf, np.nan])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, r'price = 9 at index 1 must be in \[10\.\d+, 110\].*invalid="nan"'),
        ({"invalid": "skip"}, 'invalid = \'skip\' must be "raise" or "nan"'),
        ({"dividends": "escrow"}, 'must be "drop" or "forward"'),
        ({"dividends": "forward"}, "does not apply to an American"),
        ({"tol": 0}, "tol = 0"),
        ({"method": "fourier"}, "cannot price an American"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(jd.InputError, match=message):
        jd.implied_vol([110, 9], jd.American("put", 110, 0.2), PAYING, **settings)


def test_a_plan_that_is_too_coarse_gives_a_warning():
    with pytest.warns(jd.AccuracyWarning, match="The implied vol may miss tol = 1e-06"):
        vol = jd.implied_vol(5.666, jd.American("call", 100, 1.0), LARGE, method=jd.Plan("fft", 1e-6, 32, 4))
    assert vol == pytest.approx(0.2, abs=0.02)


def test_derivatives_under_jit_follow_the_implicit_function_rule():
    option = jd.American("put", [100, 150, 100], 0.5)
    plan = jd.Plan("fft", 1e-5, 256, 2, fixed=("nodes", "steps"))

    def vols(price, spot):
        return jd.implied_vol(price, option, jd.Market(spot, 0.04, dividends=[(0.1, 0.1)]), method=plan)

    def first(price, spot):
        found = vols(price, spot)
        return jnp.nansum(found), found

    greeks = jd.greeks(
        jd.American("put", 100, 0.5), jd.Model(vol=0.25), jd.Market(100, 0.04, 0, [(0.1, 0.1)])
    )
    lowered = jax.jit(jax.grad(first, (0, 1), has_aux=True)).lower(
        prices := jnp.array([greeks.price, 50, -1]), 100.0
    )
    assert "callback" not in lowered.as_text()
    (in_price, in_spot), found = lowered.compile()(prices, 100.0)
    np.testing.assert_allclose(found, [0.25, 0, np.nan], atol=2e-4)
    np.testing.assert_allclose(in_price, [1 / greeks.vega, 0, 0], rtol=2e-3)
    assert in_spot == pytest.approx(-greeks.delta / greeks.vega, rel=2e-3)
