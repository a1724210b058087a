"""Prices of the quotes through the checked pricer, which has the last word on every fit."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from jdgpu.calibration.layout import by_maturity
from jdgpu.calibration.sample import Sample
from jdgpu.contracts import American, European
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.methods.plans import Plan
from jdgpu.models.market import Curve, Market, integrated
from jdgpu.models.model import Model
from jdgpu.pricing.api import Solution, solve
from jdgpu.quotes.quotes import Quotes

TRANSFORM_TOL = 1e-7
_BAND = 8.0
"""The ratio of the longest to the shortest maturity that share a solve under a local vol."""


class Repriced(NamedTuple):
    """`error` is the largest estimated error of a price, in currency."""

    european: np.ndarray
    premium: np.ndarray
    error: float


def quietly_solve(*arguments: Any, **settings: Any) -> Solution:
    """The caller weighs the error estimate against the errors of the fit."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AccuracyWarning)
        return solve(*arguments, **settings)


def by_transform(model: Model, market: Market) -> bool:
    return model.volatility.local is None and not market.dividends


def europeans(option: European, model: Model, market: Market, tol: float) -> tuple[np.ndarray, float]:
    """The prices of a vector of options, and their largest error.

    One forward solve for all would be as fine as the first expiry needs, and as wide as the last does.
    """
    bands = np.floor(np.log(option.maturity.max() / option.maturity) / np.log(_BAND))
    bands = bands * (model.volatility.local is not None)
    values, error = np.empty(bands.size), 0.0
    for rows in (bands == band for band in np.unique(bands)):
        terms = (np.asarray(field)[rows] for field in (option.kind, option.strike, option.maturity))
        solution = quietly_solve(European(*terms), model, market, tol=tol)
        values[rows], error = solution.value, np.max(solution.error, initial=error)
    return values, error


def reprice(quotes: Quotes, model: Model, market: Market, grid_tol: float, plan: Plan | None) -> Repriced:
    """Price every quote as a European, and add what early exercise is worth if it is American.

    A `plan` saves a search for sizes, but only if its error estimate passes.
    """
    option, quick = European(quotes.kind, quotes.strike, quotes.maturity), by_transform(model, market)
    solution = quietly_solve(option, model, market, method=plan) if quick and plan else None
    if solution is None or not np.max(solution.error) <= TRANSFORM_TOL * market.spot:
        european, error = europeans(option, model, market, TRANSFORM_TOL if quick else grid_tol)
    else:
        european, error = solution.value, np.max(solution.error)
    errors, premium = [error], np.zeros(len(quotes))
    if quotes.american and (chosen := _most_premium(quotes, market) > 1e-6 * market.spot).any():
        american = American(quotes.kind[chosen], quotes.strike[chosen], quotes.maturity[chosen])
        solution = quietly_solve(american, model, market, tol=grid_tol)
        premium[chosen] = np.maximum(solution.value - european[chosen], 0.0)
        errors.append(np.max(solution.error))
    return Repriced(european, premium, float(np.max(errors)))


def rough_premium(sample: Sample) -> np.ndarray:
    """What early exercise is worth under Black and Scholes, at one volatility for each maturity."""
    quotes, market = sample.quotes, sample.market
    layout = by_maturity(quotes.maturity)
    time, vols = layout.maturity, sample.vol[layout.quote]
    distance = np.where(np.isnan(vols), np.inf, np.abs(np.log(sample.strike / sample.forward))[layout.quote])
    at_the_money = np.take_along_axis(vols, np.argmin(distance, axis=1, keepdims=True), axis=1)
    model = Model(vol=np.clip(np.nan_to_num(at_the_money, nan=0.2), 0.01, 5.0))
    flat = Market(
        market.spot, *(integrated(r, time, np) / time for r in (market.rate, market.dividend_yield))
    )
    terms = np.array(["call", "put"])[:, None, None], quotes.strike[layout.quote], time
    try:
        american = quietly_solve(American(*terms), model, flat, method="boundary", nodes=9, steps=6).value
    except InputError:  # negative rates can give two boundaries
        american = quietly_solve(American(*terms), model, flat, nodes=192, steps=32).value
    calls, puts = np.maximum(american - quietly_solve(European(*terms), model, flat).value, 0.0)
    return np.where(sample.sign > 0, layout.flatten(calls), layout.flatten(puts))


def _most_premium(quotes: Quotes, market: Market) -> np.ndarray:
    """About the most that exercise could earn: the carry on what is received, while it is positive."""
    maturity, is_call = quotes.maturity[:, None], quotes.kind == "call"
    sign = np.where(is_call, 1.0, -1.0)[:, None]

    def earned(rate: Any, sign: np.ndarray) -> np.ndarray:
        knots = rate.times if isinstance(rate, Curve) else []
        steps = np.diff(integrated(rate, np.minimum([0.0, *knots, np.inf], maturity), np))
        return np.sum(np.maximum(sign * steps, 0.0), axis=1)

    cash = sum(amount * (is_call & (date <= quotes.maturity)) for date, amount in market.dividends)
    return (
        market.spot * earned(market.dividend_yield, sign) + quotes.strike * earned(market.rate, -sign) + cash
    )
