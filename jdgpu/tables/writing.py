"""Write a DataFrame as CSV, JSON, Excel or Parquet, atomically, with users' text kept as text."""

import datetime
import functools
import json
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.tables.atomic import atomic_write

_CHUNK_ROWS = 50_000
_SHEET_ROWS, _SHEET_CELL_LENGTH = 1_048_576, 32_767
_FORMULA = r"[\t\r]|[ \n\t\r]*[=+\-@＝＋－＠]"
_HARMLESS = r" *(?:-+|[+-][$€£]?(?:[0-9.,][0-9.,' " "\u00a0\u202f" r"]*(?:[eE][+-]?[0-9]+)?[%€]?|inf)) *"


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, without its index, in the format that the path's suffix names.

    The suffix is .csv, .tsv, .txt, .json, .xlsx or .parquet. In CSV, text that a spreadsheet would run
    as a formula gets a leading apostrophe. JSON and Parquet number repeated headers: id, id.1.

    Raises
    ------
    InputError
        If the suffix is unknown or the file cannot be written. An earlier file is then left whole.
    """
    check_output(path, len(frame))
    with atomic_write(path) as file:
        _WRITERS[Path(path).suffix.lower()](frame, file)


def check_output(path: str | os.PathLike[str], rows: int = 0) -> None:
    """Refuse a path that `write_table` could not write, before the work that would fill it is done."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: the suffix must be one of {', '.join(_WRITERS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.suffix.lower() == ".xlsx" and rows >= _SHEET_ROWS:
        raise InputError(f"cannot write {path}: a sheet holds {_SHEET_ROWS - 1:,} rows; use .csv or .parquet")


def write_csv(frame: pd.DataFrame, file: BinaryIO, separator: str = ",") -> None:
    """Write UTF-8 CSV to an open binary file, such as standard output's buffer."""
    headers = _defused(pd.Series([str(name) for name in frame.columns], dtype=object)).tolist()
    for start in range(0, max(len(frame), 1), _CHUNK_ROWS):
        chunk = frame.iloc[start : start + _CHUNK_ROWS].reset_index(drop=True)
        safe = pd.DataFrame({index: _defused(chunk.iloc[:, index]) for index in range(len(headers))})
        # With CRLF line ends the writer also quotes a cell that holds a bare CR, which would start a row.
        text = safe.to_csv(sep=separator, index=False, header=not start and headers, lineterminator="\r\n")
        file.write(text.encode())


def write_json(frame: pd.DataFrame, file: BinaryIO) -> None:
    """Write a JSON list of records to an open binary file, with every digit and null for NaN."""
    names = _distinct(frame.columns)
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=str).encode
    file.write(b"[")
    for index, row in enumerate(_python_rows(frame)):
        file.write(((",\n" if index else "\n") + encode(dict(zip(names, row, strict=True)))).encode())
    file.write(b"\n]\n")


def _defused(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufcmM":
        return column
    text = column.astype("string[pyarrow]")
    risky = text.str.match(f"(?:{_FORMULA})", na=False) & ~text.str.fullmatch(_HARMLESS, na=False)
    return text.mask(risky, "'" + text) if risky.any() else text


def _distinct(headers: pd.Index) -> list[str]:
    names: list[str] = []
    written = [str(header) for header in headers]
    for header in written:
        name, repeat = header, 0
        while name in names or (repeat and name in written):
            repeat += 1
            name = f"{header}.{repeat}"
        names.append(name)
    return names


def _python_rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """Yield rows of plain Python values: None where missing, and infinities as text."""
    for start in range(0, len(frame), _CHUNK_ROWS):
        chunk = frame.iloc[start : start + _CHUNK_ROWS].astype(object)
        for row in chunk.to_numpy(copy=True, na_value=None).tolist():
            plain = (value.item() if isinstance(value, np.generic) else value for value in row)
            yield [str(value) if isinstance(value, float) and math.isinf(value) else value for value in plain]


def _write_workbook(frame: pd.DataFrame, file: BinaryIO) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        is_long_id = isinstance(value, int) and abs(value) >= 10**15  # Excel keeps 15 digits.
        is_day = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None
        if value is None or is_day or (isinstance(value, numbers.Number) and not is_long_id):
            return value
        # XML has no control characters; this is how Excel spells them.
        text = re.sub("[\0-\10\13\14\16-\37\ufffe\uffff]", lambda c: f"_x{ord(c[0]):04X}_", str(value))
        if len(text) > _SHEET_CELL_LENGTH:
            raise InputError(
                f"a workbook's cell holds {_SHEET_CELL_LENGTH:,} characters; use .csv or .parquet"
            )
        written = WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written if text else None

    try:
        sheet.append([cell(str(name)) for name in frame.columns])
        for row in _python_rows(frame):
            sheet.append([cell(value) for value in row])
    except BaseException:
        sheet.close()
        raise
    workbook.save(file)


def _write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    def typed(column: pd.Series) -> pa.Array:
        try:
            return pa.array(column)
        except (pa.ArrowException, OverflowError):  # Numbers mixed with text, as a workbook allows.
            return pa.array(column.astype("string[pyarrow]"))

    columns = [typed(frame.iloc[:, index]) for index in range(frame.shape[1])]
    pq.write_table(pa.table(columns, names=_distinct(frame.columns)), file)


_WRITERS: dict[str, Callable[[pd.DataFrame, BinaryIO], None]] = {
    ".csv": write_csv,
    ".tsv": functools.partial(write_csv, separator="\t"),
    ".txt": write_csv,
    ".json": write_json,
    ".xlsx": _write_workbook,
    ".parquet": _write_parquet,
}
