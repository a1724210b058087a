"""Banded solves on JAX, with derivatives defined at the solve.

A CPU factors the matrix as L D U and sweeps over the nodes with the batch innermost, which beats LAPACK's
gtsv on a batch and whenever the factors are used twice. Accelerators use cyclic reduction, which has no
loop over nodes. Their "factors" are the matrix itself, and beside them its levels are kept, so that a time
loop does not reduce it again in each step. Either way the factors are a band of the matrix's own shape, and
transposing that band gives the factors of the transpose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdgpu_backends import reduction

Array = Any


def factor(bands: list[Array], axis: int, keeps_levels: bool) -> Callable[[Array], Array]:
    """Return ``solve(rhs)`` for 3 or 5 diagonals of one shape, lowest first, along the negative ``axis``.

    Without `keeps_levels`, a program that is lowered for an accelerator all the same reduces in each solve.
    """
    bands, factors = _prepare(bands, axis)
    levels = _both_levels(bands, axis) if keeps_levels else (None, None)
    return lambda rhs: _solve(bands, factors, levels, rhs, axis)


@partial(jax.jit, static_argnums=1)
def _both_levels(bands: list[Array], axis: int) -> tuple[reduction.Levels, reduction.Levels]:
    """Those of the matrix and of its transpose, which XLA drops unless there is a reverse pass."""
    fixed = [jnp.moveaxis(lax.stop_gradient(band), axis, 0) for band in bands]
    return _levels(fixed), _levels(_transposed(fixed))


@partial(jax.jit, static_argnums=1)
def _prepare(bands: list[Array], axis: int) -> tuple[list[Array], list[Array]]:
    dtype = jnp.result_type(*bands, 1.0)
    bands = reduction.trimmed(jnp, [band.astype(dtype) for band in bands], None, axis)
    fixed = [jnp.moveaxis(lax.stop_gradient(band), axis, 0) for band in bands]
    return bands, lax.platform_dependent(fixed, cpu=_decompose, default=list)


@partial(jax.jit, static_argnums=4)
def _solve(bands: list[Array], factors: list[Array], levels: tuple[Any, Any], rhs: Array, axis: int) -> Array:
    shape, dtype = jnp.broadcast_shapes(bands[0].shape, rhs.shape), jnp.result_type(bands[0], rhs)
    added = tuple(range(1, 1 + len(shape) - bands[0].ndim))
    factors = [jnp.expand_dims(part, added).astype(dtype) for part in factors]

    def multiply(x: Array) -> Array:
        terms = [b * reduction.shifted(jnp, x, k, axis) for k, b in enumerate(bands, -(len(bands) // 2))]
        return sum(terms[1:], terms[0])

    def solve(transpose: bool, _: Any, b: Array) -> Array:
        x = _apply(
            _transposed(factors) if transpose else factors, levels[transpose], jnp.moveaxis(b, axis, 0)
        )
        return jnp.moveaxis(x, 0, axis)

    rhs = jnp.broadcast_to(rhs.astype(dtype), shape)
    return lax.custom_linear_solve(multiply, rhs, partial(solve, False), partial(solve, True))


@jax.jit
def _apply(factors: list[Array], levels: reduction.Levels | None, rhs: Array) -> Array:
    return lax.platform_dependent(factors, rhs, cpu=_substitute, default=partial(_reduce, levels))


def _transposed(bands: list[Array]) -> list[Array]:
    width = len(bands) // 2
    return [reduction.shifted(jnp, bands[width - k], k, -bands[0].ndim) for k in range(-width, width + 1)]


def _decompose(bands: list[Array]) -> list[Array]:
    """Return the diagonals of L, then 1 / D, then those of U, for nodes along the first axis."""
    width = len(bands) // 2
    if width == 1:  # the loop's cost is per array it touches, so it finds the pivots and nothing else
        lower, diagonal, upper = bands
        coupling = lower * reduction.shifted(jnp, upper, -1, -upper.ndim)
        pivots = lax.scan(
            lambda last, row: (row[0] - row[1] / last,) * 2, jnp.ones_like(diagonal[0]), (diagonal, coupling)
        )[1]
        inverse = 1 / pivots
        return [lower * reduction.shifted(jnp, inverse, -1, -upper.ndim), inverse, upper * inverse]

    def eliminate(earlier: Any, entries: Any) -> Any:
        row = list(entries)
        for k, (inverse, *upper) in enumerate(earlier):
            for j in range(width):
                row[k + 1 + j] = row[k + 1 + j] - row[k] * upper[j]
            row[k] = row[k] * inverse
        row[width:] = [1 / row[width], *(entry / row[width] for entry in row[width + 1 :])]
        return [*earlier[1:], row[width:]], row

    return lax.scan(eliminate, [[jnp.zeros_like(bands[0][0])] * (width + 1)] * width, bands)[1]


def _substitute(factors: list[Array], rhs: Array) -> Array:
    width = len(factors) // 2

    def step(recent: Any, item: Any) -> Any:
        value, weights = item
        for weight, neighbour in zip(weights, recent, strict=True):
            value = value - weight * neighbour
        return [value, *recent[:-1]], value

    start = [jnp.zeros_like(rhs[0])] * width
    forward = lax.scan(step, start, (rhs, factors[width - 1 :: -1]))[1]
    return lax.scan(step, start, (forward * factors[width], factors[width + 1 :]), reverse=True)[1]


def _levels(bands: list[Array]) -> reduction.Levels:
    return reduction.reduce(jnp, [jnp.moveaxis(band, 0, -1) for band in bands], None)


def _reduce(levels: reduction.Levels | None, bands: list[Array], rhs: Array) -> Array:
    x = reduction.substitute(jnp, levels or _levels(bands), len(bands), jnp.moveaxis(rhs, 0, -1))
    return jnp.moveaxis(x, -1, 0)
