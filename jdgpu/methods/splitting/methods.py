"""Each method as a grid, operators and a scheme, with the orders at which it converges."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jdgpu.contracts.options import American
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.contract import is_watched_continuously, segment_count
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.grids.variance import variance_nodes
from jdgpu.methods.splitting.jump_steps import dense_generator, jump_scheme
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.convolution import Convolution
from jdgpu.methods.splitting.operators.diffusion import CompactDiffusion, SpotDiffusion
from jdgpu.methods.splitting.operators.dynamics import STEPS_AHEAD, Dynamics, Stage
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.heston import HestonDiffusion
from jdgpu.methods.splitting.schemes import (
    ADI_WEIGHT,
    Moment,
    Scheme,
    Step,
    autonomous,
    exponential,
    modified_craig_sneyd,
    sdirk,
    strang,
)
from jdgpu.models.model import local_part
from jdgpu.models.volatility import Heston, LocalVol
from jdgpu_backends import Array


class Discretisation(NamedTuple):
    """`layers` counts the variance nodes, and `today` reduces them to the one at today's variance."""

    grid: Grid
    scheme: Scheme
    layers: int = 1
    today: Callable[[Array], Array] = lambda values: values


def discretise(plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
    if dynamics.heston is not None:
        return _two_factor(plan, layout, dynamics, dynamics.heston)
    if plan.method == "fft":
        uniform = layout.uniform(plan.nodes)
        convolution = autonomous(Convolution(uniform, dynamics).prepare)
        if dynamics.constant_vol:
            return Discretisation(uniform, convolution)
        diffusion = _diffusion(CompactDiffusion(uniform), dynamics)
        return Discretisation(uniform, strang(diffusion, convolution))
    order = 6 if plan.method == "graded" else 2
    grid = layout.graded(plan.nodes, order)
    if plan.method == "graded" or layout.contract.is_continuous:
        return Discretisation(grid, _unsplit(dense_generator(plan, grid, order, dynamics), dynamics))
    diffusion = _diffusion(SpotDiffusion(grid), dynamics)
    if dynamics.law is None:
        return Discretisation(grid, diffusion)
    return Discretisation(grid, strang(diffusion, jump_scheme(plan, grid, dynamics)))


def _two_factor(plan: Plan, layout: Layout, dynamics: Dynamics, heston: Heston) -> Discretisation:
    """An ADI step between two half steps of the jumps, which act on all variances at once."""
    grid: Grid
    if plan.method == "fft":
        grid = layout.uniform(plan.nodes)
        jumps: Scheme | None = autonomous(Convolution(grid, dynamics).prepare)
    else:
        grid = layout.graded(plan.nodes, 2)
        jumps = None if dynamics.law is None else jump_scheme(plan, grid, dynamics)
    variances = layout.variances(plan.nodes)
    operator = HestonDiffusion(grid, variances, heston)

    def adi(stage: Stage) -> Step:
        if plan.method == "fft":  # the convolution has the rates
            stage = Stage(stage.dt, 0.0, 0.0)
        implicit_dt = ADI_WEIGHT * stage.dt
        across = operator.in_variance.resolvent(implicit_dt)
        fixed = operator.split(stage, 1.0, across, implicit_dt) if dynamics.local is None else None

        def step(values: Array, moment: Moment) -> Array:
            parts = fixed or operator.split(stage, moment.vol, across, implicit_dt)
            return modified_craig_sneyd(*parts, stage.dt, values, moment.first)

        return step

    scheme = adi if jumps is None else strang(jumps, adi)
    return Discretisation(grid, scheme, variances.size, lambda values: variances.read(values, heston.v0))


def _diffusion(operator: CompactDiffusion | SpotDiffusion, dynamics: Dynamics) -> Scheme:
    def step_at(vol: Array, stage: Stage) -> Callable[[Array], Array]:
        half_variance = 0.5 * vol * vol
        return sdirk(lambda dt: operator.resolvent(half_variance, stage, dt), stage.dt)

    if dynamics.constant_vol:
        return autonomous(lambda stage: step_at(dynamics.vol, stage))

    def scheme(stage: Stage) -> Step:
        def step(values: Array, moment: Moment) -> Array:
            if operator not in moment.prepared:
                moment.prepared[operator] = step_at(moment.vol, stage)
            return moment.prepared[operator](values)

        return step

    return scheme


def _unsplit(generator: Generator, dynamics: Dynamics) -> Scheme:
    """Jumps and diffusion together. Splitting them loses an order at a continuous barrier."""
    xp, curvature = dynamics.xp, generator.curvature()
    if dynamics.constant_vol:
        diffusion = (0.5 * dynamics.vol**2) * curvature
        return autonomous(
            lambda stage: exponential(
                generator.jumps_and_rates(stage.rate, stage.dividend_yield) + diffusion, stage.dt
            )
        )

    def scheme(stage: Stage) -> Step:
        others = generator.jumps_and_rates(stage.rate, stage.dividend_yield)

        def step(values: Array, moment: Moment) -> Array:
            matrix = others + xp.matrix_transpose(0.5 * moment.vol * moment.vol) * curvature

            def resolvent(dt: Array) -> Callable[[Array], Array]:
                system = generator.identity - dt * matrix
                # Rows span 16 orders of magnitude, which would mislead the pivoting.
                scale = dynamics.backend.stop_gradient(1 / xp.max(xp.abs(system), axis=-1, keepdims=True))
                system = scale * system
                return lambda v: xp.matrix_transpose(xp.linalg.solve(system, scale * xp.matrix_transpose(v)))

            return sdirk(resolvent, stage.dt)(values)

        return step

    return scheme


class Orders(NamedTuple):
    """The powers of the spacing, and of the time step, in the error.

    No space orders means that the order is high but not steady. No time orders means an exact step.
    If convergence is not `steady`, other powers are present too, and the estimate trusts these less.
    """

    space: tuple[float, ...]
    time: tuple[float, ...]
    steady: bool = True


def orders_of(problem: Problem, plan: Plan) -> Orders:
    high_order = plan.method in ("fft", "graded") and not isinstance(problem.model.vol, Heston)
    space = () if high_order else (2.0, 3.0 if plan.stencil == "one-sided" else 4.0)
    if isinstance(problem.option, American):
        return Orders(space, (2.0, 1.5), steady=False)
    if isinstance(problem.model.vol, Heston) and is_watched_continuously(problem) and problem.model.jumps:
        return Orders(space, (1.0, 2.0), steady=False)  # splitting loses an order at the barrier
    unsplit = not space or is_watched_continuously(problem)
    exact = unsplit and not isinstance(problem.model.vol, LocalVol | Heston)
    return Orders(space, () if exact else (2.0, 3.0), steady=not isinstance(problem.model.vol, Heston))


def row_bytes(problem: Problem, plan: Plan) -> int:
    """About how much memory the solve of one row needs."""
    arrays = 24 * plan.nodes * {"fft": 1, "banded": 48}.get(plan.method, plan.nodes)
    if local_part(problem.model) is not None:
        arrays += 4 * STEPS_AHEAD * plan.nodes
    if isinstance(problem.model.vol, Heston):
        arrays += (1024 if plan.method == "banded" else 32) * plan.nodes * variance_nodes(plan.nodes)
    return 8 * (arrays + 16 * problem.shape[1] + 8 * segment_count(problem))
