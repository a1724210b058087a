"""Jumps, or a volatility, that change at given times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import numpy as np

from jdgpu.core.domains import common_shape
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, number
from jdgpu.core.schedules import require_knots
from jdgpu.models.coefficient import Change, Coefficient
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.piece_tables import LawTable, VolTable, form_of
from jdgpu.models.volatility import ConstantVol, Volatility
from jdgpu_backends import Array

MAX_PIECES = 5_000
"""A piece for each trading day of 20 years."""


class Piecewise(Coefficient):
    """A jump law or a constant volatility that changes at given times.

    Parameters
    ----------
    times : sequence of float
        Increasing times in years, one for each piece. The batch shares them.
    pieces : sequence of JumpLaw, or of array_like
        ``pieces[i]`` holds up to ``times[i]``, and the last goes on for ever. Laws, for `Model.jumps`, are
        all of one class, or all sums of the same classes. Numbers are for `Model.vol`. Pieces broadcast.
    """

    times: Number = number(above=0, shared=True)
    pieces: tuple[Any, ...]

    _nested: ClassVar = {"pieces": (tuple,)}

    def __new__(cls, times: Any = None, pieces: Any = None) -> Any:
        """The pieces decide whether it is a law or a volatility."""
        if cls is not Piecewise:
            return super().__new__(cls)
        has_laws = isinstance(pieces, list | tuple) and any(isinstance(piece, JumpLaw) for piece in pieces)
        return super().__new__(PiecewiseLaw if has_laws else PiecewiseVol)

    def __post_init__(self) -> None:
        if not isinstance(self.pieces, list | tuple) and not getattr(self.pieces, "ndim", 0):
            raise InputError(f"Piecewise: pieces must be a list of laws or numbers; got {self.pieces!r:.80}")
        if not 1 <= (count := len(self.pieces)) <= MAX_PIECES:
            raise InputError(f"Piecewise: the number of pieces = {count} must be in [1, {MAX_PIECES}]")
        self.__dict__["pieces"] = tuple(self._checked_pieces(self.pieces[i] for i in range(count)))
        super().__post_init__()
        require_knots("Piecewise", "times", self.times)
        if self.times.shape[0] != count:
            raise InputError(
                f"Piecewise: there are {self.times.shape[0]} times and {count} pieces. Give each piece the "
                "time up to which it holds; the last goes on past its own"
            )
        common_shape({label: np.shape(value) for label, value in self.labelled_parameters().items()})

    def _checked_pieces(self, pieces: Iterable[Any]) -> Iterator[Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"Piecewise(times={self.times!r}, pieces={list(self.pieces)!r})"

    @property
    def piece_count(self) -> int:
        return len(self.pieces)

    def break_times(self) -> Array | None:
        return self.times[:-1] if len(self.pieces) > 1 else None

    def at_time(self, time: Array) -> Any:
        return self.tabulated().at_time(time)

    def averaged(self, start: Array, end: Array) -> Any:
        return self.tabulated().averaged(start, end)


class PiecewiseLaw(Piecewise, JumpLaw):
    """What `Piecewise` is if its pieces are laws."""

    __repr__ = Piecewise.__repr__

    def _checked_pieces(self, pieces: Iterable[Any]) -> Iterator[JumpLaw]:
        first = None
        for place, piece in enumerate(pieces):
            if not isinstance(piece, JumpLaw):
                raise InputError(
                    f"Piecewise: pieces[{place}] = {piece!r:.60} must be a jump law, as others are. For no "
                    "jumps, give the law a scale of zero"
                )
            if any(record._shared for record in piece._records()):
                raise InputError(f"Piecewise: pieces[{place}] must not have times or a table of its own")
            if form_of(piece) != (first := first or form_of(piece)):
                raise InputError(
                    f"Piecewise: the pieces must be laws of one shape, but pieces[0] is {first.title} and "
                    f"pieces[{place}] is {piece.title}. Give each the sum of both, with a scale of zero for "
                    "the law that is absent"
                )
            yield piece

    @property
    def title(self) -> str:
        return f"piecewise {self.pieces[0].title}"

    def tabulated(self) -> LawTable:
        return LawTable.of(self.times, self.pieces, self)

    def map_parameters(self, change: Change, prefix: str = "") -> Self:
        pieces = (law.map_parameters(change, f"{prefix}pieces[{i}].") for i, law in enumerate(self.pieces))
        return self._with(pieces=tuple(pieces))


class PiecewiseVol(Piecewise, Volatility):
    """What `Piecewise` is if its pieces are numbers."""

    label = "piecewise vol"
    __repr__ = Piecewise.__repr__

    def _checked_pieces(self, pieces: Iterable[Any]) -> Iterator[Array]:
        checked = [_Piece(piece) for piece in pieces]
        self.__dict__["_given"] = checked  # they remember which were lists, and have no say in the dtype
        return (piece.vol for piece in checked)

    def _vols(self) -> list[Any]:
        given = self.__dict__.get("_given") if "_checked" in self.__dict__ else None
        return given or [_Piece._unflatten((), [piece]) for piece in self.pieces]

    def _records(self) -> Iterator[Record]:
        yield self
        yield from self._vols()

    def _map(self, change: Callable[[Record, str, Array], Array]) -> Self:
        return super()._map(change)._with(pieces=tuple(vol._map(change).vol for vol in self._vols()))

    def tabulated(self) -> VolTable:
        return VolTable.of(self.times, self._vols(), self)

    def map_parameters(self, change: Change, prefix: str = "") -> Self:
        pieces = (change(f"{prefix}pieces[{i}]", vol) for i, vol in enumerate(self.pieces))
        return self._with(pieces=tuple(pieces))

    def shifted(self, shift: Array, xp: Any) -> Self:
        return self.map_parameters(lambda _, vol: vol + shift)


class _Piece(ConstantVol):
    """One number of a piecewise volatility, which checks itself."""

    def __post_init__(self) -> None:
        Record.__post_init__(self)


# Errors name a record by its class.
PiecewiseLaw.__name__ = PiecewiseVol.__name__ = _Piece.__name__ = "Piecewise"
