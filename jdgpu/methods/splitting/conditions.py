"""Payoffs, and the conditions applied between steps: barriers, exercise and dividends."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jdgpu.methods.splitting.contract import Contract
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.grids.kernels import positive_part, smooth_step
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu.methods.splitting.timeline import Conditions, Segments, same_time
from jdgpu_backends import Array


def above(grid: Grid, x: Array) -> Array:
    """The smoothed indicator of the nodes above x."""
    return smooth_step(grid.numbers - grid.position(x), grid.xp)


def _exercised(ops: Any, held: Array, intrinsic: Array, noise: float, weight: Array) -> Array:
    return held + weight * positive_part(ops, intrinsic - held, noise)


def _exercised_up_to(
    ops: Any, held: Array, intrinsic: Array, noise: float, weight: Array, length: Array, fastest: Array
) -> Array:
    gain, most = positive_part(ops, intrinsic - held, noise), length * fastest
    return held + weight * ops.where(gain > most, most, ops.where(gain < -most, -most, gain))


def _knock_out(ops: Any, values: Array, date: Array, alive: Array, rebate: Array) -> Array:
    return values + date * (1 - alive) * (rebate - values)


class Vanilla(Conditions):
    """A European or digital payoff, and the drop of the spot at each dividend."""

    def __init__(self, contract: Contract, grid: Grid) -> None:
        self.contract, self.grid, self.xp = contract, grid, grid.xp
        self.pays_dividends = contract.problem.dividends is not None
        self.intrinsic = contract.sign * (grid.spots - contract.pivot)
        self.strike = grid.xp.log(contract.pivot)

    def in_the_money(self, strike: Array) -> Array:
        sign = self.contract.sign
        return (1 - sign) / 2 + sign * above(self.grid, strike)

    def payoff(self) -> Array:
        inside = self.in_the_money(self.strike)
        return inside if self.contract.is_digital else inside * self.intrinsic

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        grid, xp, remaining = self.grid, self.xp, self.grid.spots - segment.cash
        # The spot stops at zero, which puts a kink at the dividend.
        nearly_nothing = 0.01 * segment.cash + grid.spots[..., :1]
        both = grid.resample(values, xp.concat([remaining, nearly_nothing + 0 * remaining[..., :1]], axis=-1))
        slope = (both[..., -1:] - values[..., :1]) / nearly_nothing
        kink = grid.backend.fused(positive_part, remaining, 0.0) - xp.where(remaining > 0, remaining, 0.0)
        dropped = both[..., :-1] + slope * kink
        return self.xp.where(segment.cash > 0, dropped, values)


class DatedExercise(Vanilla):
    def __init__(self, contract: Contract, grid: Grid) -> None:
        super().__init__(contract, grid)
        self.noise = 1e-2 * float(self.xp.finfo(grid.x.dtype).eps) ** 0.5
        self.last_moment = contract.maturity * (1 - same_time(grid.x))

    def exercise(self, values: Array, weight: Array) -> Array:
        weight = self.xp.astype(weight, values.dtype, copy=False)
        return self.grid.backend.fused(_exercised, values, self.intrinsic, self.noise, weight)

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        at_maturity = (segment.cash > 0) & (segment.entry >= self.last_moment)
        return self.exercise(super().on_dividend(values, segment), at_maturity)

    def on_entry(self, values: Array, segment: Segments) -> Array:
        return self.exercise(values, segment.date)


class ContinuousExercise(DatedExercise):
    """American exercise, to second order in time.

    The gain from exercising after a step is half a step of the premium that early exercise earns. Adding
    it again before the next step integrates that premium by the trapezoid rule. Adding it once would
    price a Bermudan, whose error is of first order.
    """

    acts_between_steps = True

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        paid = segment.cash > 0
        values = self.exercise(values, paid & (segment.entry < self.last_moment))
        return self.exercise(Vanilla.on_dividend(self, values, segment), paid)

    def on_entry(self, values: Array, segment: Segments) -> Array:
        return values if self.contract.dynamics.constant_rates else super().on_entry(values, segment)

    def between_steps(self, stage: Stage, previous_dt: Array) -> Callable[[Array, Any], Array]:
        xp, contract, dt = self.xp, self.contract, stage.dt
        lasts = xp.astype(dt > 0, dt.dtype)
        running = xp.where(previous_dt > 0, lasts, 0.0)
        ratio = dt / xp.where(previous_dt > 0, previous_dt, 1.0)
        # After a far shorter step, the gain is mostly the grid's error.
        first = running * (1 + xp.where(ratio < 8, ratio, 8.0))
        # A step that set out with no premium gains a whole step's worth, not half.
        weights = xp.stack([first, 1.5 * lasts + 0.5 * running, 2 * lasts])
        lengths = xp.stack([previous_dt, dt, dt])
        # Exercise earns no more than the carry. A far larger gain is ringing around the payoff's kink.
        carry = contract.sign * (stage.dividend_yield * self.grid.spots - stage.rate * contract.pivot)
        fastest = xp.where(carry > 0, 2 * carry, 0.0)

        def exercise(values: Array, index: Any) -> Array:
            backend, turn = self.grid.backend, (index > 0) * 1 + (index > 1) * 1
            weight, length = backend.lookup(weights, turn), backend.lookup(lengths, turn)
            return backend.fused(
                _exercised_up_to, values, self.intrinsic, self.noise, weight, length, fastest
            )

        return exercise


class DatedBarrier(Vanilla):
    def __init__(self, contract: Contract, grid: Grid) -> None:
        super().__init__(contract, grid)
        self.alive = self._between(contract.lower, contract.upper)

    def _between(self, low: Array | None, high: Array | None) -> Array:
        inside = 1.0 if low is None else above(self.grid, low)
        return inside if high is None else inside - above(self.grid, high)

    def payoff(self) -> Array:
        contract, xp, strike = self.contract, self.xp, self.strike
        # One indicator for the whole paying interval: a product of two is wrong where they overlap.
        strike = strike if contract.lower is None else xp.maximum(strike, contract.lower)
        strike = strike if contract.upper is None else xp.minimum(strike, contract.upper)
        paying = xp.where(
            contract.sign > 0, self._between(strike, contract.upper), self._between(contract.lower, strike)
        )
        watched = paying * self.intrinsic + self.alive * contract.if_never_hit
        watched = watched + (1 - self.alive) * contract.at_hit
        return xp.where(contract.has_date_at_maturity(), watched, super().payoff() + contract.if_never_hit)

    def on_entry(self, values: Array, segment: Segments) -> Array:
        return self.grid.backend.fused(_knock_out, values, segment.date, self.alive, self.contract.at_hit)


class ContinuousBarrier(Vanilla):
    """The grid ends at the barriers, and its operators leave the rebate there as it is."""

    def _pin(self, values: Array) -> Array:
        return self.xp.where(self.grid.on_wall, self.contract.at_hit, values)

    def payoff(self) -> Array:
        return self._pin(super().payoff() + self.contract.if_never_hit)

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        return self._pin(super().on_dividend(values, segment))


def conditions_of(contract: Contract, grid: Grid) -> Vanilla:
    if contract.is_exercisable:
        return (ContinuousExercise if contract.is_american else DatedExercise)(contract, grid)
    if contract.is_continuous:
        return ContinuousBarrier(contract, grid)
    return (Vanilla if contract.dates is None else DatedBarrier)(contract, grid)
