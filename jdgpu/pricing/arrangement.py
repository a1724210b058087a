"""Folding a broadcast batch into the solvers' rows and columns, and unfolding their results."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jdgpu.core.records import Record, on_host
from jdgpu.methods.method import Method
from jdgpu.methods.problem import Problem, calling_on_device, is_batched, map_batched
from jdgpu.pricing.inputs import Inputs
from jdgpu_backends import Array, Backend, backend_named, is_traced

_SURELY_POSITIVE = 1e-30
"""A time that float32 does not round to zero."""


class Arrangement(NamedTuple):
    """`order` lists the batch's axes, with the `row_axes` that need solves of their own first."""

    backend: Backend
    single: bool
    device: Any
    shape: tuple[int, ...]
    order: tuple[int, ...]
    row_axes: int

    def convert(self, value: Any) -> Array:
        xp = self.backend.xp
        return self.backend.asarray(value, xp.float32 if self.single else xp.float64, self.device)

    @property
    def table_shape(self) -> tuple[int, int]:
        sizes = [self.shape[axis] for axis in self.order]
        return math.prod(sizes[: self.row_axes]), math.prod(sizes[self.row_axes :])

    def on_numpy(self) -> Arrangement:
        return self._replace(backend=backend_named("numpy"), device=None)

    def fold(self, value: Any) -> Array:
        return self.tabulate(self.convert(value), self.backend.xp)

    def tabulate(self, value: Array, xp: Any) -> Array:
        """An array that broadcasts to the batch, in the shape (rows or 1, columns or 1)."""
        split = self.row_axes
        if value.ndim == 0:
            return value[None, None]
        if value.ndim == 1 == len(self.shape):
            return value[:, None] if split else value[None, :]
        own = (1,) * (len(self.shape) - value.ndim) + value.shape
        value, own = xp.permute_dims(xp.reshape(value, own), self.order), tuple(own[a] for a in self.order)
        whole = tuple(self.shape[axis] for axis in self.order)
        rows = whole[:split] if math.prod(own[:split]) > 1 else own[:split]
        columns = whole[split:] if math.prod(own[split:]) > 1 else own[split:]
        value = value if rows + columns == own else xp.broadcast_to(value, rows + columns)
        return xp.reshape(value, (math.prod(rows), math.prod(columns)))

    def unfold(self, table: Array) -> Array:
        xp, whole = self.backend.xp, tuple(self.shape[axis] for axis in self.order)
        full = (math.prod(whole[: self.row_axes]), math.prod(whole[self.row_axes :]))
        table = xp.reshape(table if table.shape == full else xp.broadcast_to(table, full), whole)
        if len(whole) < 2:
            return table
        return xp.permute_dims(table, tuple(self.order.index(axis) for axis in range(len(whole))))


def _row_axes(inputs: Inputs, shared: tuple[str, ...]) -> set[int]:
    """The axes along which some field other than the `shared` ones varies."""
    rank = len(inputs.shape)
    return {
        rank - len(shape) + axis
        for name, shape in inputs.shapes.items()
        if name not in shared
        for axis, size in enumerate(shape)
        if size > 1
    }


def labels_of(inputs: Inputs, names: tuple[str, ...]) -> tuple[str, ...]:
    """The labels of the fields that a method says it can share."""
    style = type(inputs.option).__name__
    return tuple({"kind": "kind", "spot": "Market.spot"}.get(name, f"{style}.{name}") for name in names)


def along_axes(inputs: Inputs, shared: tuple[str, ...]) -> Arrangement:
    """The columns are the axes along which only `shared` fields vary."""
    rows = _row_axes(inputs, shared)
    order = (*sorted(rows), *(axis for axis in range(len(inputs.shape)) if axis not in rows))
    return Arrangement(inputs.backend, inputs.single, inputs.device, inputs.shape, order, len(rows))


