"""Finding the members of a batch that one solve can serve, whether or not they lie along an axis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jdgpu.core.records import on_host
from jdgpu.methods.method import Method
from jdgpu.pricing.arrangement import Arrangement, along_axes, arrange, labels_of
from jdgpu.pricing.inputs import Inputs
from jdgpu_backends import is_traced

_LEAST_SAVING = 2
"""Axes are given up only for this many times fewer solves: a layout that follows values may change."""


class Solves(NamedTuple):
    """Solve i serves the rows ``order[starts[i] : starts[i] + sizes[i]]`` of the arrangement.

    `shared` labels the fields in which those rows may differ. If `by_values` is false, each has one row.
    """

    arrangement: Arrangement
    shared: tuple[str, ...]
    order: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    by_values: bool

    def table(self, chosen: np.ndarray, width: int) -> np.ndarray:
        """A line of rows for each chosen solve. A short one repeats its last."""
        places = np.minimum(np.arange(width), self.sizes[chosen, None] - 1)
        return self.order[self.starts[chosen, None] + places]


def _rows_wanted(arrangement: Arrangement, wanted: np.ndarray | None) -> np.ndarray:
    rows = arrangement.table_shape[0]
    if wanted is None:
        return np.arange(rows)
    return np.flatnonzero(np.broadcast_to(arrangement.tabulate(wanted, np).any(axis=1), rows))


def _keys(inputs: Inputs, arrangement: Arrangement, shared: tuple[str, ...]) -> list[np.ndarray]:
    """What tells rows apart. Traced numbers are the same only if they are one element of an array."""
    keys = []
    for label, value in inputs.arrays():
        if label not in shared and value.size > 1:
            known = np.arange(value.size).reshape(value.shape) if is_traced(value) else on_host(value)
            key = arrangement.tabulate(known, np)[:, 0]
            if (key != key[0]).any():
                keys.append(key)
    return keys


def _firsts(keys: list[np.ndarray], count: int) -> np.ndarray:
    """Where each run of equal rows starts."""
    is_first = np.zeros(count, bool)
    is_first[0] = True
    for key in keys:
        is_first[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(is_first)


def joined_ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1])


def _together(keys: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """An order that brings equal rows together and keeps their own, and where each set starts in it.

    Only the first of each run is sorted, and by one mixture of the keys. Should two mixtures agree by chance,
    the keys themselves still part the rows.
    """
    heads = _firsts(keys, count)
    if not keys:
        return np.arange(count), heads
    keys = keys if heads.size == count else [key[heads] for key in keys]
    mixture = sum(key * np.float64(math.sin(place + 1)) for place, key in enumerate(keys))
    by_mixture = np.argsort(mixture, kind="stable")
    firsts = _firsts([key[by_mixture] for key in keys], heads.size)
    if firsts.size == heads.size:
        return np.arange(count), heads
    lengths = np.diff(heads, append=count)[by_mixture]
    return joined_ranges(heads[by_mixture], lengths), (np.cumsum(lengths) - lengths)[firsts]


def _are_nearly_all_distinct(keys: list[np.ndarray], count: int) -> bool:
    """Whether a random sample has no two equal rows. If half were repeats, it would have about 32 pairs."""
    size = 8 * math.isqrt(count)
    if not keys or size > count // 8:
        return False
    sample = np.unique(np.random.default_rng(0).integers(count, size=size))
    return _together([key[sample] for key in keys], sample.size)[1].size == sample.size


def solves_of(inputs: Inputs, method: Method, wanted: np.ndarray | None) -> Solves:
    """The fewest solves that serve the `wanted` members: a mask that broadcasts, or None for all."""
    arrangement = arrange(inputs, method)[1]
    rows = _rows_wanted(arrangement, wanted)
    best = Solves(arrangement, (), rows, np.arange(rows.size), np.ones(rows.size, int), False)
    most = rows.size // _LEAST_SAVING
    for names in method.sharing(inputs.given) if most else ():
        shared = labels_of(inputs, names)
        if "maturity" in names and is_traced(inputs.given.option.maturity):
            continue
        arrangement = along_axes(inputs, shared)
        keys, rows = _keys(inputs, arrangement, shared), _rows_wanted(arrangement, wanted)
        keys = keys if wanted is None else [key[rows] for key in keys]
        if rows.size >= 2 * most and _are_nearly_all_distinct(keys, rows.size):
            continue
        order, starts = _together(keys, rows.size)
        if starts.size <= most:
            sizes, most = np.diff(starts, append=rows.size), starts.size - 1
            best = Solves(arrangement, shared, rows[order], starts, sizes, True)
    return best
