"""The singular values and vectors of graded matrices, by inverses, products and one symmetric eigenproblem.

On a GPU those take a whole stack at once, where `svd` takes one matrix at a time. A TPU's `svd` keeps only
the digits that the largest singular value leaves, and in float32 that is none for the smallest.

With A = DᵀD, the sum of s (A + s)⁻¹ over shifts s that rise geometrically has A's eigenvectors, and
eigenvalues that fall about as the logarithms of A's rise. So every part of the spectrum is resolved alike.
"""

import math
from typing import Any

import numpy as np

Array = Any

_SHIFTS = {64: 10.0 ** np.arange(2, 21, 4), 32: 10.0 ** np.arange(3.5, 15, 2.5)}
"""By the bits of a float. They span the squares of singular values from 1 to what the precision can hold."""
_CORRECTIONS = {64: 1, 32: 3}
_SQUARINGS = 5
"""A power of the first term stands in for a lower shift, whose inverse would lose too much to rounding."""
_NEWTON_STEPS = 3
_HALVINGS = 8


def by_resolvents(backend: Any, d: Array) -> tuple[Array, Array]:
    """As `Backend.singular_basis`."""
    xp, device = backend.xp, backend.device_of(d)
    table = _SHIFTS[bits := xp.finfo(d.dtype).bits]
    shifts = backend.asarray(table.reshape(-1, *(1,) * d.ndim), d.dtype, device)
    identity = xp.eye(d.shape[-1], dtype=d.dtype, device=device)
    system = d.mT @ d + shifts * identity
    scale = 1 / xp.sqrt(xp.linalg.diagonal(system))[..., None]
    # Newton's steps converge from an inverse that is too small, so rounding is not left to make it too large.
    system = scale * system * scale.mT + float(xp.finfo(d.dtype).eps) * identity
    inverse = scale * backend.inverse(system, definite=True) * scale.mT
    inverse = (inverse + inverse.mT) / 2
    # Forming A squared the condition number, and these steps use D itself.
    for _ in range(_CORRECTIONS[bits]):
        slopes = d @ inverse
        inverse = 2 * inverse - slopes.mT @ slopes - shifts * (inverse @ inverse)
    resolvents = shifts * inverse
    steep = resolvents[0, ...]
    for _ in range(_SQUARINGS):
        steep = steep @ steep
    total = xp.sum(resolvents, axis=0) + steep
    vectors = xp.linalg.eigh(total)[1]
    # Rayleigh's quotients have the digits that a TPU's eigenvalues lack.
    vectors = vectors / xp.sqrt(xp.sum(vectors * vectors, axis=-2, keepdims=True))
    levels = xp.sum(vectors * (total @ vectors), axis=-2)
    return xp.exp(_logarithms(xp, levels, shifts[..., 0], table) / 2), vectors.mT


def _logarithms(xp: Any, levels: Array, shifts: Array, table: np.ndarray) -> Array:
    """Find the log of the eigenvalue of A that gives each level, by bisection and then by Newton's method."""
    lowest, highest = math.log(1e-6 * table[0]), math.log(1e3 * table[-1])
    x, step = xp.full_like(levels, (lowest + highest) / 2), (highest - lowest) / 2
    for trip in range(_HALVINGS + _NEWTON_STEPS):
        terms = shifts / (xp.exp(x) + shifts)
        steep = terms[0, ...] ** 2**_SQUARINGS
        excess = xp.sum(terms, axis=0) + steep - levels
        if trip < _HALVINGS:
            step /= 2
            x = x + step * xp.sign(excess)
        else:
            slope = xp.sum(terms * (1 - terms), axis=0) + 2**_SQUARINGS * steep * (1 - terms[0, ...])
            x = x + xp.clip(excess / slope, -step, step)
    return x
