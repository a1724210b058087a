"""`Piecewise` as the methods take it. All the pieces are one array, so no program grows with their number."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jdgpu.core.domains import Condition
from jdgpu.core.records import Number, number, on_host, setting
from jdgpu.models.coefficient import Change, Coefficient
from jdgpu.models.jumps.elementary import root
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.volatility import ConstantVol, Volatility
from jdgpu_backends import Array, backend_of, is_traced


def form_of(piece: Any) -> Any:
    """The piece with zeros for its numbers: all that a compiler needs to know of it."""
    return piece._map(lambda owner, name, value: 0.0)


def filled(form: Any, values: Iterable[Array]) -> Any:
    """A piece of this form with these numbers, in order. Nothing is checked."""
    numbers = iter(values)
    return form._map(lambda owner, name, value: next(numbers))


def stacked(numbers: Sequence[Array], single: bool, axis: int) -> Array:
    """Broadcast numbers and join them along a new axis. Those that are known are joined on the host."""
    backend, shape = backend_of(*numbers), np.broadcast_shapes(*{np.shape(x) for x in numbers})
    dtype = backend.xp.float32 if single else backend.widest_float()
    if any(map(is_traced, numbers)):
        xp = backend.xp
        return xp.astype(xp.stack([xp.broadcast_to(x, shape) for x in numbers], axis=axis), dtype)
    rows = [np.broadcast_to(on_host(x), shape) for x in numbers] if shape else list(map(on_host, numbers))
    table = np.moveaxis(np.array(rows, np.float32 if single else np.float64), 0, axis)
    if backend.name == "numpy":
        return table
    return backend.asarray(
        table, dtype, backend.device_of(next(x for x in numbers if backend_of(x) is backend))
    )


def is_single(typed: Sequence[Array]) -> bool:
    return bool(typed) and all(x.dtype != backend_of(x).xp.float64 for x in typed)


class PieceTable(Coefficient):
    """`values` has shape (parameters, pieces, members). A batch broadcasts `member`, its index in them.

    `form` is a piece with no values. With one member there is no index.
    """

    times: Number = number(above=0, shared=True)
    values: Number = number(at_least=-math.inf, at_most=math.inf, shared=True)
    member: Number = number(default=None, at_least=0)
    form: Any = setting(default=None)

    @classmethod
    def of(cls, times: Array, form: Any, columns: Sequence[Array], untyped: Sequence[str]) -> Self:
        """From an array for each parameter, with the pieces along its last axis."""
        table = stacked(columns, is_single(columns), 0)
        xp, (count, *shape, pieces) = backend_of(table).xp, table.shape
        values = xp.permute_dims(xp.reshape(table, (count, math.prod(shape), pieces)), (0, 2, 1))
        if is_traced(values):
            values = xp.where(xp.isnan(values), math.inf, values)  # which spoils its own member alone
        member = np.arange(float(math.prod(shape))).reshape(shape) if shape else None
        made = cls._unflatten((form,), (times, values, member))
        made.__dict__.update(_untyped=("member", *untyped), _checked=True)
        return made

    def _check_own_fields(self) -> None:
        """The pieces were checked before they were stacked."""

    @property
    def piece_count(self) -> int:
        return self.values.shape[1]

    def break_times(self) -> Array | None:
        return self.times[:-1] if self.piece_count > 1 else None

    def up_to(self, horizon: float) -> Self:
        if is_traced(self.times):
            return self
        count = int(np.searchsorted(on_host(self.times), horizon)) + 1
        if count >= self.piece_count:
            return self
        return self._with(times=self.times[:count], values=self.values[:, :count, :])

    def _filled(self, values: Array) -> Any:
        """A piece whose parameters lie along the first axis of `values`."""
        return filled(self.form, (values[place, ...] for place in range(values.shape[0])))

    def _by_member(self, rank: int) -> Array:
        """The values, with the batch's `rank` axes in place of the last."""
        xp, leading = backend_of(self.values).xp, self.values.shape[:2]
        if self.member is None:
            return xp.reshape(self.values, (*leading, *[1] * rank))
        index = xp.astype(xp.reshape(self.member, (-1,)), xp.int32)
        return xp.reshape(xp.take(self.values, index, axis=2), (*leading, *self.member.shape))

    def _spans(self, time: Array) -> tuple[Array, Array]:
        """When each piece begins and ends, along a new first axis. The first and the last are unbounded."""
        xp, inner = backend_of(self.times, time).xp, self.times[:-1]
        never = xp.full_like(self.times[:1], math.inf)
        shape = (-1, *[1] * np.ndim(time))
        return xp.reshape(xp.concat([-never, inner]), shape), xp.reshape(xp.concat([inner, never]), shape)

    def _shares(self, start: Array, end: Array) -> Array:
        """The part of the time that falls to each piece, along a new first axis."""
        xp, length = backend_of(self.times, end).xp, end - start
        begins, ends = self._spans(length)
        overlap = xp.where(end <= ends, end, ends) - xp.where(start >= begins, start, begins)
        return xp.where(overlap > 0, overlap, 0.0) / xp.where(length > 0, length, 1.0)

    def at_time(self, time: Array) -> Any:
        xp, (begins, ends) = backend_of(self.values, time).xp, self._spans(time)
        holds = (begins < time) & (time <= ends)
        return self._filled(xp.sum(xp.where(holds, self._by_member(np.ndim(time)), 0.0), axis=1))

    def _all_conditions(self, xp: Any) -> Iterable[Condition]:
        holds = xp.all(self.times[1:] > self.times[:-1])
        for owner in self._filled(self._by_member(2))._records():
            own = [owner._intervals[name].contains(x) for name, x in owner._own_numbers().items()]
            for each in (*own, *(condition.holds for condition in owner._all_conditions(xp))):
                holds = holds & (xp.all(each, axis=0) if np.ndim(each) else each)
        yield Condition("values", holds, "valid in every piece")

    def _label(self, piece: int, name: str) -> str:
        return f"pieces[{piece}].{name}"

    def map_parameters(self, change: Change, prefix: str = "") -> Self:
        """`change` is given a parameter's values for all the members, as a vector."""
        rows = [
            change(prefix + self._label(piece, name), self.values[place, piece, :])
            for place, name in enumerate(self.form.labelled_parameters())
            for piece in range(self.piece_count)
        ]
        xp = backend_of(*rows).xp
        return self._with(
            values=xp.reshape(xp.concat([xp.reshape(x, (-1,)) for x in rows]), self.values.shape)
        )


