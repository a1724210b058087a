"""The time from each quote to its expiry: as written, in whole days, or to the second."""

import datetime
from typing import NamedTuple

import pandas as pd

from jdgpu.core.errors import InputError
from jdgpu.quotes.rows import drop
from jdgpu.quotes.titles import title_date
from jdgpu.tables.dates import DAYS_PER_YEAR
from jdgpu.tables.table import Table

_COIN_EXPIRY = datetime.time(8, tzinfo=datetime.UTC)  # On Deribit, OKX, Bybit and Binance alike.
_EXPIRY_OPTION = "expiry_time= (--expiry-time)"


class Expiry(NamedTuple):
    """What the caller says of the expiry: its day or the years to it, and its time of day."""

    day: datetime.date | None
    years: float | None
    time: datetime.time | None


def settle_maturities(
    rows: pd.DataFrame, table: Table, date: datetime.date | None, given: Expiry
) -> list[str]:
    """Fill in `maturity`, in years, and return what was assumed."""
    _settle_expiry(rows, table, given)
    days = rows["days"]
    notes: list[str] = []
    if date is not None:
        whole = (rows["expiry"] - pd.Timestamp(date)).dt.days
        counted = (rows["reason"] == "") & rows["years"].isna() & whole.notna()
        part, notes = _parts_of_a_day(rows[counted], date, given.time)
        days = (whole + part.reindex(rows.index, fill_value=0.0)).fillna(days)
        if counted.any() and (days[counted] == 0).all():
            raise InputError(
                f"every option expires on the day of the quotes, so times are needed; pass {_EXPIRY_OPTION}, "
                "and date= (--date) with a time if the file has none"
            )
    elif rows[["years", "days"]].isna().all(axis=None):
        raise InputError("the file has expiry dates but no quote date; pass date= (--date)")
    rows["maturity"] = rows["years"].fillna(days / DAYS_PER_YEAR)
    drop(rows, rows["maturity"].isna(), "no readable maturity")
    drop(rows, rows["maturity"] <= 0, "expired")
    return notes


def _settle_expiry(rows: pd.DataFrame, table: Table, given: Expiry) -> None:
    """The caller's expiry serves a file that has none, and picks one from a file that has them."""
    if not rows[["years", "expiry", "days"]].isna().all(axis=None):
        if given.day is not None or given.years is not None:
            if not (chosen := rows["expiry"] == pd.Timestamp(given.day)).any():
                raise InputError("expiry= (--expiry) is not among the file's own expiry dates; leave it out")
            drop(rows, ~chosen, "other expiry")
    elif given.years is not None:
        rows["years"] = given.years
    elif day := given.day or title_date(table, expiry=True):
        rows["expiry"] = pd.Timestamp(day)
    else:
        raise InputError(
            "no column holds maturities or expiry dates; pass expiry= (--expiry) as a date or a tenor, "
            "or columns= (--column maturity=HEADER)"
        )


def _parts_of_a_day(
    rows: pd.DataFrame, date: datetime.date, given: datetime.time | None
) -> tuple[pd.Series, list[str]]:
    """Return what the times of day add to the whole days, which is nothing unless both are known."""
    ends = rows["expiry_time"].astype(object)
    ends = ends.mask(ends.isna() & rows["crypto"], _COIN_EXPIRY)
    frame = pd.DataFrame({"day": rows["expiry"], "start": rows["time"], "end": given or ends})
    has_start, has_end = frame["start"].notna(), frame["end"].notna()
    notes = set()
    if (has_start & ~has_end).any():
        notes.add(
            f"whole days are counted, though the quotes have a time of day; to use it, pass {_EXPIRY_OPTION}"
        )
    if (has_end & ~has_start).any():
        notes.add(
            "whole days are counted, though expiries have a time of day; "
            "to use it, pass date= (--date) with a time"
        )
    timed, days = frame[has_start & has_end], []
    for row in timed.itertuples():
        start, end = datetime.datetime.combine(date, row.start), datetime.datetime.combine(row.day, row.end)
        if (start.tzinfo is None) != (end.tzinfo is None):
            notes.add(f"times with no zone are taken to be in {start.tzname() or end.tzname()}")
        if zone := start.tzinfo or end.tzinfo:
            start, end = (t.replace(tzinfo=t.tzinfo or zone).astimezone(datetime.UTC) for t in (start, end))
        days.append((end - start) / datetime.timedelta(days=1) - (row.day.date() - date).days)
    if any(end is _COIN_EXPIRY for end in timed["end"]):
        notes.add("maturities run from the time of each quote to 08:00 UTC")
    return pd.Series(days, timed.index, float), sorted(notes)
