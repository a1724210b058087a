"""Banded solves whose answers are checked. The time-stepping code uses the backends' solvers directly."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.linalg.stacks import first_failure, floating, nan_unless
from jdgpu_backends import Array, backend_of, is_traced
from jdgpu_backends.reduction import shifted, trimmed


def solve_tridiagonal(lower: Any, diagonal: Any, upper: Any, rhs: Any, *, check: bool = True) -> Array:
    """Solve ``lower[i] x[i-1] + diagonal[i] x[i] + upper[i] x[i+1] = rhs[i]`` along the last axis.

    This is `solve_banded` with offsets (-1, 0, 1), so ``lower[..., 0]`` and ``upper[..., -1]`` are ignored.
    """
    return solve_banded((lower, diagonal, upper), (-1, 0, 1), rhs, check=check)


def solve_banded(diagonals: Sequence[Any], offsets: Sequence[int], rhs: Any, *, check: bool = True) -> Array:
    """Solve banded systems that need no pivoting, such as diagonally dominant or positive definite ones.

    Parameters
    ----------
    diagonals : sequence of array_like, shape (..., n)
        ``diagonals[k][..., i]`` is the entry in row i and column ``i + offsets[k]``. Entries outside the
        matrix are ignored. The diagonals broadcast against each other and against ``rhs``.
    offsets : sequence of int
        Distinct, from -2 to 2, and including 0.
    rhs : array_like, shape (..., n)
        Right-hand sides.
    check : bool
        Whether a failure on concrete input raises. Otherwise, and when traced, that solution is NaN.

    Returns
    -------
    array, shape (..., n)

    Raises
    ------
    InputError
        If the offsets or shapes are wrong, or a solution does not satisfy its system.
    """
    offsets = tuple(offsets)
    in_range = all(isinstance(offset, Integral) and -2 <= int(offset) <= 2 for offset in offsets)
    if not (in_range and 0 in offsets and len(set(offsets)) == len(offsets) == len(diagonals)):
        raise InputError(
            "solve_banded needs one offset per diagonal, distinct, from -2 to 2 and including 0; "
            f"got {offsets} for {len(diagonals)} diagonals"
        )
    backend, (rhs, *bands) = floating("solve_banded", rhs, *diagonals)
    shapes = [band.shape for band in bands]
    try:
        size = np.broadcast_shapes(rhs.shape, *shapes)[-1]
    except (ValueError, IndexError):
        size = 0
    if size == 0:
        raise InputError(
            f"solve_banded: diagonals of shapes {shapes} and rhs of shape {rhs.shape} must broadcast to "
            "(..., n) with n ≥ 1; each diagonal has the full length n"
        )
    x = backend.jit(_solve, (2, 3))(bands, rhs, tuple(map(int, offsets)), size)
    if check and not is_traced(x):
        good = backend.to_numpy(backend.xp.all(backend.xp.isfinite(x), axis=-1))
        if not good.all():
            where = f" at index {first_failure(good)}" if good.ndim else ""
            raise InputError(f"solve_banded: the system{where} is singular, is not finite, or needs pivoting")
    return x


def _solve(diagonals: list[Array], rhs: Array, offsets: tuple[int, ...], size: int) -> Array:
    backend = backend_of(rhs)
    xp, device = backend.xp, backend.device_of(rhs)
    zero, *diagonals = xp.broadcast_arrays(xp.zeros(size, dtype=rhs.dtype, device=device), *diagonals)
    x = backend.banded(diagonals, offsets)(rhs)
    given = dict(zip(offsets, diagonals, strict=True))
    bands = trimmed(xp, [given.get(offset, zero) for offset in range(-2, 3)], device)
    terms = [bands[offset + 2] * shifted(xp, x, offset) for offset in offsets]
    residual = xp.max(xp.abs(sum(terms) - rhs), axis=-1, keepdims=True)
    scale = xp.max(sum(map(xp.abs, terms)), axis=-1, keepdims=True)
    return nan_unless(xp.isfinite(scale) & (residual <= float(xp.finfo(x.dtype).eps) ** 0.75 * scale), x)
