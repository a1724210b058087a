"""From the Greeks of holding on to the contract's own, which may end today."""

from __future__ import annotations

from typing import NamedTuple

from jdgpu.methods.problem import Problem
from jdgpu.pricing.sensitivities.bumps import bumped
from jdgpu.pricing.sensitivities.stencils import Slope
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT
from jdgpu.pricing.today import ended_today, exercise_today
from jdgpu_backends import Array

_ROUNDINGS = 16


class Held(NamedTuple):
    """The value of holding on past today, its Greeks, and where its shape shows that it is exercised."""

    value: Slope
    slopes: list[Slope]
    is_past_the_boundary: Array = False


def _of_what_is_paid(problem: Problem, expired: Array) -> dict[str, Array]:
    """Delta and gamma. A bump leaves the spot on its side of every level, so it can be large."""
    xp, spot = problem.backend.xp, problem.market.spot
    epsilon = float(xp.finfo(spot.dtype).eps)
    step = epsilon**0.25

    def paid(move: float) -> Array:
        moved = bumped(problem, {"spot": move})
        gain = exercise_today(moved)
        return ended_today(moved, 0 * spot if gain is None else gain, expired)[0]

    down, centre, up = (paid(move) for move in (-step, 0.0, step))
    rise, bend = (up - down) / 2, up - 2 * centre + down
    noise = _ROUNDINGS * epsilon * (xp.abs(centre) + xp.abs(rise) / step)
    bend = xp.where(xp.abs(bend) > noise, bend, 0.0)
    return dict(zip(IN_THE_SPOT, (rise / (step * spot), bend / (step * spot) ** 2), strict=True))


def settled(problem: Problem, expired: Array, found: Held, labels: tuple[str, ...]) -> Slope:
    """Tables with a line for each label."""
    xp, held = problem.backend.xp, found.value
    zero = xp.zeros_like(held.value)
    is_paid, is_in_doubt, is_flat = ended_today(problem, zero, expired)[1], zero > 0, zero > 0
    if (gain := exercise_today(problem)) is not None:
        is_paid = is_paid | (held.value + held.error < gain)
        # With no time value at all, the spot's Greeks are the payoff's, though a stencil may reach a kink.
        rounding = _ROUNDINGS * float(xp.finfo(zero.dtype).eps) * (xp.abs(gain) + problem.market.spot)
        is_flat = xp.abs(held.value - gain) + held.error <= rounding
        # What may be exercised at any time has that in its value of holding on too.
        is_in_doubt = (xp.abs(held.value - gain) <= held.error) & (problem.option.exercisable == "on dates")
    paid, lines = _of_what_is_paid(problem, expired), []
    for label, slope in zip(labels, found.slopes, strict=True):
        exact = paid.get(label, 0.0) + zero
        own = slope._replace(in_step=slope.in_step + xp.where(is_in_doubt, xp.abs(slope.value - exact), 0.0))
        is_exact = is_paid | (is_flat & (label in paid))
        is_exact = is_exact | (found.is_past_the_boundary & (xp.abs(slope.value - exact) <= slope.error))
        lines.append([xp.where(is_exact, *pair) for pair in zip((exact, zero, zero, zero), own, strict=True)])
    return Slope(*(xp.stack(tables) for tables in zip(*lines, strict=True)))
