"""The market: spot, rates and dividends."""

from __future__ import annotations

from typing import Any, ClassVar

from jdgpu.core.domains import Condition, Interval, require
from jdgpu.core.errors import InputError
from jdgpu.core.interpolation import bracket, pick
from jdgpu.core.records import Number, Record, as_number, number, on_host
from jdgpu.core.schedules import require_knots
from jdgpu.models.dividends import Dividends
from jdgpu_backends import Array, is_traced

MAX_DIVIDENDS = 1_000


class Curve(Record):
    """A curve of continuously compounded zero rates.

    The forward rate is constant between knots. Before the first knot and after the last, the zero
    rate is flat.

    Parameters
    ----------
    times : sequence of float
        Increasing times, in years.
    zero_rates : sequence of float
        The zero rate to each time.
    """

    times: Number = number(at_least=0, shared=True)
    zero_rates: Number = number(shared=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_knots("Curve", "times", self.times)
        if (shape := getattr(self.zero_rates, "shape", ())) != self.times.shape:
            raise InputError(f"Curve: zero_rates has shape {shape}, but times has {self.times.shape}")


def integrated(rate: Array | Curve, time: Array, xp: Any) -> Array:
    """The integral of the short rate from today to `time`: minus the log of the discount factor."""
    if not isinstance(rate, Curve):
        return rate * time
    totals = rate.times * rate.zero_rates
    left, right, weight = bracket(rate.times, time, xp)
    inside = (1 - weight) * pick(totals, left, xp) + weight * pick(totals, right, xp)
    outside = xp.where(time <= rate.times[0], rate.zero_rates[0], rate.zero_rates[-1]) * time
    return xp.where((time <= rate.times[0]) | (time > rate.times[-1]), outside, inside)


class Market(Record):
    """The underlying's price and what it costs to carry.

    Parameters
    ----------
    spot : array_like
    rate, dividend_yield : array_like or Curve
        Continuously compounded, per year.
    dividends : sequence of (time, cash)
        At each time the spot drops by the cash amount, but not below zero. A dividend at time 0 is
        taken as paid already; one at maturity comes before the payoff.
    """

    spot: Number = number(above=0)
    rate: Number = number(default=0.0)
    dividend_yield: Number = number(default=0.0)
    dividends: Any = ()

    _nested: ClassVar = {"rate": (Curve,), "dividend_yield": (Curve,), "dividends": (tuple, Dividends)}

    def __post_init__(self) -> None:
        if not isinstance(self.dividends, Dividends):  # which a book makes of its underlyings' own
            self.__dict__["dividends"] = _as_dividends(self.dividends)
        super().__post_init__()


def _as_dividends(dividends: Any) -> tuple[tuple[Array, Array], ...]:
    if hasattr(dividends, "shape") and not is_traced(dividends):
        dividends = on_host(dividends).tolist()
    try:
        pairs = [(time, cash) for time, cash in dividends or ()]
    except (TypeError, ValueError):
        raise InputError(f"Market: dividends must be (time, cash) pairs; got {dividends!r:.80}") from None
    if len(pairs) > MAX_DIVIDENDS:
        raise InputError(f"Market: {len(pairs)} dividends are more than the limit of {MAX_DIVIDENDS}")
    return tuple(
        (_as_amount(f"dividends[{index}] time", time), _as_amount(f"dividends[{index}] cash", cash))
        for index, (time, cash) in enumerate(pairs)
    )


def _as_amount(name: str, given: Any) -> Array:
    value, allowed = as_number("Market", name, given), Interval(0.0, includes_low=True)
    if getattr(value, "ndim", 0):
        raise InputError(f"Market: {name} must be one number, because the batch shares its dividends")
    if is_traced(value):
        return value
    value = float(on_host(value))
    require("Market", Condition(name, allowed.contains(value), str(allowed)), value)
    return value
