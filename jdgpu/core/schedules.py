"""Checks on the schedules that a whole batch shares: knots and dates."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from jdgpu.core.domains import Condition, require
from jdgpu.core.errors import InputError
from jdgpu.core.records import as_number, on_host
from jdgpu_backends import Array, is_traced

MAX_DATES = 20_000
"""Daily dates for 50 years fit."""

Dates = int | tuple[float, ...]


def require_knots(owner: str, name: str, knots: Array) -> None:
    if getattr(knots, "ndim", 0) != 1 or knots.shape[0] == 0:
        raise InputError(f"{owner}: {name} must be a non-empty one-dimensional sequence")
    if not is_traced(knots):
        values = on_host(knots)
        rising = np.diff(values, prepend=-np.inf) > 0
        require(owner, Condition(name, rising, "greater than the one before it"), values)


def as_dates(owner: str, dates: Any, name: str = "dates") -> Dates:
    """Return a count of equally spaced dates, or the sorted times in years."""
    if isinstance(dates, np.ndarray) and dates.ndim == 0:
        dates = dates.item()
    if isinstance(dates, Integral) and not isinstance(dates, bool):
        count, result = int(dates), int(dates)
    else:
        times = None if dates is None else as_number(owner, name, dates)
        if getattr(times, "ndim", 0) != 1 or is_traced(times):
            raise InputError(
                f"{owner}: {name} must be a whole number or a sequence of times; got {dates!r:.80}"
            )
        times = on_host(times)
        require(owner, Condition(name, np.isfinite(times) & (times >= 0), "finite and >= 0"), times)
        count, result = len(times), tuple(np.unique(times).tolist())  # type: ignore[assignment]
    if not 1 <= count <= MAX_DATES:
        raise InputError(f"{owner}: the number of {name} = {count} must be in [1, {MAX_DATES}]")
    return result
