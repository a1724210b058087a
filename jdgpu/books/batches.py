"""Cutting a group of rows into batches, each of which is one call of the pricer and one task of a cluster."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdgpu.books.layers import Floats
from jdgpu.books.rows import Group, Indices
from jdgpu.books.terms import Terms, records_of
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import tasks

_KINDS = np.array(["put", "call"])
_MOST_UNCUT_ROWS = 16
"""So few rows fit any task, and finding their solves would cost about as much as pricing them."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """Each of `numbers` has a value for each row. Rows with one number in `solves` stand or fall together.

    If it `can_move` to another worker, an error that is not bad input is raised, and not booked to its rows.
    """

    structure: Terms
    numbers: dict[str, Floats]
    solves: Indices
    can_move: bool = False

    def terms(self, rows: slice) -> Terms:
        numbers = {key: values[rows] for key, values in self.numbers.items()}
        kinds = {"kind": _KINDS[numbers["kind"].astype(int)]} if "kind" in numbers else {}
        return self.structure | numbers | kinds


def _cuts(whole: Batch, settings: dict[str, Any], budget: int) -> list[tuple[Indices, Indices]]:
    """The cut is made on NumPy, since a cluster may have a backend, and devices, that this machine lacks."""
    how = Settings(**{name: value for name, value in settings.items() if name != "backend"})
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(tasks(Inputs(*records_of(whole.terms(slice(None))), "numpy"), how, budget))
    except Exception:  # pricing will meet the fault again, and what a method refuses goes by the maturity
        rows = np.argsort(maturity := whole.numbers["maturity"], kind="stable")
        return [(rows, np.unique(maturity[rows], return_inverse=True)[1])]


def batches(group: Group, settings: dict[str, Any], budget: int) -> Iterator[tuple[Batch, Indices]]:
    """Yield each batch with its rows' positions in the output. It suits a device with that `budget`."""
    whole = Batch(group.structure, group.numbers, np.arange(len(group.positions)))
    if len(group.positions) <= _MOST_UNCUT_ROWS:
        yield whole, group.positions
        return
    for rows, solves in _cuts(whole, settings, budget):
        numbers = {key: values[rows] for key, values in group.numbers.items()}
        yield Batch(group.structure, numbers, solves), group.positions[rows]
