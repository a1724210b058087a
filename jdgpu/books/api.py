"""`price_book`."""

from __future__ import annotations

import datetime
import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jdgpu.books.fields import MARKET_FIELDS, OTHER_COLUMNS, fields_by_name, parse_style
from jdgpu.books.terms import Terms
from jdgpu.contracts import Contract, European, styles
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.methods.plans import Plan
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.api import price
from jdgpu.pricing.choice import METHODS, as_size

if TYPE_CHECKING:
    import pandas as pd

    from jdgpu.books.book import Book


def price_book(
    book: str | os.PathLike[str] | pd.DataFrame,
    model: Model | Mapping[str, Any] | str | os.PathLike[str] | None = None,
    market: Market | Mapping[str, Market] | None = None,
    *,
    scenarios: str | os.PathLike[str] | pd.DataFrame | None = None,
    greeks: bool = False,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    date: datetime.date | str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    table: int | None = None,
    columns: Mapping[str, str] | None = None,
    keep: str | Iterable[str] | None = None,
    units: Mapping[str, str] | None = None,
    multiplier: float | None = None,
    totals: bool = False,
    **fields: Any,
) -> pd.DataFrame:
    """Price a table with a trade in each row.

    Parameters
    ----------
    book : path or DataFrame
        CSV, Excel, Parquet or JSON. Its columns are the API's field names and `style`; others are kept.
    model, market : optional
        They fill in the columns that the book lacks, and its blank cells. Either may be a dict by underlying.
        A model may be a ``(model, market)`` pair, a fit or a model file, and `model` a folder of
        NAME.json files.
    scenarios : path or DataFrame, optional
        Each of its rows replaces or moves some fields, and every trade is priced under each.
    greeks : bool
        Add delta, gamma, vega, theta and rho, and d_alpha and so on for the jump parameters.
    method, tol, nodes, steps, backend
        As for `price`. Books are priced in float64, or on a TPU in float32.
    workers : int, optional
        Start a local Dask cluster of this many processes.
    scheduler : str or distributed.Client, optional
        Use a Dask cluster that is running.
    progress : bool
        Show a progress bar on standard error.
    date : date or str, optional
        The valuation date, if maturities are dates.
    sheet, table, encoding, separator, decimal, dayfirst : optional
        How to read the file, where it does not show that itself.
    columns : dict, optional
        The header of each field that is not recognised, as in ``{"spot": "Ref"}``.
    keep : str or list of str, optional
        Headers of columns to pass through unread, though they look like terms.
    units : dict, optional
        A whole column's unit, as in ``{"vol": "percent", "maturity": "days"}``. "decimal" and "years" say
        that implausible values are meant.
    multiplier : float, optional
        The shares in one contract, where no column gives them.
    totals : bool
        Return the positions' sums by underlying and scenario, in place of the rows.
    **fields
        Values for contract and market columns that the book lacks, such as ``kind="put"`` or ``rate=0.03``.
        `style` is a contract's name or its class.

    Returns
    -------
    DataFrame
        The book's rows in order, with `price` added. If some row cannot be priced there is an `error`
        column with the reason, and if some row may miss `tol` there is a `warning` column. A name that
        the book has already gets the suffix ``_jdgpu``. With a quantity come `value` and the positions'
        Greeks. ``.attrs["summary"]`` says how the columns were read, and what was assumed.

    Raises
    ------
    InputError
        If the book as a whole cannot be read or priced, an unused column looks like a term, or a column's
        unit is implausible. A bad row raises nothing.
    """
    import pandas as pd

    from jdgpu.books.book import Book
    from jdgpu.books.choices import as_choices
    from jdgpu.books.underlyings import Underlyings

    settings = {"method": method, "tol": tol, "nodes": nodes, "steps": steps, "backend": backend}
    reading = {
        "sheet": sheet,
        "table": table,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
    }
    underlyings, choices = Underlyings(model, market, _checked(fields)), as_choices(columns, keep, units)
    whole = Book(book, scenarios, underlyings, choices, date, multiplier, dayfirst=dayfirst, **reading)
    if totals:
        whole.require_positions()
    added = priced_columns(whole, settings, greeks, workers, scheduler, progress)
    if totals:
        result = whole.totals(added)
    else:
        inputs = [each.frame(typed=True) for each, _ in whole.tables]
        if isinstance(book, pd.DataFrame):
            inputs[0] = book
        result = whole.frame(inputs, added)
    warn_about(whole)
    if whole.failed:
        warnings.warn(failure_summary(whole), stacklevel=2)
    result = result if isinstance(book, pd.DataFrame) else result.reset_index(drop=True)
    result.attrs["summary"] = "\n".join(whole.summary)
    return result


def _checked(fields: Terms) -> Terms:
    style = fields.get("style")
    if style is not None and not (isinstance(style, type) and issubclass(style, Contract)):
        try:
            style = parse_style(str(style))
        except InputError as error:
            raise InputError(f"style = {error}") from None
    known = fields_by_name([*styles().values(), *filter(None, [style])]).keys() - {*OTHER_COLUMNS}
    fields = {name: x for name, x in (fields | {"style": style}).items() if x is not None or name in known}
    if unknown := fields.keys() - {"style", *known, *MARKET_FIELDS}:
        raise InputError(f"price_book has no argument or field named {', '.join(sorted(unknown))}")
    if "dividends" in fields:
        fields["dividends"] = Market(1.0, dividends=fields["dividends"]).dividends
    return fields


def _check_settings(settings: dict[str, Any], is_remote: bool) -> None:
    """Refuse once what would be wrong in every row. On a cluster, the devices are left to the workers."""
    from jdgpu.books.solving import require_backend

    method, backend = settings["method"], settings["backend"]
    if not isinstance(method, Plan) and method not in ("auto", *METHODS):
        raise InputError(f"method = {method!r:.80} must be a plan or one of: auto, {', '.join(METHODS)}")
    if not (is_remote and backend in ("jax", "cupy")):
        require_backend(backend)
    price(European("call", np.ones(0), 1.0), Model(), Market(1.0), tol=settings["tol"])
    for name in ("nodes", "steps"):
        as_size(name, settings[name])


def priced_columns(
    book: Book,
    settings: dict[str, Any],
    with_greeks: bool,
    workers: int | None,
    scheduler: Any,
    progress: bool,
) -> dict[str, Any]:
    """Price a book that has been read, and return the columns to add to it."""
    from tqdm import tqdm

    from jdgpu.books.clusters import runner

    _check_settings(settings, scheduler is not None or workers is not None)
    pause = 0.2 if sys.stderr and sys.stderr.isatty() else 10  # a log needs few updates
    with (
        runner(workers, scheduler, settings["backend"]) as run,
        tqdm(
            total=book.count, unit=" rows", unit_scale=True, disable=not progress, delay=1, mininterval=pause
        ) as bar,
    ):
        return book.price(settings, with_greeks, run, bar.update)


def warn_about(book: Book) -> None:
    """Pass on the doubts about how the book was understood, and how many rows may miss the tolerance."""
    for note in book.notes:
        warnings.warn(note, stacklevel=3)
    if book.missed:
        message = f"{book.missed:,} of {book.count:,} rows may miss tol; the warning column marks them"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def failure_summary(book: Book) -> str:
    return (
        f"{book.failed:,} of {book.count:,} rows could not be priced; the error column says why. "
        f"The first is {book.first_failure}"
    )
