"""Read one sheet of an Excel workbook."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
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


def read_workbook(data: bytes, known: KnownHeader, sheet: str | int | None) -> Grid:
    """Return the cells of the named sheet, or of the only one that holds a table."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), "it expands to")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that we skip.
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        chosen = _choose_sheet(workbook.worksheets, known, sheet)
        rows, lines, width = [], [], 0
        for line, row in _sheet_rows(chosen):
            rows.append(row)
            lines.append(line)
            width = max(width, len(row))
            limits.check_shape(len(rows), width)
        if any(_UNSAVED in row for row in rows):
            _mark_unsaved_formulas(data, chosen.title, dict(zip(lines, rows, strict=True)))
    columns = [pd.Series(cells, dtype=object) for cells in itertools.zip_longest(*rows)]
    return Grid(columns, np.array(lines, dtype=np.int64))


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


def _choose_sheet(sheets: list[Any], known: KnownHeader, wanted: str | int | None) -> Any:
    names = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        by_name = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        found = by_name or [sheet for index, sheet in enumerate(sheets) if str(index) == str(wanted)]
        if not found:
            raise InputError(f"there is no sheet {wanted!r}; pass sheet= (--sheet) as one of {names}")
        return found[0]
    if len(sheets) == 1:
        return sheets[0]
    scores, numeric = {}, []
    for sheet in sheets:
        head = [row for _, row in itertools.islice(_sheet_rows(sheet), HEAD_ROWS)]
        if len(head) > 1 and sheet.sheet_state == "visible":
            scores[sheet] = max(
                header_score([str(c) for c in row if c not in (None, _UNSAVED)], known) for row in head
            )
            numeric += [sheet] * any(sum(isinstance(c, int | float) for c in row) > 1 for row in head)
    tables = [sheet for sheet, score in scores.items() if score >= 2] or numeric or list(scores) or sheets[:1]
    if len(tables) > 1:
        raise InputError(f"several sheets hold a table; pass sheet= (--sheet) as one of {names}")
    return tables[0]
