"""`read_quotes`: an option chain or vol surface, in any common layout, as `Quotes`."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jdgpu.core.errors import InputError
from jdgpu.quotes.quotes import Quotes, checked_spot

if TYPE_CHECKING:
    from jdgpu.tables.reading import Source

_CHOICES = {
    "kind": ("call", "put"),
    "quoted": ("price", "vol", "coin"),
    "vol_unit": ("fraction", "percent"),
    "maturity_unit": ("years", "months", "weeks", "days"),
}


def read_quotes(
    path: Source,
    *,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    underlying: str | None = None,
    american: bool | None = None,
    kind: str | None = None,
    quoted: str | None = None,
    vol_unit: str | None = None,
    maturity_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Quotes:
    """Read option quotes from a long table, a side-by-side chain or a vol matrix.

    Every keyword is optional. Where the file is ambiguous, the error names the one to pass.

    Parameters
    ----------
    path : path or DataFrame
        Delimited text, an .xlsx workbook or Parquet.
    spot : float
        Overrides the file's spot. With neither, the result's `spot` is None.
    date : date or str
        The quote date. It picks a day from a column of dates, and overrides a date in the title.
    underlying : str
        Picks one of several underlyings.
    american : bool
        Overrides the exercise style that a column or the symbols show.
    kind : {"call", "put"}
        The kind of the quotes that the file does not label.
    quoted : {"price", "vol", "coin"}
        What the bid, ask and price columns, or a matrix, hold; "coin" is a price in the underlying.
    vol_unit : {"fraction", "percent"}
    maturity_unit : {"years", "months", "weeks", "days"}
        The unit of bare numbers.
    columns : dict of str to str
        Headers that are not recognised, by field: ``{"strike": "Basis"}``.
    dayfirst : bool
        How to read 01/02/2024.
    decimal : {".", ","}
    separator, encoding : str
    sheet : str or int
        A sheet's name, or its position from 0.

    Returns
    -------
    Quotes
        The usable quotes in the file's order; `dropped` counts the others by reason.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous, or has no usable quote.
    """
    # Imported here so that `import jdgpu` does not load pandas.
    from jdgpu.quotes.assembly import Settings, assemble
    from jdgpu.quotes.columns import recognise
    from jdgpu.quotes.selection import given_date
    from jdgpu.tables.reading import naming, read_table

    for (name, allowed), value in zip(_CHOICES.items(), (kind, quoted, vol_unit, maturity_unit), strict=True):
        if value is not None and value not in allowed:
            raise InputError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")
    named = dict(columns or {})
    day = given_date(date, dayfirst)
    settings = Settings(
        checked_spot(spot), day, underlying, american, kind, quoted, vol_unit, maturity_unit, named
    )
    table = read_table(
        path,
        known=lambda header: header in named.values() or recognise(header),
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        dayfirst=dayfirst,
    )
    with naming(path):
        return assemble(table, settings)
