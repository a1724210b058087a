"""When an American may be exercised, and when it certainly is not.

Exercise gives `shares` and `cash`. Waiting costs their carry, so a call with no yield is exercised only just
before a dividend. A put is not exercised while the next dividend is worth more than the interest on its
strike until then. One exact step crosses such a quiet stretch.
"""

from __future__ import annotations

from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.timeline import AFTER_DIVIDEND, Marks, Segments, same_time
from jdgpu.models.market import Curve, integrated
from jdgpu_backends import Array

_NEAR_TODAY = (1 / 2048, 1 / 256, 1 / 32, 1 / 8, 3 / 8)
"""Shares of the life. Steps are short near today, so that a spot close to the boundary is resolved."""
_NEAR_MATURITY = (5 / 16, 1 / 16, 1 / 128)
"""Shares of the life before maturity, towards which the boundary moves ever faster."""
_WITH_A_FACTOR = (1 / 64, 1 / 8, 1 / 3, 0.55, 3 / 4), (0.12, 0.04, 0.006)
"""In place of both. A second axis leaves the cells too coarse to gain from the shortest steps."""
_AFTER_DIVIDENDS, _LATE = (1 / 2, 1 / 8, 1 / 8), 3 / 4
"""Near maturity instead, shares of the time after the last dividend, if that is under `_LATE` of the life.
The time before it averages over what finer steps would resolve."""
CUTS = len(_NEAR_TODAY) + len(_NEAR_MATURITY)

_FOLLOWS_TODAY = 1 / 128
"""A share of the life, which is far more than theta's bump."""
_SHORTEST_ENDING = 1 / 32
"""A share of the life. A small dividend just before maturity does not slow the boundary before it."""
_CURVE_ITERATIONS = 4
_INSTANT = 1e-3
"""A share of a time, over which a curve's forward rate is read."""
_SLACK = 1e-5
"""A share of a dividend, by which rounding or iteration may misplace the start of its quiet stretch."""
_ABOVE_RUIN = 2.0
"""In dividends. A lower spot may not pay the whole of the next one, and then waiting gains less."""


