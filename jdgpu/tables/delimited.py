"""Text files: find the encoding and the separator, and split the lines into cells."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.tables import limits
from jdgpu.tables.grid import HEAD_ROWS, Grid, KnownHeader, header_score

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 2**18
_CHUNK_CELLS = 50_000


def read_delimited(data: bytes, known: KnownHeader, encoding: str | None, separator: str | None) -> Grid:
    """Split a text file's bytes into a grid of strings."""
    data, notes = _to_utf8(data, encoding)
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore")
    if sample.count("\0") > len(sample) / 2 or len(re.findall("[\1-\10]", sample)) > len(sample) / 100:
        raise InputError("it is not a text table, an Excel workbook or a Parquet file")
    declared = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', sample, re.I)
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    separator = separator or (declared[1] if declared else _find_separator(sample, known))
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator must be one character, got {separator!r}")
    padded = separator == " " or f'{separator} "' in sample
    try:
        grid = _to_grid(_chunks(data, separator, padded, strict=True))
    except csv.Error:
        grid = _to_grid(_chunks(data, separator, padded, strict=False))
    if declared:
        grid.columns[0].iloc[0] = ""
    grid.notes, grid.separator = notes, separator
    return grid


def _to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:1000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data, ()
    notes: tuple[str, ...] = ()
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"it is not {encoding} text ({error}); pass encoding= (--encoding)") from None
        text, guess = _decode_legacy(data)
        notes = (f"the file is not UTF-8 and was read as {guess}; pass encoding= (--encoding) if it is not",)
    return text.encode().removeprefix(codecs.BOM_UTF8), notes


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Guess a code page. Digits and separators are the same in all of them, so only text is at stake."""
    text = data.decode(errors="surrogateescape")
    runs = [run[0] for run in itertools.islice(re.finditer("[^\0-\x7f]+", text), 2000)]
    undecoded = [run for run in runs if re.search("[\udc80-\udcff]", run)]
    if any(len(run) > 2 for run in undecoded):  # Western text has few accents in a row.
        words = itertools.islice(re.finditer(rb"[\x80-\xff][ @-{\x80-\xff]*", data), 2000)
        sample = b" ".join(word[0] for word in words)
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is not None:
            return data.decode(best.encoding, errors="replace"), best.encoding
    if len(undecoded) == len(runs):
        return data.decode("cp1252", errors="replace"), "cp1252"
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
    return text.translate(strays), "UTF-8 mixed with cp1252"


def _find_separator(sample: str, known: KnownHeader) -> str:
    lines = [line.strip(" ") for line in re.split("[\r\n]+", sample)[:HEAD_ROWS] if line.strip()]

    def fit(separator: str) -> tuple[int, int]:
        """Return how well the best row is named, and how many rows share a count of cells."""
        rows = [
            next(csv.reader([line[:50_000]], delimiter=separator, skipinitialspace=True)) for line in lines
        ]
        rows = [row for row in rows if len(row) > 1]
        counts = collections.Counter(map(len, rows))
        named = max((header_score(row, known) for row in rows), default=0)
        return named if named >= 2 else 0, max(counts.values(), default=0)

    # A comma comes last: in a tie it is the decimal mark.
    fits = {separator: fit(separator) for separator in "\t;|,"}
    best = max(fits, key=fits.__getitem__)
    if not fits[best][0] and 2 * fits[best][1] <= len(lines) < 2 * fit(" ")[1]:
        return " "
    is_one_column = all(re.fullmatch(r"[^,]*|[-+]?[\d.]+,\d+%?", line) for line in lines)
    if best == "," and lines and "," not in lines[0] and known(lines[0]) and is_one_column:
        return ";"  # One column, with decimal commas.
    return best if fits[best][1] else ","


def _chunks(data: bytes, separator: str, padded: bool, strict: bool) -> Iterator[tuple[pa.Array, list[int]]]:
    """Yield rows as lists of strings, a few thousand at a time, with the line on which each starts."""
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    source = (line.strip(" \r\n") + "\n" for line in stream) if separator == " " else stream
    reader = csv.reader(source, delimiter=separator, skipinitialspace=padded, strict=strict)
    rows: list[list[str]] = []
    lines: list[int] = []
    line, cells = 1, 0
    try:
        for row in reader:
            # With stray quotes about, a cell that runs on may have swallowed other rows.
            if not strict and reader.line_num > line:
                raise csv.Error("a quotation mark is not closed")
            if row:
                rows.append(row)
                lines.append(line)
                cells += len(row)
            line = reader.line_num + 1
            if cells > _CHUNK_CELLS:
                yield pa.array(rows, pa.list_(pa.large_string())), lines
                rows, lines, cells = [], [], 0
    except csv.Error as error:
        if strict:
            raise
        raise InputError(f"line {line}: {error}") from None
    yield pa.array(rows, pa.list_(pa.large_string())), lines


def _to_grid(chunks: Iterator[tuple[pa.Array, list[int]]]) -> Grid:
    pieces: list[list[pa.Array]] = []
    lines, widths, count = [], [], 0
    for rows, starts in chunks:
        offsets = rows.offsets.to_numpy()
        width = np.diff(offsets)
        widest = max(len(pieces), int(width.max(initial=0)))
        limits.check_shape(count + len(rows), widest)
        pieces += [[pa.repeat(pa.scalar("", pa.large_string()), count)] for _ in range(widest - len(pieces))]
        for index, column in enumerate(pieces):
            column.append(rows.values.take(pa.array(offsets[:-1] + index, mask=width <= index)).fill_null(""))
        lines.append(np.array(starts, dtype=np.int64))
        widths.append(width)
        count += len(rows)
    columns = [pd.Series(pd.arrays.ArrowStringArray(pa.chunked_array(column))) for column in pieces]
    return Grid(columns, np.concatenate(lines), np.concatenate(widths))