class LawTable(PieceTable, JumpLaw):
    def averaged(self, start: Array, end: Array) -> JumpLaw:
        shares = self._shares(start, end)
        values = self._by_member(shares.ndim - 1)
        if isinstance(shares, np.ndarray):  # on the host it costs nothing to see which pieces run
            count = 1 + np.flatnonzero(shares.reshape(len(shares), -1).any(axis=1)).max(initial=0)
            shares, values = shares[:count], values[:, :count]
        return _Average._unflatten((), (self._filled(values), shares))

    @property
    def cone(self) -> float:  # type: ignore[override]
        return self.form.cone

    def summands(self) -> Sequence[JumpLaw]:
        return self.form.summands()


class _Average(JumpLaw):
    """Pieces that each run for a share of the time. They lie along the first axis of every number."""

    pieces: JumpLaw
    shares: Number

    _nested: ClassVar = {"pieces": (JumpLaw,)}

    def _parts(self) -> Sequence[JumpLaw]:
        return (self.pieces,)

    def _with_parts(self, parts: Sequence[JumpLaw]) -> Self:
        return self._with(pieces=parts[0])

    @property
    def cone(self) -> float:  # type: ignore[override]
        return self.pieces.cone

    def cumulant(self, z: Array, xp: Any) -> Array:
        each = self.pieces.cumulant(z[None, ...], xp)
        # Outside its own strip, a piece that does not run may be infinite.
        return xp.sum(self.shares * xp.where(self.shares > 0, each, 0.0), axis=0)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        (low, high), runs = self.pieces.strip(xp), self.shares > 0
        return xp.max(xp.where(runs, low, -math.inf), axis=0), xp.min(xp.where(runs, high, math.inf), axis=0)

    def rounding(self, xp: Any) -> Array | float:
        return xp.sum(self.shares * self.pieces.rounding(xp), axis=0)


class VolTable(PieceTable, Volatility):
    label = "piecewise vol"

    def averaged(self, start: Array, end: Array) -> ConstantVol:
        shares = self._shares(start, end)
        xp, vols = backend_of(shares).xp, self._by_member(shares.ndim - 1)[0, ...]
        return ConstantVol(root(xp.sum(shares * vols * vols, axis=0), xp))

    def exponent(self, z: Array, time: Array, xp: Any, *, real: bool = False) -> Array:
        return self.averaged(0.0, time).exponent(z, time, xp)

    def shifted(self, shift: Array, xp: Any) -> Self:
        return self._with(values=self.values + shift)

    def _label(self, piece: int, name: str) -> str:
        return f"pieces[{piece}]"
