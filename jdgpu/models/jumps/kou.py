"""Kou's law: double exponential jumps at Poisson times."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from jdgpu.core.records import Number, number
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class Kou(JumpLaw):
    """Jumps in the log of the spot that are exponentially distributed, up or down.

    Parameters
    ----------
    intensity : array_like
        The expected number of jumps in a year.
    p_up : array_like
        The probability that a jump is upward.
    eta_up, eta_down : array_like
        One over the mean size of a jump in each direction. The spot has a mean only if eta_up > 1.
    """

    intensity: Number = number(at_least=0)
    p_up: Number = number(at_least=0, at_most=1)
    eta_up: Number = number(above=1)
    eta_down: Number = number(above=0)

    cone: ClassVar[float] = math.pi / 2

    def cumulant(self, z: Array, xp: Any) -> Array:
        up, down = z / (self.eta_up - z), z / (self.eta_down + z)
        return self.intensity * (self.p_up * up - (1 - self.p_up) * down)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        return -self.eta_down, self.eta_up
