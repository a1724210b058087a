"""The spot and its variance to high order, with the jumps and the rates as a third direction.

Each direction is solved exactly: the spot's diffusion by Numerov's compact scheme, which is tridiagonal
under any leverage, and the other two by an inverse that all the lines share. The rest is matrix products.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.variance import VarianceGrid
from jdgpu.methods.splitting.operators.diffusion import Solve, Tridiagonal, product, spot_derivatives
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.two_factor import Split
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array, backend_of

_STENCILS = {
    "first": ([-1, 0, 1], [1, -8, 0, 8, -1], [-1, 9, -45, 0, 45, -9, 1], (2, 12, 60)),
    "second": ([1, -2, 1], [-1, 16, -30, 16, -1], [2, -27, 270, -490, 270, -27, 2], (1, 12, 180)),
    "upwinding": ([1, -2, 1], [-1, 4, -6, 4, -1], [1, -6, 15, -20, 15, -6, 1], (2, 12, 60)),
}
"""On 3, 5 and 7 nodes, then the denominators. Times a drift's speed, the last biases the first upwind."""
_GAUSS = np.array(np.polynomial.legendre.leggauss(4))[..., None, None, None, None] / 2
_LEAST_LEVERAGE = 1e-6


@cache
def _narrowing(name: str, size: int, is_even: bool) -> np.ndarray:
    *weights, denominators = _STENCILS[name]
    matrix = np.zeros((size, size))
    for row in range(0 if is_even else 1, size - 1):
        reach = min(len(weights), size - 1 - row, size if is_even else row)
        columns = np.abs(row + np.arange(-reach, reach + 1))
        np.add.at(matrix[row], columns, np.divide(weights[reach - 1], denominators[reach - 1]))
    return matrix


def _difference(name: str, nodes: Array, is_even: bool = False) -> Array:
    """A matrix of central differences in the node number, which narrow towards an end and are zero on it.

    A function that `is_even` about the first node has no end there.
    """
    backend = backend_of(nodes)
    return backend.asarray(_narrowing(name, nodes.shape[-1], is_even), nodes.dtype, backend.device_of(nodes))


def _dense(bands: Tridiagonal) -> Array:
    xp, numbers = backend_of(bands.lower).xp, counting(bands.lower.shape[-1], bands.lower)
    offsets = numbers - numbers[:, None]
    return sum(xp.where(offsets == k, band.mT, 0.0) for k, band in enumerate(bands[:3], -1))


def _numerov_mass(grid: Grid) -> Tridiagonal:
    """A three-point S² V'' is an average of the true one. These weights match three of its moments in x.

    Beside an end they match one fewer, and leave out the end, where a wall's curvature is not known.
    """
    xp, gaps = grid.xp, grid.x[..., 1:] - grid.x[..., :-1]
    below, above = xp.concat([gaps[..., :1], gaps], axis=-1), xp.concat([gaps, gaps[..., -1:]], axis=-1)
    gauss = grid.backend.asarray(_GAUSS, gaps.dtype, grid.backend.device_of(gaps))
    sides = xp.stack([-below, above])
    x = sides * (gauss[0, ...] + 0.5)
    kernel = gauss[1, ...] * xp.abs(sides) * xp.expm1(sides - x) / xp.expm1(sides)
    kernel = kernel * (2 / (xp.expm1(above) - xp.expm1(-below)))
    total, mean, square = (xp.sum(moment, axis=(0, 1)) for moment in (kernel, kernel * x, kernel * x * x))
    square = xp.where(grid.numbers == 1, mean * above, square)
    square = xp.where(grid.numbers == grid.size - 2, -mean * below, square)
    lower = xp.where(grid.interior, (square - above * mean) / (below * (below + above)), 0.0)
    upper = xp.where(grid.interior, (square + below * mean) / (above * (below + above)), 0.0)
    return Tridiagonal(lower, xp.where(grid.interior, total - lower - upper, 1.0), upper)


