"""The spot, quote date and expiry that a chain gives in the lines above its table."""

import datetime
import re

import pyarrow as pa

from jdgpu.core.errors import InputError
from jdgpu.tables import numbers
from jdgpu.tables.dates import MONTH, parse_date
from jdgpu.tables.table import Table

_DATE = re.compile(
    rf"(?<![\w.])(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|{MONTH}\.? \d\d?,? \d{{4}}|"
    rf"\d\d?[- ]?{MONTH}[- ]?\d\d(?:\d\d)?|(?:19|20)\d{{6}})(?!\d)",
    re.I,
)
_SERIAL_DATE = re.compile(r"(?<=date )\d{5}\b|(?<=date: )\d{5}\b", re.I)
_SPOT = re.compile(
    r"\b(?:spot|(?:spot|last|close|underlying|stock|index)(?:[ _](?:price|last|level|value)|(?= *[:=\t])))"
    r"\s*[:=]?\s*"
    r"[$€£]?(\d(?:[\d.,']| (?=\d{3}\b))*)(?![-/:\w])",
    re.I,
)


def title_spot(table: Table) -> float | None:
    """Return a number labelled as the spot, or the one after the name in "SPX (S&P 500),1290.59,+7.24"."""
    for row in table.title:
        filled = [cell for cell in row if cell]
        labelled = _SPOT.search(_DATE.sub("", "\t".join(filled)))
        named = len(filled) > 1 and re.fullmatch(r"\S+ \(.+\)", filled[0])
        if labelled or named:
            text = pa.array([labelled[1].rstrip(".,") if labelled else filled[1]])
            value = numbers.parse_numbers(text, table.decimal_mark(text)).values[0]
            if value > 0:
                return float(value)
    return None


def title_date(table: Table, *, expiry: bool = False) -> datetime.date | None:
    """Return the title's quote date, or its expiry. The day on which a file was exported is neither."""
    days = set()
    for row in table.title:
        line, start = " ".join(filter(None, row)), 0
        for found in [*_DATE.finditer(line)] or _SERIAL_DATE.finditer(line):
            label, start = line[start : found.start()].lower(), found.end()
            is_export = re.search("export|generat|creat|print|download|modif|dividend|earnings", label)
            if not is_export and bool(re.search(r"expir|\bexp\b|matur", label)) == expiry:
                days.add(parse_date(found[0], table.day_order))
    days.discard(None)
    if len(days) > 1 and not expiry:
        raise InputError(
            f"the title has several dates ({', '.join(sorted(map(str, days)))}); pass date= (--date)"
        )
    return days.pop() if len(days) == 1 else None
