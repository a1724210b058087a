"""The Greeks at one plan's sizes by automatic differentiation: traced float32 is too short for bumps."""

from __future__ import annotations

from jdgpu.methods.method import Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.pricing.sensitivities.bumps import bumped
from jdgpu.pricing.sensitivities.settled import Held
from jdgpu.pricing.sensitivities.stencils import Slope
from jdgpu.pricing.sensitivities.targets import IN_THE_SPOT
from jdgpu_backends import Array


def slopes(problem: Problem, method: Method, plan: Plan, labels: tuple[str, ...]) -> Held:
    backend, xp, spot = problem.backend, problem.backend.xp, problem.market.spot
    ladder, zero = method.ladder(problem, plan, True), xp.zeros_like(problem.sign[:1, :1])

    def solves(moves: dict[str, Array]) -> Array:
        moved = bumped(problem, {label: zero + move for label, move in moves.items()})
        return xp.stack([xp.broadcast_to(x, problem.shape) for x in method.ladder(moved, plan, True).solves])

    def combined(rungs: Array) -> Slope:
        value, in_space, in_time = ladder.combine(list(rungs))
        return Slope(value, in_space, in_time, xp.zeros_like(value))

    found = backend.slopes(solves, [label for label in labels if label not in IN_THE_SPOT], spot.dtype)
    if IN_THE_SPOT[0] in labels:
        slope, bend = backend.slope_and_curvature(lambda move: solves({"spot": move}), spot.dtype)
        found |= dict(zip(IN_THE_SPOT, (slope / spot, bend / (spot * spot)), strict=True))
    return Held(combined(ladder.solves), [combined(found[label]) for label in labels])