def _in_variance(variances: VarianceGrid, factor: StochasticVol) -> tuple[Array, Array]:
    """The variance's generator, and its covariance with the spot times d/dv.

    v is even in the node number, so at v = 0 the stencils are whole, and the equation itself holds whether
    or not the Feller condition does. At the top only the drift acts.
    """
    xp, v, top = variances.xp, variances.v, variances.size - 1
    rows = counting(variances.size, v)[:, None]
    first, second, upwinding = (_difference(name, v, is_even=True) for name in _STENCILS)
    drift, spread, covariance = (term.mT for term in factor.coefficients(v))
    rise, bend = (derivative.mT for derivative in variances.derivatives())
    rise = xp.where(rows > 0, rise, 1.0)
    slope = xp.where(rows > 0, first / rise, second / bend)
    # Where the drift outweighs the diffusion in a cell, central differences would ring.
    speed, mixing = variances.backend.stop_gradient((xp.abs(drift) / rise, spread / (rise * rise)))
    damping = xp.where(rows > 0, speed * speed / (speed + 4 * mixing + 1e-30), 0.0)
    inside = drift * slope + spread * (second - bend * slope) / (rise * rise) + damping * upwinding
    last_cell = xp.astype(rows.mT == top, v.dtype) - xp.astype(rows.mT == top - 1, v.dtype)
    return xp.where(rows < top, inside, drift * last_cell / (v[..., -1:] - v[..., -2:-1])), covariance * slope


def _directional(ops: Any, half_variance: Array, curvature: Array, moved: Array, varied: Array) -> Array:
    return half_variance * curvature + moved + varied


def _over_leverage(ops: Any, leverage: Array, half_v: Array, *mass: Array) -> tuple[Array, ...]:
    """Half the spot's variance, and the bands of the mass with each column over its squared leverage."""
    square = leverage * leverage
    inverses = ops.around(1 / (square + _LEAST_LEVERAGE**2), 1)
    return half_v * square, *(band * inverse for band, inverse in zip(mass, inverses, strict=True))


def _system(ops: Any, weight: Array, *bands: Array) -> tuple[Array, ...]:
    return tuple(mass - weight * second for mass, second in zip(bands[:3], bands[3:], strict=True))


class CompactTwoFactor:
    """Fourth order in the spot and sixth in the variance. Matrices in the spot multiply from the right."""

    def __init__(self, grid: Grid, variances: VarianceGrid, dynamics: Dynamics, generator: Generator) -> None:
        assert dynamics.factor is not None
        self.backend, self.generator, xp = grid.backend, generator, grid.xp
        self.mass, self.second = _numerov_mass(grid), spot_derivatives(grid)[1]
        self.dense_mass = _dense(self.mass)
        self.curvature = self.backend.tridiagonal(*self.mass[:3])(_dense(self.second).mT)
        first = _difference("first", grid.x)
        cells = xp.sum(first * (grid.x - grid.x.mT), axis=-1, keepdims=True)
        self.spot_slope = (first / xp.where(grid.interior[:, None], cells, 1.0)).mT
        self.in_variance, self.variance_slope = _in_variance(variances, dynamics.factor)
        self.half_v = 0.5 * variances.v.mT
        rates = dynamics.rate, dynamics.dividend_yield
        self.moving = generator.jumps_and_rates(*rates) if dynamics.constant_rates else None

    def _resolvent(self, matrix: Array, dt: Array) -> Array:
        identity = self.backend.xp.eye(matrix.shape[-1], dtype=dt.dtype, device=self.backend.device_of(dt))
        return self.backend.inverse(identity - dt * matrix, definite=True)

    def prepare(self, stage: Stage, implicit_dt: Array) -> Callable[[Array | None], Split]:
        """Return the parts of a stage's steps as a function of the leverage, which may be None."""
        backend, weight = self.backend, implicit_dt * self.half_v
        if (moving := self.moving) is None:
            moving = self.generator.jumps_and_rates(stage.rate, stage.dividend_yield)
        across, moved = (
            self._resolvent(self.in_variance, implicit_dt),
            self._resolvent(moving, implicit_dt).mT,
        )
        moving = moving.mT

        def cross(values: Array) -> Array:
            return self.variance_slope @ (values @ self.spot_slope)

        def parts(mixed: Solve, half_variance: Array, mass: Any, weighed: Solve) -> Split:
            along = backend.tridiagonal(*backend.fused(_system, weight, *mass, *self.second[:3]))
            return Split(
                mixed,
                lambda values: backend.fused(
                    _directional,
                    half_variance,
                    values @ self.curvature,
                    values @ moving,
                    self.in_variance @ values,
                ),
                lambda values: across @ along(weighed(values)),
            )

        def split(leverage: Array | None) -> Split:
            if leverage is None:
                both = moved @ self.dense_mass.mT
                return parts(cross, self.half_v, self.mass[:3], lambda values: values @ both)
            half_variance, *mass = backend.fused(_over_leverage, leverage, self.half_v, *self.mass[:3])
            return parts(
                lambda values: leverage * cross(values),
                half_variance,
                mass,
                lambda values: backend.fused(product, values @ moved, *mass, -1),
            )

        return split
