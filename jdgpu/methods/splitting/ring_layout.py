"""The extent and the damping of a `RingGrid`.

The log of a move's odds is taken to be linear in its length, and the budget is spent at the full reach.
Two kinds of path can then do harm: one that goes to an end and back to a bend, and one that goes so far
that it meets a bend's image, a period away.
"""

from __future__ import annotations

import math

from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.grids.ring import SECANT_SHARE, RingGrid
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.states import has_axis
from jdgpu.models.market import Curve
from jdgpu_backends import Array

_MARGIN = 2 * SECANT_SHARE
"""Of the width, at each end: the secant, and as much for a smoothed step and its ripple."""
_ABOVE_RUIN = 2.0
"""In dividends. A lower spot may not pay them all. That takes a path to the grid's end at no cost in odds,
where it would meet an image at the next fall. So such a row's ends are not joined."""
_SPARE_DAMPING = 4.0
"""In e-folds of an image, where the other side can spare them. A tail near a power law is not log-linear."""
_CLEAR_OF_POLES = 0.05
"""The distance that the tilt keeps from 0 and 1, where no affine function joins the ends."""


def fits_a_ring(problem: Problem) -> bool:
    """Joining the ends costs digits that float32 has not got."""
    is_plain = problem.model.volatility.constant is not None and problem.maturities is None
    is_double = problem.backend.xp.finfo(problem.sign.dtype).bits == 64
    return problem.option.affine_beyond_levels and is_plain and is_double and not has_axis(problem)


class RingLayout(Layout):
    """`slack` is the share of the way to the full reach that the grid goes in any case."""

    def __init__(self, frame: Frame, tol: float, odds: float | None = None, slack: float = 0.0) -> None:
        self._slack, self._log_odds = slack, -math.log(min(odds or tol, 1e-2))
        super().__init__(frame, tol, odds)

    def _bends(self, start: Array, end: Array) -> list[Array]:
        """The x about which the values are not affine, given the paths' reach before any dividend."""
        xp, frame, middle = self.xp, self.frame, self.middle
        found = [xp.zeros_like(middle), *frame.levels]
        if not frame.option.exercisable:
            return found
        rate, paid = frame.dynamics.rate, frame.dynamics.dividend_yield
        if isinstance(paid, Curve):
            return [*found, middle - math.inf, middle + math.inf]
        if isinstance(rate, Curve) or self.problem.dividends is not None:
            return [*found, *(xp.where(paid == 0, middle, side * math.inf) for side in (-1, 1))]
        # Exercise begins to pay where the yield on the spot meets the interest on the strike.
        crosses = rate * paid > 0
        crossing = xp.log(xp.where(crosses, rate, 1.0) / xp.where(crosses, paid, 1.0))
        matters = crosses & (frame.sign * crossing > 0) & (crossing > start) & (crossing < end)
        return [*found, xp.where(matters, crossing, middle)]

    def _rates(self, fall: Array, rise: Array) -> tuple[Array, Array]:
        """How fast the odds of a fall and of a rise decay with its length."""
        xp, down, up = self.xp, self._log_odds / fall, self._log_odds / rise
        if (law := self.frame.dynamics.law) is None:
            return down, up
        low, high = law.strip(xp)
        zero = xp.zeros_like(fall)
        return xp.minimum(down, 0.9 * (0.5 - low + zero)), xp.minimum(up, 0.9 * (high - 0.5 + zero))

    def _ends(self, low: Array, high: Array, start: Array, end: Array) -> tuple[Array, Array]:
        xp, (widest_start, widest_end) = self.xp, super()._ends(low, high, start, end)
        paid = 0.0 if self.problem.dividends is None else xp.sum(self._paid, axis=0)
        self._is_joined = xp.exp(start) >= _ABOVE_RUIN * paid
        first, last = low, high
        for bend in self._bends(start, end):
            first, last = xp.minimum(first, bend), xp.maximum(last, bend)
        first, last = xp.maximum(first, widest_start), xp.minimum(last, widest_end)
        # Dividends lengthen a fall at no cost in odds.
        fall, rise, longest_fall = low - start, end - high, low - widest_start
        start = (rise * (low - longest_fall) + fall * first) / (fall + rise)
        end = (rise * (last + longest_fall) + fall * high) / (fall + rise)
        margin = _MARGIN * (end - start)
        start, end = xp.maximum(start - margin, widest_start), xp.minimum(end + margin, widest_end)
        # Damping weighs down the images on one side, and up those on the other.
        down, up = self._rates(fall, rise)
        below, above = last - widest_start, widest_end - first
        lacking = (down * below + up * above) / (down + up) - (end - start)
        room = (widest_end - widest_start) - (end - start)
        share = xp.where(self._is_joined, xp.clip(lacking / (room + 1e-12), self._slack, 1.0), 1.0)
        start, end = start + share * (widest_start - start), end + share * (widest_end - end)
        period = end - start
        self._tilt = self._tilt_between(down * (below / period - 1), up * (1 - above / period), period)
        return start, end

    def _tilt_between(self, least: Array, most: Array, period: Array) -> Array:
        """The bounds are on its excess over 1/2, which is kept small because it amplifies ripples."""
        xp, middle, spare = self.xp, (least + most) / 2, _SPARE_DAMPING / period
        least, most = xp.minimum(least + spare, middle), xp.maximum(most - spare, middle)
        lean = xp.where(least > 0, least, xp.where(most < 0, most, 0.0))
        is_singular = xp.abs(xp.abs(lean) - 0.5) < _CLEAR_OF_POLES
        return 0.5 + xp.where(is_singular, xp.sign(lean) * (0.5 - _CLEAR_OF_POLES), lean)

    def uniform(self, nodes: int) -> RingGrid:
        return RingGrid(self.low, self.high, nodes, self._tilt, self._is_joined)
