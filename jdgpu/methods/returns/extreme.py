"""An option on a maximum or a minimum over dates, by Lindley's recursion on its transform.

The log of the maximum from one date on, over the spot then, is the larger of 0 and the next log-return plus
the same from the next date. A return multiplies the transform, and the cut at 0 is made on the circle.
"""

from __future__ import annotations

from jdgpu.contracts import Observation
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.returns.circle import Circle
from jdgpu.methods.returns.periods import OfPeriod, Periods, column_numbers
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu_backends import Array

_Law = tuple[Array, Array]
"""A transform at the nodes, and at 1, which is the mean."""


def _level_to_beat(problem: Problem) -> Array:
    columns = column_numbers(problem)
    xp, terms, spot = problem.backend.xp, columns.option.on_extreme(), (columns.anchor or columns).market.spot
    level = terms.positive_level(Observation(spot, columns.sign, 0.0))
    if isinstance(terms.dates, tuple) and terms.dates[0] == 0:
        return xp.where(terms.side(columns.sign) * (spot - level) > 0, spot, level)
    return level


def _over_the_dates(periods: Periods, circle: Circle, is_maximum: Array) -> _Law:
    """The law of the extreme of the fixings to come, over today's spot."""
    xp, backend, nodes = periods.xp, periods.backend, circle.nodes
    powers = counting(nodes, circle.decay)
    life = periods.maturity
    is_kept = powers < nodes // 2
    at_pole = xp.exp(-circle.decay * xp.where(is_kept, powers, nodes - powers))

    def returns(dynamics: Dynamics) -> OfPeriod:
        rate = periods.rate_of_growth(dynamics, circle.z)
        rate = rate - circle.damping(life * rate + periods.carry(0 * life, life) * circle.z) / life

        def between(start: Array, end: Array) -> _Law:
            carry = periods.carry(start, end)
            return xp.exp((end - start) * rate + carry * circle.z), xp.exp(carry)

        return between

    def cut_at_zero(transform: Array, mean: Array) -> _Law:
        terms = backend.irfft(transform, nodes)
        weighted = terms * at_pole
        kept = xp.sum(weighted[..., : nodes // 2], axis=-1, keepdims=True)
        cut = xp.sum(weighted[..., nodes // 2 :], axis=-1, keepdims=True)
        # What is cut goes to 0. Each half is summed at that one of 0 and 1 where its series converges.
        atom = xp.where(is_maximum, 1 - kept, cut)
        return backend.rfft(xp.where(is_kept, terms, 0.0)) + atom, atom + xp.where(
            is_maximum, mean - cut, kept
        )

    first, later = periods.prepared(returns)

    def earlier(law: _Law, start: Array, end: Array) -> _Law:
        transform, growth = later(start, end)
        return cut_at_zero(transform * law[0], growth * law[1])

    law = periods.in_every_row(xp.ones_like(circle.z)), periods.in_every_row(xp.ones_like(circle.decay))
    law = periods.across(earlier, law, periods.starts[1:, ...], periods.ends[1:, ...], backward=True)
    return first[0] * law[0], first[1] * law[1]


def solve_extreme(problem: Problem, plan: Plan) -> Array:
    xp, columns = problem.backend.xp, column_numbers(problem)
    terms, spot = columns.option.on_extreme(), columns.market.spot
    side, level = terms.side(columns.sign[:, :1, :]), _level_to_beat(problem)
    periods = Periods(problem, terms.dates, to_maturity=terms.strike is None)
    still = periods.still()
    farthest = xp.max(xp.abs(xp.log(_level_to_beat(still) / still.market.spot[:, :, None])), axis=1)[
        :, None, :
    ]
    low, high = periods.span(plan.tol, plan.nodes)
    circle = Circle(plan.nodes, xp.maximum(-low, high) + farthest, side)
    transform, mean = _over_the_dates(periods, circle, side > 0)
    ratio = spot / level
    smaller = level * circle.smaller(transform * xp.exp(circle.z * xp.log(ratio)), mean * ratio, 1.0)
    extreme = xp.where(side > 0, spot * mean + level - smaller, smaller)
    extreme = xp.where(periods.ends[-1, ...] > periods.today, extreme, level)  # or no date is to come
    other = (
        spot * xp.exp(periods.carry(periods.today, periods.maturity))
        if terms.strike is None
        else terms.strike
    )
    return xp.where((side < 0) & (other == 0), 0.0, periods.discount * side * (extreme - other))[..., 0]
