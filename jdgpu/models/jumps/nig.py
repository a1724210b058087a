"""The normal inverse Gaussian law."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.elementary import parameters, root
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class NIG(JumpLaw):
    """Normal inverse Gaussian jumps.

    Parameters
    ----------
    alpha : array_like
        The steepness of the tails.
    beta : array_like
        The skew, from -alpha to alpha - 1.
    delta : array_like
        The scale, per year. Zero means no jumps.
    """

    alpha: Number = number(above=0)
    beta: Number = number()
    delta: Number = number(at_least=0)

    cone: ClassVar[float] = math.pi / 2

    def conditions(self, xp: Any) -> Iterable[Condition]:
        return skew_conditions(self.alpha, self.beta)

    def cumulant(self, z: Array, xp: Any) -> Array:
        alpha, beta = parameters(z, xp, self.alpha, self.beta)
        return self.delta * radii(alpha, beta, z, xp)[2]

    def strip(self, xp: Any) -> tuple[Array, Array]:
        return -self.alpha - self.beta, self.alpha - self.beta


def skew_conditions(alpha: Array, beta: Array) -> Iterable[Condition]:
    yield Condition("beta", beta >= -alpha, "at least -alpha")
    has_mean = (beta + 1 <= alpha) | (beta <= alpha - 1)  # either way of rounding the edge
    yield Condition("beta", has_mean, "at most alpha - 1, or the spot has no mean")


def radii(alpha: Array, beta: Array, z: Array, xp: Any) -> tuple[Array, Array, Array]:
    """sqrt(alpha² - (beta + z)²) at 0 and at z, and the first less the second without cancellation."""
    right, left = alpha - beta, alpha + beta
    at_zero, at_z = root(right * left, xp), root((right - z) * (left + z), xp)
    total = at_zero + at_z
    return at_zero, at_z, z * ((2 * beta + z) / xp.where(total == 0, 1.0, total))
