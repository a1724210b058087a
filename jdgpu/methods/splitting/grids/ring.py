"""A uniform grid whose ends are joined, so that an FFT's wrap-around does no harm."""

from __future__ import annotations

from typing import Any

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu_backends import Array

SECANT_SHARE = 1 / 32
"""Of the grid. Over this much of each end, an asymptote's slope is read."""


def _weighted(ops: Any, *operands: Array) -> Array:
    first, *others = (value * weight for value, weight in zip(operands[:4], operands[4:], strict=True))
    return sum(others, first)


class RingGrid(UniformGrid):
    """For values that are affine in the spot near each end.

    Just one affine function leaves a damped remainder whose two asymptotes are one curve, a period apart.
    A path that leaves by one end then finds the right values at the other. So the grid need only reach to
    where the values are affine, and not to where no path goes. A row that is not `is_joined` has the
    ends of a `UniformGrid`.
    """

    def __init__(self, low: Array, high: Array, nodes: int, tilt: Array, is_joined: Array) -> None:
        super().__init__(low, high, nodes)
        xp, self._is_joined = self.xp, is_joined
        self.tilt, self.is_free = xp.where(is_joined, tilt, self.tilt), self.is_free | is_joined
        # An even count of cells hides the wave of two cells from a secant.
        cells = 2 * max(1, round(SECANT_SHARE * nodes / 2))
        self._probes = (0, cells, nodes - 1 - cells, nodes - 1)
        lowest, inner_low, inner_high, highest = self._probed(self.spots)
        self._low_run, period = inner_low - lowest, nodes * self.spacing
        # Each is a number's weights on the four probes, along a new first axis.
        first, second, third, last = (
            xp.astype(counting(4, low) == place, low.dtype)[:, None, None, None] for place in range(4)
        )
        low_slope, high_slope = (second - first) / self._low_run, (last - third) / (highest - inner_high)
        low_cash, high_cash = first - low_slope * lowest, last - high_slope * highest
        cash = high_cash + (high_cash - low_cash) / xp.expm1(-tilt * period)
        shares = high_slope + (high_slope - low_slope) / xp.expm1((1 - tilt) * period)
        joined = cash + shares * xp.concat([lowest, highest], axis=-1)
        self._weights = xp.unstack(xp.where(is_joined, joined, xp.concat([first, last], axis=-1)))

    def _probed(self, values: Array) -> list[Array]:
        return [values[..., node : node + 1] for node in self._probes]

    def affine_ends(self, values: Array) -> tuple[Array, Array]:
        return self.backend.ends(self.backend.fused(_weighted, *self._probed(values), *self._weights))

    def resample(self, values: Array, spots: Array) -> Array:
        """Below the first node the values follow their asymptote, down to a spot of zero."""
        xp, lowest, (first, second, *_) = self.xp, self.spots[..., :1], self._probed(values)
        below = xp.where(self._is_joined & (spots < lowest), xp.where(spots > 0, spots, 0.0) - lowest, 0.0)
        return super().resample(values, spots) + (second - first) / self._low_run * below
