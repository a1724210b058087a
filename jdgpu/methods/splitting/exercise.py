"""Early exercise, on dates or at any time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from jdgpu.methods.splitting.conditions import Holding
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.grids.kernels import positive_part
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu.methods.splitting.states import States
from jdgpu.methods.splitting.timeline import Segments, same_time
from jdgpu_backends import Array


def _exercised(ops: Any, held: Array, intrinsic: Array, noise: float, weight: Array) -> Array:
    return held + weight * positive_part(ops, intrinsic - held, noise)


def _exercised_up_to(
    ops: Any, held: Array, intrinsic: Array, noise: float, weight: Array, length: Array, fastest: Array
) -> Array:
    return held + weight * ops.within(positive_part(ops, intrinsic - held, noise), length * fastest)


class DatedExercise(Holding):
    def __init__(self, frame: Frame, grid: Grid, states: States | None, variances: int) -> None:
        super().__init__(frame, grid, states, variances)
        shares, self.in_cash = frame.option.on_exercise(self.at)
        self.in_shares = shares * self.at.spot
        self.intrinsic = self.in_shares + self.in_cash
        self.last_moment = frame.maturity * (1 - same_time(grid.x))

    def exercise(self, values: Array, weight: Array) -> Array:
        weight = self.xp.astype(weight, values.dtype, copy=False)
        return self.pinned(self.grid.backend.fused(_exercised, values, self.intrinsic, self.at.noise, weight))

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        at_maturity = (segment.cash > 0) & (segment.entry >= self.last_moment)
        return self.exercise(super().on_dividend(values, segment), at_maturity)

    def on_entry(self, values: Array, segment: Segments, flags: Sequence[Any]) -> Array:
        return self.exercise(super().on_entry(values, segment, flags), segment.exercise)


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
        return self.exercise(Holding.on_dividend(self, values, segment), paid)

    def on_entry(self, values: Array, segment: Segments, flags: Sequence[Any]) -> Array:
        if self.events:
            return super().on_entry(self.exercise(values, segment.exercise), segment, flags)
        dynamics = self.frame.dynamics
        has_knots = dynamics.has_pieces or not dynamics.constant_rates
        return super().on_entry(values, segment, flags) if has_knots else values

    def between_steps(self, stage: Stage, previous_dt: Array) -> Callable[[Array, Any], Array]:
        xp, dt = self.xp, stage.dt
        lasts = xp.astype(dt > 0, dt.dtype)
        running = xp.where(previous_dt > 0, lasts, 0.0)
        ratio = dt / xp.where(previous_dt > 0, previous_dt, 1.0)
        # After a far shorter step, the gain is mostly the grid's error.
        first = running * (1 + xp.where(ratio < 8, ratio, 8.0))
        # A step that set out with no premium gains a whole step's worth, not half.
        weights = xp.stack([first, 1.5 * lasts + 0.5 * running, 2 * lasts])
        lengths = xp.stack([previous_dt, dt, dt])
        # Exercise earns no more than the carry. A far larger gain is ringing around the payoff's kink.
        carry = stage.dividend_yield * self.in_shares + stage.rate * self.in_cash
        fastest = xp.where(carry > 0, 2 * carry, 0.0)

        def exercise(values: Array, index: Any) -> Array:
            backend, turn = self.grid.backend, (index > 0) * 1 + (index > 1) * 1
            weight, length = backend.lookup(weights, turn), backend.lookup(lengths, turn)
            return self.pinned(
                backend.fused(
                    _exercised_up_to, values, self.intrinsic, self.at.noise, weight, length, fastest
                )
            )

        return exercise


CONDITIONS: dict[str | None, type[Holding]] = {
    None: Holding,
    "on dates": DatedExercise,
    "any time": ContinuousExercise,
}
"""By when a contract may be exercised."""
