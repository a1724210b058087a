"""The Meixner law."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import expm1, log1p, parameters
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class Meixner(JumpLaw):
    """Meixner jumps.

    Parameters
    ----------
    a : array_like
        The scale of a jump.
    b : array_like
        The skew, between -pi and pi - a.
    d : array_like
        The activity, per year. Zero means no jumps.
    """

    a: Number = number(above=0)
    b: Number = number(above=-math.pi, below=math.pi)
    d: Number = number(at_least=0)

    cone: ClassVar[float] = math.pi / 2

    def conditions(self, xp: Any) -> Iterable[Condition]:
        yield Condition("b", self.a + self.b < math.pi, "below pi - a, or the spot has no mean")

    def cumulant(self, z: Array, xp: Any) -> Array:
        a, b = parameters(z, xp, self.a, self.b)
        # The cosine's growing exponential is taken out, so the logarithm cannot overflow or wind.
        turn = 1j * xp.where(xp.imag(z) < 0, -1.0, xp.ones_like(xp.real(z)))
        phase = a * (turn * z)
        return self.d * (phase - 2 * log1p(expm1(phase, xp) * (0.5 + turn * (xp.tan(b / 2) / 2)), xp))

    def strip(self, xp: Any) -> tuple[Array, Array]:
        return (-math.pi - self.b) / self.a, (math.pi - self.b) / self.a
