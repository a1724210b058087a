"""A batch as the solvers see it: rows that each need a solve, and columns that share one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jdgpu.contracts import Contract
from jdgpu.core.records import Record, setting
from jdgpu.core.schedules import Dates
from jdgpu.models.dividends import Dividends
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol
from jdgpu_backends import Array, Backend, backend_of

Results = tuple[Array, ...]

FEW_ROWS = 16
"""Up to this many solves, spare nodes cost less than a compilation or another try."""


class Problem(Record):
    """Every number that broadcasts is a real array of shape (rows or 1, columns or 1), in one dtype.

    The values are valid and maturities are positive. `sign` is +1 for a call and -1 for a put, and
    replaces ``option.kind``. `dividends` replace the market's, and are None if no member sees one.
    `breaks` replace the model's `break_times`, and include those found in a local volatility function.
    If one forward solve is to price all columns, `maturities` lists theirs and `slot` indexes that list.
    `anchor` is a problem of the same shape from which grids are laid out, so that they hold still while
    this one is bumped. `widening` stretches a uniform grid, and `common_scales` lay out a graded one for
    all rows. `elapsed` moves today forward. Listed dates after `last_date` lie past every maturity.
    """

    option: Any
    model: Model
    market: Market
    sign: Array
    dividends: Any = None
    breaks: Array = None
    maturities: Array = None
    slot: Array = None
    anchor: Problem | None = None
    widening: Array = None
    common_scales: Array = None
    elapsed: Array = None
    last_date: float | None = setting(default=None)

    _nested: ClassVar = {
        "option": (Contract,),
        "model": (Model,),
        "market": (Market,),
        "dividends": (Dividends, type(None)),
        "anchor": (Record, type(None)),
    }

    def __post_init__(self) -> None:
        """The numbers were checked on their way in."""

    @property
    def backend(self) -> Backend:
        return backend_of(self.sign)

    @property
    def shape(self) -> tuple[int, int]:
        if "_shape" not in self.__dict__:
            rows, columns = zip(*(value.shape for value in batched_numbers(self)), strict=True)
            self.__dict__["_shape"] = max(rows), max(columns)
        return self.__dict__["_shape"]

    def live(self, dates: Dates | Array) -> Dates | Array:
        """A schedule without the listed dates that no member sees. The contract keeps its own whole."""
        if self.last_date is None or not isinstance(dates, tuple):
            return dates
        return tuple(time for time in dates if time <= self.last_date)

    def break_times(self) -> Array | None:
        """The times at which the model changes abruptly."""
        return self.model.break_times() if self.breaks is None else self.breaks

    def array(self, values: Any) -> Array:
        """Constants as an array of the problem's backend, dtype and device."""
        backend = self.backend
        return backend.asarray(values, self.sign.dtype, backend.device_of(self.sign))


def allowed_error(problem: Problem, tol: float) -> Array:
    """What a tolerance allows each member, in currency."""
    return tol * problem.option._with(kind=problem.sign).tol_scale(problem.market.spot) + 1e-30


def has_plain_market(problem: Problem) -> bool:
    """Whether the rates are constant, with no cash dividends."""
    rates = problem.market.rate, problem.market.dividend_yield
    return problem.dividends is None and not any(isinstance(rate, Curve) for rate in rates)


def scales_with_spot(problem: Problem) -> bool:
    """Whether the law of the returns is the same from any spot."""
    return problem.dividends is None and problem.model.volatility.local is None


def is_batched(owner: Record, name: str) -> bool:
    return name not in ("breaks", "maturities", "common_scales") and name not in owner._shared


def batched_numbers(record: Record) -> list[Array]:
    return [
        value
        for owner in record._records()
        for name, value in owner._own_numbers().items()
        if is_batched(owner, name)
    ]


def map_batched(record: Any, change: Callable[[Array], Array]) -> Any:
    """Apply `change` to every number that broadcasts, leaving the schedules alone."""
    return record._map(lambda owner, name, value: change(value) if is_batched(owner, name) else value)


