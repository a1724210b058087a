"""Nodes in the variance, packed towards zero, where the density piles up if the Feller condition fails."""

from __future__ import annotations

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array, backend_of


def variance_nodes(spot_nodes: int) -> int:
    """Three variance cells to eight in the spot, so that both halve together."""
    return max(3 * (spot_nodes - 1) // 8, 6) + 1


class VarianceGrid:
    """The volatility sqrt(v) is a sinh of the node number. `v` has shape (rows, 1, nodes)."""

    def __init__(self, factor: StochasticVol, maturity: Array, odds: float, nodes: int) -> None:
        self.backend = backend_of(maturity)
        self.xp = xp = self.backend.xp
        level, highest = factor.extent(maturity, odds, xp)
        self.scale = level / 2
        self.step = xp.asinh(highest / self.scale) / (nodes - 1)
        self.v = (self.scale * xp.sinh(self.step * counting(nodes, maturity))) ** 2
        self.size = nodes

    def read(self, values: Array, variance: Array) -> Array:
        """Interpolate (rows, nodes, spots) to one variance.

        It is done in v itself, because a price has a slope in v at zero, where the node number has none.
        """
        xp, backend, count = self.xp, self.backend, 6
        number = xp.asinh(xp.sqrt(backend.stop_gradient(variance)) / self.scale) / self.step
        first = xp.clip(xp.floor(number) - (count // 2 - 1), 0.0, float(self.size - count))
        numbers = counting(self.size, variance)
        weights = xp.astype((numbers >= first) & (numbers < first + count), variance.dtype)
        for offset in range(count):
            other, itself = (
                (self.scale * xp.sinh(self.step * (first + offset))) ** 2,
                numbers == first + offset,
            )
            weights = weights * xp.where(
                itself, 1.0, (variance - other) / xp.where(itself, 1.0, self.v - other)
            )
        return weights @ values
