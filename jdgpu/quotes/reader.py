"""`read_quotes`: an option chain or vol surface, in any common layout, as `Quotes`."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from jdgpu.core.errors import InputError
from jdgpu.quotes.quotes import Quotes, checked_spot
from jdgpu.quotes.strikes import FIXED, RELATIVE

if TYPE_CHECKING:
    from jdgpu.quotes.assembly import Assembly
    from jdgpu.tables.reading import Source

CHOICES = {
    "kind": ("call", "put"),
    "quoted": ("price", "vol", "coin"),
    "vol_unit": ("fraction", "percent"),
    "maturity_unit": ("years", "months", "weeks", "days"),
    "strike_unit": (*FIXED, *RELATIVE),
    "rate_unit": ("fraction", "percent", "bp"),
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
    table: int | None = None,
    strike_unit: str | None = None,
    rate_unit: str | None = None,
    price_scale: float | None = None,
    expiry: datetime.date | str | None = None,
    expiry_time: datetime.time | str | None = None,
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
        The quote date. It picks a day from a column of dates, and overrides a date in the title. With a
        time of day, it picks that snapshot, or gives the quotes their time.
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
        ``{"rate": ""}`` says that there is none.
    dayfirst : bool
        How to read 01/02/2024.
    decimal : {".", ","}
    separator, encoding : str
    sheet : str or int
        A sheet's name, or its position from 0.
    table : int
        Which of the tables that stand one above another, from 1.
    strike_unit : {"cash", "percent", "fraction", "hundredths", "thousandths"}
        "percent" and "fraction" are of the spot. Strikes with a unit given are not checked.
    rate_unit : {"fraction", "percent", "bp"}
        Of the file's rates and yields.
    price_scale : float
        A factor on the prices, such as 0.01 for cents or for a contract of 100 shares.
    expiry : date or str
        A date, or a tenor such as "30d", for a file that has no maturities. In others it picks a date.
    expiry_time : time or str
        When the options expire, such as "16:00" or "08:00 UTC". The quotes then need a time too.

    Returns
    -------
    Quotes
        The usable quotes in the file's order; `dropped` counts the others by reason, and `notes` says
        what was assumed.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous, or has no usable quote.
    """
    return open_quotes(path, locals()).quotes(underlying)


def open_quotes(path: Source, options: Mapping[str, Any]) -> Assembly:
    """Read a file once for any of its underlyings. `options` has every keyword of `read_quotes`."""
    # Imported here so that `import jdgpu` does not load pandas.
    from jdgpu.quotes.assembly import Assembly, Settings
    from jdgpu.quotes.columns import recognise
    from jdgpu.quotes.layouts import holds_quotes
    from jdgpu.quotes.selection import given_date, given_expiry
    from jdgpu.tables.reading import naming, read_table
    from jdgpu.tables.times import parse_time

    for name, allowed in CHOICES.items():
        if options[name] not in (None, *allowed):
            raise InputError(f"{name} must be one of {', '.join(allowed)}, got {options[name]!r}")
    scale = 1.0 if options["price_scale"] is None else options["price_scale"]
    if not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
        raise InputError(f"price_scale must be a positive number, got {scale!r}")
    named = dict(options["columns"] or {})
    settings = Settings(
        spot=checked_spot(options["spot"]),
        date=given_date(options["date"], options["dayfirst"]),
        time=parse_time(str(options["date"])),
        expiry=given_expiry(options["expiry"], options["expiry_time"], options["dayfirst"]),
        american=options["american"],
        price_scale=float(scale),
        columns=named,
        **{name: options[name] for name in CHOICES},
    )
    table = read_table(
        path,
        known=lambda header: header in named.values() or recognise(header),
        wanted=lambda table: holds_quotes(table, named),
        **{
            name: options[name] for name in ("sheet", "table", "encoding", "separator", "decimal", "dayfirst")
        },
    )
    with naming(path):
        return Assembly(path, table, settings)
