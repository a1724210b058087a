"""Diffusion in the spot and its variance. The variance runs along the layers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.variance import VarianceGrid
from jdgpu.methods.splitting.operators.diffusion import (
    Solve,
    SpotDiffusion,
    Tridiagonal,
    product,
    three_point,
)
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array, backend_of


class Split(NamedTuple):
    """The mixed derivative, the rest of the operator, and the product of its directions' resolvents."""

    mixed: Solve
    directional: Solve
    solve: Solve


def _one_after_another(ops: Any, values: Array, *both: Any) -> Array:
    return product(ops, product(ops, values, *both[:4]), *both[4:])


def _side_by_side(ops: Any, values: Array, *both: Any) -> Array:
    return product(ops, values, *both[:4]) + product(ops, values, *both[4:])


def _scaled(ops: Any, scale: Array, *bands: Array) -> tuple[Array, ...]:
    return tuple(scale * band for band in bands)


class TwoFactorDiffusion:
    """Central differences throughout. At both ends of the variance only its drift acts, upwind.

    At v = 0 that is the equation itself, whether or not the Feller condition holds. The `transposed`
    operator is that of the forward equation.
    """

    def __init__(
        self,
        grid: Grid,
        variances: VarianceGrid,
        factor: StochasticVol,
        *,
        transposed: bool = False,
        has_rates: bool = True,
    ) -> None:
        self.has_rates = has_rates
        self.oriented = Tridiagonal.transposed if transposed else lambda operator: operator
        xp, v = grid.xp, variances.v
        gaps = v[..., 1:] - v[..., :-1]
        below, above = xp.concat([gaps[..., :1], gaps], axis=-1), xp.concat([gaps, gaps[..., -1:]], axis=-1)
        first, second = three_point(below, above)
        numbers = counting(variances.size, v)
        drift, spread, covariance = factor.coefficients(v)
        mixing = xp.where(numbers < variances.size - 1, covariance, 0.0)
        self.in_spot = SpotDiffusion(grid)

        def across(bands: Iterable[Array]) -> Tridiagonal:
            return self.oriented(Tridiagonal(*map(xp.matrix_transpose, bands))._replace(axis=-2))

        self.in_variance = across(drift * a + spread * b for a, b in zip(first[:3], second[:3], strict=True))
        self.variance_slope = across(mixing * band for band in first[:3])
        self.spot_slope = Tridiagonal(
            *(xp.where(grid.interior, band, 0.0) for band in self.in_spot.first[:3])
        )
        self.half_v = 0.5 * xp.matrix_transpose(v)

    def prepare(self, stage: Stage, implicit_dt: Array) -> Callable[[Array | None], Split]:
        """Return the parts of a stage's steps as a function of the leverage, which may be None."""
        stage = stage if self.has_rates else Stage(stage.dt, 0.0, 0.0)
        across_variance, fused = self.in_variance.resolvent(implicit_dt), backend_of(self.half_v).fused

        def split(leverage: Array | None) -> Split:
            leverage = 1.0 if leverage is None else leverage
            in_spot = self.oriented(self.in_spot.operator(self.half_v * leverage**2, stage))
            along_spot = in_spot.resolvent(implicit_dt)
            spot_slope = self.oriented(Tridiagonal(*fused(_scaled, leverage, *self.spot_slope[:3])))
            return Split(
                lambda values: fused(_one_after_another, values, *spot_slope, *self.variance_slope),
                lambda values: fused(_side_by_side, values, *in_spot, *self.in_variance),
                lambda values: across_variance(along_spot(values)),
            )

        return split
