"""Seeded Asians, lookbacks, touches, forward-starts and autocallables, with their true prices.

A draw returns a price as greek_truth.py has them, the three inputs, and the scales in the spot and in time.
"""

from types import SimpleNamespace

import numpy as np
from greek_truth import NODES, WEIGHTS, continuous_barrier, expected_value, share_and_cash, sign_of, vanilla
from honesty import log_uniform
from scipy.special import ndtr

import jdgpu as jd


def _struck(sign, strike, spot, model, market, time):
    """A call or a put, whose strike may be an array and need not be positive."""
    share, cash = share_and_cash(sign, np.maximum(strike, 1e-12), spot, model, market, time)
    return sign * (share - strike * cash)


def mean_of_two(option, model, market, elapsed):
    half, count = option.maturity / 2, option.past_count + 2
    lacking = count * option.strike - option.past_count * option.past_average

    def at_first(spot):
        return _struck(sign_of(option), lacking - spot, spot, model, market, half) / count

    return expected_value(
        at_first, [max(lacking, 1e-9) * share for share in (0.5, 1)], model, market, half - elapsed
    )


def geometric_mean(option, model, market, elapsed):
    times = option.maturity * np.arange(1, option.dates + 1) / option.dates - elapsed
    count, growth = option.past_count + option.dates, market.rate - market.dividend_yield - model.vol**2 / 2
    mean = (
        option.past_count * np.log(option.past_average) + (np.log(market.spot) + growth * times).sum()
    ) / count
    deviation, sign = model.vol * np.sqrt(np.minimum.outer(times, times).sum()) / count, sign_of(option)
    d = (mean - np.log(option.strike)) / deviation
    paid = np.exp(mean + deviation**2 / 2) * ndtr(sign * (d + deviation)) - option.strike * ndtr(sign * d)
    return sign * np.exp(-market.rate * times[-1]) * paid


def extreme_of_two(option, model, market, elapsed):
    half, sign = option.maturity / 2, sign_of(option)

    def at_first(spot):
        level = -sign * np.maximum(-sign * spot, -sign * option.extreme)
        return _struck(sign, level, spot, model, market, half)

    return expected_value(at_first, [option.extreme], model, market, half - elapsed)


def continuous_extreme(option, model, market, elapsed):
    """The reflection law of the extreme, integrated over the levels beyond the one so far."""
    time, sign = option.maturity - elapsed, sign_of(option)
    level, deviation = sign * max(sign * option.strike, sign * option.extreme), model.vol * np.sqrt(time)
    drift, span = sign * (market.rate - market.dividend_yield - model.vol**2 / 2) * time, 12 * deviation
    levels = level * np.exp(sign * span * (NODES + 1) / 2)
    gaps = sign * np.log(levels / market.spot)
    touched = ndtr((drift - gaps) / deviation)
    touched += np.exp(2 * drift * gaps / deviation**2) * ndtr((-drift - gaps) / deviation)
    return np.exp(-market.rate * time) * (
        sign * (level - option.strike) + span / 2 * WEIGHTS @ (levels * touched)
    )


def one_touch(option, model, market, elapsed):
    """The rebate of a knock-out that is worth nothing itself."""
    kind, level = ("put", option.lower) if option.lower else ("call", option.upper)
    terms = {"kind": kind, "strike": level, "knock": "out", "rebate": option.cash}
    return continuous_barrier(SimpleNamespace(**vars(option), **terms), model, market, elapsed)


def forward_start(option, model, market, elapsed):
    unit = SimpleNamespace(kind=option.kind, strike=option.moneyness)
    shares = np.exp(-market.dividend_yield * (option.start - elapsed))
    return market.spot * shares * vanilla(unit, 1.0, model, market, option.maturity - option.start)


def note_of_two(option, model, market, elapsed):
    half, coupon = option.maturity / 2, option.coupon

    def at_first(spot):
        share, cash = share_and_cash(-1, option.protection, spot, model, market, half)
        is_missed = spot < option.coupon_level
        earned = share_and_cash(1, option.coupon_level, spot, model, market, half)[1]
        held = np.exp(-market.rate * half) - cash + share / option.strike + coupon * (1 + is_missed) * earned
        return coupon * ~is_missed + np.where(spot >= option.call_level, 1.0, held)

    return expected_value(at_first, [option.coupon_level, option.call_level], model, market, half - elapsed)


def draw(rng, model_of, market):
    """`model_of(share)` draws a model, which has jumps in that share of the draws."""
    kind, maturity, style = str(rng.choice(["call", "put"])), log_uniform(rng, 1 / 52, 3), rng.integers(7)
    model = model_of(0.0 if style in (1, 3, 4) else 0.4)
    width, sign = model.vol * np.sqrt(maturity / 2), 1 if kind == "call" else -1
    strike, past = (100 * float(np.exp(width * rng.normal(0, 0.7))) for _ in range(2))
    gap, count, dates = (
        width * rng.uniform(0.15, 1.2),
        int(rng.integers(4)),
        int(rng.choice([4, 12, 52, 252])),
    )
    beyond, start = 100 * float(np.exp(sign * gap)), maturity * rng.uniform(0.1, 0.9)
    low = 100 * np.exp(-gap * np.array([0.5, 1.5]))
    price, option = [
        (mean_of_two, jd.Asian(kind, strike, maturity, 2, "arithmetic", count, past)),
        (geometric_mean, jd.Asian(kind, strike, maturity, dates, "geometric", count, past)),
        (extreme_of_two, jd.Lookback(kind, None, maturity, 2, past)),
        (continuous_extreme, jd.Lookback(kind, strike, maturity, None, beyond)),
        (one_touch, jd.OneTouch(maturity, **{"upper" if sign > 0 else "lower": beyond})),
        (forward_start, jd.ForwardStart(kind, strike / 100, start, maturity)),
        (note_of_two, jd.Autocallable(100, maturity, 2, max(strike, 100), 0.04, *low.tolist(), memory=True)),
    ][style]
    return price, option, model, market, width / 3, maturity / 4
