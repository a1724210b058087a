"""Dates and tenors as people and spreadsheets write them."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser
from numpy.typing import NDArray

from jdgpu.core.errors import InputError
from jdgpu.tables.cells import is_filled, is_placeholder

DAYS_PER_YEAR = 365
UNITS_PER_YEAR = {"d": DAYS_PER_YEAR, "w": DAYS_PER_YEAR / 7, "m": 12, "y": 1}
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

_TIME_OF_DAY = r"(?i)(?:T|,? +(?:@ *|at +)?)\d{1,2}:\d\d.*$"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mo|mths?|months?|y|yrs?|years?)", re.I)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


class Dates(NamedTuple):
    """A column read as calendar days."""

    values: NDArray[np.datetime64]
    """NaT where the cell is blank or bad."""
    bad: NDArray[np.bool_]
    """The cell holds something that is not a date."""


def tenor_years(text: str) -> float | None:
    """Return the years in a tenor such as 3M, 2 weeks or 1.5Y, or None if it is not one."""
    if text.upper() in ("ON", "O/N"):
        return 1 / DAYS_PER_YEAR
    found = _TENOR.fullmatch(text)
    return float(found[1].replace(",", ".")) / UNITS_PER_YEAR[found[2][0].lower()] if found else None


def without_time(text: pa.Array) -> pa.Array:
    """Remove the time of day from each string."""
    return pc.replace_substring_regex(text, _TIME_OF_DAY, "")


def shown_day_order(texts: Iterable[str]) -> bool | None:
    """Return whether dates such as 31/01/2024 put the day first, or None if they do not agree on it."""
    parts = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    shown = {int(p[1]) > 12 for p in parts if (int(p[1]) > 12) != (int(p[3]) > 12)}
    if not shown and parts and all(found[2] == "." for found in parts):
        return True  # No locale writes month.day.year.
    return shown.pop() if len(shown) == 1 else None


def parse_date(text: str, dayfirst: bool | None = None) -> datetime.date | None:
    """Return the day that a cleaned string names, or None. Refuse 01/02/2024 without `dayfirst`."""
    text = re.sub(_TIME_OF_DAY, "", text)
    if found := _YEAR_FIRST.fullmatch(text):
        return _day(*map(int, found.groups()))
    if found := _YEAR_LAST.fullmatch(text):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        dayfirst = shown_day_order([text]) if dayfirst is None else dayfirst
        if dayfirst is None and first != second and max(first, second) <= 12:
            raise InputError(
                f"{text!r} could have the day or the month first; "
                "pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)"
            )
        return _day(year, second, first) if dayfirst else _day(year, first, second)
    if re.fullmatch(r"\d{5,19}(?:[.,]\d*)?(?:[eE]\+?\d)?|\d\.\d+[eE]\+?[01]?\d", text):
        return _from_number(int(float(text.replace(",", "."))))
    return _with_month_name(text) if len(text) < 60 and re.search(MONTH, text, re.I) else None


def parse_dates(text: pa.Array, dayfirst: bool | None = None) -> Dates:
    """Read cleaned strings as days; the whole column decides whether the day comes first."""
    encoded = without_time(text).dictionary_encode()
    distinct, index = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    if dayfirst is None:
        dayfirst = shown_day_order(distinct)
    days = np.array([parse_date(cell, dayfirst) for cell in distinct], dtype="datetime64[D]")
    bad = np.isnat(days) & is_filled(encoded.dictionary) & ~is_placeholder(encoded.dictionary)
    return Dates(days[index], bad[index])


def _day(year: int, month: int, day: int) -> datetime.date | None:
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None


def _from_number(number: int) -> datetime.date | None:
    """Read an Excel serial, YYMMDD, YYYYMMDD or a Unix time; their ranges do not overlap."""
    if 20_000 <= number < 80_000:
        return _EXCEL_EPOCH + datetime.timedelta(days=number)
    if 100_000 <= number < 1_000_000 or 19_000_000 < number < 22_000_000:
        return _day(number // 10_000, number // 100 % 100, number % 100)
    for per_second in (1, 10**3, 10**6, 10**9):
        if 3e8 < number / per_second < 5e9:
            return datetime.datetime.fromtimestamp(number // per_second, datetime.UTC).date()
    return None


def _with_month_name(text: str) -> datetime.date | None:
    # dateutil fills in what is missing, so a whole date is one that two defaults agree on.
    defaults = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3))
    try:
        first, second = (parser.parse(text, default=default, ignoretz=True).date() for default in defaults)
    except (ValueError, OverflowError):
        return None
    return first if first == second else None
