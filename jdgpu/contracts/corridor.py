"""What barriers and touches share: they end when the spot is at or beyond a level."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from jdgpu.contracts.contract import Contract
from jdgpu.contracts.observation import Observation
from jdgpu.core.domains import Condition
from jdgpu.core.errors import InputError
from jdgpu.core.records import number
from jdgpu_backends import Array


def lower_level() -> Any:
    return number(default=None, above=0, unit="currency", none_as=(0,), help="A barrier below the spot.")


def upper_level() -> Any:
    return number(
        default=None, above=0, unit="currency", none_as=(0, math.inf), help="A barrier above the spot."
    )


class Corridor(Contract):
    """A subclass declares `lower`, `upper` and `dates`. At a hit it pays `at_wall`, on dates too."""

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError(f"{type(self).__name__} needs lower, upper or both")
        super().__post_init__()

    def conditions(self, xp: Any) -> Iterable[Condition]:
        if self.lower is not None and self.upper is not None:
            yield Condition("lower", self.lower < self.upper, "below upper")

    def on_date(self, at: Observation) -> Array:
        return at.where(at.between(self.lower, self.upper), at.held(), self.at_wall(at))

    def levels(self) -> Sequence[Array]:
        return [] if self.dates is None else [x for x in (self.lower, self.upper) if x is not None]

    def walls(self) -> tuple[Array | None, Array | None]:
        return (self.lower, self.upper) if self.dates is None else (None, None)
