"""Jumps, or a volatility, that change at given times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jdgpu.core.domains import common_shape
from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, number
from jdgpu.core.schedules import require_knots
from jdgpu.models.coefficient import Change, Coefficient
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.piece_tables import LawTable, PieceTable, VolTable, filled, form_of, is_single, stacked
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
    _table: ClassVar[type[PieceTable]]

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

    def _as_records(self) -> Sequence[Any]:
        return self.pieces

    def _from_record(self, record: Any) -> Any:
        return record

    def _numbers(self) -> tuple[Any, list[tuple[Array, ...]], list[Array]]:
        """The pieces' form, each parameter's values in them, and those that have a say in the dtype."""
        records = self._as_records()
        owned = [[(x, name) for x in piece._records() for name in x._own_numbers()] for piece in records]
        rows = ([getattr(owner, name) for owner, name in row] for row in owned)
        typed = [getattr(owner, name) for row in owned for owner, name in row if owner._is_typed(name)]
        return form_of(records[0]), list(zip(*rows, strict=True)), typed

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """A leaf holds a parameter in all the pieces, along its last axis, so programs do not grow with them.

        Only pieces of unlike shapes stay apart, since their gradients must have those shapes.
        """
        if "_columns" in self.__dict__:
            return [self.times, *self._columns], (self._form,)
        if "_apart" not in self.__dict__:
            form, columns, typed = self._numbers()
            if all(len(set(map(np.shape, column))) == 1 for column in columns):
                return [self.times, *(stacked(x, is_single(typed), -1) for x in columns)], (form,)
        return [self.times, self.pieces], (None,)

    @classmethod
    def _unflatten(cls, settings: tuple[Any, ...], children: Iterable[Any]) -> Self:
        made, (form,), (times, *rest) = object.__new__(cls), settings, children
        fields = {"pieces": rest[0], "_apart": True} if form is None else {"_form": form, "_columns": rest}
        made.__dict__.update(fields, times=times)
        return made

    def __getattr__(self, name: str) -> Any:
        """Pieces are cut from the leaves only when they are asked for."""
        if name != "pieces" or "_columns" not in self.__dict__:
            raise AttributeError(f"'Piecewise' object has no attribute {name!r}")
        records = (filled(self._form, (x[..., i] for x in self._columns)) for i in range(self.piece_count))
        return tuple(map(self._from_record, records))

    def _with(self, **changes: Any) -> Self:
        copy = super()._with(**{"pieces": self.pieces} | changes)
        copy.__dict__.pop("_columns", None)
        return copy

    def _own_numbers(self) -> dict[str, Array]:
        return {"times": self.times}

    def _records(self) -> Iterator[Record]:
        yield self
        for piece in self._as_records():
            yield from piece._records()

    def _map(self, change: Callable[[Record, str, Array], Array]) -> Self:
        times = change(self, "times", self.times)
        return self._with(
            times=times, pieces=tuple(self._from_record(x._map(change)) for x in self._as_records())
        )

    def tabulated(self) -> Any:
        untyped = self.__dict__.get("_untyped", ())
        if "_columns" in self.__dict__:
            self._check_own_fields()
            filled(self._form, self._columns)._check()
            return self._table.of(self.times, self._form, self._columns, untyped)
        self._check()
        form, columns, typed = self._numbers()
        joined = [stacked(column, is_single(typed), -1) for column in columns]
        return self._table.of(self.times, form, joined, (*untyped, *["values"] * (not typed)))

    @property
    def piece_count(self) -> int:
        return self.times.shape[-1]

    def break_times(self) -> Array | None:
        return self.times[:-1] if self.piece_count > 1 else None

    def at_time(self, time: Array) -> Any:
        return self.tabulated().at_time(time)

    def averaged(self, start: Array, end: Array) -> Any:
        return self.tabulated().averaged(start, end)


class PiecewiseLaw(Piecewise, JumpLaw):
    """What `Piecewise` is if its pieces are laws."""

    _table = LawTable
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

    def map_parameters(self, change: Change, prefix: str = "") -> Self:
        pieces = (law.map_parameters(change, f"{prefix}pieces[{i}].") for i, law in enumerate(self.pieces))
        return self._with(pieces=tuple(pieces))


class PiecewiseVol(Piecewise, Volatility):
    """What `Piecewise` is if its pieces are numbers."""

    label = "piecewise vol"
    _table = VolTable
    __repr__ = Piecewise.__repr__

    def _checked_pieces(self, pieces: Iterable[Any]) -> Iterator[Array]:
        checked = [_Piece(piece) for piece in pieces]
        self.__dict__["_given"] = checked  # they remember which were lists, and have no say in the dtype
        return (piece.vol for piece in checked)

    def _as_records(self) -> Sequence[Any]:
        given = self.__dict__.get("_given") if "_checked" in self.__dict__ else None
        return given or [_Piece._unflatten((), [piece]) for piece in self.pieces]

    def _from_record(self, record: Any) -> Any:
        return record.vol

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
