"""Cutting a batch into groups: tables with a line for each solve, all of which need about the same sizes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jdgpu.core.limits import memory_budget
from jdgpu.core.records import Record, on_host
from jdgpu.methods.method import Method
from jdgpu.methods.problem import FEW_ROWS, is_batched, padded, pick_rows, spread
from jdgpu.pricing.arrangement import Arrangement, along_axes, arrange, folded_on_host, labels_of
from jdgpu.pricing.choice import Attempt
from jdgpu.pricing.horizon import marks_by_member, trimmed
from jdgpu.pricing.inputs import Inputs, label_of
from jdgpu.pricing.sharing import Solves, solves_of
from jdgpu_backends import Array, backend_of, is_traced

_SPARE_COLUMNS = 16
"""So many columns cost any solve next to nothing."""
_SAMPLE = 128
"""If this many rows, spread evenly, are alike, the rest are not graded. Refinement finds the odd one."""
_MORE_MARKS = 1.25
"""Solves are parted if one has this many times the other's dates, dividends and knots."""
_MEMBER_BYTES = 256
"""What a group holds for each member: its fields, its results and the rungs of a ladder."""
_SHAPES_AN_OCTAVE = 4
"""A call that is repeated pays for its padding each time, and so little of it adds a tenth on average."""
_ROWS_OF_A_DEVICE = 1024
"""Fewer leave an accelerator waiting for the host, and each part would be a whole march of launches more."""
_MOST_HOST_MEMBERS = 2**16
"""With more, even a few solves take the host as long as a compilation."""


class Group(NamedTuple):
    """`members` gives each price's places in the flattened batch, or is None if the group is the batch.

    Its last axis lists members that are the same in every field.
    """

    inputs: Inputs
    members: np.ndarray | None = None


def _lines(table: np.ndarray, rows: np.ndarray, columns: int) -> np.ndarray:
    """Put side by side the `rows` of a folded array that each solve serves."""
    if rows.shape[1] == 1:
        return table[rows[:, 0]] if len(table) > 1 else table
    picked = table[rows] if len(table) > 1 else table[None]
    return np.broadcast_to(picked, (len(picked), rows.shape[1], columns)).reshape(len(picked), -1)


def _without_repeats(table: np.ndarray) -> np.ndarray:
    """Methods do less for a field that is the same in every row, or in every column."""
    table = table[:1] if (table == table[:1]).all() else table
    return table[:, :1] if (table == table[:, :1]).all() else table


def _gather(group: Group, arrangement: Arrangement, shared: tuple[str, ...], rows: np.ndarray) -> Group:
    """The group of a table of rows. Concrete numbers are picked on the host, which compiles nothing."""
    inputs, columns = group.inputs, arrangement.table_shape[1]

    def pick(owner: Record, name: str, value: Any) -> Array:
        if not is_batched(owner, name) or not np.shape(value):
            return value
        known = np.arange(value.size).reshape(value.shape) if is_traced(value) else on_host(value)
        table = arrangement.tabulate(known, np)
        if label_of(owner, name) in shared and table.size > 1:
            table = _without_repeats(_lines(table, rows, columns))
        else:
            table = _lines(table, rows[:, :1], columns)
        return backend_of(value).xp.reshape(value, (-1,))[table] if is_traced(value) else table

    part, size = inputs.part(trimmed(inputs.given._map(pick))), math.prod(inputs.shape)
    members = _lines(arrangement.tabulate(np.arange(size).reshape(inputs.shape), np), rows, columns)
    members = members if group.members is None else group.members.reshape(size, -1)[members]
    return Group(part, members.reshape(*part.shape, -1))


