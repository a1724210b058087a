"""From the Greeks of holding on to the contract's own, which may end today."""

from __future__ import annotations

from jdgpu.methods.problem import Problem
from jdgpu.pricing.sensitivities.bumps import bumped
from jdgpu.pricing.sensitivities.stencils import Slope
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT
from jdgpu.pricing.today import ended_today, exercise_today
from jdgpu_backends import Array

_ROUNDINGS = 16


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


def settled(
    problem: Problem, expired: Array, held: Slope, slopes: list[Slope], labels: tuple[str, ...]
) -> Slope:
    """Tables with a line for each label."""
    xp, zero = problem.backend.xp, problem.backend.xp.zeros_like(held.value)
    is_paid, is_in_doubt = ended_today(problem, zero, expired)[1], zero > 0
    if (gain := exercise_today(problem)) is not None:
        is_paid = is_paid | (held.value + held.error < gain)
        # What may be exercised at any time has that in its value of holding on too.
        is_in_doubt = (xp.abs(held.value - gain) <= held.error) & (problem.option.exercisable == "on dates")
    paid, lines = _of_what_is_paid(problem, expired), []
    for label, slope in zip(labels, slopes, strict=True):
        exact = paid.get(label, 0.0) + zero
        own = slope._replace(in_step=slope.in_step + xp.where(is_in_doubt, xp.abs(slope.value - exact), 0.0))
        lines.append([xp.where(is_paid, *pair) for pair in zip((exact, zero, zero, zero), own, strict=True)])
    return Slope(*(xp.stack(tables) for tables in zip(*lines, strict=True)))
