"""Open a file as text, a workbook or Parquet, by what it holds and not by its name."""

import gzip
import io
import itertools
import json
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jdgpu.core.errors import InputError
from jdgpu.tables import limits
from jdgpu.tables.delimited import read_delimited
from jdgpu.tables.grid import Grid, KnownHeader


def load(
    path: Path,
    known: KnownHeader,
    holds: Callable[[Grid], bool],
    *,
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> Grid | pd.DataFrame:
    """Return a file's cells: a DataFrame where the format names its columns, else a grid."""
    try:
        limits.check_bytes(path.stat().st_size, "the file is")
        with path.open("rb") as file:
            data = _read_within_limit(file, "the file is")
        if data.startswith(b"\x1f\x8b"):
            data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), "it expands to")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook or has a password; save it as .xlsx or CSV")
    if data.startswith((b"PK\3\4", b"PAR1")):
        is_parquet = data.startswith(b"PAR1")
        try:
            if is_parquet:
                return _read_parquet(data)
            from jdgpu.tables.workbook import read_workbook  # openpyxl is slow to import.

            return read_workbook(data, known, holds, sheet)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Damage surfaces as whatever the zip, XML or Thrift parser raises.
            kind = "Parquet file" if is_parquet else ".xlsx workbook"
            raise InputError(f"it is not a readable {kind} ({error})") from None
    if path.suffix.lower() == ".json":
        return _read_records(data)
    return read_delimited(data, known, encoding, separator)


def _read_within_limit(file: io.BufferedIOBase, what: str) -> bytes:
    buffer = io.BytesIO()
    while block := file.read(2**22):
        buffer.write(block)
        limits.check_bytes(buffer.tell(), what)
    return buffer.getvalue()


def _read_records(data: bytes) -> pd.DataFrame:
    try:
        records = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from None
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise InputError("a JSON table must be a list of objects, one per row")
    limits.check_shape(len(records), len(set().union(*records)))
    return pd.DataFrame(records)


def _read_parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(data))
    limits.check_shape(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    limits.check_bytes(sum(group.total_byte_size for group in groups), "it expands to")
    # A repeated string is stored once, so its full size shows only in the dictionary and its indices.
    schema = metadata.schema.to_arrow_schema()
    strings = [field.name for field in schema if field.type in (pa.string(), pa.large_string(), pa.binary())]
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=strings).read()
    size = table.nbytes
    for chunk in itertools.chain.from_iterable(table[name].chunks for name in strings):
        size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    limits.check_bytes(size, "it expands to")
    return table.cast(schema).to_pandas(integer_object_nulls=True)
