"""Knock-out and knock-in options."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from jdgpu.contracts.contract import Contract
from jdgpu.contracts.european import European
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.option import Option
from jdgpu.core.domains import Condition
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array


class Barrier(Option):
    """A call or put that is knocked out, or in, when the spot is at or beyond a barrier.

    Parameters
    ----------
    lower, upper : array_like, optional
        The barrier levels: one or both.
    knock : "out" or "in"
    dates : int or sequence of float, optional
        When the barrier is watched, as for `Bermudan`. None means continuously.
    rebate : array_like
        A knock-out pays it at the hit, and a knock-in at maturity if it was never hit.
    """

    lower: Number = number(
        default=None, above=0, unit="currency", none_as=(0,), help="A barrier below the spot."
    )
    upper: Number = number(
        default=None, above=0, unit="currency", none_as=(0, math.inf), help="A barrier above the spot."
    )
    knock: str = setting(default="out", choices=("out", "in"))
    dates: Any = schedule(default=None, continuous=True, help="When the barrier is watched.")
    rebate: Number = number(default=0.0, at_least=0, unit="currency", help="Paid in place of the option.")

    lowest_value = 0.0
    _implied_by = ("lower", "upper")  # in flags and books that name no style

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Barrier needs lower, upper or both")
        super().__post_init__()

    def conditions(self, xp: Any) -> Iterable[Condition]:
        if self.lower is not None and self.upper is not None:
            yield Condition("lower", self.lower < self.upper, "below upper")

    def payoff(self, at: Observation) -> Array:
        return at.vanilla(self.strike)

    def on_date(self, at: Observation) -> Array:
        return at.where(at.between(self.lower, self.upper), at.held(), self.at_wall(at))

    def levels(self) -> Sequence[Array]:
        return [] if self.dates is None else [x for x in (self.lower, self.upper) if x is not None]

    def walls(self) -> tuple[Array | None, Array | None]:
        return (self.lower, self.upper) if self.dates is None else (None, None)

    def at_wall(self, at: Observation) -> Array:
        return self.rebate

    def legs(self) -> Sequence[tuple[float, Contract]]:
        if self.knock == "out":
            return ()
        never_hit = _NeverHit(
            self.kind, self.strike, self.maturity, self.lower, self.upper, "out", self.dates, self.rebate
        )
        return (-1.0, never_hit), (1.0, European(self.kind, self.strike, self.maturity))


class _NeverHit(Barrier):
    """What a knock-in lacks of the European: the payoff less the rebate, if no barrier is hit."""

    def payoff(self, at: Observation) -> Array:
        return at.vanilla(self.strike) - self.rebate

    def at_wall(self, at: Observation) -> Array:
        return 0.0
