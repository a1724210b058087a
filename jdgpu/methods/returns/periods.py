"""The periods between a contract's dates. Where prices scale with the spot, only their returns matter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jdgpu.contracts import OnAverage
from jdgpu.core.schedules import Dates
from jdgpu.methods.problem import Problem, has_plain_market, map_batched
from jdgpu.methods.splitting.frame import row_numbers
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.operators.scales import reach
from jdgpu.methods.splitting.timeline import same_time
from jdgpu.models.market import integrated
from jdgpu_backends import Array

OfPeriod = Callable[[Array, Array], Any]

_ODDS = 100
"""Of the tolerance. Chernoff's bound is about that cautious, and a ladder sees a span that is too short."""
_PLAIN_NODES = 64
_WIDENING = 0.2
"""A span grows as this power of the nodes, so that a ladder of sizes is one of spans too."""


def column_numbers(problem: Problem) -> Problem:
    """Every number in the shape (rows, columns, 1)."""
    return map_batched(problem, lambda value: value[:, :, None])


def is_sampled(dates: Any, steps: int) -> bool:
    """Whether a mean is taken from `steps` periods in place of its own, and is to be extrapolated."""
    return dates is None or (isinstance(dates, int) and 1 < steps < dates / 2)


def period_count(problem: Problem, dates: Any, steps: int) -> int:
    if is_sampled(dates, steps):
        return steps + (dates is not None)
    live = problem.live(dates)
    return live if isinstance(live, int) else 1 + (len(live) if isinstance(live, tuple) else 1)


