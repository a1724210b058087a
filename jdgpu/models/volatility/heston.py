"""Heston's stochastic variance, with a leverage if it has one."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import exprel, logrel
from jdgpu.models.volatility.interface import StochasticVol, Volatility
from jdgpu.models.volatility.local import LocalVol
from jdgpu_backends import Array

_TAYLOR_BELOW = 1e-3
_STARTING_SHAPES = ((2.0, 3.0, -0.7), (0.7, 1.5, -0.4), (6.0, 7.0, -0.6), (2.0, 3.0, 0.2))
"""kappa, xi over the vol, and rho."""


class Heston(StochasticVol):
    """Stochastic variance v, with dv = kappa (theta - v) dt + xi sqrt(v) dW.

    The spot's volatility is ``leverage(spot, t) * sqrt(v)``.

    Parameters
    ----------
    v0 : array_like
        Today's variance.
    kappa, theta : array_like
        The speed of mean reversion, and the long-run variance.
    xi : array_like
        The volatility of variance. The Feller condition need not hold.
    rho : array_like
        The correlation between the spot and the variance.
    leverage : LocalVol, optional
    """

    v0: Number = number(at_least=0)
    kappa: Number = number(at_least=0)
    theta: Number = number(at_least=0)
    xi: Number = number(at_least=0)
    rho: Number = number(at_least=-1, at_most=1)
    leverage: LocalVol | None = None

    label = "Heston"
    _nested: ClassVar = {"leverage": (LocalVol, type(None))}

    def __post_init__(self) -> None:
        if not isinstance(self.leverage, LocalVol | None):
            raise InputError(f"Heston: leverage must be a LocalVol or None; got {self.leverage!r:.80}")
        super().__post_init__()

    @property
    def local(self) -> LocalVol | None:
        return self.leverage

    @property
    def initial(self) -> Array:
        return self.v0

    def with_local(self, local: LocalVol) -> Volatility:
        return self._with(leverage=local)

    def exponent(self, z: Array, time: Array, xp: Any, *, real: bool = False) -> Array:
        return heston_exponent(self, z, time, xp, real=real)

    def joint_exponent(self, z: Array, loading: Array, time: Array, xp: Any) -> tuple[Array, Array]:
        """Riccati's equation again, from a `loading` that need not be zero."""
        square, reversion, xi2 = z * (z - 1), self.kappa - self.rho * self.xi * z, self.xi * self.xi
        slow = (self.kappa + self.xi * (1 + xp.abs(z))) * time < _TAYLOR_BELOW
        discriminant = reversion * reversion - xi2 * square
        rate = xp.sqrt(xp.where(slow, 1.0, xp.where(xp.abs(discriminant) > 1e-12, discriminant, 1e-12)))
        # Of the two forms of the root, the one that keeps its digits.
        is_plain = xp.abs(reversion + rate) >= xp.abs(reversion - rate)
        limit = xp.where(is_plain, square, reversion - rate) / xp.where(
            is_plain, reversion + rate, xi2 + 0 * z
        )
        span = (loading - limit) * time * exprel(-rate * time, xp)
        shift = -xi2 / 2 * span
        now = limit + (loading - limit) * xp.exp(-rate * time) / (1 + shift)
        total = limit * time + span * logrel(shift, xp)

        first = time * (square / 2 - reversion * loading + xi2 / 2 * loading * loading)
        second = time * first * (xi2 * loading - reversion)
        now = xp.where(slow, loading + first + second / 2, now)
        total = xp.where(slow, time * (loading + first / 2 + second / 6), total)
        return self.kappa * self.theta * total, now

    def break_times(self) -> Array | None:
        return None if self.leverage is None else self.leverage.break_times()

    def shifted(self, shift: Array, xp: Any) -> Heston:
        return self._with(v0=(xp.sqrt(self.v0) + shift) ** 2)

    def starting_points(self, vol: float) -> list[Any]:
        return [Heston(vol**2, kappa, vol**2, xi * vol, rho) for kappa, xi, rho in _STARTING_SHAPES]

    def coefficients(self, v: Array) -> tuple[Array, Array, Array]:
        return self.kappa * (self.theta - v), 0.5 * self.xi**2 * v, self.rho * self.xi * v

    def typical(self, maturity: Array) -> Array:
        memory = 1 / (1 + 0.5 * self.kappa * maturity)
        return memory * self.v0 + (1 - memory) * self.theta

    def extent(self, maturity: Array, odds: float, xp: Any) -> tuple[Array, Array]:
        level = xp.sqrt(xp.maximum(self.v0, self.theta) + 1e-6)
        tail = self.xi * xp.sqrt(0.5 * maturity / (1 + 0.8 * self.kappa * maturity))
        return level, 1.3 * level + tail * math.sqrt(-math.log(odds))

    def tails(self, leverage: Array, maturity: Array, odds: float, sides: Array, xp: Any) -> Array:
        """They are exponential, on about the scale at which the moments explode."""
        scale = self.xi * leverage * maturity / (math.pi + self.kappa * maturity)
        return -0.8 * math.log(odds) * scale / xp.sqrt(1 + (scale / 2) ** 2) * (1 + 0.7 * self.rho * sides)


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
