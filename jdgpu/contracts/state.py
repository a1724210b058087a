"""What a contract remembers from one date to the next."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from jdgpu.core.errors import InputError
from jdgpu_backends import Array

MAX_LAYERS = 1_024
"""Each layer costs as much as a contract with no state."""


@dataclass(frozen=True)
class Layers:
    """A whole number from 0 to ``count - 1``, which is `start` today. A move past an end stops there."""

    count: int
    start: Array = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.count, Integral) or not 1 <= self.count <= MAX_LAYERS:
            raise InputError(
                f"Layers: count = {self.count!r:.80} must be a whole number in [1, {MAX_LAYERS}]"
            )


@dataclass(frozen=True)
class Tally:
    """A number in which the value is linear, such as the coupons that are owed. It costs two layers."""

    start: Array = 0.0


@dataclass(frozen=True)
class Axis:
    """A real number, between whose nodes values are interpolated.

    By default it is a level of the spot, such as its mean or its maximum, and spans the spot's own range.
    Anything else, such as a sum of coupons, needs `low` and `high`. A `start` of None is today's spot,
    and a function gets today's `at`.

    Nodes are packed at a `kink`: a level of the state at which the payoff bends. If it `follows_spot`, the
    value changes slowly while the spot and the state move in proportion, and few nodes are enough.
    """

    start: Array = None
    low: Array = None
    high: Array = None
    kink: Array = None
    follows_spot: bool = False

    def __post_init__(self) -> None:
        if (self.low is None) != (self.high is None):
            raise InputError("Axis: give both low and high, or neither")
        if self.low is None and isinstance(self.start, int | float) and self.start <= 0:
            raise InputError(f"Axis: start = {self.start:g} is not a level of the spot; give low and high")


State = Layers | Tally | Axis
