"""The search for the vols at which `price` itself gives some prices, where no closed form does."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from jdgpu_backends import Array, backend_of

Pricer = Callable[[Array, Array], tuple[Array, Array]]
"""From vols and a mask of the members that are wanted, to their prices and estimated errors."""

_MOST_SOLVES = 30
"""Enough for bisection alone. Three are usual."""
_MOST_MOVE = 2.0
"""The factor by which one step may change a vol. A grid is dear at a vol far below the right one."""
_LEAST_SLOPE = 0.25
"""Per root of the maturity. The scale makes slopes about 1, and a far smaller one is noise."""
_LAST_STEP = 0.02
"""The largest share of the vol by which it moves after its last solve."""


class Search(NamedTuple):
    """Where each member's search stands. The root lies between the vols `low` and `high`.

    `last` is the vol of the last solve, at which the price was off by `miss`, give or take `error`, and read
    `level` on the scale. `slope` is the scale's, in the vol.
    """

    vol: Array
    active: Array
    low: Array
    high: Array
    slope: Array
    last: Array
    level: Array
    miss: Array
    error: Array

    def best(self) -> Array:
        """The vol that `miss` and `error` vouch for."""
        return backend_of(self.vol).xp.where(self.active, self.last, self.vol)


class Goal(NamedTuple):
    """The prices to be met, and a `scale` on which prices rise with the vol about as the deviation does.

    `still` is the price at a vol of 0, and `low` and `high` bound the vols.
    """

    price: Array
    scale: Callable[[Array], Array]
    still: Array
    root_time: Array
    low: Array
    high: Array

    def start(self, vol: Array, active: Array, slope: Array = None) -> Search:
        zero = backend_of(vol).xp.zeros_like(vol)
        slope, unknown = self.root_time if slope is None else slope, zero + math.nan
        return Search(vol, active, self.low + zero, self.high + zero, slope + zero, *[unknown] * 4)

    def search(
        self, start: Search, pricer: Pricer, is_met: Callable[[Array, Array], Array], most: int = _MOST_SOLVES
    ) -> Search:
        """Take secant steps on the scale until `is_met(miss, error)`, or bisect if they leave the bracket."""
        backend = backend_of(start.vol)
        xp, target = backend.xp, self.scale(self.price)

        def step(state: Search) -> Search:
            vol, (value, error) = state.vol, pricer(state.vol, state.active)
            miss, level = value - self.price, self.scale(value)
            # A price within its error of another says nothing about the vol between them.
            is_clear = xp.abs(miss) > error
            low = xp.where(is_clear & (level < target), vol, state.low)
            high = xp.where(is_clear & (level > target), vol, state.high)
            has_moved = ~(xp.abs(value - self.still) <= error) & (level > 0)
            level = xp.where(has_moved, level, math.nan)
            secant = (level - state.level) / (vol - state.last)
            is_measured = (
                (xp.abs(miss - state.miss) > error + state.error) & (secant > 0) & (secant < math.inf)
            )
            slope = xp.where(is_measured, secant, state.slope)

            change = (target - level) / slope
            proposal = xp.clip(vol + change, vol / _MOST_MOVE, vol * _MOST_MOVE)
            middle = xp.clip((low + high) / 2, vol / _MOST_MOVE, vol * _MOST_MOVE)
            is_inside = (proposal > low) & (proposal < high)
            is_done = is_met(xp.abs(miss), error) | xp.isnan(value) | (middle <= low) | (middle >= high)
            # The last step is not checked, so it is taken only where the slope is to be trusted.
            is_safe = (
                is_inside & (xp.abs(change) < _LAST_STEP * vol) & (slope > _LEAST_SLOPE * self.root_time)
            )
            following = xp.where(
                is_done, xp.where(is_safe, proposal, vol), xp.where(is_inside, proposal, middle)
            )
            moved = Search(following, ~is_done, low, high, slope, vol, level, miss, error)
            return Search(*(xp.where(state.active, new, old) for new, old in zip(moved, state, strict=True)))

        return backend.iterate(step, start, lambda state: xp.any(state.active), most)


_PEAK_WIDTHS = (0.3, 0.1, 0.03)
"""In the log of the vol. Dividends of half the spot move a digital's peak by about the sum of two of each."""


def turning_point(pricer: Pricer, vol: Array, wanted: Array) -> tuple[Array, Array]:
    """The vol near `vol` at which the price turns back, and that price, from ever narrower parabolas."""
    backend = backend_of(vol)
    xp = backend.xp

    def narrow(found: tuple[Array, Array], widths: tuple[Array]) -> tuple[tuple[Array, Array], None]:
        vol, (width,) = found[0], widths
        prices = pricer(xp.stack([vol * xp.exp(side * width) for side in (-1, 0, 1)]), wanted)[0]
        left, middle, right = (prices[place, ...] for place in range(3))
        slope, bend = (right - left) / 2, right - 2 * middle + left
        offset = xp.clip(-slope / xp.where(bend == 0, 1.0, bend), -2.0, 2.0)
        offset = xp.where(wanted, offset, 0.0)
        return (vol * xp.exp(offset * width), middle + offset * (slope + offset * bend / 2)), None

    return backend.scan(narrow, (vol, vol), (backend.asarray(_PEAK_WIDTHS, vol.dtype),))[0]
