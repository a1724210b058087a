"""A contract's operations on a grid, where steps and kinks fall between nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jdgpu.contracts import Observation
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.kernels import positive_part, smooth_step
from jdgpu_backends import Array

_PLAIN = (int, float)


def _blend(ops: Any, indicator: Array, inside: Array, outside: Array) -> Array:
    return outside + indicator * (inside - outside)


def _larger(ops: Any, first: Array, second: Array, zero: Array, noise: float) -> Array:
    return second + positive_part(ops, first - second + zero, noise)


class Smoothed(Observation):
    """On a grid no node is just at a level, so `below` is one less `above`."""

    def __init__(self, frame: Frame, grid: Grid, state: Array) -> None:
        super().__init__(frame.currency * grid.spots, frame.sign, frame.maturity)
        self.state, self._frame, self._grid = state, frame, grid
        self._zero = self.xp.zeros_like(grid.numbers)
        self._indicators: dict[tuple[int, int], tuple[Array, ...]] = {}
        self._remembers = False
        self.noise = 1e-2 * float(self.xp.finfo(grid.x.dtype).eps) ** 0.5
        """A change of sign smaller than this is rounding, and no kink."""

    def rehearse(self, action: Callable[[Observation], Array], values: Array) -> None:
        """Keep a date's indicators, so that a loop over dates need not make those of fixed levels again."""
        action(self._with(_remembers=True, _held=lambda _: values, date=self.time, count=self.time))

    def between(self, low: Array | None, high: Array | None) -> Array:
        if (known := self._indicators.get((id(low), id(high)))) is not None:
            return known[0]
        inside = 1.0 if low is None else self._step(low)
        inside = inside if high is None else inside - self._step(high)
        if self._remembers:
            self._indicators[id(low), id(high)] = inside, low, high  # so that no other array gets their ids
        return inside

    def above(self, level: Array) -> Array:
        return self.between(level, None)

    def below(self, level: Array) -> Array:
        return self.between(None, level)

    def in_the_money(self, strike: Array) -> Array:
        return (1 - self.sign) / 2 + self.sign * self.above(strike)

    def where(self, indicator: Array, inside: Array, outside: Array) -> Array:
        indicator = indicator + self._zero if isinstance(indicator, _PLAIN) else indicator
        return self.backend.fused(_blend, indicator, _real(inside), _real(outside))

    def larger(self, first: Array, second: Array) -> Array:
        return self.backend.fused(_larger, _real(first), _real(second), self._zero, self.noise)

    def _step(self, level: Array) -> Array:
        return self._grid.above(self._frame.x_of(level))

    def piece_by_piece(self, value: Callable[[Observation], Array]) -> Array:
        """A function of the spot alone, whose steps are smoothed only once its pieces have been put together.

        A product of two smoothed steps is wrong where they overlap, as at a barrier beside the strike.
        """
        xp, grid, positions = self.xp, self._grid, list[Array]()

        def record(level: Array) -> Array:
            positions.append(grid.position(self._frame.x_of(level)))
            return self._zero[:1]

        whole = value(self._with(_step=record, _indicators={}))
        if not positions:
            return whole
        ranks = [
            sum(
                xp.astype(other <= own if j < i else other < own, own.dtype)
                for j, other in enumerate(positions)
            )
            for i, own in enumerate(positions)
        ]
        pieces = counting(len(ranks) + 1, grid.x)[:, None, None, None]
        passed = (xp.astype(pieces > rank, pieces.dtype) for rank in ranks)
        table = value(self._with(_step=lambda _: next(passed), _indicators={})) + xp.zeros_like(pieces)
        in_order = sum(
            xp.where(pieces[:-1, ...] == rank, own, 0.0) for rank, own in zip(ranks, positions, strict=True)
        )
        rises = smooth_step(grid.numbers - in_order, xp) * (table[1:, ...] - table[:-1, ...])
        return sum(xp.unstack(rises), table[0, ...])


def _real(value: Array) -> Array:
    """To a fused function an int is part of its code."""
    return float(value) if isinstance(value, _PLAIN) else value
