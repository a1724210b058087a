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
from jdgpu_backends import backend_named

_KINDS = np.array(["put", "call"])


@dataclasses.dataclass(frozen=True)
class Batch:
    """Each of `numbers` has a value for each row. Rows with one number in `solves` stand or fall together."""

    structure: Terms
    numbers: dict[str, Floats]
    solves: Indices

    def terms(self, rows: slice) -> Terms:
        numbers = {key: values[rows] for key, values in self.numbers.items()}
        kinds = {"kind": _KINDS[numbers["kind"].astype(int)]} if "kind" in numbers else {}
        return self.structure | numbers | kinds


def _cuts(whole: Batch, settings: dict[str, Any], is_local: bool) -> list[tuple[Indices, Indices]]:
    """The cut is made on NumPy, since a cluster may have a backend, and devices, that this machine lacks."""
    how = Settings(**{name: value for name, value in settings.items() if name != "backend"})
    backend = backend_named(settings["backend"] if is_local and settings["backend"] else "numpy")
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(tasks(Inputs(*records_of(whole.terms(slice(None))), "numpy"), how, backend))
    except Exception:  # pricing will meet the fault again, and what a method refuses goes by the maturity
        rows = np.argsort(maturity := whole.numbers["maturity"], kind="stable")
        return [(rows, np.unique(maturity[rows], return_inverse=True)[1])]


def batches(group: Group, settings: dict[str, Any], is_local: bool) -> Iterator[tuple[Batch, Indices]]:
    """Yield each batch with its rows' positions in the output. One that `is_local` fits this device."""
    whole = Batch(group.structure, group.numbers, np.arange(len(group.positions)))
    for rows, solves in _cuts(whole, settings, is_local):
        numbers = {key: values[rows] for key, values in group.numbers.items()}
        yield Batch(group.structure, numbers, solves), group.positions[rows]