def pick_rows(host: Problem, rows: Array) -> Problem:
    return map_batched(host, lambda value: value[rows] if len(value) > 1 else value)


def spread(rows: int, count: int) -> np.ndarray:
    """A sample of the rows. Multiples of the golden ratio fall in step with no axis."""
    return (np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * rows).astype(int)


def padded(rows: np.ndarray, sizes_an_octave: int = 1) -> np.ndarray:
    """Repeat the last of some indices up to a round count, so that a compiler sees few shapes."""
    step = max(1, (1 << (rows.size - 1).bit_length()) // (2 * sizes_an_octave))
    return np.pad(rows, (0, -rows.size % step), "edge")


def on_host(problem: Problem, calls_device: bool = True) -> Problem:
    """A copy on NumPy, where sizes are chosen without compiling a program for each that is tried.

    One that is only to be cut and sent back need not have a volatility function that `calls_device`.
    """
    if problem.backend.name == "numpy":
        return problem
    backend = problem.backend
    host = problem._map(lambda owner, name, value: backend.to_numpy(value))
    return calling_on_device(host, problem.array) if calls_device else host


def calling_on_device(record: Any, convert: Callable[[Array], Array]) -> Any:
    """Let a user's volatility function have arrays of their own library, whatever it is called with."""
    if isinstance(record, LocalVol) and record.is_function:
        return record._with(fn=lambda spot, t: record(convert(spot), convert(t)))
    nested = {name: value for name in record._nested if isinstance(value := getattr(record, name), Record)}
    return record._with(**{name: calling_on_device(value, convert) for name, value in nested.items()})


def _split(problem: Problem, axis: int) -> tuple[tuple[Array, ...], Problem]:
    """Take out the numbers that vary along an axis, and leave an empty array in the place of each."""
    varying = []

    def take(value: Array) -> Array:
        if value.shape[axis] == 1:
            return value
        varying.append(value)
        return value[:0, :0]

    rest = map_batched(problem, take)
    return tuple(varying), rest


def _join(varying: tuple[Array, ...], rest: Problem) -> Problem:
    parts = iter(varying)
    return map_batched(rest, lambda value: next(parts) if value.shape == (0, 0) else value)


def in_chunks(solve: Callable[[Problem], Results], problem: Problem, most: int, axis: int = 0) -> Results:
    """Run `solve` on at most `most` rows (or columns) at a time. Its results have the problem's shape."""
    total, backend = problem.shape[axis], problem.backend
    if total <= max(most, 1):
        return solve(problem)
    xp, count = backend.xp, math.ceil(total / max(most, 1))
    size = math.ceil(total / count)
    varying, rest = _split(problem, axis)

    def stacked(value: Array) -> Array:
        value = value.T if axis else value
        padding = xp.broadcast_to(value[-1:, :], (count * size - total, value.shape[1]))
        value = xp.reshape(xp.concat([value, padding]), (count, size, -1))
        return xp.matrix_transpose(value) if axis else value

    def one_chunk(carry: Array, chunk: tuple[Array, ...]) -> tuple[Array, Array]:
        results = xp.stack(solve(_join(chunk, rest)))
        return carry, xp.matrix_transpose(results) if axis else results

    _, chunks = backend.scan(one_chunk, problem.array(0.0), tuple(stacked(value) for value in varying))
    joined = [xp.reshape(chunks[:, i, ...], (count * size, -1))[:total, :] for i in range(chunks.shape[1])]
    return tuple(result.T if axis else result for result in joined)


def over_rows(solve: Callable[[Problem], Results], problem: Problem, most: int) -> Results:
    """Share the rows among the backend's devices, each of which takes at most `most` at a time."""
    if problem.shape[0] == 1:
        return solve(problem)
    return problem.backend.map_rows(
        lambda varying, rest: in_chunks(solve, _join(varying, rest), most), *_split(problem, 0)
    )
