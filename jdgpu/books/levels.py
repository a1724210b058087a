"""Barrier levels that are not headed lower or upper: which columns hold them, and on which side they lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jdgpu.books import phrases
from jdgpu.books.layers import Floats
from jdgpu.books.lexicon import OWN, meanings
from jdgpu.books.phrases import Facts
from jdgpu.books.suspects import are_near, numbers_in
from jdgpu.tables import cells
from jdgpu.tables.table import Table

Mask = NDArray[np.bool_]

_LEVEL_WORDS = {"barrier", "knock", "level", "usd"}


class Level(NamedTuple):
    """A column of barrier levels, with NaN for none, and what its header says of them."""

    column: int
    values: NDArray[np.float64]
    facts: Facts


def headed_levels(table: Table, columns: Sequence[int]) -> dict[int, Facts]:
    """The columns with headers such as "Barrier" and "KO Level", and what each header says besides."""
    found = {}
    for column in columns:
        words = cells.header_words(table.headers[column])
        facts = phrases.read_phrase(table.headers[column], phrases.phrasebook()).facts
        facts = {slot: facts[slot] for slot in ("knock", "direction") if slot in facts}
        others = meanings(" ".join(word for word in words if word not in phrases.BARRIER_WORDS))
        is_barrier = len(facts) > 1 or meanings(" ".join(words)) & {"barrier", "knock"}
        if is_barrier and others <= {*_LEVEL_WORDS, "price"} and numbers_in(table, column) is not None:
            found[column] = facts
    return found


def level_beside(table: Table, columns: Sequence[int], is_typed: Mask, strikes: Floats) -> dict[int, Facts]:
    """The one column, under any header, that has a level in just the rows that have a barrier's type."""
    found = []
    for column in columns if is_typed.any() else ():
        says, values = meanings(table.label(column)), numbers_in(table, column)
        if values is None or not np.array_equal(np.isfinite(values) & (values != 0), is_typed):
            continue
        is_apart = says <= _LEVEL_WORDS if is_typed.all() else not says & (OWN - {"record"})
        found += [column] * (is_apart and are_near(values, strikes))
    return {found[0]: {}} if len(found) == 1 else {}


def lower_and_upper(
    levels: Sequence[Level], direction: NDArray[np.object_], spots: Floats
) -> tuple[dict[str, Floats], Mask, Mask]:
    """Put each level on its side. Also returns the rows in which the spot decided, and those in doubt."""
    sides = {name: np.full(len(spots), np.nan) for name in ("lower", "upper")}
    by_spot, in_doubt = np.zeros((2, len(spots)), bool)
    for level in levels:
        said = np.broadcast_to(level.facts.get("direction", direction), spots.shape)
        is_filled, is_unsaid = ~np.isnan(level.values), said == ""
        is_lower = is_filled & np.where(is_unsaid, level.values < spots, said == "down")
        is_upper = is_filled & np.where(is_unsaid, level.values > spots, said == "up")
        by_spot |= is_filled & is_unsaid
        in_doubt |= is_filled & ~is_lower & ~is_upper
        for name, is_here in (("lower", is_lower), ("upper", is_upper)):
            in_doubt |= is_here & ~np.isnan(sides[name]) & (sides[name] != level.values)
            sides[name][is_here] = level.values[is_here]
    return sides, by_spot, in_doubt
