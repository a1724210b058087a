import dataclasses

import numpy as np
import pytest

import jdgpu as jd
from jdgpu.calibration.plausibility import doubts
from jdgpu.calibration.sample import ARBITRAGE, Sample

MARKET, MODEL = jd.Market(250, 0.04, 0.01), jd.Model(vol=0.25)
TIMES, STRIKES = np.array([[0.08], [0.3]]), np.arange(150.0, 310.0, 10.0)
BOTH = np.array(["call", "put"])[:, None, None]


def chain(kind=BOTH, market=MARKET, model=MODEL, **more):
    prices = jd.price(jd.European(kind, STRIKES, TIMES), model, market, tol=1e-9)
    return jd.Quotes(kind, STRIKES, TIMES, np.maximum(prices, 0), **{"spot": market.spot} | more)


def fitted(quotes, market=None, **options):
    return jd.calibrate(quotes, 0.3, market, backend="numpy", **options)


def failure(*arguments, **options):
    with pytest.warns(jd.AccuracyWarning, match="the fit failed"):
        fit = fitted(*arguments, **options)
    assert not fit.converged
    return fit.message


def test_maturities_in_the_wrong_unit_blame_the_rate():
    quotes = chain(market=jd.Market(250, 0.1))
    assert failure(dataclasses.replace(quotes, maturity=quotes.maturity / 52)).startswith("the rate comes")


def test_a_rate_in_percent_is_blamed():
    assert "the rate comes to 400.0%" in failure(jd.Quotes("put", STRIKES, TIMES, vol=0.2), jd.Market(250, 4))


@pytest.mark.parametrize("spot", [100, 500])
def test_a_spot_that_parity_denies_is_blamed(spot):
    assert failure(chain(spot=spot)).startswith(f"spot {spot} is far from the first forward")


@pytest.mark.parametrize("kind", ["call", "put", BOTH], ids=["calls", "puts", "both"])
@pytest.mark.parametrize("spot", [246, 254])
def test_a_wrong_forward_is_blamed(kind, spot):
    quotes = chain(kind, model=jd.Model(vol=0.1))
    message = failure(quotes, jd.Market(spot, 0.04, 0.01))
    assert f"the prices imply a forward of {250 * np.exp(0.03 * 0.08):.6g}" in message


def test_a_forward_that_is_a_little_off_is_noted():
    fit = fitted(chain(), jd.Market(251.5, 0.04, 0.01))
    assert fit.converged and "the prices imply a forward" in fit.notes[0]


def test_most_quotes_left_out_is_a_failure():
    quotes = jd.Quotes("put", np.arange(10, 101, 5), 0.02, vol=0.2)
    assert "most quotes (17 of 19) were left out" in failure(quotes, jd.Market(100))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["call", "put"])
def test_stale_prices_are_left_out_and_counted(kind, seed):
    quotes, rng = chain(kind, model=jd.Model(vol=0.15)), np.random.default_rng(seed)
    deep = np.flatnonzero(np.where(kind == "call", quotes.strike < 205, quotes.strike > 285))
    stale = np.isin(np.arange(len(quotes)), rng.choice(deep, 3, replace=False))
    quotes = dataclasses.replace(quotes, price=quotes.price + stale * rng.uniform(12, 30, len(quotes)))
    fit = fitted(quotes, MARKET)
    assert fit.converged and fit.model.vol == pytest.approx(0.15, abs=1e-4)
    assert fit.left_out[ARBITRAGE] == 3 and not fit.used[stale].any()


@pytest.mark.parametrize(
    "model", [jd.Model(jd.NIG(3, -2.9, 0.1)), jd.Model(vol=jd.Heston(0.8, 30, 0.3, 12, 0.3)), jd.Model(vol=2)]
)
@pytest.mark.parametrize("market", [MARKET, jd.Market(250, 0.2, -0.1), jd.Market(250, -0.01, 0.1)])
def test_wild_but_real_markets_raise_no_doubt(model, market):
    sample = Sample(chain("call", market, model), market)
    used, left_out = sample.selection("vol", sample.quotes.weight)
    assert ARBITRAGE not in left_out and not doubts(model, sample, used, left_out)


@pytest.mark.parametrize("heston", [jd.Heston(240, 9e4, 0.04, 5, -0.5), jd.Heston(0.06, 2e4, 0.06, 900, 0)])
def test_parameters_outside_any_market_are_fatal(heston):
    sample = Sample(chain(), MARKET)
    [doubt] = doubts(jd.Model(vol=heston), sample, *sample.selection("vol", sample.quotes.weight))
    assert doubt.fatal and "far outside" in doubt.text


def test_the_quotes_own_rates_serve_unless_others_are_given():
    quotes = chain("call", rate=0.04, dividend_yield=0.01)
    fit = fitted(quotes)
    assert (fit.market, fit.model.vol) == (MARKET, pytest.approx(0.25, abs=1e-5))
    given = fitted(quotes, {"rate": 0.0401})
    assert given.market.rate == 0.0401 and "own rate gives way" in given.notes[0]
    assert "parity implies 4.00%" in fitted(chain(rate=0.07)).notes[0]