class Windows:
    """Dividends lie along the first axis. All of it is laid out from numbers that carry no derivative.

    Parameters
    ----------
    dividends : array or None
        Times and cash, the cash in units of `dynamics.unit`, of shape (count, rows or 1, 1, 1) each.
    shares, cash : array
        What exercise gives, in the same units, of shape (rows or 1, 1, 1).
    is_certain : bool
        Whether nothing else can happen to the contract. Otherwise the marks are guides, and nothing is quiet.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        maturity: Array,
        dividends: tuple[Array, Array] | None,
        shares: Array,
        cash: Array,
        is_certain: bool,
    ) -> None:
        self.is_certain = is_certain
        self.dynamics, self.xp, self.shares, self.cash = dynamics, dynamics.xp, shares, cash
        self.maturity, self.dividends, xp = maturity, dividends, dynamics.xp
        if dividends is not None:
            self.times, self.drops = dividends
            self.is_paid = (self.times > 0) & (self.times <= maturity * (1 + same_time(maturity)))
            worth = xp.where((shares < 0) & (cash > 0), -shares / xp.where(cash > 0, cash, 1.0), 0.0)
            self.interest = xp.log1p(worth * self.drops)
            """The integral of the rate that each dividend makes up for."""

    def _largest_paid(self, values: Array) -> Array:
        return self.xp.max(self.xp.where(self.is_paid, values, 0.0), axis=0)

    def _quiet_spans(self) -> Array:
        """How long before each dividend its quiet stretch begins. On a curve it is found by iteration."""
        xp, rate, times = self.xp, self.dynamics.rate, self.times
        average = integrated(rate, times, xp) / xp.where(times > 0, times, 1.0)
        for _ in range(_CURVE_ITERATIONS if isinstance(rate, Curve) else 1):
            is_short = average * times > self.interest
            span = xp.where(is_short, self.interest / xp.where(is_short, average, 1.0), times)
            gained = integrated(rate, times, xp) - integrated(rate, times - span, xp)
            average = xp.where(span > 0, gained / xp.where(span > 0, span, 1.0), average)
        return span

    def _cuts(self, today: Array, maturity: Array) -> Array:
        xp, backend = self.xp, self.dynamics.backend

        def shares(values: tuple[float, ...]) -> Array:
            return backend.asarray(values, today.dtype, backend.device_of(today))[:, None, None, None]

        cuts = (_NEAR_TODAY, _NEAR_MATURITY) if self.dynamics.factor is None else _WITH_A_FACTOR
        after, before = map(shares, cuts)
        if self.dividends is not None:
            ending = 1 - self._largest_paid(self.times) / self.maturity
            ending = xp.where(ending > _SHORTEST_ENDING, ending, _SHORTEST_ENDING)
            before = xp.where(ending < _LATE, shares(_AFTER_DIVIDENDS) * ending, before)
        # Steps that moved with today would put the slope of their errors into theta, so only the nearest do.
        early, late = (
            after * maturity + xp.where(after < _FOLLOWS_TODAY, today, 0.0),
            maturity - before * maturity,
        )
        return xp.concat([early + xp.zeros_like(late[:1, ...]), late])

    def marks(self, today: Array, maturity: Array, times: Array | None) -> list[Marks]:
        """The cuts, and the start of each quiet stretch. They move with the arguments.

        A mark that a row does not need falls on a neighbour, so that all rows keep in step.
        """
        xp = self.xp
        cuts, still = self._cuts(today, maturity), self._cuts(xp.zeros_like(self.maturity), self.maturity)
        is_idle = self._earns_no_carry(still, still * (1 + _INSTANT))
        if times is None:
            return [Marks(xp.where(is_idle, maturity, cuts), in_order=self.dynamics.constant_rates)]
        is_idle = is_idle | self._awaits_a_dividend(still, still)
        paid, any_time = self.is_paid[:, None, ...], times[:, None, ...]
        following = xp.min(xp.where(paid & (self.times[:, None, ...] >= still), any_time, maturity), axis=0)
        preceding = xp.max(xp.where(paid & (self.times[:, None, ...] < self.times), any_time, 0.0), axis=0)
        onsets = times - self._quiet_spans()
        return [
            Marks(xp.where(is_idle, following, cuts)),
            Marks(xp.where(onsets > preceding, onsets, preceding), rank=AFTER_DIVIDEND),
        ]

    def are_quiet(self, segments: Segments, lowest_spot: Array) -> Array:
        """For each segment and row, whether it has no exercise inside. Paths stay above `lowest_spot`."""
        quiet = self._earns_no_carry(segments.exit, segments.entry) | (segments.entry <= segments.exit)
        if self.dividends is not None:
            is_solvent = lowest_spot > _ABOVE_RUIN * self._largest_paid(self.drops)
            quiet = quiet | (is_solvent & self._awaits_a_dividend(segments.exit, segments.entry))
        return quiet[..., 0, 0]

    def _earns_no_carry(self, start: Array, end: Array) -> Array:
        stage = self.dynamics.stage(start, end, 1)
        return (stage.dividend_yield * self.shares <= 0) & (stage.rate * self.cash <= 0) & self.is_certain

    def _awaits_a_dividend(self, start: Array, end: Array) -> Array:
        """Rates are constant within a segment, so what holds at both its ends holds between them."""
        xp, slack = self.xp, 4 * same_time(start)
        rates = self.dynamics.rate, self.dynamics.dividend_yield
        times, covered = self.times[:, None, ...], self.interest[:, None, ...]
        pays = self.is_paid[:, None, ...] & (covered > 0) & (times >= end * (1 - slack))
        for time in (start, end):
            interest, carry = (integrated(rate, times, xp) - integrated(rate, time, xp) for rate in rates)
            pays = pays & (interest <= covered * (1 + _SLACK)) & (carry >= -slack * times)
        return xp.any(pays, axis=0) & self.is_certain
