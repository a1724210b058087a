"""Elementary functions that keep their digits, and their derivatives, near zero.

The complex ones use real arithmetic: the libraries' own are slow, and lose digits at small arguments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from jdgpu_backends import Array, backend_of

_SERIES_BELOW = 0.03
_EXPREL = [1 / math.factorial(k + 1) for k in range(8)]
_COSINE, _SINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(11)] for odd in (0, 1))
_LOGREL = [(-1) ** k / (k + 1) for k in range(10)]


def parameters(z: Array, xp: Any, *values: Array) -> tuple[Array, ...]:
    """The values as arrays, with plain numbers in the precision and on the device of `z`."""
    dtype = xp.float32 if z.dtype in (xp.complex64, xp.float32) else xp.float64
    device = getattr(z, "device", None)
    return tuple(
        xp.asarray(value, dtype=dtype, device=device) if isinstance(value, int | float) else value
        for value in values
    )


def horner(coefficients: Sequence[Array], x: Array) -> Array:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def root(x: Array, xp: Any) -> Array:
    """The square root, with a derivative of 0 instead of NaN at 0."""
    zero = x == 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, x)))


def log(z: Array, xp: Any) -> Array:
    return xp.log(xp.abs(z)) + 1j * xp.atan2(xp.imag(z), xp.real(z))


def log1p(z: Array, xp: Any) -> Array:
    x, y = xp.real(z), xp.imag(z)
    scale = 1 / (1 + xp.abs(1 + z))
    return xp.log1p(x * ((2 + x) * scale) + y * (y * scale)) + 1j * xp.atan2(y, 1 + x)


def expm1(z: Array, xp: Any) -> Array:
    if not xp.isdtype(z.dtype, "complex floating"):
        return xp.expm1(z)
    growth, tangent = xp.expm1(xp.real(z)), xp.tan(xp.imag(z) / 2)
    sine = (1 + growth) * 2 * tangent / (1 + tangent * tangent)
    return (growth - sine * tangent) + 1j * sine


def exprel(z: Array, xp: Any) -> Array:
    """(exp(z) - 1) / z."""
    small = _is_small(z, xp)
    away = xp.where(small, 1.0, z)
    return xp.where(small, horner(_EXPREL, xp.where(small, z, 0.0)), expm1(away, xp) / away)


def logrel(z: Array, xp: Any) -> Array:
    """log(1 + z) / z, for complex z."""
    small = _is_small(z, xp)
    away = xp.where(small, 1.0, z)
    return xp.where(small, horner(_LOGREL, xp.where(small, z, 0.0)), log1p(away, xp) / away)


def cos_and_sin(angle: Array, xp: Any) -> tuple[Array, Array]:
    """By polynomials, which a compiler vectorises. Its own sines would take most of the time."""
    turns = angle / (2 * math.pi)
    half = math.pi * (turns - xp.round(turns))
    cos, sin = horner(_COSINE, half * half), half * horner(_SINE, half * half)
    return 1 - 2 * sin * sin, 2 * sin * cos


def polar(log_size: Array, angle: Array, xp: Any) -> tuple[Array, Array]:
    """The real and imaginary parts of exp(log_size + i angle), several times sooner than a complex exp."""
    size = xp.exp(log_size)
    cos, sin = cos_and_sin(angle, xp) if backend_of(angle).compiles else (xp.cos(angle), xp.sin(angle))
    return size * cos, size * sin


def _is_small(z: Array, xp: Any) -> Array:
    if xp.isdtype(z.dtype, "complex floating"):
        return xp.abs(xp.real(z)) + xp.abs(xp.imag(z)) < _SERIES_BELOW
    return xp.abs(z) < _SERIES_BELOW
