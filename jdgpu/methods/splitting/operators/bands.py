"""Second-order differences on the jump grid, stored by their diagonals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu_backends import Array, backend_of


class Bands(NamedTuple):
    """Three or five diagonals, lowest first, each of shape (rows, 1, nodes) and indexed by its row."""

    diagonals: tuple[Array, ...]

    @property
    def offsets(self) -> range:
        width = len(self.diagonals) // 2
        return range(-width, width + 1)

    def affine(self, scale: Array | float, shift: Array | float) -> Bands:
        """scale A + shift I."""
        pairs = zip(self.offsets, self.diagonals, strict=True)
        return Bands(tuple(scale * band if offset else scale * band + shift for offset, band in pairs))

    def solver(self) -> Callable[[Array], Array]:
        return backend_of(self.diagonals[0]).banded(self.diagonals, self.offsets)

    def identity(self, offset: int = 0) -> Array:
        like, backend = self.diagonals[0], backend_of(self.diagonals[0])
        return backend.xp.eye(like.shape[-1], k=offset, dtype=like.dtype, device=backend.device_of(like))

    def dense(self) -> Array:
        xp, pairs = backend_of(self.diagonals[0]).xp, zip(self.offsets, self.diagonals, strict=True)
        return sum(xp.matrix_transpose(band) * self.identity(offset) for offset, band in pairs)


def convection_diffusion(grid: GradedGrid, speed: Array, spread: float, one_sided: bool = False) -> Bands:
    """speed d/dx + spread d²/dx², for functions that vanish beyond the grid.

    The one-sided difference looks forward where `speed` is positive and backward where it is negative.
    With either difference the operator is dissipative in the inner product weighted by the cells.
    """
    xp, gaps = grid.xp, (grid.layout[..., 1:] - grid.layout[..., :-1]) * grid.stretch
    below, above = xp.concat([gaps[..., :1], gaps], axis=-1), xp.concat([gaps, gaps[..., -1:]], axis=-1)
    width = below + above
    lower, upper, rate = 2 * spread / (below * width), 2 * spread / (above * width), speed / width
    if not one_sided:
        return Bands((lower - rate, -(lower + upper) + 0 * rate, upper + rate))
    forward, backward = xp.where(rate > 0, rate, 0.0), xp.where(rate > 0, 0.0, -rate)
    diagonal = -(lower + upper) - 3 * (forward + backward)
    return Bands((-backward, lower + 4 * backward, diagonal, upper + 4 * forward, -forward))
