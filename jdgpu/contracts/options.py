"""The contracts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np

from jdgpu.core.domains import Condition
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, number, setting
from jdgpu.core.schedules import as_dates

_KINDS = np.array(["put", "call"])


class Option(Record):
    """What every contract has. `kind` is "call" or "put", or an array of them; `maturity` is in years."""

    kind: Any = setting()
    strike: Number = number(above=0)
    maturity: Number = number(at_least=0)

    def __post_init__(self) -> None:
        if not (type(self.kind) is str and self.kind in ("call", "put")):
            self.__dict__["kind"] = _as_kinds(type(self).__name__, self.kind)
        super().__post_init__()

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, (kind, *others) = super()._flatten()
        if isinstance(kind, np.ndarray):  # a pytree's structure must be hashable
            kind = (kind.shape, (kind == "call").tobytes())
        return children, (kind, *others)

    @classmethod
    def _unflatten(cls, settings: tuple[Any, ...], children: Iterable[Any]) -> Self:
        kind, *others = settings
        if isinstance(kind, tuple):
            kind = _KINDS[np.frombuffer(kind[1], np.uint8).reshape(kind[0])]
        return super()._unflatten((kind, *others), children)


def payoff_sign(option: Option) -> Any:
    """+1 for a call and -1 for a put, in the shape of `kind`."""
    if isinstance(option.kind, str):
        return 1.0 if option.kind == "call" else -1.0
    return np.where(option.kind == "call", 1.0, -1.0)


def _as_kinds(owner: str, given: Any) -> Any:
    try:
        kinds = np.array(given, dtype=str)
    except ValueError:
        raise InputError(
            f'{owner}: kind must be "call", "put" or a regular array of them; got {given!r:.80}'
        ) from None
    if not np.all((kinds == "call") | (kinds == "put")):
        kinds = np.asarray(np.char.lower(np.char.strip(kinds)))
        if (unknown := (kinds != "call") & (kinds != "put")).any():
            index = tuple(int(i) for i in np.unravel_index(np.argmax(unknown), kinds.shape))
            where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            raise InputError(f'{owner}: kind = {str(kinds[index])!r}{where} must be "call" or "put"')
    kinds.flags.writeable = False
    return kinds if kinds.ndim else str(kinds)


class European(Option):
    """A call or put, exercised at maturity."""


class Digital(Option):
    """Pays `cash` at maturity if the spot is above the strike (call) or below it (put)."""

    cash: Number = number(default=1.0, at_least=0)


class American(Option):
    """A call or put that can be exercised at any time, today included."""


class Bermudan(Option):
    """A call or put that can be exercised on `dates` and at maturity.

    ``dates=n`` is n equally spaced dates, the last at maturity and today not among them. A sequence
    gives the times; those after an option's maturity do not apply to it.
    """

    dates: Any = setting()

    def __post_init__(self) -> None:
        self.__dict__["dates"] = as_dates("Bermudan", self.dates)
        super().__post_init__()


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

    lower: Number = number(default=None, above=0)
    upper: Number = number(default=None, above=0)
    knock: str = setting(default="out")
    dates: Any = setting(default=None)
    rebate: Number = number(default=0.0, at_least=0)

    _nested: ClassVar = {"lower": (type(None),), "upper": (type(None),)}

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Barrier: give lower, upper or both")
        if not isinstance(self.knock, str) or self.knock not in ("out", "in"):
            raise InputError(f'Barrier: knock = {self.knock!r:.80} must be "out" or "in"')
        if self.dates is not None:
            self.__dict__["dates"] = as_dates("Barrier", self.dates)
        super().__post_init__()

    def conditions(self, xp: Any) -> Iterable[Condition]:
        if self.lower is not None and self.upper is not None:
            yield Condition("lower", self.lower < self.upper, "below upper")
