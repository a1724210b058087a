"""A local volatility or a leverage function from a table."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.notation import parse_years
from jdgpu.core.errors import InputError
from jdgpu.models.volatility import LocalVol
from jdgpu.tables.cells import header_key, header_words
from jdgpu.tables.reading import naming, read_table
from jdgpu.tables.table import Table

_ROLES = {
    **dict.fromkeys(("spot", "spots", "s", "strike", "level"), "spot"),
    **dict.fromkeys(("time", "times", "t", "maturity", "tenor"), "time"),
    **dict.fromkeys(("vol", "vols", "localvol", "volatility", "sigma", "leverage", "value"), "vol"),
}
_LAYOUTS = "give columns spot, time and vol; or a first column headed spot, and a column for each time"


def read_vol_grid(path: str) -> LocalVol:
    """Read a row for each node, or a matrix whose first header says what its rows are: spot or time."""
    table = read_table(path, known=lambda header: header_key(header) in _ROLES)
    with naming(path):
        if table.faults:
            row = min(table.faults)
            raise InputError(f"line {table.lines[row]}: {table.faults[row]}")
        found = {_ROLES.get(header_key(header)): at for at, header in enumerate(table.headers)}
        if {"spot", "time", "vol"} <= found.keys():
            spots, times, vols = (_numbers(table, found[role], role) for role in ("spot", "time", "vol"))
        else:
            spots, times, vols = _from_matrix(table)
        (spot_knots, row_of), (time_knots, column_of) = (
            np.unique(x, return_inverse=True) for x in (spots, times)
        )
        nodes = np.unique(row_of * len(time_knots) + column_of)
        if not len(vols) == len(nodes) == len(spot_knots) * len(time_knots):
            raise InputError(
                f"{len(spot_knots)} spots and {len(time_knots)} times need one value for each pair; "
                f"there are {len(vols)} values for {len(nodes)} pairs"
            )
        grid = np.empty((len(spot_knots), len(time_knots)))
        grid[row_of, column_of] = vols
        return LocalVol.from_grid(spot_knots, time_knots, grid)


def _numbers(table: Table, column: int, role: str) -> NDArray[np.float64]:
    values = table.numbers(column).values.copy()
    for row in np.flatnonzero(np.isnan(values)):
        text = table.text(column)[row].as_py()
        if role != "time" or not text:
            raise InputError(
                f"line {table.lines[row]}, column {table.label(column)!r}: {text!r} is not a number"
            )
        values[row] = parse_years(text)
    return values


def _from_matrix(table: Table) -> tuple[NDArray[np.float64], ...]:
    down = _ROLES.get(next(iter(header_words(table.headers[0])), ""))
    if down not in ("spot", "time") or len(table.headers) < 2:
        raise InputError(_LAYOUTS)
    try:
        across = [parse_years(header.replace(",", ".")) for header in table.headers[1:]]
    except InputError as error:
        raise InputError(f"the header {error}: {_LAYOUTS}") from None
    vols = np.stack([_numbers(table, column, "vol") for column in range(1, len(table.headers))], axis=1)
    rows, columns = (x.ravel() for x in np.meshgrid(_numbers(table, 0, down), across, indexing="ij"))
    return (rows, columns, vols.ravel()) if down == "spot" else (columns, rows, vols.ravel())
