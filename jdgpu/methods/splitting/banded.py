"""The method "banded": the paper's product for Meixner's law, by banded solves alone."""

from __future__ import annotations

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
        jumps = problem.model.jumps
        if jumps is None or any(family_of(law) is not Meixner for law in jumps.summands()):
            return "any jump law but Meixner, with its own cumulant"
        return super().obstacle(problem)

    def arrays_per_node(self, nodes: int) -> int:
        return 48

    def jump_scheme(self, plan: Plan, grid: GradedGrid, dynamics: Dynamics) -> Scheme:
        """The drift is no function of the quadratic, so it takes half a step on each side of the product."""
        assert dynamics.law is not None
        xp, one_sided = grid.xp, plan.stencil == "one-sided"
        quadratics = [Quadratic(law, grid, one_sided) for law in dynamics.law.summands()]
        speed = dynamics.jump_drift
        transport = convection_diffusion(grid, speed, 0.0)
        root, right_share = xp.sqrt(grid.spots), grid.right_share(grid.spots)

        def prepare(stage: Stage) -> Apply:
            if plan.jump_step == "interpolation":
                factors = _PAPER_FACTORS if plan.factors is None else plan.factors
                jumps = [by_interpolation(quadratic, stage.dt, factors) for quadratic in quadratics]
            else:
                jumps = [by_resolvents(quadratic, stage.dt) for quadratic in quadratics]
            drift = sdirk(lambda dt: transport.affine(-dt, 1.0).solver(), stage.dt / 2)
            undamping = xp.where(grid.interior, root * xp.exp(stage.dt * speed / 2), 0.0)

            def step(values: Array) -> Array:
                affine = values[..., :1] + (values[..., -1:] - values[..., :1]) * right_share
                damped = drift((values - affine) / root)
                for jump in jumps:
                    damped = jump(damped)
                return affine + undamping * drift(damped)

            return step

        return autonomous(prepare)


BANDED = Banded()
