"""What the text of a cell or header says, once its decoration is removed."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

PLACEHOLDERS = ("-", "--", "---", "n/a", "n.a.", "na", "#n/a", "#n/a n/a", "nan", "nat", "null", "none", ".")

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W_]+")
_BRACKETED = re.compile(r"(?<=.)[(\[].*?[)\]]")


class PercentCell(float):
    """A workbook's number that is shown as a percentage, and so is already a fraction."""

    def __str__(self) -> str:
        return f"{self * 100:.15g}%"


def clean(text: str) -> str:
    """Return the text trimmed, with plain digits, spaces and dashes and no invisible characters."""
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_DASHES).strip()


def header_words(header: str) -> list[str]:
    """Split a header into lower-case words, at punctuation and at camelCase humps."""
    return [word.lower() for word in _WORDS.findall(clean(header))]


def header_key(header: str) -> str:
    """Return a header's letters and digits in lower case, without a unit in brackets."""
    return "".join(header_words(_BRACKETED.sub("", clean(header))))


def says_percent(header: str) -> bool:
    """Return whether a header gives its column's unit as percent."""
    return "%" in header or not {"pct", "percent"}.isdisjoint(header_words(header))


def matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Return which strings match the whole pattern, in any letter case."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return found.to_numpy(zero_copy_only=False)


def is_placeholder(text: pa.Array) -> NDArray[np.bool_]:
    """Return which cleaned strings stand for a missing value."""
    return pc.is_in(pc.ascii_lower(text), pa.array(PLACEHOLDERS)).to_numpy(zero_copy_only=False)


def is_filled(text: pa.Array) -> NDArray[np.bool_]:
    """Return which strings are not empty."""
    return pc.binary_length(text).to_numpy() > 0


def as_text(column: pd.Series) -> pa.Array:
    """Return a column of any type as cleaned strings, empty where a value is missing."""
    text = pa.array(column.astype("string[pyarrow]"), type=pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    text = pc.ascii_trim_whitespace(text.fill_null(""))
    unusual = pc.invert(pc.ascii_is_printable(text))
    if pc.any(unusual).as_py():
        distinct = text.filter(unusual).dictionary_encode()
        cleaned = pa.array([clean(cell) for cell in distinct.dictionary.to_pylist()], pa.large_string())
        text = pc.replace_with_mask(text, unusual, cleaned.take(distinct.indices))
    return text
