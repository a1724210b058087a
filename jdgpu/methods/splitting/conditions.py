"""What a contract does to the values during the march: its payoff, its events, its walls, and dividends."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

from jdgpu.contracts import Axis, Event, Observation
from jdgpu.contracts.contract import Action
from jdgpu.contracts.expiry import starting_state
from jdgpu.methods.splitting.frame import LABELS, Frame
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.grids.kernels import positive_part
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu.methods.splitting.schemes import Moment, Scheme, Step
from jdgpu.methods.splitting.smoothing import Smoothed
from jdgpu.methods.splitting.states import States
from jdgpu.methods.splitting.timeline import Conditions, Segments
from jdgpu_backends import Array


class Holding(Conditions):
    """With no early exercise. A grid ends at a wall, and its operators leave the value there as it is."""

    def __init__(self, frame: Frame, grid: Grid, states: States | None, variances: int) -> None:
        self.frame, self.grid, self.states, self.xp = frame, grid, states, grid.xp
        self.pays_dividends = frame.problem.dividends is not None
        self.at = Smoothed(frame, grid, states and states.on_layers(variances))
        self.events = frame.option.events()
        self.counts = [frame.dates_seen(event) for event in self.events]
        self.at_wall = frame.option.at_wall(self.at) if frame.walls else None
        self.shape = (frame.problem.shape[0], variances * (states.count if states else 1), grid.size)

    def pinned(self, values: Array) -> Array:
        return values if self.at_wall is None else self.xp.where(self.grid.on_wall, self.at_wall, values)

    def _whole(self, values: Array) -> Array:
        if getattr(values, "shape", None) == self.shape:
            return values
        return self.xp.broadcast_to(values + self.xp.zeros_like(self.grid.numbers), self.shape)

    def payoff(self) -> Array:
        """The value just before maturity, with the dates that fall on it. Those need no interpolation."""
        value: Action = self.frame.option.payoff
        for event, count in zip(self.events[::-1], self.counts[::-1], strict=True):
            value = partial(_before, event, count, self.frame.falls_at_maturity(event), value)
        values = self._whole(self.pinned(self.at.piece_by_piece(value)))
        for event in self.events:
            self.at.rehearse(event.action, values)
        return values if self.states is None else self.states.from_payoff(values)

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        grid, xp, remaining = self.grid, self.xp, self.grid.spots - segment.cash
        # The spot stops at zero, which puts a kink at the dividend.
        nearly_nothing = 0.01 * segment.cash + grid.spots[..., :1]
        both = grid.resample(values, xp.concat([remaining, nearly_nothing + 0 * remaining[..., :1]], axis=-1))
        slope = (both[..., -1:] - values[..., :1]) / nearly_nothing
        kink = grid.backend.fused(positive_part, remaining, 0.0) - xp.where(remaining > 0, remaining, 0.0)
        dropped = both[..., :-1] + slope * kink
        return self.pinned(xp.where(segment.cash > 0, dropped, values))

    def _is_due(self, place: int, labels: Array) -> Array:
        return (labels > place * LABELS) & (labels < (place + 1) * LABELS)

    def flags(self, segments: Segments) -> tuple[Array, ...]:
        """For each event, whether it is due in some row, and whether in all."""
        due = (self._is_due(place, segments.date) for place in range(len(self.events)))
        return tuple(test(each, axis=(1, 2, 3)) for each in due for test in (self.xp.any, self.xp.all))

    def on_entry(self, values: Array, segment: Segments, flags: Sequence[Any]) -> Array:
        backend = self.grid.backend
        for place in range(len(self.events)):
            in_some, in_all = flags[2 * place : 2 * place + 2]
            happen = partial(self._happen, place, segment, not backend.compiles and in_all)
            if backend.compiles and self.states is None:  # a branch would cost more than it saved
                values = happen(values)
            else:
                values = backend.cond(in_some, happen, lambda same: same, values)
        return values

    def _act(self, action: Action, values: Array, **seen: Array) -> Array:
        at, states = self.at, self.states

        def held(state: Array) -> Array:
            if state is None or states is None:
                return values
            if state is at.spot:
                return states.at_spot(values, self.grid, state)
            return states.pick(values, state + self.xp.zeros_like(at.state[:1, ...]))

        return self._whole(self.pinned(action(at._with(_held=held, **seen))))

    def _happen(self, place: int, segment: Segments, in_all_rows: bool, values: Array) -> Array:
        xp, labels = self.xp, segment.date
        date = labels - place * LABELS if place else labels
        if not in_all_rows:  # a date numbered 0 could put a NaN in a derivative
            due = self._is_due(place, labels)
            date = xp.where(due, date, 1.0)
        action = self.events[place].action
        changed = self._act(action, values, time=segment.entry, date=date, count=self.counts[place])
        return changed if in_all_rows else xp.where(due, changed, values)

    def accruing(self, scheme: Scheme) -> Scheme:
        """The scheme with the contract's accrual in the middle of each step, which is of second order."""
        if (accrual := self.frame.option.accrual()) is None:
            return scheme

        def in_halves(stage: Stage) -> Step:
            half = scheme(stage._replace(dt=stage.dt / 2))

            def step(values: Array, moment: Moment) -> Array:
                end = moment.middle() + stage.dt / 2
                values = self._act(accrual, half(values, moment), time=end, span=stage.dt)
                return half(values, moment._replace(first=False))

            return step

        return in_halves

    def values_in(self, carried: Array) -> Array:
        """The values, out of what the march has carried."""
        return carried

    def today(self, values: Array) -> Array:
        """Prices, with any dates today. `values` have been read at today's variance."""
        frame, xp, states = self.frame, self.xp, self.states
        if states is None and not any(map(_may_be_today, self.events)):
            return self.grid.read_prices(values, frame.points)[:, 0, :]
        spot, unbumped = frame.spots_today()
        # A level that has been taken from today's spot stays where it is when the spot is bumped.
        spot = unbumped if isinstance(frame.option.state(), Axis) else spot
        at = Observation(spot, frame.sign, frame.today, unbumped)
        at.state = starting_state(frame.option, at)
        zero = xp.zeros_like(values[:, :1, :1] + frame.points)

        def read(at: Observation) -> Array:
            if states is None:
                return self.grid.read_prices(values, frame.points)
            return states.today(values, self.grid, frame.points, at.state + zero)

        value: Action = read
        if (accrual := frame.option.accrual()) is not None and frame.problem.elapsed is not None:
            at.span = frame.today
            value = partial(_before, Event(1, accrual), xp.ones_like(zero), None, value)
        for event, count in zip(self.events[::-1], self.counts[::-1], strict=True):
            if _may_be_today(event):
                falls = None if isinstance(event.dates, tuple) else event.dates == 0
                value = partial(_before, event, count, falls, value, date=xp.ones_like(count))
        return (value(at) + zero)[:, 0, :]


def _may_be_today(event: Event) -> bool:
    return event.dates[0] == 0 if isinstance(event.dates, tuple) else not isinstance(event.dates, int)


def _before(
    event: Event, count: Array, falls: Array, after: Action, at: Observation, date: Array = None
) -> Array:
    """The value before an event, in the rows where it `falls` now. The date is its last, unless given."""
    unchanged = cache(lambda: after(at))

    def held(state: Array) -> Array:
        return unchanged() if state is None else after(at._with(state=state + at.xp.zeros_like(at.sign)))

    count = at.xp.where(count > 0, count, 1.0)
    changed = event.action(at._with(_held=held, date=count if date is None else date, count=count))
    return changed if falls is None else at.xp.where(falls, changed + at.xp.zeros_like(at.spot), unchanged())
