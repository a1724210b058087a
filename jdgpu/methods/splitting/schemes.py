"""Time-stepping schemes. They see operators only through "apply" and "solve", and know no model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jdgpu.linalg import expm
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu_backends import Array, backend_of


class Moment(NamedTuple):
    """Where a step falls. `vol` is the local volatility or leverage at its middle, on the grid.

    `first` marks the step just after a new kink. An operator that acts twice in the step keeps in
    `prepared` what it built for this time. `middle` works out that time. A `source` is paid at that
    rate during the step; only the schemes for two factors take one.
    """

    vol: Array
    first: Any
    prepared: dict[Any, Any]
    middle: Callable[[], Array]
    source: Array = None


Apply = Callable[[Array], Array]
Step = Callable[[Array, Moment], Array]
Scheme = Callable[[Stage], Step]
"""Prepares once what all the steps between two dates share."""

_DIAGONAL = 1 - math.sqrt(0.5)
ADI_WEIGHT = 1 / 3
"""The least implicit weight that is stable for diffusion at any correlation. The error grows with it."""


def _blend(ops: Any, once: Array, twice: Array) -> Array:
    return (1 + math.sqrt(2)) * twice - math.sqrt(2) * once


def _scaled_sum(ops: Any, dt: Array, first: Array, *others: Array) -> Array:
    return dt * sum(others, first)


def _correct(
    ops: Any, explicit: Array, dt: Array, implicit_dt: Array, mixed: Array, directional: Array
) -> Array:
    return explicit + (dt / 2) * mixed + (dt / 2 - implicit_dt) * directional


def sdirk(resolvent: Callable[[Array], Apply], dt: Array) -> Apply:
    """A second-order step from two solves with one matrix. It is L-stable, so kinks do not ring."""
    solve = resolvent(_DIAGONAL * dt)

    def step(values: Array) -> Array:
        once = solve(values)
        return backend_of(once).fused(_blend, once, solve(once))

    return step


def modified_craig_sneyd(
    mixed: Apply, directional: Apply, solve: Apply, dt: Array, values: Array, first: Any, *sources: Array
) -> Array:
    """A second-order ADI step. `solve` is the product of each direction's resolvent at ADI_WEIGHT * dt.

    The `first` step after a date begins with two implicit Euler steps, which damp the new kink.
    """
    backend, implicit_dt = backend_of(values), ADI_WEIGHT * dt

    def change(dt: Array, values: Array) -> Array:
        return backend.fused(_scaled_sum, dt, mixed(values), directional(values), *sources)

    def damp(values: Array) -> tuple[Array, Array]:
        for _ in range(2):
            values = values + solve(change(implicit_dt, values))
        return values, dt - 2 * implicit_dt

    values, dt = backend.cond(first, damp, lambda same: (same, dt), values)
    explicit = change(dt, values)
    predicted = solve(explicit)
    return values + solve(
        backend.fused(_correct, explicit, dt, implicit_dt, mixed(predicted), directional(predicted))
    )


def multiply_by(matrix: Array) -> Apply:
    transposed = backend_of(matrix).xp.matrix_transpose(matrix)
    return lambda values: values @ transposed


def exponential(generator: Array, dt: Array) -> Apply:
    """The exact step of a dense generator."""
    return multiply_by(expm(dt * generator, check=False))


def autonomous(prepare: Callable[[Stage], Apply]) -> Scheme:
    """The scheme of an operator that does not depend on time between dates."""

    def scheme(stage: Stage) -> Step:
        apply = prepare(stage)
        return lambda values, moment: apply(values)

    return scheme


def strang(outer: Scheme, inner: Scheme) -> Scheme:
    """Half a step of `outer`, a whole one of `inner`, and another half: second order."""

    def scheme(stage: Stage) -> Step:
        half, whole = outer(stage._replace(dt=stage.dt / 2)), inner(stage)
        return lambda values, moment: half(whole(half(values, moment), moment), moment)

    return scheme
