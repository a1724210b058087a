"""Prices that owe nothing to jdgpu's solvers, and their Greeks by differences of fourth order.

Each price is a function of the model, the market and the years that have elapsed.
"""

from functools import partial

import numpy as np
import QuantLib as ql
from numpy.polynomial.legendre import leggauss
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import poisson

_TAIL = 9.0
NODES, WEIGHTS = leggauss(96)


def _lognormals(model, market, time):
    """The weight, mean and deviation of each part of the log return: one, or one for each count of jumps."""
    law, drift = model.jumps, (market.rate - market.dividend_yield - model.vol**2 / 2) * time
    if law is None:
        return [(1.0, drift, model.vol * np.sqrt(time))]
    mean, expected = law.mean, law.intensity * time
    drift -= expected * np.expm1(mean + law.std**2 / 2)
    return [
        (weight, drift + count * mean, np.sqrt(model.vol**2 * time + count * law.std**2))
        for count, weight in enumerate(poisson.pmf(np.arange(40), expected))
        if weight > 1e-17
    ]


def share_and_cash(sign, level, spot, model, market, time):
    """What the share and one unit of cash are worth, if they are paid only beyond the level."""
    share = cash = 0.0
    for weight, mean, deviation in _lognormals(model, market, time):
        d = (np.log(spot / level) + mean) / deviation
        share += weight * spot * np.exp(mean + deviation**2 / 2) * ndtr(sign * (d + deviation))
        cash += weight * ndtr(sign * d)
    return np.exp(-market.rate * time) * np.array([share, cash])


def sign_of(option):
    return 1 if option.kind == "call" else -1


def vanilla(option, spot, model, market, time, low=0.0, high=np.inf):
    """The call or put, paid only between two levels."""
    sign, strike = sign_of(option), option.strike
    low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))
    if low >= high:
        return 0 * spot
    with np.errstate(divide="ignore"):
        ends = [share_and_cash(sign, np.float64(level), spot, model, market, time) for level in (low, high)]
    share, cash = ends[0] - ends[1]
    return share - strike * cash


def european(option, model, market, elapsed):
    return vanilla(option, market.spot, model, market, option.maturity - elapsed)


def digital(option, model, market, elapsed):
    return share_and_cash(
        sign_of(option), option.strike, market.spot, model, market, option.maturity - elapsed
    )[1]


def expected_value(value, cuts, model, market, time):
    """The discounted mean of `value(spot)`, which is smooth between the cuts."""
    total = 0.0
    for weight, mean, deviation in _lognormals(model, market, time):
        edges = np.clip((np.log(np.sort(cuts) / market.spot) - mean) / deviation, -_TAIL, _TAIL)
        edges = np.concatenate([[-_TAIL], edges, [_TAIL]])
        half = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half * (NODES + 1)).ravel()
        density = (half * WEIGHTS).ravel() * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        total += weight * density @ value(market.spot * np.exp(mean + deviation * z))
    return np.exp(-market.rate * time) * total


def _corridor(option):
    return option.lower or 0.0, option.upper or np.inf


def _as_knocked(option, out, model, market, elapsed):
    return out if option.knock == "out" else european(option, model, market, elapsed) - out


def continuous_barrier(option, model, market, elapsed):
    """By reflection, which goes on smoothly past the barrier. A knock-out may have a rebate."""
    time, spot, level = option.maturity - elapsed, market.spot, option.lower or option.upper
    power = (market.rate - market.dividend_yield) / model.vol**2 - 0.5
    inside = partial(vanilla, option, model=model, market=market, time=time, low=_corridor(option)[0])
    inside = partial(inside, high=_corridor(option)[1])
    out = inside(spot) - (level / spot) ** (2 * power) * inside(level**2 / spot)
    root, deviation = np.sqrt(power**2 + 2 * market.rate / model.vol**2), model.vol * np.sqrt(time)
    for signed in (root, -root):
        d = (1 if option.lower else -1) * (np.log(level / spot) / deviation + signed * deviation)
        out += option.rebate * (level / spot) ** (power + signed) * ndtr(d)
    return _as_knocked(option, out, model, market, elapsed)


def barrier_on_one_date(option, model, market, elapsed):
    (date,), (low, high) = option.dates, _corridor(option)

    def value(spot):
        return (spot > low) * (spot < high) * vanilla(option, spot, model, market, option.maturity - date)

    out = expected_value(value, [option.lower or option.upper, option.strike], model, market, date - elapsed)
    return _as_knocked(option, out, model, market, elapsed)


def barrier_on_many_dates(option, model, market, elapsed):
    """With no jumps, by Nyström's method. From the first on, the dates are evenly spaced up to maturity."""
    (low, high), gap, count = _corridor(option), option.dates[-1] - option.dates[-2], len(option.dates)
    ((_, mean, deviation),), reach = _lognormals(model, market, gap), 1.5 * _TAIL * np.sqrt(count / 2)
    level = np.log(option.lower or option.upper)
    edges = level + (1 if option.lower else -1) * reach * deviation * np.linspace(0, 1, 3)
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (NODES + 1)).ravel(), np.abs(half * WEIGHTS).ravel()

    def step(points):
        z = (x - points[:, None] - mean) / deviation
        return weights * np.exp(-z * z / 2 - market.rate * gap) / (deviation * np.sqrt(2 * np.pi))

    values, matrix = vanilla(option, np.exp(x), model, market, gap, low, high), step(x)
    for _ in range(count - 3):
        values = matrix @ values

    def first(spot):
        return (spot > low) * (spot < high) * (step(np.log(spot)) @ values)

    out = expected_value(first, [np.exp(level)], model, market, option.dates[0] - elapsed)
    return _as_knocked(option, out, model, market, elapsed)


