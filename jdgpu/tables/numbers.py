"""Numbers as people and spreadsheets write them."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.tables.cells import PercentCell, is_filled, is_placeholder, matches

_CURRENCY = (
    r"(?:(?:US|C|A|HK|R)?\$|[€£¥₹₩₿]|USD[CT]?|EUR|GBP|JPY|CHF|CAD|AUD|CNY|HKD|INR|KRW|SEK|BRL|BTC|ETH)"
)
_EXPONENT = r"(?:e[+-]?\d+)?"
_TWO_READINGS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def _grammar(decimal: str) -> str:
    group = "[, ']" if decimal == "." else "[. ']"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+{lakhs})"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}|inf|infinity)"


GRAMMAR = {".": _grammar("."), ",": _grammar(",")}


class Numbers(NamedTuple):
    """A column read as numbers."""

    values: NDArray[np.float64]
    """NaN where the cell is blank or bad. Percentages are fractions."""
    bad: NDArray[np.bool_]
    """The cell holds something that is not a number."""
    percent: NDArray[np.bool_]
    """The cell, or its header, is marked as a percentage."""


class MarkEvidence(NamedTuple):
    """How many cells read only with a decimal point, and how many only with a decimal comma."""

    point: int
    comma: int

    @property
    def mark(self) -> str | None:
        """The decimal mark that most cells show, if one does."""
        return None if self.point == self.comma else "." if self.point > self.comma else ","


def undecorated(text: pa.Array) -> pa.Array:
    """Remove currency and percent signs, and turn an accountant's brackets into a minus."""
    if not pc.any(pc.match_substring_regex(text, r"[^0-9.,+-]")).as_py():
        return text
    for pattern, replacement in (
        (r'^="(.*)"$', r"\1"),
        (r"^'", ""),
        (r"^\((.*\d.*)\)$", r"-\1"),
        (rf"(?i)^([+-]?) ?{_CURRENCY} ?([+-]?[\d.,])", r"\1\2"),
        (rf"(?i)([\d.,]) ?(?:%|{_CURRENCY})$", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def looks_numeric(text: pa.Array) -> NDArray[np.bool_]:
    """Return which cleaned strings are numbers under either decimal mark."""
    return matches(undecorated(text), "|".join(GRAMMAR.values()))


def mark_evidence(texts: Iterable[pa.Array]) -> MarkEvidence:
    """Count the cells that show which decimal mark is in use."""
    points = commas = 0
    for text in texts:
        bare = undecorated(text)
        point, comma = (matches(bare, GRAMMAR[mark]) for mark in ".,")
        points += int((point & ~comma).sum())
        commas += int((comma & ~point).sum())
    return MarkEvidence(points, commas)


def has_two_readings(text: pa.Array) -> NDArray[np.bool_]:
    """Return which cells are like 1,234 or 1.234, whose value depends on the decimal mark."""
    return matches(undecorated(text), _TWO_READINGS)


def parse_plain(text: pa.Array) -> Numbers | None:
    """Read a column that holds only bare numbers and empty cells, quickly; else return None."""
    try:
        values = pc.cast(pc.if_else(is_filled(text), text, None), pa.float64())
    except pa.ArrowInvalid:
        return None
    return Numbers(np.array(values), np.zeros(len(text), bool), np.zeros(len(text), bool))


def parse_numbers(text: pa.Array, decimal: str) -> Numbers:
    """Read cleaned strings as numbers with the given decimal mark."""
    encoded = text.dictionary_encode()
    distinct, index = encoded.dictionary, encoded.indices.to_numpy()
    bare = undecorated(distinct)
    valid = matches(bare, GRAMMAR[decimal])
    digits = pc.replace_substring_regex(bare, "[, ']" if decimal == "." else "[. ']", "")
    digits = pc.if_else(valid, pc.replace_substring(digits, ",", "."), None)
    values = np.array(pc.cast(digits, pa.float64()))
    percent = valid & matches(distinct, r".*%\)?")
    bad = ~valid & is_filled(distinct) & ~is_placeholder(distinct)
    return Numbers(np.where(percent, values / 100, values)[index], bad[index], percent[index])


def stored_numbers(column: pd.Series) -> tuple[NDArray[np.bool_], Numbers]:
    """Return which cells are stored as numbers and not as text, and their values."""
    values = np.full(len(column), np.nan)
    stored, percent, bad = np.zeros((3, len(column)), bool)
    if pd.api.types.is_any_real_numeric_dtype(column.dtype):
        stored[:] = True
        values[:] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    elif column.dtype == object:
        cells = column.to_numpy()
        stored[:] = [isinstance(c, numbers.Number) and not isinstance(c, bool | complex) for c in cells]
        percent[:] = [isinstance(cell, PercentCell) for cell in cells]
        values[stored] = cells[stored].astype(np.float64)
    return stored, Numbers(values, bad, percent)