def arrange(inputs: Inputs, method: Method) -> tuple[Problem, Arrangement]:
    """Decide which fields one solve can serve at once."""
    given, choices = inputs.given, []
    for names in method.sharing(given):
        arrangement = along_axes(inputs, labels_of(inputs, names))
        if "maturity" in names:  # every row stops at every maturity, so they must all have the same
            (maturity,) = labels_of(inputs, ("maturity",))
            its_axes = _row_axes(inputs, tuple(label for label in inputs.shapes if label != maturity))
            if its_axes & {*arrangement.order[: arrangement.row_axes]}:
                continue
        choices.append((arrangement, "maturity" in names))
    arrangement, lists_maturities = (
        min(choices, key=lambda c: c[0].table_shape[0]) if choices[1:] else choices[0]
    )
    return _with_maturities(given) if lists_maturities else given, arrangement


def _with_maturities(given: Problem) -> Problem:
    maturity = given.option.maturity
    if is_traced(maturity):
        maturities, slot = maturity.reshape(-1), np.arange(maturity.size)
    else:
        maturities, slot = np.unique(on_host(maturity), return_inverse=True)
    return given._with(maturities=maturities, slot=np.reshape(slot, np.shape(maturity)))


def is_in_domain(record: Record, xp: Any) -> Array:
    """For each member of a folded record, whether its numbers are allowed."""
    valid = xp.asarray(True)
    for owner in record._records():
        for name, value in owner._own_numbers().items():
            holds = owner._intervals[name].contains(value)
            valid = valid & (holds if is_batched(owner, name) else xp.all(holds))
        for condition in owner._all_conditions(xp):
            valid = valid & condition.holds
    return valid


def _validity(problem: Problem) -> tuple[Array, Problem]:
    """Find the members with a traced value outside its domain, and give them a harmless stand-in."""
    backend, xp = problem.backend, problem.backend.xp
    valid = problem.sign != 0
    for record in filter(None, (problem.option, problem.model, problem.market, problem.dividends)):
        valid = valid & is_in_domain(record, xp)
    valid = xp.broadcast_to(valid, problem.shape)

    def stand_in(value: Array) -> Array:
        if value.shape == (1, 1):
            return value
        usable = xp.any(valid, axis=tuple(a for a in (0, 1) if value.shape[a] == 1), keepdims=True)
        row = xp.argmax(xp.any(valid, axis=1))
        column = xp.argmax(valid[row, :])
        first_row = xp.broadcast_to(value, valid.shape)[row, column]
        return xp.where(usable, value, backend.stop_gradient(first_row))

    return valid, map_batched(problem, stand_in)


def fold(
    given: Callable[[], Problem], arrangement: Arrangement, traced: bool
) -> tuple[Problem, Array, Array]:
    """Return the problem that the solvers see, which members have expired, and which are valid."""

    def fold_one(owner: Record, name: str, value: Any) -> Array:
        array = backend.asarray(value, dtype, arrangement.device)
        return arrangement.tabulate(array, xp) if is_batched(owner, name) else array

    backend, xp, unfolded = arrangement.backend, arrangement.backend.xp, given()
    dtype = xp.float32 if arrangement.single else xp.float64
    problem, valid = unfolded._map(fold_one), None
    if traced:
        valid, problem = _validity(problem)

    def lasting(maturity: Array) -> Array:
        longest = xp.max(xp.where(maturity > 0, maturity, 0.0))
        return xp.where(maturity > 0, maturity, backend.stop_gradient(xp.where(longest > 0, longest, 0.25)))

    maturity = problem.option.maturity
    if type(unfolded.option.maturity) is not float or unfolded.option.maturity < _SURELY_POSITIVE:
        problem = problem._with(option=problem.option._with(maturity=lasting(maturity)))
    if problem.maturities is not None:
        problem = problem._with(maturities=lasting(problem.maturities))
    return problem, maturity == 0, valid


def folded_on_host(given: Problem, arrangement: Arrangement) -> Problem:
    return fold(lambda: calling_on_device(given, arrangement.convert), arrangement.on_numpy(), False)[0]
