"""Nodes in the variance, packed towards zero, where the density piles up if the Feller condition fails."""

from __future__ import annotations

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array, backend_of


def variance_nodes(spot_nodes: int) -> int:
    """Three variance cells to eight in the spot, so that both halve together."""
    return max(3 * (spot_nodes - 1) // 8, 6) + 1


class VarianceGrid:
    """The volatility sqrt(v) is a sinh of the node number. `v` has shape (rows, 1, nodes).

    Nodes are about evenly spaced in the volatility up to `even_to` times its usual level.
    """

    def __init__(
        self, factor: StochasticVol, maturity: Array, odds: float, nodes: int, even_to: float = 0.5
    ) -> None:
        self.backend = backend_of(maturity)
        self.xp = xp = self.backend.xp
        level, highest = factor.extent(maturity, odds, xp)
        self.scale = even_to * level
        self.step = xp.asinh(highest / self.scale) / (nodes - 1)
        self.v = (self.scale * xp.sinh(self.step * counting(nodes, maturity))) ** 2
        self.size = nodes

    def derivatives(self) -> tuple[Array, Array]:
        """The first two of v in the node number."""
        angle, size = 2 * self.step * counting(self.size, self.v), self.scale**2 * self.step
        return size * self.xp.sinh(angle), 2 * size * self.step * self.xp.cosh(angle)

    def by_state(self, values: Array) -> Array:
        """If the layers hold a contract's states too, those go to a new first axis."""
        rows, layers, spots = values.shape
        if layers == self.size:
            return values
        return self.xp.moveaxis(self.xp.reshape(values, (rows, -1, self.size, spots)), 1, 0)

    def in_layers(self, values: Array) -> Array:
        """Undo `by_state`."""
        if values.ndim == 3:
            return values
        return self.xp.reshape(self.xp.moveaxis(values, 0, 1), (values.shape[1], -1, values.shape[-1]))

    def read(self, values: Array, variance: Array) -> Array:
        """Interpolate (rows, layers, spots) to one variance, which leaves a layer for each state.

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
        return self.in_layers(weights @ self.by_state(values))
