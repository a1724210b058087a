"""Find the tables that stand one above another in a sheet or text file."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.core.errors import InputError
from jdgpu.tables import cells
from jdgpu.tables.grid import HEAD_ROWS, Grid, KnownHeader, find_header, header_score

_FIGURE = r"\W*\d.*"
_MOST_HEADERS = 5_000  # rows that are scored one by one; a table of text alone could have millions
_MOST_HEADER_SHARE = 0.4  # a matrix has two rows or more under its header


class Block(NamedTuple):
    """The rows of a grid from `start` to `stop`: title lines, a header and the rows under it."""

    start: int
    header: int
    stop: int
    names: tuple[str, ...]


def choose(grid: Grid, known: KnownHeader, holds: Callable[[Grid], bool], number: int | None) -> Grid:
    """Return the part of a grid with the table of this `number`, or with the only one that is wanted."""
    rows = np.flatnonzero(grid.filled[0])[:HEAD_ROWS]
    if not rows.size:
        return grid
    header = int(rows[find_header(grid.rows(rows), known)])
    pages = _blocks(grid, known, header)
    tables = _joined(pages)
    if len(tables) == 1 and number is None:
        return grid
    wanted = [table for table in tables if holds(grid.part(table.start, table.stop))]
    if not wanted:  # Then they are those that are named about as well as the best.
        scores = [header_score(table.names, known) for table in tables]
        least = min(max(scores), max(2, 2 * max(scores) / 3))
        wanted = [t for t, score in zip(tables, scores, strict=True) if score >= least]
    lesser = [table for table in tables if table not in wanted]
    if number is not None and len(wanted) == 1:
        wanted = [page for page in pages if wanted[0].start <= page.start < wanted[0].stop]
    if (number is None and len(wanted) > 1) or number not in (None, *range(1, len(wanted) + 1)):
        listed = ", ".join(f"{n} (line {grid.lines[t.header]})" for n, t in enumerate(wanted[:10], 1))
        problem = f"there are {len(wanted)} tables" if number is None else f"there is no table {number!r}"
        raise InputError(f"{problem}; pass table= (--table) as one of {listed}")
    chosen = wanted[(number or 1) - 1]
    # What stands above the first table that is wanted is its title, unless it would pass for its header.
    is_first = chosen.header == header and all(table.start >= chosen.start for table in wanted)
    part = grid.part(0 if is_first else chosen.start, chosen.stop)
    for table in lesser:
        part.notes += (f"the table at line {grid.lines[table.header]} was left out",)
        part.aside += grid.rows(np.arange(table.start, table.stop)[:HEAD_ROWS])
    return part


def _blocks(grid: Grid, known: KnownHeader, header: int) -> list[Block]:
    """Split a grid at its best `header`, and at each row like it."""
    count = grid.filled[0]
    wordy = np.flatnonzero(count > 1)
    for column in grid.columns:
        if wordy.size:
            wordy = wordy[~cells.matches(cells.as_text(column.iloc[wordy]), _FIGURE)]
    alike = {header, *_like_header(grid, header).tolist()}
    candidates = np.union1d(wordy[:_MOST_HEADERS], list(alike))
    names = dict(zip(candidates.tolist(), grid.rows(candidates), strict=True))
    scores = {row: header_score(texts, known) for row, texts in names.items()}
    is_data = count > 1
    is_data[candidates] = False
    data, found = np.flatnonzero(is_data), {}
    # Of headers with no data between them, the best names the columns, and the others groups or units.
    for row in sorted(names, key=lambda row: (row == header, scores[row], -row)):
        first = int(np.searchsorted(data, row))
        is_named = row in alike or scores[row] >= max(2, min(3, count[row] / 2))
        if row == header or (is_named and first < data.size and count[row] >= count[data[first]] - 1):
            found[first] = row
    heads = sorted(found.values())
    starts = [0]
    for above, row in itertools.pairwise(heads):
        full = np.flatnonzero(is_data[above:row] & (count[above:row] > min(2, count[above] - 1)))
        starts.append(above + int(full[-1]) + 1 if full.size else row)
    return [
        Block(start, row, stop, tuple(name.lower() for name in names[row]))
        for start, row, stop in zip(starts, heads, [*starts[1:], len(count)], strict=True)
    ]


def _joined(parts: list[Block]) -> list[Block]:
    """Join neighbours that have one header: they are the pages or sections of one table."""
    tables = parts[:1]
    for part in parts[1:]:
        if part.names == tables[-1].names:
            tables[-1] = tables[-1]._replace(stop=part.stop)
        else:
            tables.append(part)
    return tables


def _like_header(grid: Grid, header: int) -> NDArray[np.intp]:
    """A matrix's header holds figures, so another is known by its corner: the same text, or none."""
    count, corner = grid.filled[0], cells.as_text(grid.columns[0])
    same = pc.equal(corner, corner[header]).to_numpy(zero_copy_only=False) & (count > 1)
    same[:header] = False
    if same.sum() > _MOST_HEADER_SHARE * np.sum(count > 1):
        return np.zeros(0, np.intp)
    if not corner[header].as_py():  # A blank only marks a header after a gap or a title.
        same &= (np.diff(grid.lines, prepend=0) > 1) | (np.roll(count, 1) <= 1)
        same &= cells.matches(pa.array(grid.rows(np.array([header]))[0]), _FIGURE).any()
    return np.flatnonzero(same)[:_MOST_HEADERS]
