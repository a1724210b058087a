"""Unbounded coordinates for a model's free parameters, so that no step can leave their ranges.

An edge of a range lies at infinity, and a fit whose best point is there approaches it geometrically.
The conditions that are not built in, such as Meixner's a + b < pi, are those at which the drift
diverges. No best fit lies on them, and the solver steps back from the NaN beyond.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from jdgpu.core.records import Record
from jdgpu.models.jumps import GH, NIG
from jdgpu.models.model import Model
from jdgpu_backends import Array

Name = tuple[str, str]
"""A part of the model and one of its fields, such as ("jumps", "alpha") or ("jumps", "laws[1].alpha")."""

CONSTANT_VOL, LOCAL_VOLS = ("vol", "vol"), ("vol", "vols")

_NEAREST, _FURTHEST = 25.0, 14.0  # logarithms of the distances from an edge that a fit may reach
_START_MARGIN = 1e-4  # on an edge itself the slope in its coordinate is zero
_EXTREME = 10.0
_UNIT = 0.25  # of a parameter with no bounds


def _place(name: Name) -> int | None:
    """Which of a sum's laws has the parameter."""
    return int(found[1]) if (found := re.match(r"laws\[(\d+)\]", name[1])) else None


def field_of(name: Name) -> str:
    return name[1].rpartition(".")[2]


def owner_of(model: Model, name: Name) -> Record:
    part = model if name == CONSTANT_VOL else getattr(model, name[0])
    return part if (place := _place(name)) is None else part.laws[place]  # type: ignore[union-attr]


def value_of(model: Model, name: Name) -> Array:
    return getattr(owner_of(model, name), field_of(name))


def with_value(model: Model, name: Name, value: Array) -> Model:
    changed: Any = owner_of(model, name)._with(**{field_of(name): value})
    if (place := _place(name)) is not None:
        law: Any = model.jumps
        changed = law._with(laws=(*law.laws[:place], changed, *law.laws[place + 1 :]))
    return changed if name == CONSTANT_VOL else model._with(**{name[0]: changed})


def _limits(model: Model, name: Name, free: tuple[Name, ...], xp: Any) -> tuple[Array, Array]:
    """A parameter's range, given those that are fixed or come before it. None is no bound."""
    owner, field = owner_of(model, name), field_of(name)
    if isinstance(owner, NIG | GH):
        if field == "beta":
            return -owner.alpha, owner.alpha - 1
        if field == "alpha":
            has_free_beta = ("jumps", name[1].replace("alpha", "beta")) in free
            return 0.501 if has_free_beta else xp.maximum(-owner.beta, owner.beta + 1), None
    interval = owner._intervals[field]
    return tuple(None if math.isinf(end) else end for end in (interval.low, interval.high))  # type: ignore[return-value]


def to_model(point: Array, template: Model, free: tuple[Name, ...], xp: Any) -> Model:
    """The template with its free parameters set from a vector of coordinates. Nothing is checked."""
    model = template
    for index, name in enumerate(free):
        x = xp.reshape(point[index:], template.vol.vols.shape) if name == LOCAL_VOLS else point[index]
        low, high = _limits(model, name, free, xp)
        if low is None and high is None:
            value = _UNIT * x
        elif low is None or high is None:
            distance = xp.exp(xp.clip(x, -_NEAREST, _FURTHEST))
            value = low + distance if high is None else high - distance
        else:
            value = low + (high - low) / (1 + xp.exp(-xp.clip(x, -_NEAREST, _NEAREST)))
        model = with_value(model, name, value)
    return model


def to_point(model: Model, free: tuple[Name, ...]) -> np.ndarray:
    """Invert `to_model`."""
    return np.concatenate([np.empty(0), *coordinates(model, free)])


def coordinates(model: Model, free: tuple[Name, ...]) -> list[np.ndarray]:
    """Those of each parameter's values. One that is on an edge is moved a little inside."""
    parts = []
    for name in free:
        value, (low, high) = np.asarray(value_of(model, name)), _limits(model, name, free, np)
        if low is None and high is None:
            x = value / _UNIT
        elif low is None or high is None:
            x = np.log(np.maximum(value - low if high is None else high - value, _START_MARGIN))
        else:
            share = np.clip((value - low) / np.maximum(high - low, 1e-300), _START_MARGIN, 1 - _START_MARGIN)
            x = np.log(share / (1 - share))
        parts.append(np.ravel(x))
    return parts


def plain(model: Model) -> Model:
    """The same model in Python floats, and NumPy arrays for a grid."""
    return model._map(lambda owner, name, value: value if owner._shared else float(value))


def at_extremes(point: np.ndarray, model: Model, free: tuple[Name, ...]) -> list[str]:
    """A note for each parameter that has run to an edge of its range, or off towards infinity."""
    notes = []
    for x, name in zip(point, (name for name in free if name != LOCAL_VOLS), strict=False):
        unbounded = all(end is None for end in _limits(model, name, free, np))
        if abs(x) > _EXTREME / (_UNIT if unbounded else 1):
            notes.append(f"{name[1]} = {value_of(model, name):.4g} has run to an end of its range")
    return notes
