"""The schemes that step each kind of diffusion."""

from __future__ import annotations

from collections.abc import Callable

from jdgpu.methods.splitting.operators.diffusion import CompactDiffusion, SpotDiffusion
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.two_factor import TwoFactorDiffusion
from jdgpu.methods.splitting.schemes import (
    ADI_WEIGHT,
    Moment,
    Scheme,
    Step,
    autonomous,
    exponential,
    modified_craig_sneyd,
    sdirk,
)
from jdgpu_backends import Array


def diffusion_scheme(operator: CompactDiffusion | SpotDiffusion, dynamics: Dynamics) -> Scheme:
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


def unsplit_scheme(generator: Generator, dynamics: Dynamics) -> Scheme:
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


def adi_scheme(operator: TwoFactorDiffusion, dynamics: Dynamics, with_rates: bool) -> Scheme:
    """The spot and its variance, by alternating directions. Each of a contract's states is stepped alike."""
    xp, variances = dynamics.xp, operator.half_v.shape[-2]

    def scheme(stage: Stage) -> Step:
        stage = stage if with_rates else Stage(stage.dt, 0.0, 0.0)
        implicit_dt = ADI_WEIGHT * stage.dt
        across = operator.in_variance.resolvent(implicit_dt)
        fixed = operator.split(stage, 1.0, across, implicit_dt) if dynamics.local is None else None

        def step(values: Array, moment: Moment) -> Array:
            parts, (rows, layers, nodes) = (
                fixed or operator.split(stage, moment.vol, across, implicit_dt),
                values.shape,
            )
            if layers == variances:
                return modified_craig_sneyd(*parts, stage.dt, values, moment.first)
            by_state = xp.moveaxis(xp.reshape(values, (rows, -1, variances, nodes)), 1, 0)
            by_state = modified_craig_sneyd(*parts, stage.dt, by_state, moment.first)
            return xp.reshape(xp.moveaxis(by_state, 0, 1), values.shape)

        return step

    return scheme
