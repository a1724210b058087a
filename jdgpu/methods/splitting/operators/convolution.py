"""The jump step by FFT, with the exact symbol."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage, as_complex
from jdgpu.models.jumps.elementary import polar
from jdgpu_backends import Array


def _remainder(ops: Any, values: Array, left: Array, right: Array, share: Array, damping: Array) -> Array:
    return (values - left - (right - left) * share) * damping


def _whole(
    ops: Any, moved: Array, undamping: Array, left: Array, right: Array, cash: Array, share: Array
) -> Array:
    return moved * undamping + left * cash + (right - left) * share


class Convolution:
    """Propagates by the jumps and the rates, and by the diffusion too if its volatility is constant.

    All of these commute, so the step is exact in time. In space it is spectrally accurate once a step
    damps the grid's highest frequency.
    """

    def __init__(self, grid: UniformGrid, dynamics: Dynamics) -> None:
        xp, self.grid = grid.xp, grid
        share = grid.numbers[: grid.size // 2 + 1] / (grid.size / 2)
        self.frequency = math.pi * share / grid.spacing
        tilt = grid.tilt
        symbol = dynamics.jump_symbol(tilt + 1j * as_complex(self.frequency, xp))
        self.decay, self.turning = xp.real(symbol), xp.imag(symbol)
        if dynamics.constant_vol:
            half_variance = 0.5 * dynamics.vol**2
            self.decay = self.decay - half_variance * (self.frequency**2 + tilt * (1 - tilt))
            self.turning = self.turning + (half_variance * (2 * tilt - 1)) * self.frequency
        self.near_nyquist = share**12
        self.damping = xp.exp(-tilt * grid.x)
        self.undamping = xp.where(grid.is_free, 1 / self.damping, 0.0)
        self.right_share = grid.right_share(grid.spots)

    def prepare(self, stage: Stage) -> Callable[[Array], Array]:
        grid, xp, backend = self.grid, self.grid.xp, self.grid.backend
        carry = stage.rate - stage.dividend_yield
        turning = self.turning + carry * self.frequency
        # A drift shifts a kink by part of a cell, and it would ring across the whole grid. So the highest
        # frequencies are damped instead of moved.
        damping = 2 * backend.stop_gradient(xp.abs(turning[..., -1:]))
        decay = self.decay + (carry * grid.tilt - stage.rate) - damping * self.near_nyquist
        real, imaginary = polar(stage.dt * decay, stage.dt * (turning * (1 - self.near_nyquist)), xp)
        multiplier = as_complex(real, xp) + 1j * as_complex(imaginary, xp)
        cash, share = xp.exp(-stage.rate * stage.dt), xp.exp(-stage.dividend_yield * stage.dt)
        lowest, highest = grid.spots[..., :1], grid.spots[..., -1:]
        moved_share = (share * grid.spots - cash * lowest) / (highest - lowest)

        def step(values: Array) -> Array:
            left, right = grid.affine_ends(values)
            remainder = backend.fused(_remainder, values, left, right, self.right_share, self.damping)
            moved = backend.irfft(backend.rfft(remainder) * multiplier, grid.size)
            return backend.fused(_whole, moved, self.undamping, left, right, cash, moved_share)

        return step
