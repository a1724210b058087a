"""The method "banded": the paper's product for Meixner's law, by banded solves alone."""

from __future__ import annotations

from jdgpu.core.errors import InputError
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.grid_method import GridMethod
from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.operators.bands import convection_diffusion
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.operators.meixner_product import by_interpolation, by_resolvents
from jdgpu.methods.splitting.operators.quadratic import Quadratic, family_of
from jdgpu.methods.splitting.schemes import (
    Apply,
    Scheme,
    autonomous,
    sdirk,
)
from jdgpu.models.jumps import Meixner
from jdgpu_backends import Array

_PAPER_FACTORS = 10


class Banded(GridMethod):
    name = "banded"
    is_dense = False
    most_searched_nodes = 8193
    has_forward_equation = False

    def obstacle(self, problem: Problem) -> str | None:
        return (
            super().obstacle(problem)
            if isinstance(problem.model.jumps, Meixner)
            else "any jump law but Meixner"
        )

    def arrays_per_node(self, nodes: int) -> int:
        return 48

    def jump_scheme(self, plan: Plan, grid: GradedGrid, dynamics: Dynamics) -> Scheme:
        """The drift is no function of the quadratic, so it takes half a step on each side of the product."""
        if dynamics.law is None or family_of(dynamics.law) is not Meixner:
            raise InputError('method "banded" needs the Meixner law\'s own cumulant; use "matrix"')
        xp, quadratic = grid.xp, Quadratic(dynamics.law, grid, plan.stencil == "one-sided")
        speed = dynamics.jump_drift
        transport = convection_diffusion(grid, speed, 0.0)
        root, right_share = xp.sqrt(grid.spots), grid.right_share(grid.spots)

        def prepare(stage: Stage) -> Apply:
            if plan.jump_step == "interpolation":
                factors = _PAPER_FACTORS if plan.factors is None else plan.factors
                jump = by_interpolation(quadratic, stage.dt, factors)
            else:
                jump = by_resolvents(quadratic, stage.dt)
            drift = sdirk(lambda dt: transport.affine(-dt, 1.0).solver(), stage.dt / 2)
            undamping = xp.where(grid.interior, root * xp.exp(stage.dt * speed / 2), 0.0)

            def step(values: Array) -> Array:
                affine = values[..., :1] + (values[..., -1:] - values[..., :1]) * right_share
                return affine + undamping * drift(jump(drift((values - affine) / root)))

            return step

        return autonomous(prepare)


BANDED = Banded()
