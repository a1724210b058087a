"""A table as the user wrote it, whose columns can be read as text, numbers or dates."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jdgpu.core.errors import InputError
from jdgpu.tables import cells, dates, numbers, times
from jdgpu.tables.dates import Dates
from jdgpu.tables.numbers import MarkEvidence, Numbers

_EVIDENCE_ROWS = 2_000
_PLAIN_NUMBER = r"|-?(?:0|[1-9]\d{0,14})(?:\.\d+)?"


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The header and data rows of a file or DataFrame. Columns are addressed by position.

    Attributes
    ----------
    headers : tuple of str
        As written; they may be empty or repeat. Match them by `cells.header_key`.
    columns : tuple of pandas.Series
        The cells as written: strings from a text file, and their own types from the other formats.
    lines : ndarray of int
        Each row's line in the file, or its position counted from 1 where there are no lines.
    faults : dict of int to str
        The rows whose cells cannot be matched to the header, with the reason. Do not use their values.
    title : tuple of tuple of str
        The cleaned rows above the header.
    units : tuple of str
        A row of units under the header, if there is one.
    notes : tuple of str
        What the user should be told: a guessed encoding, footers, tables and sheets left out.
    aside : tuple of tuple of str
        The first cleaned rows of the file's lesser tables and sheets, which may hold a spot or a date.
    breaks : tuple of int
        The lines at which the header is repeated.
    """

    headers: tuple[str, ...]
    columns: tuple[pd.Series, ...]
    lines: NDArray[np.int64]
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    title: tuple[tuple[str, ...], ...] = ()
    units: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    aside: tuple[tuple[str, ...], ...] = ()
    breaks: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def frame(self, *, typed: bool = False) -> pd.DataFrame:
        """Return the user's columns under the user's headers.

        With `typed`, for writing to a format that has types, a text file's columns of plain numbers
        become numbers. Ids with leading zeros or more than 15 digits stay text.
        """
        columns = [self._typed(i) if typed else column for i, column in enumerate(self.columns)]
        return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(list(self.headers), axis=1)

    def take(self, rows: NDArray[np.intp]) -> "Table":
        """Return a table of the rows at these positions."""
        moved = np.flatnonzero(np.isin(rows, list(self.faults)))
        return dataclasses.replace(
            self,
            columns=tuple(column.iloc[rows].reset_index(drop=True) for column in self.columns),
            lines=self.lines[rows],
            faults={int(row): self.faults[int(rows[row])] for row in moved},
        )

    def label(self, column: int) -> str:
        """Return a column's cleaned header, followed by its entry in a row of units."""
        return cells.clean(f"{self.headers[column]} {self.units[column] if self.units else ''}")

    def text(self, column: int) -> pa.Array:
        """Return a column as trimmed strings with plain digits and spaces; missing values are empty."""
        return cells.as_text(self.columns[column])

    def words(self, column: int) -> pd.Categorical:
        """Return a column of keywords in lower case; blanks and placeholders such as N/A are empty."""
        text = self.text(column)
        words = pc.utf8_trim(pc.utf8_lower(pc.if_else(cells.is_placeholder(text), "", text)), ". ")
        encoded = words.dictionary_encode()
        return pd.Categorical.from_codes(encoded.indices.to_numpy(), encoded.dictionary.to_pylist())

    def numbers(self, column: int) -> Numbers:
        """Read a column as numbers. Percentages, marked in the cell or the header, become fractions.

        Raises
        ------
        InputError
            If nothing in the table shows whether a cell such as 1,234 has a decimal mark.
        """
        stored, result = numbers.stored_numbers(self.columns[column])
        if not stored.all():
            text = self._typed_in(column)
            parsed = self._plain_numbers(text) or numbers.parse_numbers(text, self.decimal_mark(text, column))
            result = Numbers(*(np.where(stored, *pair) for pair in zip(result, parsed, strict=True)))
        if cells.says_percent(self.label(column)):
            values = np.where(result.percent, result.values, result.values / 100)
            return Numbers(values, result.bad, ~np.isnan(values))
        return result

    def dates(self, column: int) -> Dates:
        """Read a column as days.

        Raises
        ------
        InputError
            If nothing in the table shows whether a date such as 01/02/2024 has the day first.
        """
        text = self.text(column)
        dayfirst = self.dayfirst
        if dayfirst is None:
            dayfirst = dates.shown_day_order(dates.without_time(text.unique()).to_pylist())
        try:
            return dates.parse_dates(text, self.day_order if dayfirst is None else dayfirst)
        except InputError as error:
            raise InputError(f"column {self.label(column)!r}: {error}") from None

    def times(self, column: int) -> NDArray[np.object_]:
        """Read a column's times of day, with None where a cell has none."""
        encoded = self.text(column).dictionary_encode()
        distinct = [times.parse_time(cell) for cell in encoded.dictionary.to_pylist()]
        return np.array(distinct, dtype=object)[encoded.indices.to_numpy()]

    @functools.cached_property
    def day_order(self) -> bool | None:
        """Whether the day comes first, as given or as shown by any of the table's dates."""
        if self.dayfirst is not None:
            return self.dayfirst
        slashed = r"\d\d?[-/.] ?\d\d?[-/.].*"
        dated = [i for i, text in enumerate(self._heads) if cells.matches(text, slashed).any()]
        texts = [dates.without_time(self.text(i).unique()).to_pylist() for i in dated]
        return dates.shown_day_order(text for group in (*texts, self.headers, *self.title) for text in group)

    def decimal_mark(self, text: pa.Array, column: int | None = None) -> str:
        """Return the decimal mark of some of the table's cells, from them and from the other cells."""
        if self.decimal:
            return self.decimal
        own, whole = numbers.mark_evidence([text]), self._evidence
        doubtful = numbers.has_two_readings(text)
        if not doubtful.any():
            return own.mark or whole.mark or "."
        marks = {own.mark, whole.mark} - {None}
        if len(marks) == 1:
            return str(marks.pop())
        if not marks and self._points_are_decimal and not pc.any(pc.match_substring(text, ",")).as_py():
            return "."
        row = int(doubtful.argmax())
        where = "" if column is None else f"line {self.lines[row]}, column {self.label(column)!r}: "
        raise InputError(
            f"{where}{text[row].as_py()!r} could have a decimal mark or a thousands separator; "
            "pass decimal='.' or decimal=',' (--decimal)"
        )

    def _plain_numbers(self, text: pa.Array) -> Numbers | None:
        """Read bare numbers in the table's own decimal mark, many times faster than the full grammar."""
        if self._points_are_decimal:
            return numbers.parse_plain(text)
        if (self.decimal or self._evidence.mark) == "," and not pc.any(pc.match_substring(text, ".")).as_py():
            return numbers.parse_plain(pc.replace_substring(text, ",", "."))
        return None

    def _typed_in(self, column: int, rows: int | None = None) -> pa.Array:
        """Return a column's text, without the cells stored as numbers, which have no decimal mark."""
        series = self.columns[column].iloc[:rows]
        stored = numbers.stored_numbers(series)[0]
        return cells.as_text(series.mask(stored) if stored.any() else series)

    @functools.cached_property
    def _heads(self) -> list[pa.Array]:
        return [self._typed_in(column, _EVIDENCE_ROWS) for column in range(len(self.columns))]

    @functools.cached_property
    def _evidence(self) -> MarkEvidence:
        return numbers.mark_evidence(self._heads)

    @functools.cached_property
    def _points_are_decimal(self) -> bool:
        """Whether 1.234 can be taken at face value. Semicolons are the habit of decimal-comma locales."""
        if self.decimal or self._evidence.mark:
            return (self.decimal or self._evidence.mark) == "."
        with_commas = (text.filter(pc.match_substring(text, ",")) for text in self._heads)
        return self.separator != ";" and not any(numbers.looks_numeric(text).any() for text in with_commas)

    def _typed(self, column: int) -> pd.Series:
        if self.separator is None or not self._points_are_decimal:
            return self.columns[column]
        text = self.text(column)
        if not cells.matches(text, _PLAIN_NUMBER).all():
            return self.columns[column]
        is_whole = not pc.any(pc.match_substring(text, ".")).as_py()
        values = pc.cast(pc.if_else(cells.is_filled(text), text, None), pa.float64())
        return pd.Series(np.array(values)).astype("Int64" if is_whole else "float64")
