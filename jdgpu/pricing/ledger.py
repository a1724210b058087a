"""The results of a batch's groups, put back in the batch's shape."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jdgpu.methods.plans import Plan
from jdgpu.pricing.engine import Assignment, Solved
from jdgpu.pricing.grouping import Group
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.sensitivities.targets import Sensitivities
from jdgpu_backends import Array, backend_of, is_traced


def _as_greeks(lines: list[Array], xp: Any) -> Sensitivities:
    count = len(lines) // len(Sensitivities._fields)
    return Sensitivities(*(xp.stack(lines[first : first + count]) for first in range(0, len(lines), count)))


class Ledger:
    """Keeps each member's best result: on the host, or if they are traced, as pieces to be joined."""

    def __init__(self, inputs: Inputs, is_checked: bool) -> None:
        self.inputs, self.is_checked = inputs, is_checked
        self.whole: Solved | None = None
        self.plans: dict[Plan, int] = {}
        self.pieces: list[tuple[Array, ...]] = []
        # The tables of all members, which are made only if the batch comes in pieces.
        self.choice: Array = None
        self.source: Array = None
        self.excess: Array = None
        self.tables: Array = None

    def record(self, group: Group, solved: Solved, wanted: np.ndarray | None) -> None:
        if group.members is None and not self.plans and self.whole is None:
            self.whole = solved  # most calls end here, and their results never leave the device
        else:
            self._open()
            self._enter(group.members, solved, wanted)

    def _open(self) -> None:
        if self.choice is None:
            size = math.prod(self.inputs.shape)
            self.choice, self.source = np.full(size, -1), np.zeros(size, int)
            self.excess = np.full(size, np.inf)
        if (whole := self.whole) is not None:
            self.whole = None
            self._enter(None, whole, None)

    def _enter(self, members: np.ndarray | None, solved: Solved, wanted: np.ndarray | None) -> None:
        shape, results = self.inputs.shape, [solved.value, solved.error, solved.allowed]
        results += [table[line, ...] for table in solved.greeks or () for line in range(table.shape[0])]
        members = np.arange(self.choice.size).reshape(*shape, 1) if members is None else members
        places = members.ravel()

        def flat(table: Array) -> np.ndarray:
            return np.broadcast_to(backend_of(table).to_numpy(table)[..., None], members.shape).ravel()

        plans, choice = solved.assignment
        numbers = np.array([self.plans.setdefault(plan, len(self.plans)) for plan in plans])
        columns = [(self.choice, flat(numbers[0 if choice is None else choice]))]
        keep = np.ones(1, bool) if wanted is None else np.broadcast_to(wanted, shape).ravel()[places]
        if is_traced(solved.value):
            xp, start = self.inputs.backend.xp, sum(piece[0].size for piece in self.pieces)
            self.pieces.append(
                tuple(xp.reshape(xp.broadcast_to(x[..., None], members.shape), (-1,)) for x in results)
            )
            columns.append((self.source, start + np.arange(places.size)))
        else:
            value, error, allowed, *lines = tables = [flat(table) for table in results]
            if self.tables is None:
                self.tables = np.empty((len(tables), self.choice.size))
            with np.errstate(all="ignore"):
                excess = (error + 0 * value) / allowed
                if lines:
                    excess = np.maximum(excess, _as_greeks(lines, np).excess.max(axis=0))
            before = self.excess[places]
            keep = keep & ~((before < np.inf) & ~(excess < before))
            columns += [*zip(self.tables, tables, strict=True), (self.excess, excess)]
        kept = slice(None) if keep.all() else keep
        places = places[kept]
        for column, values in columns:
            column[places] = values[kept]

    def missed(self, among: np.ndarray | None) -> np.ndarray | None:
        """A mask of the members that miss the tolerance, or None if there are none."""
        if not self.is_checked or (self.whole is not None and self.whole.worst <= 1):
            return None
        self._open()
        missed = ~(self.excess <= 1).reshape(self.inputs.shape) & (True if among is None else among)
        return missed if missed.any() else None

    def result(self) -> Solved:
        if self.whole is not None:
            return self.whole
        inputs, xp = self.inputs, self.inputs.backend.xp
        if self.pieces:
            source = self.source.reshape(inputs.shape)
            results = [xp.concat(tables)[source] for tables in zip(*self.pieces, strict=True)]
        else:
            results = [inputs.convert(table.reshape(inputs.shape)) for table in self.tables]
        value, error, allowed, *lines = results
        is_used = np.bincount(self.choice, minlength=len(self.plans)) > 0
        plans = tuple(plan for plan, number in self.plans.items() if is_used[number])
        choice = (np.cumsum(is_used) - 1)[self.choice].reshape(inputs.shape) if len(plans) > 1 else None
        worst = float(self.excess.max()) if self.is_checked else 0.0
        return Solved(
            Assignment(plans, choice), value, error, allowed, worst, _as_greeks(lines, xp) if lines else None
        )
