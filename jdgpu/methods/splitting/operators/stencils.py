"""Dense difference matrices on the jump grid, for functions that vanish beyond it."""

from __future__ import annotations

from functools import cached_property

from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu_backends import Array

_CENTRED = {2: (-1 / 2, 0.0, 1 / 2), 6: (-1 / 60, 3 / 20, -3 / 4, 0.0, 3 / 4, -3 / 20, 1 / 60)}
_STAGGERED = {2: (-1.0, 1.0), 6: (-3 / 640, 25 / 384, -75 / 64, 75 / 64, -25 / 384, 3 / 640)}
_SIXTH_DIFFERENCE = (1.0, -6.0, 15.0, -20.0, 15.0, -6.0, 1.0)


class Stencils:
    """Central differences of order 2 or 6 in the grid's own coordinate. Matrices are (rows, nodes, nodes).

    Under the inner product weighted by `cells`, `first` is skew and `second` is negative definite. So
    every operator built from them is stable, on any grid and at any time step.
    """

    def __init__(self, grid: GradedGrid, order: int) -> None:
        xp, self.grid = grid.xp, grid
        self.size = grid.layout.shape[-1]
        self._layout_cells = self._spacing(_CENTRED[order], self.size)
        self._layout_gaps = self._spacing(_STAGGERED[order], self.size + 1)
        self._difference = self._toeplitz(_STAGGERED[order], self.size + 1)
        self.cells = self._layout_cells * grid.stretch
        self.identity = self._toeplitz((1.0,), self.size)
        self.first = self._toeplitz(_CENTRED[order], self.size) / self.cells
        slopes = self._difference / self._layout_gaps
        self.second = -(xp.matrix_transpose(self._difference) @ slopes) / (self.cells * grid.stretch)
        self.upwinding = self._toeplitz(_SIXTH_DIFFERENCE, self.size) / (60 * self.cells)
        """Times the speed of a drift, this biases `first` upwind with an error of fifth order."""

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """(frequencies, shapes, duals), with second = shapes @ diag(-frequencies²) @ duals.

        They come from the SVD of the first difference, because an eigensolver on `second` would square
        a condition number of 1e8. Where there is no wall the grading is milder, and the eigenvectors
        of an inverse, in half the time, are as good. They depend on the layout alone, so no derivative
        passes through either.
        """
        xp = self.grid.xp
        root = xp.sqrt(self._layout_cells)
        scaled = self._difference / (xp.sqrt(self._layout_gaps) * xp.matrix_transpose(root))
        scaled = xp.where(xp.isfinite(scaled), scaled, 0.0)  # LAPACK would raise; the price is NaN anyway
        if self.grid.has_wall or xp.finfo(root.dtype).bits < 64:
            frequencies, basis = self.grid.backend.singular_basis(scaled)
        else:
            inverses, vectors = xp.linalg.eigh(self.grid.backend.inverse(self.identity + scaled.mT @ scaled))
            frequencies, basis = xp.sqrt(1 / xp.where(inverses > 1e-17, inverses, 1e-17) - 1), vectors.mT
        shapes, duals = xp.matrix_transpose(basis) / root, basis * xp.matrix_transpose(root)
        return frequencies[:, None, :] / self.grid.stretch, shapes, duals

    def _toeplitz(self, weights: tuple[float, ...], rows: int) -> Array:
        xp, like = self.grid.xp, self.grid.x
        place = counting(self.size, like) - counting(rows, like)[:, None] + len(weights) // 2
        matrix = xp.zeros_like(place)
        for k, weight in enumerate(weights):
            matrix = xp.where(place == k, weight, matrix)
        return matrix

    def _spacing(self, weights: tuple[float, ...], rows: int) -> Array:
        """The stencil applied to the layout, as a column. Working from the gaps avoids cancellation."""
        xp, layout, middle = self.grid.xp, self.grid.layout, len(weights) // 2
        gaps = layout[..., 1:] - layout[..., :-1]
        ends = [xp.broadcast_to(end, (*gaps.shape[:-1], middle)) for end in (gaps[..., :1], gaps[..., -1:])]
        gaps = xp.concat([ends[0], gaps, ends[1]], axis=-1)
        spacing = sum(sum(weights[k + 1 :]) * gaps[..., k : k + rows] for k in range(len(weights) - 1))
        # Where the spacing changes abruptly, at a wall, a wide stencil could make it negative.
        least = 0.25 * gaps[..., middle - 1 : middle - 1 + rows]
        return xp.matrix_transpose(xp.maximum(spacing, least))


def stencils_of(grid: GradedGrid, order: int) -> Stencils:
    """The grid's stencils. They are kept with it, because all the pieces of a model use the same."""
    if (name := f"_stencils_{order}") not in grid.__dict__:
        grid.__dict__[name] = Stencils(grid, order)
    return grid.__dict__[name]