def _sets(labels: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct column."""
    order = np.lexsort(labels)
    return np.split(order, np.flatnonzero(np.diff(labels[:, order]).any(axis=0)) + 1)


def _tables(inputs: Inputs, solves: Solves, pads: bool) -> Iterator[np.ndarray]:
    """Solves of about one width, as many at a time as the device's memory holds."""
    sizes, columns = solves.sizes, solves.arrangement.table_shape[1]
    is_ragged = (sizes.max() - 2 * sizes.mean()) * columns > _SPARE_COLUMNS
    labels = [np.ceil(np.log2(sizes) / 2) * is_ragged]
    if labels_of(inputs, ("maturity",))[0] in solves.shared:  # a solve stops at every maturity of its group
        times = solves.arrangement.tabulate(np.asarray(on_host(inputs.given.option.maturity)), np)
        times = np.broadcast_to(times.sum(axis=1), solves.arrangement.table_shape[0])[solves.order]
        places = np.arange(times.size) - np.repeat(solves.starts, sizes)
        labels += [sizes, np.add.reduceat(times * np.sqrt(places + 1), solves.starts)]
    for chosen in _sets(np.stack(labels)):
        width = int(sizes[chosen].max())
        width = padded(np.arange(width)).size if pads else width
        most = max(1, memory_budget(inputs.backend) // (_MEMBER_BYTES * width * columns))
        for some in np.array_split(chosen, -(-chosen.size // most)):
            yield solves.table(some, width)


def _classes(grades: np.ndarray) -> np.ndarray:
    """Count from the easiest row, so that rows within one grade of each other are never parted."""
    grades = np.nan_to_num(grades, posinf=0.0, neginf=0.0)
    return np.floor(grades - grades.min(axis=1, keepdims=True) + 1e-9)


def _pooled(sets: list[np.ndarray], fewest: int) -> list[np.ndarray]:
    """Join neighbours until each set has the `fewest` rows."""
    pools, left = sets[:1], sum(rows.size for rows in sets[1:])
    for rows in sets[1:]:
        if min(pools[-1].size, left) < fewest:
            pools[-1] = np.concatenate([pools[-1], rows])
        else:
            pools.append(rows)
        left -= rows.size
    return pools


def _alike(inputs: Inputs, attempt: Attempt) -> tuple[Arrangement, list[np.ndarray]]:
    """The sets of rows that need about the same sizes."""
    method = attempt.method
    given, arrangement = arrange(inputs, method)
    count, columns = arrangement.table_shape
    if count == 1 or not attempt.is_free or count * columns < method.fewest_graded:
        return arrangement, [np.arange(count)]
    fewest = _ROWS_OF_A_DEVICE if method.marches and inputs.backend.is_accelerator() else 1
    if FEW_ROWS < count < 2 * fewest:
        return arrangement, [np.arange(count)]
    host = folded_on_host(given, arrangement)

    def classes(rows: np.ndarray) -> np.ndarray:
        part = pick_rows(host, rows)
        with np.errstate(all="ignore"):
            grades = [np.zeros(1), *method.grades(part, attempt.request)]
        if method.marches and part.maturities is None:
            grades.append(np.log(1 + marks_by_member(part)[:, 0]) / math.log(_MORE_MARKS))
        return _classes(np.stack([np.broadcast_to(grade, rows.shape) for grade in grades]))

    if count > 2 * _SAMPLE and not classes(spread(count, _SAMPLE)).any():
        return arrangement, [np.arange(count)]
    return arrangement, _pooled(_sets(classes(np.arange(count))), fewest if count > FEW_ROWS else 1)


def _is_too_small_to_cut(inputs: Inputs, method: Method) -> bool:
    if (size := math.prod(inputs.shape)) < method.fewest_shared:
        return True
    rows = along_axes(inputs, labels_of(inputs, method.sharing(inputs.given)[0])).table_shape[0]
    return rows == 1 or (rows < method.fewest_shared and size < method.fewest_graded)


def groups(
    inputs: Inputs, attempt: Attempt, wanted: np.ndarray | None, is_one_of_many: bool
) -> Iterator[Group]:
    """Groups that hold all the `wanted` members: a mask that broadcasts, or None for all.

    A compiler gets a batch that is not cut in its own shape, unless it `is_one_of_many`. Of the pieces that
    values decide, small ones stay on the host and the others are padded to one of few shapes.
    """
    whole = Group(inputs)
    if wanted is None and not is_one_of_many and _is_too_small_to_cut(inputs, attempt.method):
        yield whole
        return
    solves = solves_of(inputs, attempt.method, wanted)
    is_piece = is_one_of_many or (wanted is not None and attempt.searches)
    compiles = inputs.backend.compiles and not inputs.traced
    if wanted is None and not solves.by_values:
        tables = iter([whole])
    else:
        rows = _tables(inputs, solves, compiles and is_piece)
        tables = (_gather(whole, solves.arrangement, solves.shared, table) for table in rows)
    for table in tables:
        arrangement, sets = _alike(table.inputs, attempt)
        if len(sets) == 1 and not (compiles and is_piece):
            yield table
            continue
        for own in sets:
            is_small = own.size <= FEW_ROWS and own.size * arrangement.table_shape[1] <= _MOST_HOST_MEMBERS
            stays = compiles and is_small and attempt.searches
            own = padded(own, 1 if is_one_of_many else _SHAPES_AN_OCTAVE) if compiles and not stays else own
            group = _gather(table, arrangement, (), own[:, None])
            yield group._replace(inputs=group.inputs.on_host()) if stays else group
