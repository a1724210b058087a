"""The generator of the process as a dense matrix on the diffusion grid."""

from __future__ import annotations

from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.operators.stencils import Stencils
from jdgpu_backends import Array


class Generator:
    """Operators are formed on the whole jump grid, and only then cut at the walls.

    A function of a matrix that is already cut would belong to another process.

    Parameters
    ----------
    jump_matrix : array or None
        The matrix of cumulant(1/2 + d/dx).
    """

    def __init__(self, stencils: Stencils, dynamics: Dynamics, jump_matrix: Array | None) -> None:
        self.stencils, self.grid, self.jump_drift = stencils, stencils.grid, dynamics.jump_drift
        self.jump_matrix = 0.0 if jump_matrix is None else jump_matrix
        self.identity = stencils.identity[self.grid.live, self.grid.live]

    def jumps_and_rates(self, rate: Array | float = 0.0, dividend_yield: Array | float = 0.0) -> Array:
        stencils = self.stencils
        drift = self.jump_drift + (rate - dividend_yield)
        speed = self.grid.backend.stop_gradient(self.grid.xp.abs(drift))
        transport = drift * stencils.first + speed * stencils.upwinding
        damped = self.jump_matrix + transport + (drift / 2 - rate) * stencils.identity
        return self._on_prices(damped, -rate, -dividend_yield)

    def curvature(self) -> Array:
        """S² d²/dS²."""
        return self._on_prices(self.stencils.second - 0.25 * self.stencils.identity, 0.0, 0.0)

    def _on_prices(self, damped: Array, on_cash: Array | float, on_share: Array | float) -> Array:
        """Turn an operator on damped remainders into one on prices, given its eigenvalues on 1 and S."""
        grid, xp, live = self.grid, self.grid.xp, self.grid.live
        spots = xp.exp(grid.jump_x)
        root, lowest, span = xp.sqrt(spots), spots[..., :1], spots[..., -1:] - spots[..., :1]
        right_share = (spots - lowest) / span
        moving = xp.matrix_transpose(xp.where(grid.interior, root[..., live], 0.0))
        rows = moving * damped[..., live, :] / root
        on_right_share = xp.matrix_transpose((on_share * spots[..., live] - on_cash * lowest) / span)
        right = on_right_share - xp.sum(rows * right_share, axis=-1, keepdims=True)
        left = on_cash - on_right_share - xp.sum(rows * (1 - right_share), axis=-1, keepdims=True)
        # Beyond a wall the price is the one on the wall, so those columns add up in the wall's.
        left = left + xp.sum(rows[..., : live.start + 1], axis=-1, keepdims=True)
        right = right + xp.sum(rows[..., live.stop - 1 :], axis=-1, keepdims=True)
        between = rows[..., live.start + 1 : live.stop - 1] + xp.zeros_like(left)
        return xp.where(grid.on_wall[:, None], 0.0, xp.concat([left, between, right], axis=-1))
