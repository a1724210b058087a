"""The forward equation of a two-factor model: the backward operators, transposed, move its masses."""

from __future__ import annotations

from collections.abc import Callable

from jdgpu.linalg import expm
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.grids.variance import VarianceGrid, variance_nodes
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.jump_matrices import by_modes
from jdgpu.methods.splitting.operators.scales import blur, reach, typical_variance
from jdgpu.methods.splitting.operators.stencils import stencils_of
from jdgpu.methods.splitting.operators.two_factor import TwoFactorDiffusion
from jdgpu.methods.splitting.schemes import ADI_WEIGHT, modified_craig_sneyd
from jdgpu_backends import Array

_ODDS = 1e-7

Leverage = Callable[[Array], Array]
"""The leverage on the grid, at a time."""


class Density:
    """Discounted masses on the nodes, of shape (rows, variances, spots). The unit of x is today's spot."""

    def __init__(self, dynamics: Dynamics, first_time: Array, last_time: Array, nodes: int) -> None:
        assert dynamics.factor is not None
        self.dynamics, self.xp, self.factor = dynamics, dynamics.xp, dynamics.factor
        zero = self.xp.zeros_like(last_time)
        low, high = reach(dynamics, zero, zero, last_time, _ODDS)
        scale = 2 * blur(dynamics, typical_variance(dynamics, zero, first_time), first_time)
        self.grid = GradedGrid(low, high, nodes, [Centre(zero, scale)])
        self.variances = VarianceGrid(self.factor, last_time, _ODDS, variance_nodes(nodes // 2 + 1))
        self.diffusion = TwoFactorDiffusion(self.grid, self.variances, self.factor, transposed=True)
        self.jumps = self._jumps(dynamics)

    def _jumps(self, dynamics: Dynamics) -> Array | None:
        if dynamics.law is None:
            return None
        stencils = stencils_of(self.grid, 6)
        return Generator(stencils, dynamics, by_modes(dynamics.law, stencils)).jumps_and_rates()

    def today(self) -> Array:
        """The weights with which a backward solve would read today's price."""
        xp, grid = self.xp, self.grid

        def identity(size: int) -> Array:
            numbers = counting(size, grid.x)
            return xp.astype(numbers[None, :, None] == numbers, grid.x.dtype)

        in_spot = grid.read(identity(grid.size), xp.zeros_like(grid.x[..., :1]))
        return xp.matrix_transpose(
            in_spot @ self.variances.read(identity(self.variances.size), self.factor.initial)
        )

    def mover(self, start: Array, end: Array, steps: int, damped: bool) -> Callable[[Array, Leverage], Array]:
        """Prepare to move masses from one time to another, under any leverage."""
        stage = self.dynamics.stage(start, end, steps)
        split = self.diffusion.prepare(stage, ADI_WEIGHT * stage.dt)
        jumps = self._jumps(self.dynamics.between(start, end)) if self.dynamics.has_pieces else self.jumps
        half_jump = None if jumps is None else expm(stage.dt / 2 * jumps)

        def jump(masses: Array) -> Array:
            return masses if half_jump is None else masses @ half_jump

        def move(masses: Array, leverage: Leverage) -> Array:
            for step in range(steps):
                parts = split(leverage(start + (step + 0.5) * stage.dt))
                masses = jump(modified_craig_sneyd(*parts, stage.dt, jump(masses), damped and step == 0))
            return masses

        return move

    def prices(self, masses: Array, strikes: Array, signs: Array) -> Array:
        """European prices, of shape (rows, strikes), in units of the spot."""
        xp, grid, strikes, signs = self.xp, self.grid, strikes[:, None], signs[:, None]
        payoffs = (grid.spots - strikes) * (grid.above(xp.log(strikes)) - (1 - signs) / 2)
        return xp.sum(masses, axis=-2) @ xp.matrix_transpose(payoffs[0, ...])
