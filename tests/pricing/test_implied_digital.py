import jax
import numpy as np
import pytest
from scipy.stats import norm

import jdgpu as jd

MARKET = jd.Market(100, 0.05, 0.02)
KINDS, SIGNS = np.array(["call", "put"])[:, None], np.array([1, -1])[:, None]
FORWARD = 100 * np.exp(0.03)


def textbook(strike, vol, signs=SIGNS, forward=FORWARD):
    return 3 * np.exp(-0.05) * norm.cdf(signs * (np.log(forward / strike) / vol - vol / 2))


def digital(strike, kind=KINDS):
    return jd.Digital(kind, strike, 1.0, cash=3.0)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_recovers_the_vol(xp, dtype, rtol):
    strike, vol = np.array([80, 100, 100, 130]), np.array([0.2, 0.1, 2.5, 0.2])
    price = xp.asarray(textbook(strike, vol), dtype)
    got = xp.run(lambda price: jd.implied_vol(price, digital(strike), MARKET), price)
    xp.assert_close(got, vol + 0 * SIGNS, rtol=rtol, dtype=dtype)


def test_above_the_forward_two_vols_give_a_price():
    price = textbook(110, 0.2)
    lower, higher = (jd.implied_vol(price, digital(110), MARKET, root=root) for root in ("lower", "higher"))
    np.testing.assert_allclose(lower, 0.2)
    assert (higher > 0.6).all()
    np.testing.assert_allclose(textbook(110, higher), price)


def test_tiny_prices():
    strike = np.array([150, 400, 3000])
    got = jd.implied_vol(textbook(strike, 0.1, 1), digital(strike, "call"), MARKET)
    np.testing.assert_allclose(got, 0.1, rtol=1e-11)


def test_the_ends_and_beyond_the_peak():
    cash, peak = 3 * np.exp(-0.05), textbook(110, np.linspace(0.3, 0.4, 10_001), 1).max()
    strike, price = [90, 90, 110, 0, 110, 90], [cash, 0, 0, cash, peak + 1e-6, cash + 1e-6]
    got = jd.implied_vol(price, digital(strike, "call"), MARKET, invalid="nan")
    np.testing.assert_array_equal(got, [0, np.inf, 0, 0, np.nan, np.nan])
    with pytest.raises(jd.InputError, match=rf"must be in \[0, {str(peak)[:6]}\d*\], the digital's range"):
        jd.implied_vol(peak + 1e-6, digital(110, "call"), MARKET)


@pytest.mark.parametrize("strike", [90, 120])
def test_the_derivative_is_one_over_the_vega(strike):
    vega = (textbook(strike, 0.2 + 1e-6, 1) - textbook(strike, 0.2 - 1e-6, 1)) / 2e-6
    slope = jax.jit(jax.grad(lambda price: jd.implied_vol(price, digital(strike, "call"), MARKET)))
    assert slope(textbook(strike, 0.2, 1)) == pytest.approx(1 / vega, rel=1e-7)


def test_a_spot_that_drops():
    """A dividend at maturity raises the strike, and that has a closed form."""
    market, strike = jd.Market(100, 0.05, 0.02, [(1.0, 20)]), np.array([70, 100, 100])
    turn = np.sqrt(2 * np.log(120 / FORWARD))
    for root, vol in (("lower", [0.2, 0.2, turn - 0.03]), ("higher", [0.2, 0.9, turn + 0.03])):
        price = textbook(strike + 20, np.array(vol))
        got = jd.implied_vol(price, digital(strike), market, dividends="drop", root=root)
        np.testing.assert_allclose(textbook(strike + 20, got), price, atol=3e-5, rtol=0)  # what tol allows
        np.testing.assert_array_equal(got > turn, [np.array(vol) > turn] * 2)
    with pytest.raises(jd.InputError, match="the digital's range"):
        jd.implied_vol(textbook(120, turn, 1) + 1e-4, digital(100, "call"), market, dividends="drop")
