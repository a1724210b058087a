"""The method "matrix": the paper's, with second-order stencils and the square root of a matrix."""

from __future__ import annotations

from jdgpu.core.errors import InputError
from jdgpu.linalg.stacks import identity_like, invert
from jdgpu.methods.plans import Plan
from jdgpu.methods.splitting.grid_method import GridMethod
from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.jump_matrices import by_modes, by_square_root
from jdgpu.methods.splitting.operators.quadratic import Quadratic, family_of
from jdgpu.methods.splitting.operators.stencils import stencils_of
from jdgpu.methods.splitting.schemes import (
    Apply,
    multiply_by,
)
from jdgpu.models.jumps import JumpLaw
from jdgpu_backends import Array


class Matrix(GridMethod):
    name = "matrix"
    most_searched_nodes = 1025

    def generator(self, plan: Plan, grid: GradedGrid, order: int, dynamics: Dynamics) -> Generator:
        """The matrix of a sum of laws is the sum of theirs."""
        stencils, one_sided = stencils_of(grid, order), plan.stencil == "one-sided"

        def matrix(law: JumpLaw) -> Array:
            if family_of(law) is not None:
                return by_square_root(Quadratic(law, grid, one_sided), plan.factors or 0)
            if one_sided:
                raise InputError('stencil = "one-sided" needs NIG, GH or Meixner jumps; use "central"')
            return by_modes(law, stencils)

        return Generator(stencils, dynamics, dynamics.law and sum(map(matrix, dynamics.law.summands())))

    def jump_step(self, plan: Plan, generator: Array, dt: Array) -> Apply:
        """The exponential, or its (1,1) Padé form, (I - dt J / 2)⁻¹ (I + dt J / 2)."""
        if plan.jump_step != "pade":
            return super().jump_step(plan, generator, dt)
        identity = identity_like(generator)
        return multiply_by(2 * invert(identity - (dt / 2) * generator) - identity)


MATRIX = Matrix()
