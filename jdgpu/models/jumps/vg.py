"""The variance gamma law."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import logrel, root
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class VG(JumpLaw):
    """Variance gamma jumps: a Brownian motion with drift, run on a gamma clock.

    Parameters
    ----------
    sigma, theta : array_like
        The volatility and drift of the Brownian motion.
    nu : array_like
        The variance of the clock after one year. As it falls to zero the law becomes a diffusion.
    """

    sigma: Number = number(at_least=0)
    theta: Number = number()
    nu: Number = number(above=0)

    cone: ClassVar[float] = math.pi / 2

    def conditions(self, xp: Any) -> Iterable[Condition]:
        has_mean = self.nu * (self.theta + self.sigma * self.sigma / 2) < 1
        yield Condition("nu", has_mean, "below 1 / (theta + sigma² / 2), or the spot has no mean")

    def cumulant(self, z: Array, xp: Any) -> Array:
        brownian = z * (self.theta + self.sigma * self.sigma / 2 * z)
        return brownian * logrel(-self.nu * brownian, xp)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        tilt, spread = self.theta * self.nu / 2, self.sigma * self.sigma * self.nu / 2
        if isinstance(tilt + spread, float):
            tilt = xp.asarray(tilt)
        longer = root(tilt * tilt + spread, xp) + xp.where(tilt < 0, -tilt, tilt)
        shorter = spread / xp.where(longer == 0, 1.0, longer)

        def rate(length: Array) -> Array:
            return xp.where(length == 0, math.inf, 1 / xp.where(length == 0, 1.0, length))

        return -rate(xp.where(tilt < 0, longer, shorter)), rate(xp.where(tilt < 0, shorter, longer))