class Periods:
    """`starts`, `ends` and `weights` have shape (periods, rows or 1, 1, 1). A weight is the end's fixing's.

    A mean that `is_sampled` takes the trapezoid rule, and a continuous one's weights are years. A listed date
    that a member does not see has no weight and no length. After listed dates comes a period `to_maturity`.

    Attributes
    ----------
    taken : array
        The weight of the fixings that have been taken today, at the spot before any bump.
    present : array
        The weight of the spot as it is.
    """

    def __init__(
        self, problem: Problem, dates: Dates | Array | None, steps: int = 1, to_maturity: bool = True
    ) -> None:
        rows, xp = row_numbers(problem), problem.backend.xp
        self.problem, self.backend, self.xp = problem, problem.backend, xp
        self.maturity = rows.option.maturity
        self.taken = self.present = zero = xp.zeros_like(self.maturity)
        self.today = zero if rows.elapsed is None else zero + rows.elapsed
        self.dynamics = _dynamics(rows)
        if dates is None:
            self._continuous(steps)
        elif isinstance(dates, int):
            self._counted(dates, steps if is_sampled(dates, steps) else dates - 1)
        else:
            self._listed(dates, to_maturity)
        self.starts = xp.concat([self.today + 0 * self.ends[:1, ...], self.ends[:-1, ...]])
        is_steady = has_plain_market(problem) and not self.dynamics.has_pieces
        self._are_alike = is_steady and (dates is None or isinstance(dates, int))
        self.discount = xp.exp(-self._total(self.dynamics.rate, self.today, self.maturity))

    def _constants(self, values: np.ndarray) -> Array:
        return self.problem.array(values)[:, None, None, None]

    def _continuous(self, steps: int) -> None:
        step = (self.maturity - self.today) / steps
        self.ends = self.today + step * self._constants(np.arange(1.0, steps + 1))
        self.weights = step * self._constants(np.append(np.ones(steps - 1), 0.5))
        self.taken, self.present = self.today, step / 2

    def _counted(self, dates: int, steps: int) -> None:
        """From the first date to the last in `steps`. A sum is the trapezoid rule and half of each end."""
        spacing = (dates - 1) / max(steps, 1)
        weights = np.full(steps + 1, spacing)
        weights[[0, -1]] = (spacing + 1) / 2 if steps else 1.0
        self.ends = self.maturity * self._constants((1 + spacing * np.arange(steps + 1)) / dates)
        self.weights = self._constants(weights)

    def _listed(self, dates: Any, to_maturity: bool) -> None:
        xp, problem = self.xp, self.problem
        if isinstance(live := problem.live(dates), tuple):
            later = [time for time in live if time > 0]
            times = self._constants(np.array(later or [0.0])) + xp.zeros_like(self.maturity)
            self.taken = self.taken + float(dates[0] == 0)
        else:
            times = dates[None, :, :1] + xp.zeros_like(self.maturity)
            self.taken = xp.astype(times[0, ...] == 0, times.dtype)
        is_seen = (times > 0) & (times <= self.maturity * (1 + same_time(times)))
        last = xp.max(xp.where(is_seen, times, self.today), axis=0, keepdims=True)
        ends = [xp.where(is_seen, times, last), self.maturity + 0 * last if to_maturity else last]
        self.ends, self.weights = xp.concat(ends), xp.concat([xp.astype(is_seen, times.dtype), 0 * last])

    def _total(self, rate: Any, start: Array, end: Array) -> Array:
        return integrated(rate, end, self.xp) - integrated(rate, start, self.xp)

    def carry(self, start: Array, end: Array) -> Array:
        """The log of the mean return."""
        dynamics = self.dynamics
        return self._total(dynamics.rate, start, end) - self._total(dynamics.dividend_yield, start, end)

    def weights_to_come(self) -> Array:
        """For each period, the weight of the fixings at its end and later."""
        xp = self.xp
        return xp.flip(xp.cumulative_sum(xp.flip(self.weights, axis=0), axis=0), axis=0)

    def known(self, terms: OnAverage, columns: Problem, measure: Callable[[Array], Array]) -> Array:
        """The weighted sum of `measure` over the fixings that are known today, in each column."""
        spot, unbumped = columns.market.spot, (columns.anchor or columns).market.spot
        past = 0.0 if terms.past_average is None else terms.past_count * measure(terms.past_average)
        return past + self.taken * measure(unbumped) + self.present * measure(spot)

    def known_weight(self) -> Array:
        return row_numbers(self.problem).option.on_average().past_count + self.taken + self.present

    def prepared(self, build: Callable[[Dynamics], OfPeriod]) -> tuple[Any, OfPeriod]:
        """``build(dynamics)(start, end)`` for the first period, and as a function for the later ones."""
        dynamics = self.dynamics

        def of_pieces(start: Array, end: Array) -> Any:
            return build(dynamics.between(start, end))(start, end)

        of_period = of_pieces if dynamics.has_pieces else build(dynamics)
        first = of_period(self.starts[0, ...], self.ends[0, ...])
        if not self._are_alike:
            return first, of_period
        shared = of_period(self.starts[-1, ...], self.ends[-1, ...])
        return first, lambda start, end: shared

    def across(self, step: Callable[..., Any], carry: Any, *fields: Array, backward: bool = False) -> Any:
        """Run ``carry = step(carry, *period)`` along the first axis of `fields`, which may be empty."""
        if not fields[0].shape[0]:
            return carry
        fields = tuple(self.xp.flip(field, axis=0) for field in fields) if backward else fields
        return self.backend.scan(lambda carry, period: (step(carry, *period), None), carry, fields)[0]

    def in_every_row(self, values: Array) -> Array:
        """A loop's carry must have its last shape from the start."""
        return self.xp.broadcast_to(values, (self.problem.shape[0], *values.shape[1:]))

    def rate_of_growth(self, dynamics: Dynamics, z: Array) -> Array:
        """log E[return^z] per year, but for the carry and a stochastic variance."""
        symbol = dynamics.jump_symbol(z)
        return symbol + (0.5 * dynamics.vol**2) * (z * (z - 1)) if dynamics.constant_vol else symbol

    def still(self) -> Problem:
        """The problem from which nodes are laid out. It carries no derivative and no bump."""
        return self.problem.anchor or self.backend.stop_gradient(self.problem)

    def span(self, tol: float, nodes: int, time: Array = None) -> tuple[Array, Array]:
        """How far the log of the spot may fall (a negative number) and rise, by default until maturity."""
        rows = row_numbers(self.still())
        time = rows.option.maturity if time is None else self.backend.stop_gradient(time)
        zero = self.xp.zeros_like(time)
        low, high = reach(_dynamics(rows), zero, zero, time, min(_ODDS * tol, 1e-2))
        widening = (nodes / _PLAIN_NODES) ** _WIDENING
        return widening * low, widening * high


def _dynamics(rows: Problem) -> Dynamics:
    market, unit = rows.market, rows.backend.xp.ones_like(rows.sign[:1, ...])
    return Dynamics(rows.model, market.rate, market.dividend_yield, unit, rows.option.maturity)
