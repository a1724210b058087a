"""Delta and gamma from prices at neighbouring spots.

No one step serves every member. Beside a level or just before a date it must be small, and where a grid
leaves a ripple it must be large. At a wall or an exercise boundary it must keep to one side. So up to three
stencils are read off one solve, and each member takes the one whose estimated error is least.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jdgpu.methods.method import Ladder
from jdgpu.methods.problem import Problem
from jdgpu.pricing.sensitivities.scales import Scales
from jdgpu_backends import Array

_CENTRAL, _ONE_SIDED = (0, 1, -1, 2, -2, 3, -3), (0, 1, 2, 3, 4, 5, 6)
_WIDE, _FINE = 1 / 16, 1 / 64
"""Steps, as shares of the width and of the sharpness."""
_TO_A_WALL = 1 / 16
_SMALLEST = 1e-10
_DISTRUST = 8.0
"""A kink inside a central stencil spoils it by about this many times what its two outer points change."""
_PROBES = (12, 24)
"""Points past the one-sided stencil, which look for an exercise boundary farther off."""
_STEEPEST = 8.0
"""Twice as far from an exercise boundary, a time value is about 4 times as much. This is clearly more."""
_DISAGREEMENT = 3.0


class Slope(NamedTuple):
    """A Greek, and the parts of its error: what more nodes cure, what more steps cure, and the bump's own."""

    value: Array
    in_space: Array
    in_time: Array
    in_step: Array

    @property
    def error(self) -> Array:
        return self.in_space + self.in_time + self.in_step


class _Stencil(NamedTuple):
    """`places` index the moves. It does not serve a member for whom it would reach past a wall."""

    points: tuple[int, ...]
    places: tuple[int, ...]
    step: Array
    serves: Array


@cache
def _weights(points: tuple[int, ...], order: int, count: int) -> tuple[float, ...]:
    """Those of a derivative at 0, from the first `count` points."""
    powers = np.array(points[:count], float) ** np.arange(count)[:, None]
    found = np.linalg.solve(powers, math.factorial(order) * np.eye(count)[order])
    return tuple(np.pad(found, (0, len(points) - count)).tolist())


def _room(problem: Problem) -> tuple[Array, Array]:
    """How far the spot may fall and rise before it meets a wall, as shares of it."""
    xp, spot = problem.backend.xp, problem.market.spot
    far = xp.full_like(spot, math.inf)
    below, above = (far if wall is None else xp.abs(wall / spot - 1) for wall in problem.option.walls())
    return below, above


