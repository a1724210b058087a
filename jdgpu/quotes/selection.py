"""Narrow a quote table to one underlying and one day."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import Columns
from jdgpu.quotes.rows import drop
from jdgpu.quotes.symbols import underlying_name
from jdgpu.quotes.titles import title_date
from jdgpu.tables import cells
from jdgpu.tables.dates import parse_date, parse_dates
from jdgpu.tables.table import Table


def given_date(date: object, dayfirst: bool | None) -> datetime.date | None:
    """Return the caller's `date` argument as a day."""
    if date is None:
        return None
    day = parse_date(cells.clean(str(date)), dayfirst)
    if day is None:
        raise InputError(f"date must be a day such as 2024-01-31, got {date!r}")
    return day


def select_underlying(rows: pd.DataFrame, wanted: str | None) -> None:
    """Drop the quotes on other underlyings."""
    names = sorted(set(rows["underlying"][(rows["reason"] == "") & rows["strike"].notna()]) - {""})
    if wanted is None and len(names) > 1:
        raise InputError(f"there are several underlyings ({_listed(names)}); pass underlying= (--underlying)")
    if wanted is not None and names:
        if underlying_name(wanted) not in names:
            raise InputError(
                f"there are no quotes on {wanted}; pass underlying= (--underlying) from {_listed(names)}"
            )
        drop(rows, rows["underlying"] != underlying_name(wanted), "other underlying")


def select_date(
    rows: pd.DataFrame, table: Table, columns: Columns, wanted: datetime.date | None
) -> datetime.date | None:
    """Drop the quotes of other days, and return the day of the rest. `rows` is indexed by table row."""
    written = _quote_dates(table, columns["date"], wanted)[rows.index] if "date" in columns else None
    if written is None or np.isnat(written).all():
        return wanted or title_date(table)
    days = np.unique(written[~np.isnat(written) & (rows["reason"] == "").to_numpy()]).tolist()
    if not days:
        return wanted
    if wanted is None and len(days) > 1:
        raise InputError(f"there are {len(days)} quote dates ({_listed(days)}); pass date= (--date)")
    if wanted is not None and wanted not in days:
        raise InputError(f"there are no quotes dated {wanted}; pass date= (--date) from {_listed(days)}")
    day = wanted or days[0]
    drop(rows, np.isnat(written) & (len(days) > 1), "no quote date")
    drop(rows, ~np.isnat(written) & (written != np.datetime64(day)), "other date")
    return day


def _quote_dates(table: Table, column: int, wanted: datetime.date | None) -> np.ndarray:
    try:
        return table.dates(column).values
    except InputError:
        # The caller's date settles the order if it is in the column under just one reading.
        text: pa.Array = table.text(column)
        readings = [parse_dates(text, dayfirst).values for dayfirst in (True, False)]
        fitting = [days for days in readings if wanted and (days == np.datetime64(wanted)).any()]
        if len(fitting) != 1:
            raise
        return fitting[0]


def _listed(values: list) -> str:
    return ", ".join(map(str, values if len(values) <= 6 else [*values[:3], "...", *values[-2:]]))
