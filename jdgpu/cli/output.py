"""Printing results. A few prices from flags are printed without pandas, which is slow to import."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jdgpu.core.errors import InputError
from jdgpu.tables.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

FORMATS = ("table", "csv", "json")
_BINARY_SUFFIXES = (".xlsx", ".parquet")


def check_destination(output: str | None, form: str | None, rows: int = 0) -> None:
    """Refuse before the work is done what could not be written after it."""
    if output is None:
        return
    path = Path(output).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"cannot write {output}: {problem}")
    if form is None:
        from jdgpu.tables.writing import check_output

        check_output(path, rows)
    elif path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"cannot write {form} to {output}; leave out --format, and the suffix decides")


def _shown(value: Any, is_result: bool) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float) and not is_result:
        return f"{value:.10g}"
    if isinstance(value, float):
        return f"{value + 0.0:.6f}" if value == 0 or 1e-3 <= abs(value) < 1e12 else f"{value:.3e}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def write_aligned(
    headers: Sequence[Any], columns: Iterable[Sequence[Any]], results: Collection[int], file: BinaryIO
) -> None:
    """Write a table for people. The columns at the positions `results` are rounded."""
    padded = []
    for at, (header, values) in enumerate(zip(headers, columns, strict=True)):
        texts = [_shown(header, False), *(_shown(value, at in results) for value in values)]
        width, is_text = max(map(len, texts)), any(isinstance(value, str) for value in values)
        padded.append([text.ljust(width) if is_text else text.rjust(width) for text in texts])
    file.writelines(("  ".join(row).rstrip() + "\n").encode() for row in zip(*padded, strict=True))


def _open(output: str | None) -> Any:
    return contextlib.nullcontext(sys.stdout.buffer) if output is None else atomic_write(output)


def write_columns(columns: dict[str, list[Any]], results: int, form: str | None, output: str | None) -> None:
    """Write columns that hold no text of the user's. The last `results` of them were computed."""
    if output is not None and form is None:
        import pandas as pd

        return write_frame(pd.DataFrame(columns), results, form, output)
    rows = zip(*columns.values(), strict=True)
    with _open(output) as file:
        if form == "csv":
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows([columns, *rows])
            file.write(text.getvalue().encode())
        elif form == "json":
            plain = (
                [None if isinstance(x, float) and not math.isfinite(x) else x for x in row] for row in rows
            )
            records = ",\n".join(json.dumps(dict(zip(columns, row, strict=True))) for row in plain)
            file.write(f"[\n{records}\n]\n".encode())
        else:
            write_aligned(list(columns), columns.values(), range(len(columns) - results, len(columns)), file)


def write_frame(frame: pd.DataFrame, results: int, form: str | None, output: str | None) -> None:
    """Write a priced book: in the format given or, with none, in the one that the file's suffix names."""
    from jdgpu.tables import writing

    if output is not None and form is None:
        return writing.write_table(frame, output)
    with _open(output) as file:
        if form == "table":
            count = frame.shape[1]
            series = (frame.iloc[:, at].astype(object) for at in range(count))
            columns = (column.where(column.notna(), None).tolist() for column in series)
            write_aligned(list(frame.columns), columns, range(count - results, count), file)
        else:
            (writing.write_json if form == "json" else writing.write_csv)(frame, file)
