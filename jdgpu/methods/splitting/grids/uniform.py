"""Equally spaced nodes, on which the jump step is a convolution."""

from __future__ import annotations

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.kernels import STENCIL, rippleless_polynomials
from jdgpu_backends import Array, backend_of

_FEWEST_FILTERED = 96


class UniformGrid(Grid):
    """x = 0 is a node. Between nodes, the smoothed payoff would dip below the value of exercise.

    A convolution acts on the values less an affine function of the spot, times exp(-`tilt` x). It moves the
    nodes that are `is_free`, and the others follow the affine function.
    """

    tilt: Array | float = 0.5

    def __init__(self, low: Array, high: Array, nodes: int) -> None:
        self.spacing = (high - low) / (nodes - 1)
        first = backend_of(low).xp.round(low / self.spacing)
        super().__init__(self.spacing * (first + counting(nodes, low)))
        self.is_free = self.interior
        # A short FFT step spreads a ripple from every kink. It is tiny in a price, but not in a gamma.
        if nodes >= _FEWEST_FILTERED:
            self._price_polynomials = self.backend.asarray(
                rippleless_polynomials(STENCIL), self.x.dtype, self.backend.device_of(self.x)
            )

    def affine_ends(self, values: Array) -> tuple[Array, Array]:
        """That affine function, at the first node and at the last."""
        return self.backend.ends(values)

    def position(self, x: Array) -> Array:
        return (x - self.x[..., :1]) / self.spacing
