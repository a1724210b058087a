"""The Asian call and put."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jdgpu.contracts.contract import Action, Contract
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.reductions import OnAverage
from jdgpu.contracts.state import Axis, State
from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array


class Asian(Contract):
    """A call or put on the equally weighted mean of the fixings, paid at maturity.

    Parameters
    ----------
    strike : array_like or None
        With None the mean is the strike: a call pays the last spot less the mean.
    dates : int or sequence of float, optional
        The fixings to come, as for `Bermudan`. None means continuously.
    average : "arithmetic" or "geometric"
    past_count, past_average : array_like
        How many fixings have been taken (years, if continuous), and their mean of the same kind.
    """

    kind: Any = setting(choices=("call", "put"))
    strike: Number = number(at_least=0, unit="currency", optional=True)
    maturity: Number = number(at_least=0, unit="years")
    dates: Any = schedule(default=None, continuous=True, help="The fixings to come.")
    average: str = setting(default="arithmetic", choices=("arithmetic", "geometric"))
    past_count: Number = number(default=0.0, at_least=0, help="The fixings so far; years, if continuous.")
    past_average: Number = number(
        default=None, above=0, unit="currency", none_as=(0,), help="The mean of the fixings so far."
    )

    lowest_value = 0.0

    def conditions(self, xp: Any) -> Iterable[Condition]:
        if self.past_average is None:
            yield Condition("past_count", self.past_count == 0, "0, unless past_average is given")
        if isinstance(self.dates, tuple):
            has_fixing = (self.past_count > 0) | (self.maturity * (1 + 1e-7) >= self.dates[0])
            yield Condition("maturity", has_fixing, "at least the first of dates, or there is no fixing")

    def state(self) -> State:
        return Axis(self._mean_so_far, kink=self.strike, follows_spot=self.strike is None)

    def _mean_so_far(self, at: Observation) -> Array:
        if self.past_average is None:
            return at.spot
        return at.where(at.xp.sign(self.past_count), self.past_average, at.spot)

    def _with_fixing(self, at: Observation, weight: Array) -> Array:
        if self.average == "geometric":
            return at.held(at.state * (at.spot / at.state) ** weight)
        return at.held(at.state + weight * (at.spot - at.state))

    def on_date(self, at: Observation) -> Array:
        return self._with_fixing(at, 1 / (self.past_count + at.date))

    def accrual(self) -> Action | None:
        return self._accrue if self.dates is None else None

    def _accrue(self, at: Observation) -> Array:
        years = self.past_count + at.time
        return self._with_fixing(at, at.span / at.xp.where(years == 0, 1.0, years))

    def payoff(self, at: Observation) -> Array:
        gap = at.spot - at.state if self.strike is None else at.state - self.strike
        return at.larger(at.sign * gap, 0.0)

    def on_average(self) -> OnAverage:
        is_geometric = self.average == "geometric"
        return OnAverage(self.dates, self.strike, is_geometric, self.past_count, self.past_average)
