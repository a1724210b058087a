"""The spot, rates, quote date and expiry that a chain gives above its table, or beside it."""

import datetime
import itertools
import re

import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.quotes.columns import recognise
from jdgpu.tables import numbers
from jdgpu.tables.dates import MONTH, parse_date
from jdgpu.tables.grid import Rows
from jdgpu.tables.reading import UNIT
from jdgpu.tables.table import Table
from jdgpu.tables.times import parse_time

_DATE = re.compile(
    rf"(?<![\w.])(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|{MONTH}\.? \d\d?,? \d{{4}}|"
    rf"\d\d?[- ]?{MONTH}[- ]?\d\d(?:\d\d)?|(?:19|20)\d{{6}})(?!\d)",
    re.I,
)
_SERIAL_DATE = re.compile(r"(?<=date )\d{5}\b|(?<=date: )\d{5}\b", re.I)
_OTHER_DAY = re.compile("export|generat|creat|print|download|modif|dividend|earnings", re.I)
_SPOT = re.compile(
    r"\b(?:spot|(?:spot|last|close|underlying|stock|index)(?:[ _](?:price|last|level|value)|(?= *[:=\t])))"
    r"\s*[:=]?\s*"
    r"[$€£]?(\d(?:[\d.,']| (?=\d{3}\b))*)(?![-/:\w])",
    re.I,
)
_RATES = {
    "rate": r"(?:^|\t|[,;] |\b(?:interest|risk.?free) )rate|\br(?= *=)",
    "dividend_yield": r"\bdiv(?:idend)?\.?[ _]yield|\bq(?= *=)",
}


def _labelled(table: Table, meaning: str) -> set[str]:
    """Return the cells that stand after or under a header of this meaning, in the title or set aside."""
    found: set[str] = set()
    for rows in (table.title, table.aside):
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                if cell and (recognise(cell) or (None, ""))[1] == meaning:
                    found.update(
                        value + "%" * ("%" in cell and "%" not in value)
                        for value in _values(rows, at, column)
                    )
    return found


def _values(rows: Rows, at: int, column: int) -> list[str]:
    def is_figure(cell: str) -> bool:
        return bool(re.match(r"\W*\d", cell) or _DATE.match(cell))

    column_below = ("".join(row[column : column + 1]) for row in rows[at + 1 :])
    under = (cell for cell in column_below if not UNIT.fullmatch(cell))
    return list(filter(is_figure, rows[at][column + 1 : column + 2])) or list(
        itertools.takewhile(is_figure, under)
    )


def _number(table: Table, cell: str) -> tuple[float, bool]:
    """Return a cell's number or NaN, and whether it is marked as percent."""
    text = pa.array([cell])
    values, _, percent = numbers.parse_numbers(text, table.decimal_mark(text))
    return float(values[0]), bool(percent[0])


def title_rate(table: Table, name: str) -> tuple[float, bool] | None:
    """Return the one rate or dividend yield that the file gives, and whether it is marked as percent."""
    pattern = rf"(?i)(?:{_RATES[name]}) *[:=]? *(-?\d+(?:[.,]\d+)? ?%?)"
    written = {text for row in table.title for text in re.findall(pattern, "\t".join(row))}
    found = written or _labelled(table, name)
    return _number(table, found.pop()) if len(found) == 1 else None


def labelled_spot(table: Table) -> float | None:
    """Return the one spot that stands under its own header, as on another sheet."""
    found = _labelled(table, "spot")
    value = _number(table, found.pop())[0] if len(found) == 1 else 0.0
    return value if value > 0 else None


def labelled_date(table: Table) -> datetime.date | None:
    """Return the one quote date that stands under its own header, as on another sheet."""
    found = _labelled(table, "date")
    return parse_date(found.pop(), table.day_order) if len(found) == 1 else None


def title_time(table: Table, date: datetime.date | None) -> datetime.time | None:
    """Return the time of day that follows the quote date in the title."""
    for row in table.title:
        line = " ".join(filter(None, row))
        for found in _DATE.finditer(line):
            after = re.match(r"(?i)(?:T|,? +(?:@ *|at +)?)(\d\d?:\d\d.*)", line[found.end() :])
            is_same = date in (parse_date(found[0], dayfirst) for dayfirst in (True, False))
            if after and is_same and not _OTHER_DAY.search(line[: found.start()]):
                return parse_time(after[1])
    return None


def title_spot(table: Table) -> float | None:
    """Return a number labelled as the spot, or the one after the name in "SPX (S&P 500),1290.59,+7.24"."""
    for row in table.title:
        filled = [cell for cell in row if cell]
        labelled = _SPOT.search(_DATE.sub("", "\t".join(filled)))
        named = len(filled) > 1 and re.fullmatch(r"\S+ \(.+\)", filled[0])
        if labelled or named:
            value = _number(table, labelled[1].rstrip(".,") if labelled else filled[1])[0]
            if value > 0:
                return value
    return None


def title_date(table: Table, *, expiry: bool = False) -> datetime.date | None:
    """Return the title's quote date, or its expiry. The day on which a file was exported is neither."""
    days = set()
    for row in table.title:
        line, start = " ".join(filter(None, row)), 0
        for found in [*_DATE.finditer(line)] or _SERIAL_DATE.finditer(line):
            label, start = line[start : found.start()].lower(), found.end()
            is_export = _OTHER_DAY.search(label)
            if not is_export and bool(re.search(r"expir|\bexp\b|matur", label)) == expiry:
                days.add(parse_date(found[0], table.day_order))
    days.discard(None)
    if len(days) > 1 and not expiry:
        raise InputError(
            f"the title has several dates ({', '.join(sorted(map(str, days)))}); pass date= (--date)"
        )
    return days.pop() if len(days) == 1 else None
