"""Three-point operators in the spot. They difference in the spot itself, so affine prices are exact."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu_backends import Array, backend_of

Solve = Callable[[Array], Array]


def product(ops: Any, values: Array, lower: Array, diagonal: Array, upper: Array, axis: int) -> Array:
    """A `Tridiagonal` times the values, for fusing. Its bands are zero where a node has no neighbour."""
    below, _, above = ops.around(values, 1, axis)
    return lower * below + diagonal * values + upper * above


def _drift_and_spread(
    ops: Any, half_variance: Array, rate: Array, dividend_yield: Array, free: Array, *bands: Array
) -> tuple[Array, ...]:
    lower, diagonal, upper = (
        half_variance * (free * second) + (rate - dividend_yield) * (free * first)
        for first, second in zip(bands[:3], bands[3:], strict=True)
    )
    return lower, diagonal - free * rate, upper


def _implicit(ops: Any, dt: Array, lower: Array, diagonal: Array, upper: Array) -> tuple[Array, ...]:
    return -dt * lower, 1 - dt * diagonal, -dt * upper


def _compact(ops: Any, dt: Array, half_variance: Array, *bands: Array) -> tuple[Array, ...]:
    """The weight of S² V'', and the bands of mass - second @ weight."""
    weights = ops.around(dt * half_variance, 1)
    terms = zip(bands[:3], bands[3:], weights, strict=True)
    return weights[1], *(mass - second * weight for mass, second, weight in terms)


def _plus_product(ops: Any, a: Array, b: Array, c: Array) -> Array:
    return a + b * c


class Tridiagonal(NamedTuple):
    """Row i is lower[i] v[i-1] + diagonal[i] v[i] + upper[i] v[i+1], along axis -1 or -2."""

    lower: Array
    diagonal: Array
    upper: Array
    axis: int = -1

    def apply(self, values: Array) -> Array:
        return backend_of(values).fused(product, values, *self)

    def transposed(self) -> Tridiagonal:
        roll = backend_of(self.lower).xp.roll
        return self._replace(
            lower=roll(self.upper, 1, axis=self.axis), upper=roll(self.lower, -1, axis=self.axis)
        )

    def resolvent(self, dt: Array) -> Solve:
        """Factor I - dt A."""
        backend = backend_of(dt)
        lower, diagonal, upper = backend.fused(_implicit, dt, *self[:3])
        return backend.tridiagonal(lower, diagonal, upper, self.axis)


def three_point(below: Array, above: Array) -> tuple[Tridiagonal, Tridiagonal]:
    """The first and second derivatives, from the gaps on each side of each node.

    At an end the first is one-sided and the second is zero.
    """
    xp, numbers = backend_of(below).xp, counting(below.shape[-1], below)
    interior = (numbers > 0) & (numbers < below.shape[-1] - 1)
    forward_share = xp.where(interior, below / (below + above), xp.astype(numbers == 0, below.dtype))
    down, up = -(1 - forward_share) / below, forward_share / above
    bend = xp.where(interior, 2 / (below + above), 0.0)
    return (
        Tridiagonal(down, -down - up, up),
        Tridiagonal(bend / below, -bend / below - bend / above, bend / above),
    )


def spot_derivatives(grid: Grid) -> tuple[Tridiagonal, Tridiagonal]:
    """S d/dS and S² d²/dS², to second order."""
    xp, gaps = grid.xp, grid.x[..., 1:] - grid.x[..., :-1]
    below = -xp.expm1(-xp.concat([gaps[..., :1], gaps], axis=-1))
    return three_point(below, xp.expm1(xp.concat([gaps, gaps[..., -1:]], axis=-1)))


class SpotDiffusion:
    """Diffusion, carry and discounting, to second order. A value on a wall does not change."""

    def __init__(self, grid: Grid) -> None:
        self.first, self.second = spot_derivatives(grid)
        self.free = grid.xp.astype(~grid.on_wall, grid.x.dtype)

    def operator(self, half_variance: Array, stage: Stage) -> Tridiagonal:
        terms = half_variance, stage.rate, stage.dividend_yield, self.free, *self.first[:3], *self.second[:3]
        return Tridiagonal(*backend_of(self.free).fused(_drift_and_spread, *terms))

    def resolvent(self, half_variance: Array, stage: Stage, dt: Array) -> Solve:
        return self.operator(half_variance, stage).resolvent(dt)


class CompactDiffusion:
    """Diffusion alone on a uniform grid, to fourth order, by Numerov's compact scheme."""

    def __init__(self, grid: UniformGrid) -> None:
        xp, self.backend = grid.xp, grid.backend
        self.second = spot_derivatives(grid)[1]
        tilt = xp.exp(grid.spacing / 2)
        # The scale makes the scheme exact for log(spot), whose S² V'' is -1.
        scale = grid.spacing * (self.second.lower - self.second.upper) / (tilt + 10 + 1 / tilt)
        self.mass = Tridiagonal(scale * tilt, xp.where(grid.interior, 10 * scale, 1.0), scale / tilt)

    def resolvent(self, half_variance: Array, stage: Stage, dt: Array) -> Solve:
        """The unknown is S² V'', so that the system stays regular where the volatility is zero."""
        backend, second = self.backend, self.second
        weight, *bands = backend.fused(_compact, dt, half_variance, *self.mass[:3], *second[:3])
        solve = backend.tridiagonal(*bands)
        return lambda values: backend.fused(_plus_product, values, weight, solve(second.apply(values)))
