"""Limits on the size of an input table, checked before the memory is spent."""

from jdgpu.core.errors import InputError

MAX_BYTES = 2**30
MAX_CELLS = 100_000_000
MAX_COLUMNS = 2_000


def check_bytes(size: int, what: str) -> None:
    """Refuse a file that is, or expands to, more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise InputError(f"{what} over the size limit of {MAX_BYTES / 2**20:,.0f} MiB; split the file")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MAX_COLUMNS:
        raise InputError(f"the table has {columns:,} columns, over the limit of {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise InputError(f"the table is over the limit of {MAX_CELLS:,} cells; split the file")
