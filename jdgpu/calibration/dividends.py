"""Stand-ins for quotes on a stock that pays cash: Europeans on the forward, which the quick pricer can price.

A large dividend makes an American call a shorter option on a higher forward, so its price follows the model
far more, or less, than its stand-in's does. Corrections that ignored this would overshoot in each round.
"""

from __future__ import annotations

import warnings

import numpy as np

from jdgpu.calibration.repricing import quietly_solve
from jdgpu.calibration.sample import Sample
from jdgpu.contracts import American, European
from jdgpu.core.black import black_price, black_vega
from jdgpu.core.errors import AccuracyWarning
from jdgpu.models.model import Model
from jdgpu.pricing.implied import implied_vol

_TOL = 1e-4
_BUMP = 0.05
_RESPONSES = 1e-6, 4.0
"""Below, a stand-in's price is lost in rounding. Above, a quote's own error would swamp its target."""


def stand_ins(sample: Sample, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each used quote, under Black and Scholes at its own vol: how much more time value it has than its
    stand-in, and how far the stand-in's price moves for each unit that the quote's does.
    """
    quotes, market = sample.quotes.select(used), sample.market
    if not any(0 < time <= quotes.maturity.max() for time, _ in market.dividends):
        return np.zeros(len(quotes)), np.ones(len(quotes))
    option = (American if quotes.american else European)(quotes.kind, quotes.strike, quotes.maturity)
    with warnings.catch_warnings():  # the checked pricer has the last word
        warnings.simplefilter("ignore", AccuracyWarning)
        vol = implied_vol(sample.price[used], option, market, invalid="nan", dividends="drop", tol=_TOL)
    vol = np.where((vol > 0) & (vol < np.inf), vol, sample.typical_vol())
    low, high = quietly_solve(
        option, Model(vol=np.outer([1 - _BUMP, 1 + _BUMP], vol)), market, tol=_TOL
    ).value
    vega = np.maximum((high - low) / (2 * _BUMP * vol), 1e-9)
    root, forward, strike = np.sqrt(quotes.maturity), sample.forward[used], sample.strike[used]
    time_value = black_price(forward, strike, vol * root, np.where(strike > forward, 1.0, -1.0), np)
    response = root * black_vega(forward, strike, vol * root, np) / vega
    return sample.time_value[used] - time_value, np.clip(response, *_RESPONSES)
