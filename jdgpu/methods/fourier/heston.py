"""The cumulant function of the log of the spot over its forward, under Heston's variance."""

from __future__ import annotations

import math
from typing import Any

from jdgpu.models.jumps.elementary import exprel, logrel
from jdgpu.models.volatility import Heston
from jdgpu_backends import Array

_TAYLOR_BELOW = 1e-3


def heston_exponent(vol: Heston, z: Array, time: Array, xp: Any, *, real: bool = False) -> Array:
    """log E[(S / F)^z]. Nothing is divided by xi or kappa, so either may be zero.

    With `real`, the z are real, and the result is infinite where that moment has exploded.
    """
    kappa, xi, rho = vol.kappa * time, vol.xi * time, vol.rho  # time is measured in maturities
    square, reversion = z * (z - 1), kappa - rho * xi * z
    source = xi * xi * square
    slow = (kappa < _TAYLOR_BELOW) & (xi * (1 + xp.abs(z)) < _TAYLOR_BELOW)

    discriminant = kappa * kappa + xi * z * (xi - 2 * kappa * rho - xi * (1 - rho) * (1 + rho) * z)
    rate = xp.sqrt(xp.where(slow, 1.0, discriminant))
    limit = square / (reversion + rate)
    span = exprel(-rate, xp)
    shift = xi * xi / 2 * limit * span
    today, mean = square * span / (2 + 2 * shift), limit * (1 - span * logrel(shift, xp))

    # With no dynamics to speak of the root has no derivative, so the Riccati equation is expanded in time.
    b, s = xp.where(slow, reversion, 0.0), xp.where(slow, source, 0.0)
    second, third = (b * b + s / 2) / 6, b * (b * b + 2 * s) / 24
    today = xp.where(slow, square / 2 * (1 - b / 2 + second - third), today)
    mean = xp.where(slow, square / 2 * (1 / 2 - b / 6 + second / 4 - third / 5), mean)

    exponent = time * (vol.v0 * today + kappa * vol.theta * mean)
    if not real:
        return exponent
    angle = xp.imag(rate) / 2
    finite = (xp.abs(angle) < math.pi) & (xp.real((1 + shift) * xp.exp(1j * angle)) > 0)
    return xp.where(finite | slow, exponent, math.inf)
