"""Seeded cases whose Greeks are known, most of them beside a barrier, a boundary, a date or expiry."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import greek_paths
import greek_truth as truth
import numpy as np
from honesty import log_uniform

import jdgpu as jd

MINUTE = 1 / (365 * 24 * 60)


class Case(NamedTuple):
    """`width` and `wait` are as for `true_greeks`."""

    price: Callable
    option: jd.Contract
    model: jd.Model
    market: jd.Market
    width: float
    wait: float
    method: str = "auto"

    @property
    def inputs(self):
        return self.option, self.model, self.market

    def true_greeks(self):
        return truth.true_greeks(*self[:-1])


def _kind(rng):
    return str(rng.choice(["call", "put"]))


def _model(rng, share_with_jumps=0.0):
    jumps = jd.Merton(rng.uniform(0.1, 1.5), rng.uniform(-0.25, 0.05), rng.uniform(0.05, 0.3))
    return jd.Model(jumps if rng.uniform() < share_with_jumps else None, rng.uniform(0.08, 0.5))


def _market(rng, spot, **others):
    rates = {"rate": rng.uniform(0, 0.08), "dividend_yield": rng.uniform(0, 0.04)}
    return jd.Market(float(spot), **({name: x * (rng.uniform() < 0.8) for name, x in rates.items()} | others))


def _barrier(rng, maturity, level, **terms):
    side = str(rng.choice(["lower", "upper"]))
    knock = "in" if rng.uniform() < 0.25 and not terms.get("rebate") else "out"
    option = jd.Barrier(
        _kind(rng), level * rng.uniform(0.8, 1.25), maturity, **{side: level}, knock=knock, **terms
    )
    return option, 1 if side == "lower" else -1


def near_expiry(rng):
    model, maturity = _model(rng, 0.3), log_uniform(rng, MINUTE, 0.1)
    style, price = (jd.European, truth.european) if rng.uniform() < 0.5 else (jd.Digital, truth.digital)
    width = model.vol * maturity**0.5
    market = _market(rng, 100 * np.exp(2 * width * rng.normal()))
    return Case(price, style(_kind(rng), 100, maturity), model, market, width, maturity)


def beside_a_wall(rng):
    model, maturity, level = _model(rng), log_uniform(rng, 0.005, 3), log_uniform(rng, 1, 5000)
    option, side = _barrier(rng, maturity, level, rebate=0.03 * level * (rng.uniform() < 0.3))
    width = model.vol * maturity**0.5
    gap = width * (log_uniform(rng, 1e-13, 1e-3) if rng.uniform() < 0.4 else log_uniform(rng, 1e-3, 2))
    market = _market(rng, level * np.exp(side * gap))
    return Case(truth.continuous_barrier, option, model, market, width / 2, maturity)


def _beside_a_level(rng, price, model, maturity, dates):
    option, side = _barrier(rng, maturity, 100.0, dates=dates)
    width = model.vol * dates[0] ** 0.5
    gap = 1.5 * width * rng.normal() if rng.uniform() < 0.6 else side * rng.uniform(0, 0.2)
    return Case(price, option, model, _market(rng, 100 * np.exp(gap)), width, dates[0])


def before_a_barriers_date(rng):
    maturity = log_uniform(rng, 0.05, 2)
    date = log_uniform(rng, 2 * MINUTE, maturity / 2)
    return _beside_a_level(rng, truth.barrier_on_one_date, _model(rng, 0.3), maturity, [date])


def barrier_with_many_dates(rng):
    gap, count = rng.choice([1 / 52, 1 / 12, 1 / 4]), rng.integers(4, 13)
    dates = (gap if rng.uniform() < 0.5 else log_uniform(rng, 5 * MINUTE, gap)) + gap * np.arange(count)
    return _beside_a_level(rng, truth.barrier_on_many_dates, _model(rng), float(dates[-1]), dates.tolist())


def before_a_dividend_or_exercise(rng):
    model, maturity, style = _model(rng, 0.2), log_uniform(rng, 0.05, 2), rng.integers(3)
    date, cash, carry = log_uniform(rng, 2 * MINUTE, maturity / 2), rng.uniform(0.3, 4), {}
    if style == 0:
        option, carry = jd.European(_kind(rng), 100, maturity), {"dividends": [(date, cash)]}
    elif style == 1:
        option, carry = (
            jd.American("call", 100, maturity),
            {"dividends": [(date, cash)], "dividend_yield": 0.0},
        )
    else:
        option, carry = jd.Bermudan("put", 100, maturity, [date]), {"rate": rng.uniform(0.02, 0.08)}
    side, width = 1 if option.kind == "call" else -1, model.vol * date**0.5
    spots = 100 * np.exp(side * np.linspace(0, 0.7, 70_001))
    market = _market(rng, 100.0, **carry)
    held = truth.vanilla(option, spots - cash * (style < 2), model, market, maturity - date)
    edge = spots[np.argmax(side * (spots - 100) > held)]
    spot = edge * np.exp(1.5 * width * rng.normal()) if rng.uniform() < 0.6 else rng.uniform(80, 125)
    return Case(truth.one_chance, option, model, market._with(spot=float(spot)), width, date)


def _boundary(option, model, market):
    """Where exercise begins, to place a spot beside it."""
    side, low, high = 1 if option.kind == "call" else -1, 0.0, 5.0
    for _ in range(3):
        depths = np.linspace(low, high, 65)
        spots = 100 * np.exp(side * depths)
        prices = jd.price(option, model, market._with(spot=spots), method="boundary", tol=1e-5, nodes=33)
        first = np.argmax(prices <= side * (spots - 100) + 1e-12 * spots)
        low, high = depths[first - 1 : first + 1]
    return spots[first], side


def beside_an_exercise_boundary(rng, method="auto"):
    model, option = _model(rng), jd.American(_kind(rng), 100, log_uniform(rng, 0.02, 3))
    earned, lost = rng.uniform(0.02, 0.08), rng.uniform(0.002, 0.03)
    market = jd.Market(100.0, *((earned, lost) if option.kind == "put" else (lost, earned)))
    (edge, side), width = _boundary(option, model, market), model.vol * option.maturity**0.5
    gap = max(width * log_uniform(rng, 2e-3, 2), 3e-4)
    spot = edge * np.exp(side * gap * (-1 if rng.uniform() < 0.75 else 1))
    wait = option.maturity * min(1, 20 * gap / width)
    market = market._with(spot=float(spot))
    price = truth.exercised if side * (spot - edge) > 0 else truth.american
    assert abs(price(option, model, market, 0.0) - truth.american(option, model, market, 0.0)) < 2e-7 * spot
    return Case(price, option, model, market, min(width, 8 * gap), wait, method)


def exercise_boundary_on_a_grid(rng):
    return beside_an_exercise_boundary(rng, "fft")


def _never_exercised_early(rng, model, share_on_a_grid, deviation):
    maturity = log_uniform(rng, 0.1, 2)
    width = deviation * maturity**0.5
    strike = 100 * np.exp(width * rng.normal() * (rng.uniform() < 0.8))
    if rng.uniform() > share_on_a_grid:
        return Case(
            truth.by_lewis,
            jd.European(_kind(rng), strike, maturity),
            model,
            _market(rng, 100),
            width / 4,
            maturity,
        )
    terms = ("call", strike, maturity)
    option = jd.American(*terms) if rng.uniform() < 0.5 else jd.Bermudan(*terms, 4)
    return Case(truth.by_lewis, option, model, _market(rng, 100, dividend_yield=0.0), width / 4, maturity)


def under_nig(rng):
    law = jd.NIG(rng.uniform(8, 25), rng.uniform(-6, 2), rng.uniform(0.2, 0.7))
    return _never_exercised_early(
        rng, jd.Model(law, rng.choice([0.0, rng.uniform(0.05, 0.25)]).item()), 0.6, 0.2
    )


def under_heston(rng):
    levels = log_uniform(rng, 0.02, 0.12), log_uniform(rng, 0.02, 0.12)
    vol = jd.Heston(levels[0], rng.uniform(0.5, 4), levels[1], rng.uniform(0.2, 0.8), rng.uniform(-0.85, 0.2))
    return _never_exercised_early(rng, jd.Model(vol=vol), 0.5, levels[0] ** 0.5)


def path_dependent(rng):
    return Case(*greek_paths.draw(rng, partial(_model, rng), _market(rng, 100)))


FAMILIES = {
    near_expiry: 90,
    beside_a_wall: 80,
    before_a_barriers_date: 70,
    barrier_with_many_dates: 50,
    before_a_dividend_or_exercise: 70,
    beside_an_exercise_boundary: 80,
    exercise_boundary_on_a_grid: 6,
    under_nig: 40,
    under_heston: 20,
    path_dependent: 70,
}
"""With the number of cases of each in a full sweep."""


def case(family, seed, number):
    return family(np.random.default_rng([seed, list(FAMILIES).index(family), number]))


def tolerances(case, greeks, plan):
    """As the manual states them."""
    spot = case.market.spot
    scale = 10.0 if isinstance(case.option, jd.Digital | jd.OneTouch | jd.Autocallable) else spot
    relative = 5e-3 if isinstance(case.model.vol, jd.Heston) and plan.method != "fourier" else 1e-3
    floors = {"delta": 1e-4 / spot, "gamma": 5e-4 / spot**2}
    floors |= {label: 1e-4 for label in greeks if "." in label and relative > 1e-3}
    return {label: max(relative * abs(x), scale * floors.get(label, 1e-5)) for label, x in greeks.items()}
