"""The cells of a sheet or text file before its header is known, and the search for that header."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jdgpu.tables.cells import as_text, clean, is_filled

HEAD_ROWS = 200

KnownHeader = Callable[[str], object]
"""Returns something true for a header that the caller expects."""

Rows = tuple[tuple[str, ...], ...]

_NUMBER = re.compile(r"[-+$]?[\d.,]*\d%?")


@dataclasses.dataclass
class Grid:
    """Columns of cells, with each row's line number and, in a text file, its own count of cells."""

    columns: list[pd.Series]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64] | None = None
    separator: str | None = None
    notes: tuple[str, ...] = ()
    aside: Rows = ()

    @functools.cached_property
    def filled(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """How many of each row's cells are filled, and how far to the right they reach."""
        count, reach = np.zeros((2, len(self.lines)), np.int32)
        for index, column in enumerate(self.columns):
            filled = is_filled(as_text(column))
            count += filled
            reach[filled] = index + 1
        return count, reach

    def rows(self, positions: NDArray[np.intp]) -> Rows:
        """Return some rows as cleaned text."""
        texts = (as_text(column.iloc[positions]).to_pylist() for column in self.columns)
        return tuple(zip(*texts, strict=True))

    def part(self, start: int, stop: int) -> "Grid":
        return dataclasses.replace(
            self,
            columns=[column.iloc[start:stop] for column in self.columns],
            lines=self.lines[start:stop],
            widths=None if self.widths is None else self.widths[start:stop],
        )


def header_score(row: Sequence[str], known: KnownHeader) -> int:
    """Count a row's expected headers, less its numbers, which mark a title or data."""
    cells = [cell for cell in map(clean, row) if cell]
    return sum(-1 if _NUMBER.fullmatch(cell) else bool(known(cell)) for cell in cells)


def find_header(rows: Sequence[Sequence[str]], known: KnownHeader) -> int:
    """Return the header's index among cleaned rows: the best named, else the first as wide as the data."""
    scores = [header_score(row, known) for row in rows]
    if max(scores) >= 2:
        return scores.index(max(scores))
    filled = {index: [i for i, cell in enumerate(row) if cell] for index, row in enumerate(rows) if any(row)}
    wide = [cells for cells in filled.values() if len(cells) > 1] or list(filled.values())
    if max(scores) == 1 and 2 * len(wide) < len(filled):
        return scores.index(1)
    reach = sorted(cells[-1] for cells in wide)[len(wide) // 2]
    count = sorted(map(len, wide))[len(wide) // 2]
    candidates = [i for i, cells in filled.items() if cells[-1] >= reach and len(cells) >= count - 1]
    return next((i for i in candidates[:3] if scores[i] == 1), candidates[0] if candidates else min(filled))
