import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jdgpu as jd
from jdgpu.core.black import black_deviation, black_price, black_vega
from jdgpu.pricing.implied import implied_vol

MARKET = jd.Market(100, 0.05, 0.02)


def textbook(sign, strike, time, vol, spot=100):
    forward, deviation = spot * np.exp(0.03 * time), vol * np.sqrt(time)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return (
        np.exp(-0.05 * time)
        * sign
        * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation)))
    )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_recovers_the_vol_with_full_broadcasting(xp, dtype, rtol):
    strike, time, vol = (
        np.array([85, 100, 120.0]),
        np.array([0.5, 10])[:, None],
        np.array([0.2, 1])[:, None, None],
    )
    price = textbook(np.array([1, -1, 1]), strike, time, vol)

    def invert(price, strike, time):
        return implied_vol(price, jd.European(["call", "put", "call"], strike, time), MARKET)

    got = xp.run(invert, *(xp.asarray(x, dtype) for x in (price, strike, time)))
    xp.assert_close(got, vol + 0 * price, rtol=rtol, dtype=dtype)


@pytest.mark.parametrize(
    ("distance", "deviation"), [(0.37, 0.01), (3, 0.1), (1e-4, 1e-5), (0, 1e-9), (20, 9)]
)
def test_price_in_the_far_wing_is_the_integral_of_vega(distance, deviation):
    strike = np.exp(np.float64(distance))
    want = quad(lambda s: norm.pdf(s / 2 - np.log(strike) / s), 0, deviation, epsabs=0, epsrel=1e-12)[0]
    assert black_price(np.float64(1), strike, np.float64(deviation), 1, np) == pytest.approx(
        want, rel=1e-10, abs=0
    )
    vega = norm.pdf(deviation / 2 - np.log(strike) / deviation)
    assert black_vega(np.float64(1), strike, np.float64(deviation), np) == pytest.approx(
        vega, rel=1e-10, abs=0
    )


def test_round_trip_down_to_prices_of_1e_300():
    rng = np.random.default_rng(0)
    deviation = np.exp(rng.uniform(np.log(1e-7), np.log(8), 50_000))
    sign, reach = rng.choice([-1.0, 1.0], 50_000), np.where(rng.random(50_000) < 0.5, 37, 2)
    strike = np.exp(sign * np.minimum(deviation * reach * rng.random(50_000), 30))
    price = black_price(np.float64(1), strike, deviation, sign, np)
    assert 0 < price.min() < 1e-300
    np.testing.assert_allclose(black_deviation(price, np.float64(1), strike, sign, np), deviation, rtol=1e-11)


def test_derivatives_to_second_order():
    kind, sign, strike = (
        ["call", "put", "put"],
        np.array([1, -1, -1]),
        np.array([100 * np.exp(0.03), 130, 40]),
    )

    def round_trip(x):
        forward, cash = x[1] * jnp.exp(-0.02), strike * jnp.exp(-0.05)
        d1 = jnp.log(forward / cash) / x[0] + x[0] / 2
        cdf = jax.scipy.stats.norm.cdf
        price = sign * (forward * cdf(sign * d1) - cash * cdf(sign * (d1 - x[0])))
        return implied_vol(price, jd.European(kind, strike, 1), jd.Market(x[1], 0.05, 0.02)).sum()

    point = jnp.array([[0.25] * 3, [100] * 3])
    slope, curvature = jax.jvp(jax.grad(round_trip), (point,), (jnp.ones((2, 3)),))
    np.testing.assert_allclose(slope, [[1] * 3, [0] * 3], atol=1e-10)
    np.testing.assert_allclose(curvature, 0, atol=1e-8)


def test_curves_and_cash_dividends():
    curve = jd.Curve([1, 2], [0.05, 0.09])
    market = jd.Market(100, curve, 0.02, dividends=[(0, 9), (0.5, 2), (1.5, 9)])
    price = textbook(1, 95, 1, 0.3, spot=100 - 2 * np.exp(-0.03 * 0.5))
    assert implied_vol(price, jd.European("call", 95, 1), market) == pytest.approx(0.3, rel=1e-12)


def test_the_bounds_themselves():
    intrinsic = 100 * np.exp(-0.02) - 80 * np.exp(-0.05)
    option = jd.European("call", [80, 80, 80, 150, 80, 80], [1, 1, 1, 1, 0, 1])
    prices = [intrinsic, intrinsic - 3e-14, intrinsic + 3e-14, 0, 20, 100 * np.exp(-0.02)]
    np.testing.assert_array_equal(implied_vol(prices, option, MARKET), [0, 0, 0, 0, 0, np.inf])


@pytest.mark.parametrize(
    ("price", "option", "market", "message"),
    [
        (
            [25, 5],
            jd.European("call", 80, 1),
            MARKET,
            r"price = 5 at index 1 must be in \[21.92\d*, 98.01\d*\]",
        ),
        (99, jd.European("call", 80, 1), MARKET, "price = 99 must be in"),
        (np.nan, jd.European("put", 80, 1), MARKET, "price = nan"),
        ([1, 2, 3], jd.European("put", [80, 90], 1), MARKET, "do not broadcast"),
        ("5", jd.European("put", 80, 1), MARKET, "real number"),
        (5, jd.Bermudan("put", 80, 1, 4), MARKET, "an American or a Digital; got Bermudan"),
        (5, jd.European("put", 80, 1), jd.Market(10, dividends=[(0.5, 11)]), "dividends are worth more"),
    ],
)
def test_bad_input_is_named(price, option, market, message):
    with pytest.raises(jd.InputError, match=message):
        implied_vol(price, option, market)


def test_a_traced_bad_price_spoils_only_its_own_place():
    prices = jnp.array([textbook(1, 80, 1, 0.2), 5, 200])
    got = jax.jit(lambda price: implied_vol(price, jd.European("call", 80, 1), MARKET))(prices)
    np.testing.assert_allclose(got, [0.2, np.nan, np.nan], rtol=1e-10)
