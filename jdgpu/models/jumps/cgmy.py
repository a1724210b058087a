"""The CGMY law, a tempered stable process."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import exprel, log1p, parameters
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array, backend_of

_NEAR_ONE = 0.9


class CGMY(JumpLaw):
    """Jumps of size x at the rate C exp(-M x) / x^(1 + Y), with G in place of M for downward ones.

    Parameters
    ----------
    C : array_like
        The activity, per year. Zero means no jumps.
    G, M : array_like
        The decay rates of the left and right tails. G = 0 and M = 1 are allowed if Y > 0.
    Y : array_like
        The fine structure, below 2: activity is finite if Y < 0, and variation if Y < 1.
    """

    C: Number = number(at_least=0)
    G: Number = number(at_least=0)
    M: Number = number(at_least=1)
    Y: Number = number(below=2)

    cone: ClassVar[float] = math.pi / 4

    def conditions(self, xp: Any) -> Iterable[Condition]:
        yield Condition("G", (self.G > 0) | (self.Y > 0), "above 0 if Y <= 0")
        yield Condition("M", (self.M > 1) | (self.Y > 0), "above 1 if Y <= 0, or the spot has no mean")

    def cumulant(self, z: Array, xp: Any) -> Array:
        # Gamma(-Y) has poles at 0 and 1, where the sum of powers vanishes. The nearer is divided out.
        left, right, index = parameters(z, xp, self.G, self.M, self.Y)
        upper = index > _NEAR_ONE
        power = xp.where(upper, index - 1, index)
        over_index = 1 / xp.where(index > 0, index, 1.0)
        log_factor = backend_of(power).gammaln(1 - power)

        def tail(rate: Array, shift: Array) -> Array:
            untempered = rate == 0
            base = xp.where(untempered, 1.0, rate)
            change = (xp.real(shift) / base + 1j * (xp.imag(shift) / base)) - xp.astype(
                untempered, base.dtype
            )
            at_edge = change == -1
            log_base, log_ratio = xp.log(base), log1p(xp.where(at_edge, 0.0, change), xp)
            size = xp.exp(log_factor + power * log_base)
            growth = log_ratio * exprel(power * log_ratio, xp)
            around_zero = xp.where(at_edge, -over_index, growth) + xp.where(untempered, over_index, 0.0)
            slope = xp.exp(xp.where(upper, log_factor, 0.0)) * log_base * exprel(power * log_base, xp)
            around_one = over_index * (size * (rate + shift) * growth + slope * shift)
            return xp.where(upper, around_one, -size * around_zero)

        return self.C * (tail(right, -z) + tail(left, z))

    def strip(self, xp: Any) -> tuple[Array, Array]:
        return -self.G, self.M
