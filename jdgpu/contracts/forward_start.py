"""The forward-start call and put."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from jdgpu.contracts.contract import Contract, Event
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.reductions import OnAverage
from jdgpu.contracts.state import Axis, State
from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number, setting
from jdgpu_backends import Array


class ForwardStart(Contract):
    """A European whose strike is `moneyness` times the spot at `start`. Both times are from today."""

    kind: Any = setting(choices=("call", "put"))
    moneyness: Number = number(above=0, help="The strike, over the spot at the start.")
    start: Number = number(at_least=0, unit="years", help="When the strike is set.")
    maturity: Number = number(at_least=0, unit="years")

    lowest_value = 0.0

    def conditions(self, xp: Any) -> Iterable[Condition]:
        yield Condition("start", self.start <= self.maturity, "at most maturity")

    def state(self) -> State:
        return Axis(follows_spot=True)

    def events(self) -> Sequence[Event]:
        return [Event(self.start, lambda at: at.held(at.spot))]

    def payoff(self, at: Observation) -> Array:
        return at.larger(at.sign * (at.spot - self.moneyness * at.state), 0.0)

    def on_average(self) -> OnAverage:
        return OnAverage(self.start, None, is_geometric=True, gearing=self.moneyness)
