"""Underlyings with dividends of their own are priced in one batch, as each would be alone."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jdgpu as jd
from jdgpu.books import solving

pytestmark = pytest.mark.filterwarnings("error")

SCHEDULES = {
    "EARLY": [(0.05, 1.0), (0.3, 1.2), (0.55, 1.2)],
    "LATE": [(0.7, 3.0)],
    "UNSORTED": [(0.6, 2.0), (0.0, 9.0), (0.2, 0.5), (0.4, 0.0)],
    "DISTANT": [(5.0, 2.0)],
}
MODELS = {name: jd.Model(jd.NIG(15, -5, 0.2 + 0.05 * n), 0.15) for n, name in enumerate(SCHEDULES)}
STYLES = {
    "american": (jd.American, {}),
    "european": (jd.European, {}),
    "barrier": (jd.Barrier, {"lower": 85.0}),
    "bermudan": (jd.Bermudan, {"dates": (0.08, 0.25, 0.5, 0.75)}),
}


def book_and_markets(rate=0.04, maturities=(0.1, 0.8)):
    rows = [(name, kind, time) for time in maturities for kind in ("call", "put") for name in SCHEDULES]
    book = pd.DataFrame(rows, columns=["underlying", "kind", "maturity"]).assign(strike=102.0)
    return book, {name: jd.Market(100.0, rate, dividends=pairs) for name, pairs in SCHEDULES.items()}


def alone(function, book, markets, style, **settings):
    contract, terms = STYLES[style]
    for row in book.itertuples():
        option = contract(row.kind, row.strike, row.maturity, **terms)
        yield function(option, MODELS[row.underlying], markets[row.underlying], **settings)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("rate", [0.04, jd.Curve([0.25, 0.65, 2], [0.01, 0.06, 0.03])], ids=["flat", "curve"])
def test_each_row_has_its_own_dividends_in_one_batch(style, rate):
    book, markets = book_and_markets(rate)
    with mock.patch.object(solving, "results_of", wraps=solving.results_of) as calls:
        priced = jd.price_book(book, MODELS, markets, style=style, tol=1e-5, **STYLES[style][1])
    assert calls.call_count == 1
    expected = list(alone(jd.price, book, markets, style, tol=1e-5))
    np.testing.assert_allclose(priced["price"], expected, atol=1e-3, rtol=0)


def test_a_row_with_few_dividends_and_a_long_life_keeps_its_knots():
    """The count of marks does not rise with the maturity, when the schedules differ."""
    rate = jd.Curve([0.25, 0.65, 2], [0.01, 0.06, 0.03])
    markets = {"EARLY": [(0.02 * n, 0.3) for n in range(1, 6)], "LATE": SCHEDULES["LATE"]}
    markets = {name: jd.Market(100.0, rate, dividends=pairs) for name, pairs in markets.items()}
    book = pd.DataFrame({"underlying": list(markets), "maturity": [0.2, 1.5], "kind": "put", "strike": 100.0})
    expected = list(alone(jd.price, book, markets, "european"))
    np.testing.assert_allclose(jd.price_book(book, MODELS, markets)["price"], expected, atol=2e-4, rtol=0)


def test_greeks():
    book, markets = book_and_markets(maturities=[0.8])
    priced = jd.price_book(book, MODELS, markets, greeks=True)
    expected = list(alone(jd.greeks, book, markets, "european"))
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        np.testing.assert_allclose(priced[name], [getattr(x, name) for x in expected], rtol=2e-3, atol=1e-5)


def test_on_jax():
    book, markets = book_and_markets(maturities=np.linspace(0.75, 0.85, 6))
    settings = {"method": jd.Plan("fft", 1e-6, 512)}
    on_jax = jd.price_book(book, MODELS, markets, backend="jax", **settings)["price"]
    np.testing.assert_allclose(on_jax, list(alone(jd.price, book, markets, "european")), atol=2e-4, rtol=0)
