"""When an American may be exercised, and when it certainly is not.

Exercise gives `shares` and `cash`. Waiting costs their carry, so a call with no yield is exercised only just
before a dividend. A put is not exercised while the next dividend is worth more than the interest on its
strike until then. One exact step crosses such a quiet stretch.
"""

from __future__ import annotations

from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.timeline import Marks, Segments, same_time
from jdgpu.models.market import Curve, integrated
from jdgpu_backends import Array

_NEAR_TODAY = (1 / 2048, 1 / 256, 1 / 32, 1 / 8, 3 / 8)
"""Shares of the life. Steps are short near today, so that a spot close to the boundary is resolved."""
_NEAR_MATURITY = (5 / 16, 1 / 16, 1 / 128)
"""Shares of the time from the last dividend to maturity, towards which the boundary moves ever faster."""
CUTS = len(_NEAR_TODAY) + len(_NEAR_MATURITY)

_SHORTEST_ENDING = 1 / 32
"""A share of the life. A small dividend just before maturity does not slow the boundary before it."""
_CURVE_ITERATIONS = 4
_ABOVE_RUIN = 2.0
"""In dividends. A lower spot may not pay the whole of the next one, and then waiting gains less."""


class Windows:
    """Dividends lie along the first axis. All of it is laid out from numbers that carry no derivative.

    Parameters
    ----------
    dividends : array or None
        Times and cash, the cash in units of `dynamics.unit`, of shape (count, rows or 1, 1, 1) each.
    shares, cash : array
        What exercise gives, in the same units, of shape (rows or 1, layers or 1, 1).
    """

    def __init__(
        self,
        dynamics: Dynamics,
        maturity: Array,
        dividends: tuple[Array, Array] | None,
        shares: Array,
        cash: Array,
    ) -> None:
        self.dynamics, self.xp, self.shares, self.cash = dynamics, dynamics.xp, shares, cash
        self.maturity, self.dividends, xp = maturity, dividends, dynamics.xp
        if dividends is not None:
            self.times, self.drops = dividends
            self.is_paid = (self.times > 0) & (self.times <= maturity * (1 + same_time(maturity)))
            worth = xp.where((shares < 0) & (cash > 0), -shares / xp.where(cash > 0, cash, 1.0), 0.0)
            self.interest = xp.log1p(xp.min(worth, axis=-2, keepdims=True) * self.drops)
            """The integral of the rate that each dividend makes up for."""

    def _last_paid(self, times: Array) -> Array:
        return self.xp.max(self.xp.where(self.is_paid, times, 0.0), axis=0)

    def _quiet_spans(self) -> Array:
        xp, rate = self.xp, self.dynamics.rate
        average, span = (
            integrated(rate, self.times, xp) / xp.where(self.times > 0, self.times, 1.0),
            self.times,
        )
        for _ in range(_CURVE_ITERATIONS if isinstance(rate, Curve) else 1):
            is_short = average * self.times > self.interest
            span = xp.where(is_short, self.interest / xp.where(is_short, average, 1.0), self.times)
            gained = integrated(rate, self.times, xp) - integrated(rate, self.times - span, xp)
            average = xp.where(span > 0, gained / xp.where(span > 0, span, 1.0), average)
        return span

    def marks(self, today: Array, maturity: Array, times: Array | None) -> list[Marks]:
        """The cuts, and the start of each quiet stretch. They move with the arguments."""
        xp, backend = self.xp, self.dynamics.backend

        def shares(values: tuple[float, ...]) -> Array:
            return backend.asarray(values, today.dtype, backend.device_of(today))[:, None, None, None]

        life = ending = maturity - today
        if times is not None:
            ending = life * xp.maximum(
                1 - self._last_paid(self.times) / self.maturity, _SHORTEST_ENDING + 0 * self.maturity
            )
        early, late = today + shares(_NEAR_TODAY) * life, maturity - shares(_NEAR_MATURITY) * ending
        cuts = Marks(xp.concat([early + xp.zeros_like(late[:1, ...]), late]), in_order=times is None)
        if times is None:
            return [cuts]
        return [cuts, Marks(times - self._quiet_spans(), exercise=1.0)]

    def are_quiet(self, segments: Segments, lowest_spot: Array) -> Array:
        """For each segment, whether no row is exercised inside it. Paths stay above `lowest_spot`."""
        xp, dynamics = self.xp, self.dynamics
        stage = dynamics.stage(segments.exit, segments.entry, 1)
        quiet = (stage.dividend_yield * self.shares <= 0) & (stage.rate * self.cash <= 0)
        if self.dividends is not None:
            quiet = quiet | self._awaits_a_dividend(segments, lowest_spot)
        return xp.all(quiet | (stage.dt == 0), axis=(1, 2, 3))

    def _awaits_a_dividend(self, segments: Segments, lowest_spot: Array) -> Array:
        """Rates are constant within a segment, so what holds at both its ends holds between them."""
        xp, dynamics = self.xp, self.dynamics
        slack = 4 * same_time(lowest_spot)
        times, ends = self.times[:, None, ...], (segments.exit, segments.entry)
        worth_it = (self.is_paid & (self.interest > 0))[:, None, ...] & (
            times >= segments.entry * (1 - slack)
        )
        for time in ends:
            interest, carry = (
                integrated(r, times, xp) - integrated(r, time, xp)
                for r in (dynamics.rate, dynamics.dividend_yield)
            )
            worth_it = (
                worth_it
                & (interest <= self.interest[:, None, ...] * (1 + slack) + slack * 1e-3)
                & (carry >= -slack * 1e-3)
            )
        return xp.any(worth_it, axis=0) & (lowest_spot > _ABOVE_RUIN * self._last_paid(self.drops))
