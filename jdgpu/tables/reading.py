"""`read_table`: find the header and the data rows in a file or DataFrame."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.core.errors import InputError
from jdgpu.tables import cells, numbers, stacks
from jdgpu.tables.grid import HEAD_ROWS, Grid, KnownHeader, find_header
from jdgpu.tables.sources import load
from jdgpu.tables.table import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_FOOTER_ROWS = 30
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|count):?", re.I)
UNIT = re.compile(
    r"[(\[].*[)\]]|[-:=]*|%|[$€£¥]|usd|eur|gbp|jpy|chf|years?|yrs?|days?|months?|pct|percent|points|pts|"
    r"units?|date|text|% ?p\.?a\.?|[ymd]+([-/.][ymd]+)*",
    re.I,
)


def read_table(
    source: Source,
    *,
    known: KnownHeader = lambda header: False,
    wanted: Callable[[Table], bool] | None = None,
    sheet: str | int | None = None,
    table: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Read a table, leaving out title lines, empty rows, repeated headers and footers.

    Parameters
    ----------
    source : path or DataFrame
        Delimited text (gzipped or not), an .xlsx workbook, Parquet, or a .json list of records.
    known : callable, optional
        True for a header that the caller expects. It guides the choice of separator, sheet and header row.
    wanted : callable, optional
        True for a table of the kind that the caller reads. By default its headers decide.
    table : int, optional
        Which of the tables that stand one above another, from 1. Needed if several are wanted.
    sheet : str or int, optional
        A sheet's name, or its position from 0. Needed if several hold a table.
    encoding, separator : str, optional
        Of a text file; detected by default.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Needed only where the table does not show them.

    Returns
    -------
    Table
        It has a header, and may have no rows.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}")
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")

    def built(grid: Grid) -> Table:
        return dataclasses.replace(_from_grid(grid, known), decimal=decimal, dayfirst=dayfirst)

    def holds(grid: Grid) -> bool:
        try:
            return wanted is not None and wanted(built(grid))
        except InputError:  # It is of the right kind, and needs an option.
            return True

    with naming(source):
        if isinstance(source, pd.DataFrame):
            loaded: Grid | pd.DataFrame = source
        else:
            path = Path(source).expanduser()
            loaded = load(path, known, holds, sheet=sheet, encoding=encoding, separator=separator)
        if isinstance(loaded, Grid):
            return built(stacks.choose(loaded, known, holds, table))
    return dataclasses.replace(_from_frame(loaded), decimal=decimal, dayfirst=dayfirst)


@contextlib.contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the file's name in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        if isinstance(source, pd.DataFrame):
            raise
        raise InputError(f"{os.fspath(source)}: {error}") from None


def _from_frame(frame: pd.DataFrame) -> Table:
    """Keep every row, so that results line up with the caller's frame; a named index becomes columns."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headers = tuple(" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame)
    columns = tuple(frame.iloc[:, index].reset_index(drop=True) for index in range(len(headers)))
    return Table(headers, columns, np.arange(1, len(frame) + 1))


def _from_grid(grid: Grid, known: KnownHeader) -> Table:
    count, reach = grid.filled
    rows = np.flatnonzero(count)
    if not len(rows):
        raise InputError("the file is empty")
    head = grid.rows(rows[:HEAD_ROWS])
    at = find_header(head, known)
    header, rows = rows[at], rows[at + 1 :]
    has_units = len(head) > at + 2 and all(map(UNIT.fullmatch, head[at + 1]))
    rows = rows[has_units:]
    repeats = _repeats_header(grid.columns, head[at], rows)
    rows, breaks = rows[~repeats], grid.lines[rows[repeats]]
    footer = _footer_length(grid, rows, int(count[header]))
    rows, left_out = rows[: len(rows) - footer], rows[len(rows) - footer :]
    notes = tuple(f"line {line} was left out as a footer" for line in grid.lines[left_out])
    width = max(reach[header], reach[rows].max(initial=0))
    written = (column.iloc[header] for column in grid.columns[:width])
    # A slice shares the grid's memory, where picking rows would copy it.
    picked = slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows
    return Table(
        headers=tuple("" if cell is None else str(cell) for cell in written),
        columns=tuple(column.iloc[picked].reset_index(drop=True) for column in grid.columns[:width]),
        lines=grid.lines[rows],
        faults={} if grid.widths is None else _faults(grid.widths, reach, header, rows),
        title=head[:at],
        units=head[at + 1] if has_units else (),
        notes=grid.notes + notes,
        separator=grid.separator,
        aside=grid.aside,
        breaks=tuple(breaks.tolist()),
    )


def _repeats_header(columns: list[pd.Series], header: tuple[str, ...], rows: NDArray) -> NDArray[np.bool_]:
    same = np.ones(len(rows), bool)
    for column, name in zip(columns, header, strict=True):
        if name and same.any():
            text = pc.utf8_lower(cells.as_text(column.iloc[rows[same]]))
            same[same] = pc.equal(text, name.lower()).to_numpy(zero_copy_only=False)
    return same


def _footer_length(grid: Grid, rows: NDArray[np.intp], width: int) -> int:
    """Count the last rows that are a total, or a remark alone on its line."""
    tail = grid.rows(rows[1:][-_FOOTER_ROWS:])
    for length, row in enumerate(reversed(tail)):
        first, *rest = filled = [cell for cell in row if cell]
        numeric = numbers.looks_numeric(pa.array(filled))
        is_remark = (
            width > 2 and not rest and row[0] and not numeric[0] and not re.fullmatch(r"[\w.-]+", first)
        )
        is_total = _TOTAL.fullmatch(first) and numeric[1:].all()
        if not (is_remark or is_total):
            return length
    return len(tail)


def _faults(widths: NDArray, reach: NDArray, header: int, rows: NDArray[np.intp]) -> dict[int, str]:
    """Find the rows that spill past the header, and a last row that is cut short."""
    expected, found = widths[header], widths[rows]
    wrong = (found > expected) & (reach[rows] > reach[header])
    if len(rows) > 3 and found[-1] < reach[header] and (found[:-1] >= expected).all():
        wrong[-1] = True
    reasons = {n: f"the row has {n} cells where the header has {expected}" for n in np.unique(found[wrong])}
    return {int(row): reasons[found[row]] for row in np.flatnonzero(wrong)}
