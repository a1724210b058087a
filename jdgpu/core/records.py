"""The base of models, markets and options: immutable, validated, and a JAX pytree."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Literal, Self, dataclass_transform

import numpy as np

from jdgpu.core.domains import Condition, Interval, common_shape, require
from jdgpu.core.errors import InputError
from jdgpu_backends import Array, backend_of, is_traced, register_tree

Number = Any
"""A scalar, a list or an array of any backend."""


def number(
    *,
    default: Any = dataclasses.MISSING,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    shared: bool = False,
    unit: Literal["currency", "years"] | None = None,
    help: str = "",
    optional: bool = False,
    none_as: tuple[float, ...] = (),
) -> Any:
    """Declare a numeric field and its range. With ``default=None`` it may be left out.

    An `optional` one may be None though it has no default. A `shared` one is a schedule and does not
    broadcast. Flags and books use the `unit`, the `help`, and `none_as`: what tables write for None.
    """
    low = above if above is not None else at_least if at_least is not None else -math.inf
    high = below if below is not None else at_most if at_most is not None else math.inf
    interval = Interval(low, high, at_least is not None, at_most is not None)
    about = {"shared": shared, "unit": unit, "help": help, "optional": optional, "none_as": none_as}
    return dataclasses.field(default=default, metadata={"interval": interval, **about})


def setting(*, default: Any = dataclasses.MISSING, choices: tuple[str, ...] = (), help: str = "") -> Any:
    """Declare a field that is not a number: it is hashable, and part of the pytree's structure."""
    return dataclasses.field(default=default, metadata={"setting": True, "choices": choices, "help": help})


def schedule(*, default: Any = dataclasses.MISSING, continuous: bool = False, help: str = "") -> Any:
    """Declare a contract's dates: a count, or their times. If it may be `continuous`, None means that."""
    return dataclasses.field(
        default=default, metadata={"setting": True, "schedule": True, "continuous": continuous, "help": help}
    )


def as_number(owner: str, name: str, value: Any) -> Array:
    """Turn what a user passed into a float or an array that later changes to theirs cannot reach."""
    if type(value) in (float, int):
        return float(value)
    if isinstance(value, list | tuple) and (backend := backend_of(*value)).name != "numpy":
        return backend.xp.stack([backend.xp.asarray(item) for item in value])
    if backend_of(value).name != "numpy":
        if backend_of(value).xp.isdtype(value.dtype, ("real floating", "integral")):
            return value
    else:
        try:
            array = np.array(value)
            if array.dtype.kind == "O" and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind in "fiu":
            array = array if array.dtype in (np.float32, np.float64) else array.astype(float)
            array.flags.writeable = False
            return array
    raise InputError(f"{owner}: {name} must be a real number, or a list or array of them; got {value!r:.80}")


def _is_floating(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype):
        return dtype.kind not in "iu"
    return dtype is None or "int" not in str(dtype)


def on_host(value: Array) -> Any:
    return value if type(value) is float else backend_of(value).to_numpy(value)


