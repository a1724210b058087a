"""Read one sheet of an Excel workbook."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.tables import limits
from jdgpu.tables.cells import PercentCell
from jdgpu.tables.grid import HEAD_ROWS, Grid, KnownHeader, header_score

# A cell that is stored without a value: either only formatted, or a formula that was never calculated.
_UNSAVED = object()
_FORMULAS_PAST_VALUES = 50


def read_workbook(
    data: bytes, known: KnownHeader, holds: Callable[[Grid], bool], sheet: str | int | None
) -> Grid:
    """Return the cells of the named sheet, or of the only one that holds a table."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), "it expands to")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that we skip.
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = workbook.worksheets
        heads = {each: _head(each) for each in sheets} if len(sheets) > 1 else {}
        tables = [each for each, head in heads.items() if len(head.lines) > 1 and holds(head)]
        chosen = (
            _named_sheet(sheets, sheet) if sheet is not None else _only_table(sheets, heads, tables, known)
        )
        rows, lines, width = [], [], 0
        for line, row in _sheet_rows(chosen):
            rows.append(row)
            lines.append(line)
            width = max(width, len(row))
            limits.check_shape(len(rows), width)
        if any(_UNSAVED in row for row in rows):
            _mark_unsaved_formulas(data, chosen.title, dict(zip(lines, rows, strict=True)))
    grid = _grid(rows, lines)
    others = {each: head for each, head in heads.items() if each is not chosen and len(head.lines)}
    if others and sheet is None:
        grid.notes = (f"the table is that of sheet {chosen.title!r}, and not of {_titles(others)}",)
    for each, head in others.items():
        if each not in tables and each.sheet_state == "visible":
            grid.aside += head.rows(np.arange(len(head.lines)))
    return grid


def _grid(rows: list[list[Any]], lines: list[int]) -> Grid:
    columns = [pd.Series(cells, dtype=object) for cells in itertools.zip_longest(*rows)]
    return Grid(columns, np.array(lines, dtype=np.int64))


def _head(sheet: Any) -> Grid:
    head = dict(itertools.islice(_sheet_rows(sheet), HEAD_ROWS))
    return _grid([[None if cell is _UNSAVED else cell for cell in row] for row in head.values()], list(head))


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut rows off.
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        row = [_value(cell) for cell in cells]
        filled = [index for index, cell in enumerate(row) if cell is not None and cell is not _UNSAVED]
        if filled:  # Formatting may run on to the sheet's last column.
            yield line, row[: filled[-1] + _FORMULAS_PAST_VALUES]


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        # A formula whose saved result is the empty string has the type "str".
        return _UNSAVED if hasattr(cell, "row") and cell.data_type == "n" else None
    is_percent = type(value) in (int, float) and cell.has_style and "%" in cell.number_format
    return PercentCell(value) if is_percent else value


def _mark_unsaved_formulas(data: bytes, title: str, rows: dict[int, list[Any]]) -> None:
    """Show a formula that has no saved result as its text, so that it is a bad cell and not a blank."""
    sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    sheet.reset_dimensions()
    for line, formulas in enumerate(sheet.iter_rows(values_only=True), start=1):
        if row := rows.get(line):
            row[:] = [f if cell is _UNSAVED else cell for cell, f in zip(row, formulas, strict=False)]


def _titles(sheets: Iterable[Any]) -> str:
    return ", ".join(repr(sheet.title) for sheet in sheets)


def _named_sheet(sheets: list[Any], wanted: str | int) -> Any:
    by_name = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
    found = by_name or [sheet for index, sheet in enumerate(sheets) if str(index) == str(wanted)]
    if not found:
        raise InputError(f"there is no sheet {wanted!r}; pass sheet= (--sheet) as one of {_titles(sheets)}")
    return found[0]


def _only_table(sheets: list[Any], heads: dict[Any, Grid], tables: list[Any], known: KnownHeader) -> Any:
    """Go by the `tables` that the caller recognises, else by headers, else by numbers."""
    shown = {s: head for s, head in heads.items() if len(head.lines) > 1 and s.sheet_state == "visible"}
    named, numeric = [], []
    for sheet, head in shown.items():
        named += [sheet] * any(header_score(row, known) >= 2 for row in head.rows(np.arange(len(head.lines))))
        rows = zip(*head.columns, strict=True)
        numeric += [sheet] * any(sum(isinstance(cell, int | float) for cell in row) > 1 for row in rows)
    found = [sheet for sheet in tables if sheet in shown] or named or numeric or list(shown) or sheets[:1]
    if len(found) > 1:
        raise InputError(f"several sheets hold a table; pass sheet= (--sheet) as one of {_titles(sheets)}")
    return found[0]