def one_chance(option, model, market, elapsed):
    """A European with one dividend; an American call with one, and no yield; a Bermudan with one date."""
    date, cash = market.dividends[0] if market.dividends else (option.dates[0], 0.0)
    cuts = [option.strike + cash]

    def held(spot):
        return vanilla(option, np.maximum(spot - cash, 1e-9), model, market, option.maturity - date)

    def premium(spot):
        return sign_of(option) * (spot - option.strike) - held(spot)

    if not option.exercisable:
        return expected_value(held, cuts, model, market, date - elapsed)
    spots = option.strike * np.exp(np.linspace(-3, 3, 61))
    cuts += [brentq(premium, *spots[i : i + 2]) for i in np.flatnonzero(np.diff(premium(spots) > 0))]
    return expected_value(
        lambda spot: held(spot) + np.maximum(premium(spot), 0), cuts, model, market, date - elapsed
    )


def american(option, model, market, elapsed):
    """QuantLib's fixed point at its highest precision, with the life as the unit of time."""
    today, days, life = ql.Date(6, 1, 2025), ql.Actual365Fixed(), option.maturity - elapsed
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(market.spot)),
        *(
            ql.YieldTermStructureHandle(ql.FlatForward(today, rate * life, days))
            for rate in (market.dividend_yield, market.rate)
        ),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), model.vol * life**0.5, days)
        ),
    )
    priced = ql.VanillaOption(
        ql.PlainVanillaPayoff(sign_of(option), option.strike), ql.AmericanExercise(today, today + 365)
    )
    priced.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return priced.NPV()


def exercised(option, model, market, elapsed):
    """The payoff. QuantLib's own price there wavers by 1e-9, which is too much for a gamma."""
    return sign_of(option) * (market.spot - option.strike)


def _exponent(model, z, time):
    """log E[(S / F)^z], under NIG jumps and a constant or Heston's volatility."""
    total, law, vol = 0.0, model.jumps, model.vol
    if law is not None:
        at_zero, at_one, at_z = (np.sqrt(law.alpha**2 - (law.beta + x) ** 2) for x in (0, 1, z))
        total = law.delta * time * (at_zero - at_z - z * (at_zero - at_one))
    if isinstance(vol, float):
        return total + vol**2 * time * z * (z - 1) / 2
    pull = vol.kappa - vol.rho * vol.xi * z
    root = np.sqrt(pull**2 - vol.xi**2 * z * (z - 1))
    ratio, decay, limit = (pull - root) / (pull + root), np.exp(-root * time), (pull - root) / vol.xi**2
    mean = limit * time - 2 / vol.xi**2 * np.log((1 - ratio * decay) / (1 - ratio))
    return total + vol.kappa * vol.theta * mean + vol.v0 * limit * (1 - decay) / (1 - ratio * decay)


def by_lewis(option, model, market, elapsed):
    """The European. It is also the American and the Bermudan call, with no yield and no negative rate."""
    time, heights = option.maturity - elapsed, 2.0 ** np.arange(20)
    end = heights[np.argmax(_exponent(model, 0.5 + 1j * heights, time).real < -36)]
    edges = np.concatenate([[0], np.arange(4, end + 128, 128)])
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (NODES + 1)).ravel()
    share, cash = (
        market.spot * np.exp(-market.dividend_yield * time),
        option.strike * np.exp(-market.rate * time),
    )
    terms = np.exp(_exponent(model, 0.5 + 1j * u, time) + 1j * u * np.log(share / cash)).real / (u * u + 0.25)
    return (share if option.kind == "call" else cash) - np.sqrt(share * cash) / np.pi * (
        (half * WEIGHTS).ravel() @ terms
    )


def true_greeks(price, option, model, market, width, wait):
    """By label. `width` is the scale of the price in the log of the spot, and `wait` its scale in time."""

    def around(moved, step):
        return np.array([price(option, *moved(count * step)) for count in (-2, -1, 1, 2)])

    def slope(moved, step):
        return around(moved, step) @ [1, -8, 8, -1] / (12 * step)

    def in_market(name):
        return lambda move: (model, market._with(**{name: getattr(market, name) + move}), 0.0)

    def in_part(part, name):
        record = getattr(model, part)
        changed = lambda move: record._with(**{name: getattr(record, name) + move})  # noqa: E731
        return lambda move: (model._with(**{part: changed(move)}), market, 0.0)

    step, small = market.spot * width / 32, min(1e-4, width / 100 / max(option.maturity, 1))
    rises = around(in_market("spot"), step) - price(option, model, market, 0.0)
    found = {
        "delta": rises @ [1, -8, 8, -1] / (12 * step),
        "gamma": rises @ [-1, 16, 16, -1] / (12 * step**2),
        "vega": slope(lambda move: (model._with(vol=model.volatility.shifted(move, np)), market, 0.0), small),
        "theta": slope(lambda move: (model, market, move), wait / 100),
        "rho": slope(in_market("rate"), small / 4),
        "dividend_rho": slope(in_market("dividend_yield"), small / 4),
    }
    for part in ("jumps", "vol"):
        if hasattr(record := getattr(model, part), "labelled_parameters"):
            for name, value in record.labelled_parameters().items():
                found[f"{part}.{name}"] = slope(in_part(part, name), 1e-3 * (abs(value) + 0.01))
    return found
