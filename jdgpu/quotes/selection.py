"""Narrow a quote table to one underlying and one day."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import Columns
from jdgpu.quotes.maturities import Expiry
from jdgpu.quotes.rows import drop
from jdgpu.quotes.symbols import underlying_name
from jdgpu.quotes.titles import labelled_date, title_date, title_time
from jdgpu.tables import cells
from jdgpu.tables.dates import parse_date, parse_dates, tenor_years
from jdgpu.tables.table import Table
from jdgpu.tables.times import parse_time


def given_date(date: object, dayfirst: bool | None) -> datetime.date | None:
    """Return the caller's `date` argument as a day."""
    if date is None:
        return None
    day = parse_date(cells.clean(str(date)), dayfirst)
    if day is None:
        raise InputError(f"date must be a day such as 2024-01-31, got {date!r}")
    return day


def given_expiry(expiry: object, time: object, dayfirst: bool | None) -> Expiry:
    """Return the caller's `expiry` and `expiry_time` arguments."""
    text, clock = cells.clean(str(expiry)), parse_time(cells.clean(str(time)))
    if time is not None and clock is None:
        raise InputError(
            f"expiry_time must be a time after midnight, such as 16:00 or 08:00 UTC, got {time!r}"
        )
    if expiry is None:
        return Expiry(None, None, clock)
    if day := parse_date(text, dayfirst):
        return Expiry(day, None, clock or parse_time(text))
    if not (years := tenor_years(text)):
        raise InputError(
            f"expiry must be a day such as 2024-03-15, or a tenor such as 30d or 0.5y, got {expiry!r}"
        )
    return Expiry(None, years, clock)


def underlyings(rows: pd.DataFrame) -> list[str]:
    """Return the names of the underlyings that have quotes."""
    return sorted(set(rows["underlying"][(rows["reason"] == "") & rows["strike"].notna()]) - {""})


def select_underlying(rows: pd.DataFrame, names: list[str], wanted: str | None) -> tuple[pd.DataFrame, int]:
    """Return a copy of the rows without the quotes on other underlyings, and the count of those."""
    if wanted is None and len(names) > 1:
        raise InputError(
            f"there are several underlyings ({_listed(names)}); pass underlying= (--underlying), "
            "or calibrate each with -o FOLDER/"
        )
    if wanted is None or not names:
        return rows.copy(), 0
    if underlying_name(wanted) not in names:
        raise InputError(
            f"there are no quotes on {wanted}; pass underlying= (--underlying) from {_listed(names)}"
        )
    others = (rows["underlying"] != underlying_name(wanted)) & (rows["reason"] == "")
    return rows[~others].reset_index(drop=True), int(others.sum())


def select_date(
    rows: pd.DataFrame, table: Table, columns: Columns, wanted: datetime.date | None
) -> datetime.date | None:
    """Drop the quotes of other days, and return the day of the rest."""
    written = _quote_dates(table, columns["date"], wanted)[rows["row"]] if "date" in columns else None
    if written is None or np.isnat(written).all():
        return wanted or title_date(table) or labelled_date(table)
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


def select_time(
    rows: pd.DataFrame, table: Table, date: datetime.date | None, wanted: datetime.time | None
) -> None:
    """Drop the other snapshots of the day, and give the caller's or the title's time to rows with none."""
    live = rows[(rows["reason"] == "") & rows["time"].notna()]
    clock = live["time"].map(lambda time: time.strftime("%H:%M:%S"))
    contract = ["kind", "strike", "expiry", "years", "days"]
    snapshots = live.assign(clock=clock).drop_duplicates([*contract, "clock"])
    if 3 * snapshots.duplicated(contract).sum() <= len(snapshots):
        time = wanted or (title_time(table, date) if live.empty else None)
        rows["time"] = rows["time"] if time is None else pd.Series(time, rows.index, dtype=object)
        return
    chosen = wanted and wanted.strftime("%H:%M:%S")
    if chosen not in set(clock):
        raise InputError(
            f"the options are quoted at several times ({_listed(sorted(set(clock)))}); "
            f"pass date= (--date) with one, such as '{date or 'YYYY-MM-DD'} {clock.max()}'"
        )
    drop(rows, clock.reindex(rows.index) != chosen, "other time")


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