@dataclass_transform(frozen_default=True, field_specifiers=(number, setting, schedule))
class Record:
    """A subclass lists its fields as a dataclass does. Concrete values are checked on creation."""

    _intervals: ClassVar[dict[str, Interval]]
    _shared: ClassVar[frozenset[str]]
    _settings: ClassVar[tuple[str, ...]]
    _optional: ClassVar[frozenset[str]]
    _nested: ClassVar[dict[str, tuple[type, ...]]] = {}
    """The fields that may hold a record or None, with the types that each accepts."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._settings = tuple(f.name for f in fields if f.metadata.get("setting"))
        cls._shared = frozenset(f.name for f in fields if f.metadata.get("shared"))
        cls._optional = frozenset(f.name for f in fields if f.default is None or f.metadata.get("optional"))
        cls._intervals = {
            f.name: f.metadata.get("interval", Interval()) for f in fields if f.name not in cls._settings
        }
        register_tree(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        fields, typed = self.__dict__, []
        for name in self._intervals:
            if (value := fields[name]) is None and name in self._optional:
                continue
            if type(value) is not float and not isinstance(value, self._nested.get(name, ())):
                fields[name] = as_number(type(self).__name__, name, value)
                if isinstance(value, list | tuple) or not _is_floating(value):
                    typed.append(name)
        fields["_untyped"] = tuple(typed)  # lists and integers have no say in the result's dtype
        self._check_own_fields()
        fields["_checked"] = True

    def conditions(self, xp: Any) -> Iterable[Condition]:
        """The requirements that tie two or more fields together."""
        return ()

    def _all_conditions(self, xp: Any) -> Iterable[Condition]:
        return self.conditions(xp)

    def _own_numbers(self) -> dict[str, Array]:
        fields = self.__dict__
        return {
            name: value
            for name in self._intervals
            if (value := fields[name]) is not None and not isinstance(value, Record | tuple)
        }

    def _is_typed(self, name: str) -> bool:
        """Whether a number has a say in the result's dtype."""
        value = self.__dict__[name]
        is_weak = type(value) is float or getattr(value, "weak_type", False)
        return not is_weak and name not in self.__dict__.get("_untyped", ())

    def _check_own_fields(self) -> None:
        owner, numbers = type(self).__name__, self._own_numbers()
        common_shape({k: getattr(v, "shape", ()) for k, v in numbers.items() if k not in self._shared})
        host = {name: on_host(value) for name, value in numbers.items() if not is_traced(value)}
        for name, value in host.items():
            interval = self._intervals[name]
            if (holds := interval.contains(value)) is not True:
                require(owner, Condition(name, holds, str(interval)), value)
        if len(host) == len(numbers):
            with np.errstate(all="ignore"):
                for condition in self._with(**host)._all_conditions(np):
                    shown = {} if condition.field in self._shared else host
                    require(owner, condition, host[condition.field], shown)

    def _check(self) -> None:
        """Check the records that were rebuilt from leaves, as an optimiser's updates are."""
        for record in self._records():
            if "_checked" not in record.__dict__:
                record._check_own_fields()

    def _records(self) -> Iterator[Record]:
        yield self
        for name in self._nested:
            if isinstance(value := self.__dict__[name], Record):
                yield from value._records()
            elif _holds_records(value):
                yield from (record for item in value for record in item._records())

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed and nothing checked."""
        copy = object.__new__(type(self))
        fields = copy.__dict__
        fields.update(self.__dict__, **changes)
        for derived in ("_checked", "_shape", "_arrays", "_tabulated"):
            fields.pop(derived, None)
        return copy

    def _map(self, change: Callable[[Record, str, Array], Array]) -> Self:
        """Apply `change(owner, name, value)` to every number, in nested records too."""
        changes: dict[str, Any] = {}
        for name in self._intervals:
            value = self.__dict__[name]
            if isinstance(value, Record):
                changes[name] = value._map(change)
            elif _holds_records(value):
                changes[name] = tuple(item._map(change) for item in value)
            elif value is not None and not isinstance(value, tuple):
                changes[name] = change(self, name, value)
        return self._with(**changes)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = self.__dict__
        return [fields[name] for name in self._intervals], tuple(fields[name] for name in self._settings)

    @classmethod
    def _unflatten(cls, settings: tuple[Any, ...], children: Iterable[Any]) -> Self:
        record = object.__new__(cls)
        record.__dict__.update(zip(cls._intervals, children, strict=True))
        record.__dict__.update(zip(cls._settings, settings, strict=True))
        return record

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        (mine, my_settings), (theirs, their_settings) = self._flatten(), other._flatten()  # type: ignore[attr-defined]
        return my_settings == their_settings and all(map(_same, mine, theirs))

    def __hash__(self) -> int:
        return hash((type(self), self._flatten()[1]))


def _holds_records(value: Any) -> bool:
    return type(value) is tuple and bool(value) and isinstance(value[0], Record)


def _same(left: Any, right: Any) -> bool:
    if type(left) is type(right) is tuple:
        return len(left) == len(right) and all(map(_same, left, right))
    if any(side is None or isinstance(side, Record | tuple) for side in (left, right)):
        return type(left) is type(right) and left == right
    return np.array_equal(on_host(left), on_host(right))
