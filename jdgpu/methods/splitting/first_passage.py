"""An option on an extreme that is watched continuously, as an integral of no-touches over their level.

The maximum passes a level just if the level is touched. Where prices scale with the spot, one solve serves
all the levels. Their number and their reach grow with the nodes, so that a ladder sees those errors too.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jdgpu.contracts import Contract, NoTouch, Observation
from jdgpu.core.records import Number, number
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, map_batched, scales_with_spot
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.layout import Layout
from jdgpu.models.market import integrated
from jdgpu_backends import Array

_PLAIN_NODES = 128
_WIDENING = 0.15
"""The levels reach farther as this power of the nodes."""


class _Share(Contract):
    maturity: Number = number(at_least=0)

    def payoff(self, at: Observation) -> Array:
        return at.spot


def level_count(problem: Problem, nodes: int) -> int:
    return 32 + nodes // 4 if scales_with_spot(problem) else 12 + nodes // 16


def _level_to_beat(problem: Problem, unbumped_spot: Array) -> Array:
    at = Observation(problem.market.spot, problem.sign, 0.0, unbumped_spot)
    return problem.option.on_extreme().positive_level(at) + problem.backend.xp.zeros_like(at.spot)


def _distances(problem: Problem, plan: Plan, side: float) -> tuple[Array, Array]:
    """Gauss's rule in the log of the level over the one to beat, and last a level that is never touched.

    The odds of a touch fall as a power of the distance, so the rule is in about its square root.
    """
    xp, layout = problem.backend.xp, Layout(Frame(problem), plan.tol)
    still, width = layout.problem, layout.width()
    start = xp.log(_level_to_beat(still, still.market.spot)[:, :, None] / layout.frame.unit)
    room = xp.maximum(layout.high - start if side > 0 else start - layout.low, width)
    stretch = xp.asinh(room * (plan.nodes / _PLAIN_NODES) ** _WIDENING / width)
    nodes, weights = np.polynomial.legendre.leggauss(level_count(problem, plan.nodes) - 1)
    roots, weights = problem.array(np.append(nodes + 1, 2.1) / 2), problem.array(np.append(weights, 0.0))
    angles = stretch * roots * roots
    return width * xp.sinh(angles), weights * width * xp.cosh(angles) * stretch * roots


def _no_touches(problem: Problem, levels: Array, side: float, unit: Array) -> Problem:
    """`levels` has shape (rows, columns, levels). They become columns at the level `unit`, or else rows."""
    xp, (rows, columns, count) = problem.backend.xp, levels.shape
    spot, maturity = problem.market.spot, problem.option.maturity
    bare = problem._with(option=_Share._unflatten((), [maturity]), anchor=None)
    if scales_with_spot(problem):
        spots = xp.reshape(spot[:, :, None] * unit[:, :, None] / levels, (rows, -1))
        bare, wall = bare._with(market=bare.market._with(spot=spots)), unit
    else:

        def repeated(value: Array) -> Array:
            if value.shape == (1, 1):
                return value
            return xp.reshape(xp.broadcast_to(value[:, :, None], (rows, columns, count)), (-1, 1))

        bare, wall = map_batched(bare, repeated), xp.reshape(levels, (-1, 1))
    lower, upper = (None, wall) if side > 0 else (wall, None)
    terms = [bare.option.maturity, lower, upper, xp.ones_like(maturity[:1, :1])]
    return bare._with(option=NoTouch._unflatten((None,), terms))


def _share_at_maturity(solve: Callable[[Problem], Array], problem: Problem) -> Array:
    xp, maturity, dividend_yield = problem.backend.xp, problem.option.maturity, problem.market.dividend_yield
    if problem.dividends is None:
        past = 0.0 if problem.elapsed is None else integrated(dividend_yield, problem.elapsed, xp)
        return problem.market.spot * xp.exp(past - integrated(dividend_yield, maturity, xp))

    def of_a_share(own: Problem) -> Problem:  # a dividend may be more than the spot, so there is no formula
        share = _Share._unflatten((), [own.option.maturity])
        return own._with(option=share, anchor=own.anchor and of_a_share(own.anchor))

    return solve(of_a_share(problem))


def solve_by_levels(solve: Callable[[Problem], Array], problem: Problem, plan: Plan) -> Array:
    """`solve` prices a problem with no state."""
    xp, terms = problem.backend.xp, problem.option.on_extreme()
    side, still = terms.only_side, problem.anchor or problem.backend.stop_gradient(problem)
    distances, weights = _distances(problem, plan, side)
    ratios = xp.broadcast_to(xp.exp(side * distances), (*problem.shape, distances.shape[-1]))
    unit = still.market.spot[:, :1]

    def no_touches(own: Problem) -> Problem:
        return _no_touches(own, _level_to_beat(own, still.market.spot)[:, :, None] * ratios, side, unit)

    touches = no_touches(problem)._with(anchor=problem.anchor and no_touches(problem.anchor))
    never = xp.reshape(solve(touches), ratios.shape)
    level, discount = _level_to_beat(problem, still.market.spot), never[..., -1]
    beyond = level * xp.sum(weights * ratios * (never[..., -1:] - never), axis=-1)
    other = _share_at_maturity(solve, problem) if terms.strike is None else discount * terms.strike
    pays = (terms.side(problem.sign) == side) & ((other != 0) | (side > 0))
    return xp.where(pays, beyond + side * (discount * level - other), 0.0)
