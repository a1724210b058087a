"""Allowed ranges of numeric fields, and the errors that report a value outside one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu_backends import Array


@dataclass(frozen=True)
class Interval:
    """The allowed values of one field. Infinite ends are always open, so NaN and inf never pass."""

    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def contains(self, value: Array) -> Array:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below

    def __str__(self) -> str:
        if math.isinf(self.high):
            if math.isinf(self.low):
                return "finite"
            return f"finite and {'>=' if self.includes_low else '>'} {self.low:g}"
        left, right = "[" if self.includes_low else "(", "]" if self.includes_high else ")"
        return f"in {left}{self.low:g}, {self.high:g}{right}"


class Condition(NamedTuple):
    """A requirement that ties fields together: `field` is blamed wherever `holds` is false."""

    field: str
    holds: Array
    allowed: str


def require(owner: str, condition: Condition, value: Any, others: dict[str, Any] | None = None) -> None:
    """Raise InputError for the first member of a batch that breaks the condition."""
    holds = condition.holds
    if holds is True or np.all(holds):
        return
    shape = np.broadcast_shapes(np.shape(holds), np.shape(value))
    index = tuple(int(i) for i in np.unravel_index(np.argmin(np.broadcast_to(holds, shape)), shape))

    def show(values: Any) -> str:
        return f"{float(np.broadcast_to(values, shape)[index]):.10g}"

    where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    context = [
        f"{name} = {show(other)}"
        for name, other in (others or {}).items()
        if name != condition.field and np.broadcast_shapes(np.shape(other), shape) == shape
    ]
    given = f" (with {', '.join(context)})" if context else ""
    raise InputError(f"{owner}: {condition.field} = {show(value)}{where} must be {condition.allowed}{given}")


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the shapes of named fields, or say which fields do not fit together."""
    arrays = {name: shape for name, shape in shapes.items() if shape}
    distinct = set(arrays.values())
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in arrays.items())
        raise InputError(
            f"the fields do not broadcast together: {listed}. To price every combination, give each "
            "its own axis, as in alpha[:, None]"
        ) from None
