"""What jump laws and volatilities share: how they change in time, and their parameters by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from jdgpu.core.records import Record, on_host
from jdgpu_backends import Array, backend_of, is_traced

Change = Callable[[str, Array], Array]
"""A parameter's new value, from its label and its old one."""


class Coefficient(Record):
    """One of a model's two parts. The defaults suit one that is not `Piecewise`, or is made of `_parts`.

    Times are arrays that broadcast against the record's numbers.
    """

    def _parts(self) -> Sequence[Any]:
        """The laws that it is made of."""
        return ()

    def _with_parts(self, parts: Sequence[Any]) -> Self:
        return self

    def _map_parts(self, change: Callable[[Any], Any]) -> Self:
        return self._with_parts([change(part) for part in self._parts()])

    @property
    def piece_count(self) -> int:
        """How many pieces it has, or 0 if it is not piecewise."""
        return sum(part.piece_count for part in self._parts())

    def break_times(self) -> Array | None:
        """The times that no step should straddle."""
        return merged(part.break_times() for part in self._parts())

    def at_time(self, time: Array) -> Any:
        """The same with the pieces that hold at `time`, as if they held for ever."""
        return self._map_parts(lambda part: part.at_time(time))

    def averaged(self, start: Array, end: Array) -> Any:
        """The same with no pieces, which gives the spot's return between two times the same law."""
        return self._map_parts(lambda part: part.averaged(start, end))

    def up_to(self, horizon: float) -> Any:
        """The same without the pieces that begin after `horizon`."""
        return self._map_parts(lambda part: part.up_to(horizon))

    def tabulated(self) -> Any:
        """The form that the methods take, in which all the pieces are one array."""
        return self._map_parts(lambda part: part.tabulated())

    def map_parameters(self, change: Change, prefix: str = "") -> Any:
        """Change each parameter, unchecked. Its label is its path, as in ``pieces[2].laws[0].alpha``."""
        return self._with(**{name: change(prefix + name, x) for name, x in self._own_numbers().items()})

    def labelled_parameters(self) -> dict[str, Array]:
        found: dict[str, Array] = {}
        self.map_parameters(found.setdefault)
        return found


def merged(schedules: Iterable[Array | None]) -> Array | None:
    """The times of all the schedules. Repeats are dropped if they can be seen."""
    given = [times for times in schedules if times is not None]
    if len(given) <= 1:
        return given[0] if given else None
    if any(map(is_traced, given)):
        return backend_of(*given).xp.concat(given)
    return np.unique(np.concatenate([on_host(times) for times in given]))
