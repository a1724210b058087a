import dataclasses

import numpy as np
import pytest

import jdgpu as jd
from jdgpu.calibration.parity import Parity
from jdgpu.models.market import integrated
from jdgpu.quotes.quotes import Quotes

TIMES, STRIKES = np.array([[0.02], [0.25], [1.0], [2.0]]), np.linspace(80, 120, 17)
BOTH = np.array(["call", "put"])[:, None, None]
MARKET = jd.Market(100, jd.Curve([0.25, 2], [0.03, 0.045]), jd.Curve([0.25, 2], [0.02, 0.01]))
PRICES = jd.price(jd.European(BOTH, STRIKES, TIMES), jd.Model(vol=0.3), MARKET)


def implied(quotes, **known):
    return Parity(quotes, quotes.weight, known).market()


def rates(market):
    return integrated(market.rate, TIMES, np) / TIMES


def forwards(market):
    return market.spot * np.exp(rates(market) * TIMES - integrated(market.dividend_yield, TIMES, np))


@pytest.mark.parametrize("spot", [100, None])
def test_exact_prices_give_the_curves(spot):
    market = implied(Quotes(BOTH, STRIKES, TIMES, PRICES, spot=spot))
    np.testing.assert_allclose(rates(market), rates(MARKET), atol=1e-7)
    np.testing.assert_allclose(forwards(market), forwards(MARKET), rtol=1e-9)
    assert market.spot == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_stale_quotes_do_not_move_them(seed):
    rng = np.random.default_rng(seed)
    stale = np.where(rng.random(PRICES.shape) < 0.1, rng.uniform(0.5, 3, PRICES.shape), 0.0)
    mid = np.maximum(PRICES + stale + rng.uniform(-0.01, 0.01, PRICES.shape), 0.03)
    market = implied(Quotes(BOTH, STRIKES, TIMES, bid=mid - 0.03, ask=mid + 0.03, spot=100))
    np.testing.assert_allclose(rates(market), rates(MARKET), atol=4e-3)
    np.testing.assert_allclose(forwards(market), forwards(MARKET), atol=0.02)


def test_other_maturities_decide_between_two_pairs():
    prices = PRICES.copy()
    prices[0, 0, 8] += 1.5
    quotes = Quotes(BOTH, STRIKES, TIMES, prices, spot=100)
    market = implied(quotes.select((quotes.maturity > 0.02) | np.isin(quotes.strike, STRIKES[7:9])))
    np.testing.assert_allclose(forwards(market), forwards(MARKET), atol=0.01)


def test_early_exercise_is_taken_out():
    truth = jd.Market(100, 0.06, 0.01)
    prices = jd.price(jd.American(BOTH, STRIKES, TIMES), jd.Model(vol=0.3), truth, tol=1e-5)
    quotes = Quotes(BOTH, STRIKES, TIMES, prices, spot=100, american=True)
    np.testing.assert_allclose(rates(implied(quotes))[1:], 0.06, atol=3e-3)
    np.testing.assert_allclose(forwards(implied(quotes)), forwards(truth), rtol=2e-3)
    assert rates(implied(dataclasses.replace(quotes, american=False))).max() < 0.03


def test_what_is_known_is_kept():
    quotes = Quotes(BOTH, STRIKES, TIMES, PRICES, spot=100)
    with_rate = implied(quotes, rate=MARKET.rate, spot=101.0)
    with_yield = implied(quotes, dividend_yield=MARKET.dividend_yield)
    assert (with_rate.spot, with_rate.rate, with_yield.dividend_yield) == (
        101,
        MARKET.rate,
        MARKET.dividend_yield,
    )
    for market in (with_rate, with_yield):
        np.testing.assert_allclose(forwards(market), forwards(MARKET), rtol=1e-9)
    assert implied(quotes, rate=0.1, dividend_yield=0.0) == jd.Market(100, 0.1)
    assert implied(quotes.select(quotes.kind == "put"), rate=0.1) == jd.Market(100, 0.1)


def test_a_column_of_forwards_serves_and_the_assumptions_are_noted():
    quotes = Quotes("call", STRIKES, TIMES, vol=0.2, forward=forwards(MARKET))
    parity = Parity(quotes, quotes.weight, {})
    np.testing.assert_allclose(forwards(parity.market()), forwards(MARKET), rtol=1e-12)
    assert "no spot" in parity.notes[0] and "no discounts" in parity.notes[1]
