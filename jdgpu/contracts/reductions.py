"""What a path-dependent contract may say that it is, so that a method needs no axis for its state."""

from __future__ import annotations

from typing import NamedTuple

from jdgpu.contracts.observation import Observation
from jdgpu.core.schedules import Dates
from jdgpu_backends import Array


class OnAverage(NamedTuple):
    """A call or put on `gearing` times the mean of some fixings; with no `strike`, on the last spot at that.

    `dates` is a schedule, one time for each member, or None for continuous.
    """

    dates: Dates | Array | None
    strike: Array | None
    is_geometric: bool
    past_count: Array = 0.0
    past_average: Array | None = None
    gearing: Array = 1.0


class OnExtreme(NamedTuple):
    """A call on the maximum or a put on the minimum; with no `strike`, on the last spot at the other one.

    `so_far` is None for today's spot. If the `dates` are continuous, a grid must know on which side its wall
    lies. So the contract then pays only those members whose `side` is `only_side`.
    """

    dates: Dates | None
    strike: Array | None
    so_far: Array | None
    only_side: int = 0

    def side(self, sign: Array) -> Array:
        """+1 for a maximum and -1 for a minimum."""
        return -sign if self.strike is None else sign

    def level_to_beat(self, at: Observation) -> Array:
        """Only an extreme beyond this changes what is paid."""
        xp, side = at.xp, self.side(at.sign)
        level = at.unbumped_spot if self.so_far is None else self.so_far
        if self.strike is not None:
            level = xp.where(side * (self.strike - level) > 0, self.strike, level)
        if self.dates is not None:
            return level
        return xp.where(side * (at.unbumped_spot - level) >= 0, at.spot, level)

    def positive_level(self, at: Observation) -> Array:
        """`level_to_beat`. The spot stands in for 0: no minimum beats that, so its put is worthless."""
        level = self.level_to_beat(at)
        return at.xp.where(level == 0, at.spot, level)
