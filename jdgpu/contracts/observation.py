"""What a contract sees at one time, and the operations with which it answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

from jdgpu_backends import Array, backend_of


class Observation:
    """The `at` that a contract's methods are handed. All its arrays broadcast against the contract's fields.

    Make every step and kink in the spot with these operations. Here they are exact, and a grid's own
    are smoothed, so that prices converge quickly and have derivatives wherever a level falls.

    Attributes
    ----------
    spot : array
    sign : array
        +1 for a call and -1 for a put.
    state : array or None
        The state, before this date changes it.
    time : array
        In years from today.
    date, count : array
        This date's number in its schedule, from 1, and how many of the schedule's dates the contract sees.
    span : array
        In an accrual, the years up to `time` for which this spot stands.
    xp : module
        The array namespace, for smooth functions such as ``xp.exp``.
    """

    state: Array = None
    date: Array = None
    count: Array = None
    span: Array = None
    _held: Callable[[Array], Array]

    def __init__(self, spot: Array, sign: Array, time: Array, unbumped_spot: Array = None) -> None:
        self.spot, self.sign, self.time, self.backend = spot, sign, time, backend_of(spot)
        self.xp: Any = self.backend.xp
        # Which side of a level the spot is on does not change with a bump.
        self.unbumped_spot = spot if unbumped_spot is None else unbumped_spot

    def above(self, level: Array) -> Array:
        """1 where the spot is above `level`, and 0 where it is at it or below."""
        return self.xp.astype(self.unbumped_spot > level, self.spot.dtype)

    def below(self, level: Array) -> Array:
        """1 where the spot is below `level`, and 0 where it is at it or above."""
        return self.xp.astype(self.unbumped_spot < level, self.spot.dtype)

    def between(self, low: Array | None, high: Array | None) -> Array:
        """1 where the spot is strictly between two levels, either of which may be None."""
        inside = self.xp.ones_like(self.spot) if low is None else self.above(low)
        return inside if high is None else inside * self.below(high)

    def in_the_money(self, strike: Array) -> Array:
        """Above the strike for a call, and below it for a put."""
        return self.xp.astype(self.sign * (self.unbumped_spot - strike) > 0, self.spot.dtype)

    def vanilla(self, strike: Array) -> Array:
        """The payoff of the call or the put."""
        return self.in_the_money(strike) * (self.sign * (self.spot - strike)) + 0.0

    def where(self, indicator: Array, inside: Array, outside: Array) -> Array:
        """`inside` where an indicator, such as ``at.above(level)``, is 1, and `outside` where it is 0."""
        return indicator * inside + (1 - indicator) * outside

    def larger(self, first: Array, second: Array) -> Array:
        gap = first - second + self.xp.zeros_like(self.spot)
        return second + self.xp.where(gap > 0, gap, 0.0)

    def smaller(self, first: Array, second: Array) -> Array:
        return -self.larger(-first, -second)

    def held(self, state: Array = None) -> Array:
        """The value of holding the contract past this date, in the given state or else in the same one."""
        return self._held(state)

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **changes)
        return other
