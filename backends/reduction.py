"""Banded solves by parallel cyclic reduction: log2(n) whole-array steps, and no loop over nodes.

Each step removes from every row its two neighbours, which couples it to rows twice as far away. Five
diagonals are treated as a tridiagonal matrix of 2 × 2 blocks.
"""

from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Any, NamedTuple

Array = Any


def shifted(xp: Any, x: Array, offset: int, axis: int = -1) -> Array:
    """Return y with ``y[i] = x[i + offset]`` along the negative ``axis``, and zero where x has no entry."""
    if offset == 0:
        return x
    size = x.shape[axis]
    if abs(offset) >= size:
        return xp.zeros_like(x)
    cut, rest = offset % size, (slice(None),) * (-1 - axis)
    head, tail = x[(..., slice(None, cut), *rest)], x[(..., slice(cut, None), *rest)]
    return xp.concat([tail, xp.zeros_like(head)] if offset > 0 else [xp.zeros_like(tail), head], axis=axis)


def trimmed(xp: Any, bands: list[Array], device: Any, axis: int = -1) -> list[Array]:
    """Return the diagonals with zeros in the entries that lie outside the matrix."""
    size, width = bands[0].shape[axis], len(bands) // 2
    rows = xp.reshape(xp.arange(size, device=device), (size,) + (1,) * (-1 - axis))
    return [
        band if offset == 0 else xp.where(rows >= -offset if offset < 0 else rows < size - offset, band, 0.0)
        for offset, band in enumerate(bands, -width)
    ]


class Levels(NamedTuple):
    """What each step adds to a row from its two neighbours, and the inverse of the diagonal that is left."""

    below: list[Array]
    above: list[Array]
    inverse: Array


def factor(xp: Any, bands: list[Array], device: Any) -> Callable[[Array], Array]:
    """Return ``solve(rhs)`` for 3 or 5 diagonals of one shape, lowest first, along the last axis."""
    return partial(substitute, xp, reduce(xp, bands, device), len(bands))


def _paired(xp: Any, x: Array, fill: float) -> Array:
    size = x.shape[-1]
    if size % 2:
        x = xp.concat([x, xp.full_like(x[..., :1], fill)], axis=-1)
    return xp.reshape(x, (*x.shape[:-1], (size + 1) // 2, 2))


def _block_product(left: Array, right: Array) -> Array:
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def reduce(xp: Any, bands: list[Array], device: Any) -> Levels:
    """The part of a solve that does not depend on the right-hand side."""
    bands = trimmed(xp, bands, device)
    if len(bands) == 3:
        return _levels(xp, bands, mul, xp.reciprocal, -1)

    def block(a: Array, b: Array, c: Array, d: Array) -> Array:
        return xp.stack([xp.stack([a, b], axis=-1), xp.stack([c, d], axis=-1)], axis=-2)

    def invert(m: Array) -> Array:
        a, b, c, d = m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]
        last = 1 / (d - c * (b / a))
        return block(d / a * last, -b / a * last, -c / a * last, last)

    pairs = [_paired(xp, band, float(offset == 0)) for offset, band in enumerate(bands, -2)]
    even, odd = [pair[..., 0] for pair in pairs], [pair[..., 1] for pair in pairs]
    zero = xp.zeros_like(even[0])
    blocks = [
        block(even[0], even[1], zero, odd[0]),
        block(even[2], even[3], odd[1], odd[2]),
        block(even[4], zero, odd[3], odd[4]),
    ]
    return _levels(xp, blocks, _block_product, invert, -3)


def substitute(xp: Any, levels: Levels, diagonals: int, rhs: Array) -> Array:
    """Solve with the `levels` of a matrix that has so many `diagonals`."""
    if diagonals == 3:
        return _apply(xp, levels, mul, rhs, -1)
    size = rhs.shape[-1]
    x = _apply(xp, levels, _block_product, _paired(xp, rhs, 0.0)[..., None], -3)
    return xp.reshape(x, (*x.shape[:-3], size + size % 2))[..., :size]


def _levels(
    xp: Any, bands: list[Array], product: Callable[..., Array], invert: Callable[[Array], Array], axis: int
) -> Levels:
    lower, diagonal, upper = bands
    belows, aboves = [], []
    for level in range((diagonal.shape[axis] - 1).bit_length()):
        reach, inverse = 2**level, invert(diagonal)
        below = -product(lower, shifted(xp, inverse, -reach, axis))
        above = -product(upper, shifted(xp, inverse, reach, axis))
        diagonal = (
            diagonal
            + product(below, shifted(xp, upper, -reach, axis))
            + product(above, shifted(xp, lower, reach, axis))
        )
        lower = product(below, shifted(xp, lower, -reach, axis))
        upper = product(above, shifted(xp, upper, reach, axis))
        belows.append(below)
        aboves.append(above)
    return Levels(belows, aboves, invert(diagonal))


def _apply(xp: Any, levels: Levels, product: Callable[..., Array], rhs: Array, axis: int) -> Array:
    for level, (below, above) in enumerate(zip(levels.below, levels.above, strict=True)):
        from_below = product(below, shifted(xp, rhs, -(2**level), axis))
        rhs = rhs + from_below + product(above, shifted(xp, rhs, 2**level, axis))
    return product(levels.inverse, rhs)
