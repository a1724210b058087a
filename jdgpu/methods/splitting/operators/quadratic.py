"""The one banded matrix of which the NIG, GH and Meixner generators are all functions."""

from __future__ import annotations

import math
from typing import Any

from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.operators.bands import convection_diffusion
from jdgpu.methods.splitting.operators.dual import Dual
from jdgpu.methods.splitting.operators.dynamics import as_complex
from jdgpu.models.jumps import GH, NIG, Meixner
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


def _unwrapped(law: JumpLaw) -> Any:
    return law.law if isinstance(law, Dual) else law


def family_of(law: JumpLaw | None) -> type[JumpLaw] | None:
    """NIG, GH, Meixner or None. A subclass with a cumulant of its own belongs to no family."""
    cumulant = None if law is None else type(_unwrapped(law)).cumulant
    return next((family for family in (NIG, GH, Meixner) if family.cumulant is cumulant), None)


class Quadratic:
    """alpha² - (beta + 1/2 + d/dx)², written as `least` (I + `excess`).

    Meixner's alpha and beta are pi / a and b / a. The half comes from the damping by sqrt(spot), and keeps
    `least` above 1/4 even when beta = -alpha.

    Attributes
    ----------
    parameters : NIG, GH or Meixner
    level : array
        The cumulant at 1/2, which is the generator's value where `excess` is 0.
    slope : array
        At high frequencies the generator is about -slope sqrt(I + excess).
    """

    def __init__(self, law: JumpLaw, grid: GradedGrid, one_sided: bool) -> None:
        self.law, self.xp, self.family = law, grid.xp, family_of(law)
        self.has_wall = grid.has_wall
        self.parameters = given = _unwrapped(law)
        if self.family is Meixner:
            self.alpha, beta, delta = math.pi / given.a, given.b / given.a, given.d * given.a
        else:
            self.alpha, beta, delta = given.alpha, given.beta, given.delta
        self.skew = -(beta + 0.5) if isinstance(law, Dual) else beta + 0.5
        self.least = (self.alpha - self.skew) * (self.alpha + self.skew)
        self.slope = delta * self.xp.sqrt(self.least)
        self.level = self.xp.real(law.cumulant(as_complex(0.5 + 0 * self.least, self.xp), self.xp))
        self.excess = convection_diffusion(grid, 2 * self.skew, 1.0, one_sided).affine(-1 / self.least, 0.0)

    def symbol(self, excess: Array) -> Array:
        """The generator less `level`, at complex values of `excess` in the upper half-plane."""
        xp, skew = self.xp, as_complex(self.skew, self.xp)
        product = as_complex(self.least, xp) * excess
        # Both roots of w² + 2 skew w + product give one cumulant. The smaller has no cancellation.
        root = -1j * xp.sqrt(product - skew * skew)
        w = -product / (skew + xp.where(self.skew < 0, -root, root))
        return self.law.cumulant(0.5 + w, xp) - self.level

    def meixner_scale(self, number: int) -> Array:
        """Factor 1, 2, ... of the cosine's product is in proportion to I + meixner_scale excess."""
        return self.least / (self.least + 4 * number * (number - 1) * self.alpha**2)
