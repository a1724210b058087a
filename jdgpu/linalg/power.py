"""Whole and fractional powers of matrices."""

from numbers import Real
from typing import Any

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.linalg.exponential import expm
from jdgpu.linalg.logarithm import logm
from jdgpu.linalg.stacks import (
    NO_PRINCIPAL_VALUE,
    checked,
    floating,
    identity_like,
    invert,
    nan_unless,
    norm,
    square_stack,
)
from jdgpu_backends import Array, backend_of, is_traced


def powm(a: Any, exponent: Any, *, check: bool = True) -> Array:
    """Raise each matrix in a stack to a power.

    Parameters
    ----------
    a : array_like, shape (..., n, n)
        Real or complex matrices.
    exponent : number or array_like
        A plain whole number is applied by repeated squaring, to any matrix (any invertible one if it is
        negative). Any other exponent gives ``expm(exponent * logm(a))``, and broadcasts against the stack.
    check : bool
        Whether a failure on concrete input raises. Otherwise, and when traced, that matrix is NaN.

    Returns
    -------
    array, shape (..., n, n)

    Raises
    ------
    InputError
        If a matrix is not square or not finite, or the power does not exist or overflows.
    """
    backend, a = square_stack("powm", a)
    if isinstance(exponent, Real) and float(exponent).is_integer():
        result = backend.jit(_whole_power, 1)(a, int(float(exponent)))
        cause = "is singular to working precision, or its power overflows"
    else:
        backend, (a, exponent) = floating("powm", a, exponent)
        try:
            np.broadcast_shapes(a.shape[:-2], exponent.shape)
        except ValueError:
            raise InputError(f"powm: exponents of shape {exponent.shape} do not match {a.shape}") from None
        finite = backend.xp.all(backend.xp.isfinite(exponent))
        if check and not is_traced(finite) and not finite:
            raise InputError("powm: an exponent is NaN or infinite")
        result = backend.jit(_fractional_power)(a, exponent)
        cause = f"{NO_PRINCIPAL_VALUE}, or its power overflows"
    return checked("powm", a, result, cause) if check else result


def _fractional_power(a: Array, exponent: Array) -> Array:
    return expm(exponent[..., None, None] * logm(a, check=False), check=False)


def _whole_power(a: Array, exponent: int) -> Array:
    xp = backend_of(a).xp
    if exponent == 0:
        return identity_like(a) + 0 * a
    if exponent < 0:
        inverse = invert(a)
        # Skeel's condition number, which graded rows do not inflate.
        a = nan_unless(norm(xp.abs(inverse) @ xp.abs(a)) * float(xp.finfo(a.dtype).eps) < 0.1, inverse)
    result = a
    for bit in f"{abs(exponent):b}"[1:]:
        result = result @ result @ a if bit == "1" else result @ result
    return nan_unless(xp.all(xp.isfinite(result), axis=(-2, -1), keepdims=True), result)
