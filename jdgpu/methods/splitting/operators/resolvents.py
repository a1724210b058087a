"""A function of a banded matrix A as a sum of resolvents: f(A) - f(0) = Σ weight A (A + shift)⁻¹.

The shifts are fixed, and spread over [1, 1e18]. The weights are a least-squares fit to f on a parabola
around the positive axis. The fit is linear in f, so it is differentiable in whatever f depends on. It suits
functions that are analytic but for a cut from -1 leftwards, and grow no faster than a logarithm. In double
precision the error is about 1e-10 near 0, and grows as A does, where a price has less and less weight.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jdgpu.methods.splitting.operators.bands import Bands
from jdgpu.methods.splitting.operators.dynamics import as_complex
from jdgpu_backends import Array, backend_of


class _Design(NamedTuple):
    terms: int
    largest: float
    crowding: int
    """About how many shifts crowd towards the end of the cut."""
    taper: float
    """The power of A with which the error may grow."""
    opening: float
    """The parabola is u² + 2i opening u."""
    ridge: float
    """Holds down the weights of small shifts, whose solves lose the most to rounding."""


_DESIGNS = {64: _Design(64, 1e18, 8, 0.25, 4.0, 0.0), 32: _Design(28, 1e12, 4, 0.5, 2.0, 1e-4)}


@cache
def _tables(design: _Design) -> tuple[np.ndarray, ...]:
    """The shifts, the parabola's real and imaginary parts, and two matrices from samples to weights.

    The two are applied in turn: their product would lose as many digits as the fit's condition number has.
    """
    share = np.linspace(0, 1, design.terms)
    exponent = share**2 / (share + design.crowding / design.terms) * (1 + 1.5 * share**3)
    shifts = design.largest ** (exponent / exponent[-1])
    share = (np.arange(3 * design.terms) + 0.5) / (3 * design.terms)
    size = np.sinh(share * (0.4 + 0.6 * share**3) * np.log(2 * design.largest))
    u = size / np.sqrt(size + 4 * design.opening**2)
    points = u * (u + 2j * design.opening)
    basis = np.column_stack([np.ones_like(points), points[:, None] / (points[:, None] + shifts)])
    importance = np.tile((1 + size) ** -design.taper, 2)[:, None]
    penalty = np.diag(np.append(0, design.ridge / np.sqrt(shifts)))
    system = np.vstack([importance * np.vstack([basis.real, basis.imag]), penalty])
    left, singular, right = np.linalg.svd(system, full_matrices=False)
    project = importance * left[: len(importance)]
    return shifts, points.real, points.imag, project, right[:, 1:] / singular[:, None]


class ResolventSums:
    """Functions of A, a stack of banded matrices whose numerical range lies to the right of 0."""

    def __init__(self, bands: Bands) -> None:
        like = bands.diagonals[0]
        self.bands, self.backend = bands, backend_of(like)
        xp, device = self.backend.xp, self.backend.device_of(like)
        shifts, real, imaginary, self._project, self._unproject = (
            self.backend.asarray(table, like.dtype, device)
            for table in _tables(_DESIGNS[xp.finfo(like.dtype).bits])
        )
        self._shifts = shifts[:, None, None, None]
        self.points = as_complex(real, xp) + 1j * as_complex(imaginary, xp)
        """Where a function is to be sampled."""

    def _weights(self, samples: Array) -> Array:
        xp = self.backend.xp
        parts = xp.concat([xp.real(samples), xp.imag(samples)], axis=-1)
        return xp.moveaxis((parts @ self._project) @ self._unproject, -1, 0)[..., None]

    def matrix(self, samples: Array) -> Array:
        """f(A) - f(0) as a dense matrix, from samples of f with shape (rows, 1, points)."""
        xp, weights, identity = self.backend.xp, self._weights(samples), self.bands.identity()
        columns = identity[:, None, None, :]

        def add(total: Array, term: tuple[Array, ...]) -> tuple[Array, None]:
            weight, shift = term
            return total + weight * (columns - self.bands.affine(1 / shift, 1.0).solver()(columns)), None

        start = 0 * columns * (weights[0, ...] * self.bands.diagonals[0])
        total = self.backend.scan(add, start, (weights, self._shifts))[0]
        return xp.permute_dims(total[:, :, 0, :], (1, 2, 0))

    def operator(self, samples: Array) -> Callable[[Array], Array]:
        """Multiplication by f(A) - f(0). The solves are independent, and are made as one batch."""
        xp, weights = self.backend.xp, self._weights(samples)
        solve = self.bands.affine(1 / self._shifts, 1.0).solver()
        return lambda values: xp.sum(weights * (values - solve(values)), axis=0)
