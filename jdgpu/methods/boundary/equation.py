"""A put's exercise boundary, and its price as the European's plus an integral along that boundary.

The strike and the maturity are 1, so the rates and the volatility are those over the whole life. The
boundary starts at exp(`start`) at expiry, and its logarithm then falls by `depth`. The square of the depth
is smooth in the root of time, as Andersen, Lake and Offengenden found, so few points resolve it.
"""

from __future__ import annotations

import math
from typing import Any

from jdgpu.core.black import normal_cdf
from jdgpu.methods.boundary.tables import Tables
from jdgpu_backends import Array, backend_of

_QUICK_STEPS = 4
"""So few steps can succeed only from a good guess, and then they can share its Jacobian."""
_SHALLOW = 1e-15
"""Keeps the root of an interpolated square real, and its derivative finite."""


class Put:
    """Each number has shape (rows, 1, 1, 1). The rate is positive, so that there is one boundary."""

    def __init__(self, rate: Array, dividend_yield: Array, vol: Array, tables: Tables) -> None:
        self.backend = backend_of(rate)
        self.xp = xp = self.backend.xp
        self.rate, self.vol, self.tables = rate, vol, tables
        self.carry, self.rates = rate - dividend_yield, xp.stack([rate, dividend_yield])
        self.start = xp.log(rate / xp.where(self.carry < 0, dividend_yield, rate))

    def _root(self, square: Array) -> Array:
        return self.xp.sqrt(self.xp.where(square > _SHALLOW, square, _SHALLOW))

    def _first_guess(self) -> Array:
        """The depth just before expiry, blended into that of the perpetual put."""
        xp, variance, roots = self.xp, self.vol * self.vol, self.tables.roots
        drift = self.carry - variance / 2
        # Of the two forms of this root, each cancels on one side.
        total = xp.sqrt(drift * drift + 2 * self.rate * variance) + xp.abs(drift)
        perpetual = self.start + xp.log1p(xp.where(drift > 0, variance / total, total / (2 * self.rate)))
        times, carry = roots * roots, xp.where(self.carry < 0, 0.0, self.carry)
        rarity = 1 / (times * (25 * carry * carry / variance + 50 * self.rate * self.rate * times) + 1e-12)
        spread = self.vol * roots
        early = spread * xp.sqrt(1 + 0.9 * xp.log1p(rarity)) + self.start
        early = xp.maximum(early, 0.64 * spread)
        return self.backend.stop_gradient(early / xp.sqrt(1 + (early / perpetual) ** 2))

    def _inverse_jacobian(self, slope: Array, later: Array, depth: Array) -> Array:
        """`slope` is that of the new depth in each term's `later` depth."""
        in_square = self.xp.where(later > 1e-7, slope / later, 0.0)  # none where the root was floored
        through_later = (in_square[..., None, :] @ self.tables.interpolation)[..., 0, :] * depth.mT
        own = 1 - self.xp.sum(slope, axis=-1, keepdims=True)
        return self.backend.inverse(through_later + self.tables.identity * own)

    def depths(self, steps: int) -> tuple[Array, Array]:
        """The last two of Newton's iterates, each of shape (rows, 2, nodes, 1).

        On the boundary the put is worth its payoff, which makes the boundary the ratio of two integrals along
        it. Asking for a delta of -1 instead converges far more slowly where the yield is above the rate.
        """
        xp, tables = self.xp, self.tables
        times, deviation = tables.lags * tables.lags, self.vol * tables.lags
        inverse = 1 / deviation
        weights = (self.rates * tables.weights + tables.at_expiry) * xp.exp(-self.rates * times)
        central, half = (self.carry * times + tables.at_expiry * self.start) * inverse, deviation / 2
        level = xp.stack([central - half, central + half])

        most, sharing = xp.full_like(self.rate, 0.5), steps if steps <= _QUICK_STEPS else 1

        def newton(_: Any, iterates: tuple[Array, Array]) -> tuple[Array, Array]:
            depth, solver = iterates[1], None
            for _ in range(sharing):
                later = self._root((tables.interpolation @ (depth * depth)[:, :, None, ...])[..., 0])
                d = level + (later - depth) * inverse
                sums = xp.vecdot(weights, normal_cdf(d))[..., None]
                if solver is None:
                    slopes = weights * inverse * xp.exp(-0.5 * (d * d)) / (sums * math.sqrt(2 * math.pi))
                    solver = self._inverse_jacobian(slopes[0, ...] - slopes[1, ...], later, depth)
                growth = (solver @ (self.start - xp.log(sums[0, ...] / sums[1, ...]) - depth)) / depth
                growth = xp.where(xp.abs(growth) < 0.5, growth, xp.copysign(most, growth))
                earlier, depth = depth, depth + depth * growth
            return earlier, depth

        guess = self._first_guess()
        return self.backend.repeat(steps // sharing, newton, (guess, guess))

    def values(self, depth: Array, spot: Array) -> Array:
        """The price at spots of shape (rows, 1, columns, 1). Axes of `depth` ahead of its rows are kept."""
        xp, tables = self.xp, self.tables
        lags, at_expiry, log_spot = tables.final_lags, tables.final_at_expiry, xp.log(spot)
        times, deviation = lags * lags, self.vol * lags
        boundary = (self.start - self._root((depth * depth).mT @ tables.final_interpolation)) * (
            1 - at_expiry
        )
        below = (boundary - self.carry * times - log_spot) / deviation
        weights = (self.rates * tables.final_weights + at_expiry) * xp.exp(-self.rates * times)
        cash = xp.vecdot(weights[0, ...], normal_cdf(below + deviation / 2))
        shares = xp.vecdot(weights[1, ...], normal_cdf(below - deviation / 2))
        exercised = log_spot[..., 0] < (self.start - depth[..., -1:, :])[..., 0]
        return xp.where(exercised, 1 - spot[..., 0], cash - spot[..., 0] * shares)
