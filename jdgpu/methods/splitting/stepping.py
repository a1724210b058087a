"""The schemes that step each kind of diffusion."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jdgpu.methods.splitting.grids.variance import VarianceGrid
from jdgpu.methods.splitting.operators.diffusion import CompactDiffusion, SpotDiffusion
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.two_factor import Split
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
from jdgpu_backends import Array, backend_of

_GENTLE_START = tuple(3 * 4**part / (4**6 - 1) for part in range(6))
"""Shares of a step. The first must be too short for the variance to cross a cell."""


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


def adi_scheme(
    prepare: Callable[[Stage, Array], Callable[[Array], Split]], variances: VarianceGrid, dynamics: Dynamics
) -> Scheme:
    """The spot and its variance, by alternating directions. Each of a contract's states is stepped alike."""

    def scheme(stage: Stage) -> Step:
        split = prepare(stage, ADI_WEIGHT * stage.dt)
        fixed = split(None) if dynamics.local is None else None

        def step(values: Array, moment: Moment) -> Array:
            sources = [] if moment.source is None else [variances.by_state(moment.source)]
            parts, by_state = fixed or split(moment.vol), variances.by_state(values)
            return variances.in_layers(
                modified_craig_sneyd(*parts, stage.dt, by_state, moment.first, *sources)
            )

        return step

    return scheme


def gently_started(scheme: Scheme) -> Scheme:
    """Take the first step after a kink in parts that grow.

    Alternating directions leave alone what is stiff in two of them, such as a payoff's jump at a wall.
    """

    def started(stage: Stage) -> Step:
        backend, whole = backend_of(stage.dt), scheme(stage)
        lengths = backend.xp.stack([share * stage.dt for share in _GENTLE_START])

        def step(values: Array, moment: Moment) -> Array:
            def part(index: Any, values: Array) -> Array:
                short = scheme(stage._replace(dt=backend.lookup(lengths, index)))
                return short(values, moment._replace(first=index == 0))

            return backend.cond(
                moment.first,
                lambda v: backend.repeat(len(_GENTLE_START), part, v),
                lambda v: whole(v, moment._replace(first=False)),
                values,
            )

        return step

    return started
