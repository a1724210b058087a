"""The jump step on a graded grid."""

from __future__ import annotations

from jdgpu.core.errors import InputError
from jdgpu.linalg.stacks import identity_like, invert
from jdgpu.methods.plans import Plan
from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.operators.bands import convection_diffusion
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.jump_matrices import by_modes, by_square_root
from jdgpu.methods.splitting.operators.meixner_product import by_interpolation, by_resolvents
from jdgpu.methods.splitting.operators.quadratic import Quadratic, family_of
from jdgpu.methods.splitting.operators.stencils import Stencils
from jdgpu.methods.splitting.schemes import Apply, Scheme, autonomous, exponential, multiply_by, sdirk
from jdgpu.models.jumps import Meixner
from jdgpu_backends import Array

_PAPER_FACTORS = 10


def dense_generator(plan: Plan, grid: GradedGrid, order: int, dynamics: Dynamics) -> Generator:
    stencils, law, one_sided = Stencils(grid, order), dynamics.law, plan.stencil == "one-sided"
    if law is None:
        matrix = None
    elif plan.method == "matrix" and family_of(law) is not None:
        matrix = by_square_root(Quadratic(law, grid, one_sided), plan.factors or 0)
    elif one_sided:
        raise InputError('stencil = "one-sided" needs NIG, GH or Meixner jumps; use "central"')
    else:
        matrix = by_modes(law, stencils)
    return Generator(stencils, dynamics, matrix)


def jump_scheme(plan: Plan, grid: GradedGrid, dynamics: Dynamics) -> Scheme:
    """The jumps and their martingale drift, with no rates, to second order in space."""
    if plan.method == "banded":
        return _banded(plan, grid, dynamics)
    matrix = dense_generator(plan, grid, 2, dynamics).jumps_and_rates()
    step = _pade if plan.jump_step == "pade" else exponential
    return autonomous(lambda stage: step(matrix, stage.dt))


def _pade(generator: Array, dt: Array) -> Apply:
    """The (1,1) Padé form, (I - dt J / 2)⁻¹ (I + dt J / 2)."""
    identity = identity_like(generator)
    return multiply_by(2 * invert(identity - (dt / 2) * generator) - identity)


def _banded(plan: Plan, grid: GradedGrid, dynamics: Dynamics) -> Scheme:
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
