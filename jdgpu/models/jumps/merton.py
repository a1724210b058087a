"""Merton's law: normal jumps at Poisson times."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import expm1
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array

_RARE_JUMPS = 1e-3


class Merton(JumpLaw):
    """Normally distributed jumps in the log of the spot.

    Parameters
    ----------
    intensity : array_like
        The expected number of jumps in a year.
    mean, std : array_like
        The mean and standard deviation of a log jump.
    """

    intensity: Number = number(at_least=0)
    mean: Number = number()
    std: Number = number(at_least=0)

    cone: ClassVar[float] = 0.0  # with a small std the cumulant grows exponentially off the axis

    def cumulant(self, z: Array, xp: Any) -> Array:
        return self.intensity * expm1(z * (self.mean + self.std * self.std / 2 * z), xp)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        unbounded = 0 * self.std + math.inf
        return -unbounded, unbounded

    def with_rare_jumps(self) -> JumpLaw:
        return self._with(intensity=self.intensity + _RARE_JUMPS)
