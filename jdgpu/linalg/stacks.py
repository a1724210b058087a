"""Taking stacks of matrices in, measuring them, and reporting those that failed."""

from typing import Any

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu_backends import Array, Backend, BackendError, backend_of, is_traced

NO_PRINCIPAL_VALUE = (
    "has an eigenvalue on or too near the negative real axis or zero, "
    "or is too ill-conditioned for the iteration to converge in this precision"
)


def floating(function: str, *values: Any) -> tuple[Backend, list[Array]]:
    """Return the values as arrays of one library, device and floating dtype."""
    try:
        backend = backend_of(*values)
    except BackendError as error:
        raise InputError(f"{function}: {error}") from error
    xp = backend.xp
    device = next((backend.device_of(x) for x in values if backend_of(x) is backend), None)
    try:
        arrays = [backend.asarray(x, None, device) for x in values]
        if not all(xp.isdtype(x.dtype, ("bool", "numeric")) for x in arrays):
            raise TypeError("found text or other objects")
    except (TypeError, ValueError) as error:
        raise InputError(f"{function} needs rectangular arrays of numbers: {error}") from error
    # As in arithmetic, a plain real number takes the precision of the arrays it meets.
    inexact = [
        array.dtype
        for value, array in zip(values, arrays, strict=True)
        if type(value) is not float and xp.isdtype(array.dtype, ("real floating", "complex floating"))
    ]
    dtype = xp.result_type(xp.float32, *inexact) if inexact else backend.widest_float()
    return backend, [xp.astype(x, dtype, copy=False) for x in arrays]


def square_stack(function: str, a: Any) -> tuple[Backend, Array]:
    """Return ``a`` as a floating array of shape (..., n, n), with its backend."""
    backend, (a,) = floating(function, a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.shape[-1] == 0:
        raise InputError(f"{function} needs square matrices, of shape (..., n, n) with n ≥ 1; got {a.shape}")
    return backend, a


def identity_like(a: Array) -> Array:
    """Return one identity matrix of the size, dtype and device of those in ``a``."""
    backend = backend_of(a)
    return backend.xp.eye(a.shape[-1], dtype=a.dtype, device=backend.device_of(a))


def norm(a: Array) -> Array:
    """Return each matrix's largest absolute row sum, with shape (..., 1, 1) and no derivative."""
    backend = backend_of(a)
    xp = backend.xp
    return xp.max(xp.sum(xp.abs(backend.stop_gradient(a)), axis=-1, keepdims=True), axis=-2, keepdims=True)


def invert(a: Array, definite: bool = False) -> Array:
    """Invert each matrix with its rows scaled alike: pivoting on graded rows would lose the small ones."""
    backend = backend_of(a)
    xp = backend.xp
    sizes = xp.sum(xp.abs(backend.stop_gradient(a)), axis=-1, keepdims=True)
    return backend.inverse(a / sizes, definite) / sizes.mT


def nan_unless(good: Array, result: Array) -> Array:
    """Return ``result`` with NaN where it is not ``good``, by a product so that derivatives are NaN too."""
    xp = backend_of(result).xp
    one = xp.ones_like(good, dtype=result.dtype)
    return result * xp.where(good, one, one * xp.nan)


def checked(function: str, a: Array, result: Array, cause: str) -> Array:
    """Return ``result``, or if it is concrete and a matrix of it is not finite, raise with the cause."""
    if is_traced(result):
        return result
    backend = backend_of(result)
    xp = backend.xp
    good = backend.to_numpy(xp.all(xp.isfinite(result), axis=(-2, -1)))
    if good.all():
        return result
    index = first_failure(good)
    if not np.isfinite(np.broadcast_to(backend.to_numpy(a), result.shape)[index]).all():
        cause = "has an entry that is NaN or infinite"
    raise InputError(f"{function}: the matrix{f' at index {index}' if index else ''} {cause}")


def first_failure(good: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first false entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmin(good), good.shape))
