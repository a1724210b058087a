"""The lookback call and put."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jdgpu.contracts.contract import Contract, payoff_sign
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.reductions import OnExtreme
from jdgpu.contracts.state import Axis, State
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array


class Lookback(Contract):
    """A call pays the maximum less the strike, and a put the strike less the minimum, if that is positive.

    Parameters
    ----------
    strike : array_like or None
        With None a call pays the last spot less the minimum, and a put the maximum less the last spot.
    dates : int or sequence of float, optional
        When the spot is looked at, as for `Bermudan`. None means continuously.
    extreme : array_like, optional
        The maximum or minimum so far. The default is today's spot.
    """

    kind: Any = setting(choices=("call", "put"))
    strike: Number = number(at_least=0, unit="currency", optional=True)
    maturity: Number = number(at_least=0, unit="years")
    dates: Any = schedule(default=None, continuous=True, help="When the spot is looked at.")
    extreme: Number = number(
        default=None, above=0, unit="currency", none_as=(0,), help="The maximum or minimum so far."
    )

    lowest_value = 0.0

    def _terms(self) -> OnExtreme:
        return OnExtreme(self.dates, self.strike, self.extreme)

    def on_extreme(self) -> OnExtreme:
        return self._terms()

    def state(self) -> State:
        return Axis(self._terms().level_to_beat, follows_spot=True)

    def on_date(self, at: Observation) -> Array:
        side = self._terms().side(at.sign)
        is_beaten = (1 - side) / 2 + side * at.above(at.state)
        return at.where(is_beaten, at.held(at.spot), at.held())

    def payoff(self, at: Observation) -> Array:
        if self.strike is None:
            return at.vanilla(at.state)
        return at.sign * (at.state - self.strike) + 0 * at.spot

    def legs(self) -> Sequence[tuple[float, Contract]]:
        if self.dates is not None:
            return ()
        if self.on_extreme() is None:
            raise InputError(f"{type(self).__name__} changes what a Lookback pays, so it needs dates")
        sides = np.unique(self._terms().side(payoff_sign(self))).tolist() or [1]
        terms = self.kind, self.strike, self.maturity, None, self.extreme
        return [(1.0, _OneSide(*terms, int(side))) for side in sides]


class _OneSide(Lookback):
    """The members of a continuous lookback that are on the maximum (+1), or else on the minimum (-1)."""

    only_side: int = setting(default=1)

    def on_extreme(self) -> OnExtreme:
        return self._terms()._replace(only_side=self.only_side)

    def payoff(self, at: Observation) -> Array:
        return (1 + self.only_side * self._terms().side(at.sign)) / 2 * super().payoff(at)
