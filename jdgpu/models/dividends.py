"""Cash dividends as a table, so that one batch can hold many underlyings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jdgpu.core.records import Number, Record, number
from jdgpu_backends import Array, backend_of

_NEVER = 1e4
"""In years. A schedule that is shorter than the others is filled up with dividends of nothing, then."""


class Dividends(Record):
    """`table` has shape (count, 2, schedules), with a time and then cash along its second axis.

    `choice` broadcasts, and numbers each member's schedule. It is None if there is only one.
    """

    table: Number = number(at_least=0, shared=True)
    choice: Number = number(default=None, at_least=0)

    @property
    def count(self) -> int:
        return self.table.shape[0]

    def by_row(self) -> tuple[Array, Array]:
        """The times and the cash of a folded problem, of shape (count, rows or 1) each."""
        table, xp = self.table, backend_of(self.table).xp
        if self.choice is not None:
            table = xp.take(table, xp.astype(self.choice[:, 0], xp.int32), axis=2)
        return table[:, 0, :], table[:, 1, :]


def tabulated(schedules: Sequence[Sequence[tuple[float, float]]]) -> np.ndarray:
    """The table of some schedules, each in order of time, without what is nil or is paid already."""
    paid = [sorted(pair for pair in pairs if min(pair) > 0) for pairs in schedules]
    count = max(map(len, paid))
    filled = [pairs + [(_NEVER, 0.0)] * (count - len(pairs)) for pairs in paid]
    return np.reshape(filled, (len(paid), count, 2)).transpose(1, 2, 0)