class Stencils:
    """`moves` are the relative moves of the spot at which prices are needed. The first is 0.

    Unless one solve serves them all, there is one stencil, with a step for each row.
    """

    def __init__(self, problem: Problem, scales: Scales, in_one_solve: bool) -> None:
        self.spot, xp = problem.market.spot, problem.backend.xp
        self.xp: Any = xp
        problem = problem.backend.stop_gradient(problem)
        self.is_american = problem.option.exercisable == "any time"
        below, above = _room(problem)
        nearest = xp.minimum(below, above)
        fine = xp.minimum((_FINE if in_one_solve else _WIDE) * scales.sharpness, _TO_A_WALL * nearest)
        fine = fine if in_one_solve else xp.min(fine, axis=1, keepdims=True)
        fine = xp.where(fine > _SMALLEST, fine, _SMALLEST)
        self.moves, self.stencils = [xp.zeros_like(fine)], list[_Stencil]()
        self._outward: dict[int, int] = {}
        self._add(_CENTRAL, fine, 3 * fine < nearest)
        if not in_one_solve:
            return
        wide = _WIDE * xp.minimum(scales.width, (below + above) / 2)
        if problem.option._has_walls():
            wide = xp.where(below < above, wide, -wide)
        elif self.is_american:
            wide = -problem.sign * wide
        self._add(_CENTRAL, wide, 3 * xp.abs(wide) < nearest)
        if problem.option._has_walls() or self.is_american:
            self._add(_ONE_SIDED, wide / 2, nearest >= 0)
        if self.is_american and not problem.option._has_walls():
            self._outward = dict(zip(_ONE_SIDED, self.stencils[-1].places, strict=True))
            self._outward |= {point: len(self.moves) + place for place, point in enumerate(_PROBES)}
            self.moves += [point * wide / 2 for point in _PROBES]

    def _add(self, points: tuple[int, ...], step: Array, serves: Array) -> None:
        places = (0, *range(len(self.moves), len(self.moves) + len(points) - 1))
        self.moves += [point * step for point in points[1:]]
        self.stencils.append(_Stencil(points, places, step, serves))

    def _by_stencil(
        self,
        stencil: _Stencil,
        order: int,
        solves: Sequence[Array],
        ladder: Ladder,
        best: Array,
        noise: Array,
    ) -> Slope:
        xp, points, unit = self.xp, stencil.points, (stencil.step * self.spot) ** order

        def derivative(prices: Array, count: int = len(points), degree: int = order) -> Array:
            terms = zip(_weights(points, degree, count)[1:], stencil.places[1:], strict=True)
            return sum(weight * (prices[place, ...] - prices[0, ...]) for weight, place in terms) / unit

        value, in_space, in_time = ladder.combine([derivative(prices) for prices in solves])
        whole = derivative(best)
        if points == _CENTRAL:
            left_out = _DISTRUST * xp.abs(whole - derivative(best, 5))
        else:
            left_out = xp.abs(whole - derivative(best, 6)) + xp.abs(whole - derivative(best, 5)) / 4
        if self.is_american and order == 2 and points == _CENTRAL:
            # Gamma jumps at the boundary, and there every even difference finds the mean of its two sides.
            left_out = left_out + xp.abs(derivative(best, degree=5))
        rounding = noise * sum(map(abs, _weights(points, order, len(points)))) / xp.abs(unit)
        return Slope(value, in_space + left_out, in_time, xp.where(stencil.serves, rounding, math.inf))

    def is_past_the_boundary(self, ladder: Ladder, gain: Callable[[Array], Array]) -> Array:
        """Whether the time value is nil at the spot, and farther off rises too fast to have begun there.

        A grid's ripple hides that from the stencils. `gain(move)` is what exercise gives.
        """
        xp, (value, in_space, in_time) = self.xp, ladder.combine(ladder.solves)
        found = xp.zeros_like(value[0, ...]) > 0
        if not self._outward:
            return found
        premiums = {point: value[at, ...] - gain(self.moves[at]) for point, at in self._outward.items()}
        errors = {point: in_space[at, ...] + in_time[at, ...] for point, at in self._outward.items()}
        for point in premiums:
            if point and 2 * point in premiums:
                near, far = xp.abs(premiums[point]) + errors[point], premiums[2 * point] - errors[2 * point]
                found = found | (far > _STEEPEST * near)
        found = found & (xp.abs(premiums[1]) <= errors[1])
        # Within a step of the boundary, the root of the time value is continued to the spot, in two ways.
        roots = [xp.sqrt(xp.abs(premiums[point]) + errors[point]) for point in (1, 2, 3, 4)]
        nearer, farther = 3 * (roots[0] - roots[1]) + roots[2], 6 * roots[1] - 8 * roots[2] + 3 * roots[3]
        doubt = xp.abs(nearer - farther) + errors[1] / (roots[0] + _SMALLEST)
        found = found | ((premiums[1] > errors[1]) & (nearer < -_DISAGREEMENT * doubt))
        return found & (xp.abs(premiums[0]) <= errors[0])

    def slopes(self, ladder: Ladder, noise: Array, is_held: Array) -> list[Slope]:
        """Delta and gamma, from solves of shape (moves, rows, columns).

        `is_held` marks the members that are surely not exercised, for whom one side is the right one.
        """
        xp, best, found = self.xp, ladder.combine(ladder.solves)[0], []
        for order in (1, 2):
            chosen, *others = (
                self._by_stencil(stencil, order, ladder.solves, ladder, best, noise)
                for stencil in self.stencils
            )
            for stencil, other in zip(self.stencils[1:], others, strict=True):
                is_better = (other.error < chosen.error) & (is_held | (stencil.points == _CENTRAL))
                # A wider stencil can miss what a finer one sees, so it must bear that one out.
                gap = xp.abs(other.value - chosen.value)
                doubt = xp.where(gap > _DISAGREEMENT * (chosen.error + other.error), gap, 0.0)
                other = other._replace(in_space=other.in_space + doubt)
                chosen = Slope(*(xp.where(is_better, *pair) for pair in zip(other, chosen, strict=True)))
            found.append(chosen)
        return found
