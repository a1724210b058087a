"""The generalised hyperbolic law."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number
from jdgpu.models.jumps.bessel import log_bessel_k
from jdgpu.models.jumps.elementary import log, parameters
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.jumps.nig import radii, skew_conditions
from jdgpu_backends import Array


class GH(JumpLaw):
    """Generalised hyperbolic jumps: the Lévy process whose value after one year has the GH law.

    Parameters
    ----------
    lam : array_like
        The order of the Bessel function. At -1/2 the law is `NIG`.
    alpha : array_like
        The steepness of the tails.
    beta : array_like
        The skew, between -alpha and alpha - 1. The ends are allowed if lam < 0.
    delta : array_like
        The scale. Zero gives the limit: variance gamma if lam > 0, and otherwise no jumps.
    """

    lam: Number = number()
    alpha: Number = number(above=0)
    beta: Number = number()
    delta: Number = number(at_least=0)

    cone: ClassVar[float] = math.pi / 4

    def conditions(self, xp: Any) -> Iterable[Condition]:
        yield from skew_conditions(self.alpha, self.beta)
        inside = (self.beta > -self.alpha) & (self.alpha - self.beta > 1)
        yield Condition("beta", inside | (self.lam < 0), "strictly between -alpha and alpha - 1 if lam >= 0")

    def cumulant(self, z: Array, xp: Any) -> Array:
        lam, alpha, beta, delta = parameters(z, xp, self.lam, self.alpha, self.beta, self.delta)
        at_zero, at_z, drop = radii(alpha, beta, z, xp)
        order = xp.where(lam < 0, -lam, lam)
        log_half_delta = xp.log(xp.where(delta == 0, 1.0, delta / 2))

        def term(radius: Array) -> Array:
            log_radius = log(xp.where(radius == 0, 1.0, radius), xp)
            return (
                log_bessel_k(order, delta * radius, log_half_delta + log_radius, xp)
                - (lam + order) * log_radius
            )

        if at_z.ndim == 0 or any(x.shape[-1:] not in ((), (1,)) for x in (lam, at_zero, delta)):
            return delta * drop + (term(at_z) - xp.real(term(at_zero + 0j)))
        # The value at zero rides along the last axis, so that the Bessel function is compiled once.
        terms = term(xp.concat([at_z, at_zero + xp.zeros_like(at_z[..., :1])], axis=-1))
        return delta * drop + (terms[..., :-1] - xp.real(terms[..., -1:]))

    def rounding(self, xp: Any) -> Array:
        """The cumulant is a difference of logarithms that grow with the order."""
        return 1 + xp.abs(self.lam)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        return -self.alpha - self.beta, self.alpha - self.beta
