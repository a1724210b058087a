"""`jdgpu price`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from jdgpu.books.api import failure_summary, priced_columns, warn_about
from jdgpu.books.notation import LAWS
from jdgpu.books.terms import Terms, results_of
from jdgpu.cli.flags import complete, contract_flags, given_flags, models_from, pairs_of, spread, terms_from
from jdgpu.cli.output import FORMATS, check_destination, write_columns, write_frame
from jdgpu.contracts import styles
from jdgpu.core.errors import InputError
from jdgpu.pricing.choice import METHODS

_SETTINGS = ("method", "tol", "nodes", "steps", "backend")
_READING = ("date", "sheet", "table", "encoding", "separator", "decimal", "dayfirst")
_FOR_BOOKS = (
    "scenarios",
    "workers",
    "scheduler",
    "multiplier",
    "totals",
    "column",
    "keep",
    "unit",
    *_READING,
)
_MOST_ALIGNED_ROWS = 1_000


def _choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


class _Command(click.Command):
    """Takes a flag for each field of the contracts that are defined, ahead of its own."""

    @property
    def taken(self) -> frozenset[str]:
        names = (name for each in self.params for name in (each.name, *each.opts) if name)
        return frozenset(name.lstrip("-") for name in (*names, "style", "help"))

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*contract_flags(styles().values(), self.taken), *super().get_params(ctx)]


@click.command(cls=_Command)
@click.argument("book", required=False)
@click.option("--spot", metavar="LIST")
@click.option("--rate", metavar="LIST|CURVE", help="Continuous: 0.05, 5%, or time:zero_rate,... Default: 0.")
@click.option("--dividend-yield", "--dividend_yield", metavar="LIST|CURVE", help="As --rate.")
@click.option("--dividends", metavar="TIME:CASH,...", help="Cash dividends.")
@click.option(
    "--jumps",
    metavar="LAW:NAME=X,...",
    help=f"{', '.join(LAWS)} or none. A+B is a sum, and A@3m,B@1y changes in time.",
)
@click.option(
    "--vol",
    metavar="LIST|heston:...",
    help="A number, pieces as 0.25@3m,0.2@1y, or heston:v0=,kappa=,theta=,xi=,rho=.",
)
@click.option("--local-vol", metavar="FILE", help="A table of local volatilities by spot and time.")
@click.option("--leverage", metavar="FILE", help="A table of Heston's leverage by spot and time.")
@click.option(
    "--model",
    metavar="[NAME=]FILE",
    multiple=True,
    help="A model file from `jdgpu calibrate`. Flags override it. For a book's underlyings, repeat "
    "NAME=FILE, or give a folder of NAME.json files.",
)
@click.option("--paired", is_flag=True, help="Pair the lists item by item, in place of every combination.")
@click.option("--greeks", is_flag=True, help="Add the Greeks, and the sensitivity to each jump parameter.")
@click.option("--method", type=_choice("auto", *METHODS), default="auto", help="Default: auto.")
@click.option("--tol", type=float, help="The error allowed per unit of spot. Default: 1e-6.")
@click.option("--nodes", type=int, help="Fix the size of the grid.")
@click.option("--steps", type=int, help="Fix the number of time steps.")
@click.option("--backend", type=_choice("numpy", "jax", "cupy"), help="Default: numpy.")
@click.option(
    "--format", "form", type=_choice(*FORMATS), help="Default: table; csv for a piped or long book."
)
@click.option("-o", "--output", metavar="FILE", help="Write a .csv, .tsv, .json, .xlsx or .parquet file.")
@click.option("--scenarios", metavar="FILE", help="Price the book under each row of this table.")
@click.option("--totals", is_flag=True, help="Print the sums by underlying and scenario; -o gets the rows.")
@click.option("--multiplier", type=float, help="The shares in one contract, where no column gives them.")
@click.option(
    "--column", "--columns", metavar="FIELD=HEADER", multiple=True, help="Read a column as a field."
)
@click.option("--keep", metavar="HEADER", multiple=True, help="Pass a column through, unread.")
@click.option(
    "--unit",
    "--units",
    metavar="FIELD=UNIT",
    multiple=True,
    help="A column's unit: percent, bp or decimal; days, weeks, months or years; for a strike, percent "
    "or currency.",
)
@click.option("--summary/--no-summary", default=True, help="Say how the book's columns were read.")
@click.option("--workers", type=int, metavar="N", help="Price the book on a local Dask cluster.")
@click.option("--scheduler", metavar="ADDRESS", help="Price the book on a running Dask cluster.")
@click.option("--progress/--no-progress", default=True, help="Show a bar if a book takes over a second.")
@click.option("--date", help="The valuation date, if the book's maturities are dates.")
@click.option("--sheet", help="The book's sheet, if its workbook has several.")
@click.option("--table", type=int, metavar="N", help="The book's table, from 1, if its file has several.")
@click.option("--encoding", help="The book's text encoding. Default: detected.")
@click.option("--separator", help="The book's separator. Default: detected.")
@click.option("--decimal", type=_choice(".", ","), help="The book's decimal mark. Default: detected.")
@click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2027. Default: detected.")
def price(
    book: str | None, model: tuple[str, ...], form: str | None, output: str | None, **options: Any
) -> None:
    """Price the options that the flags describe, or each row of BOOK.

    A LIST is one number or several, separated by commas; every combination is priced. With a book, the
    flags fill in the columns that it lacks.

    \b
    jdgpu price --jumps nig:alpha=15,beta=-5,delta=0.5 --spot 100 --rate 0.05 --strike 90,100,110 --maturity 1
    jdgpu price book.csv --model fit.json --greeks -o priced.csv
    """
    output = None if output == "-" else output
    check_destination(output, form)
    flags = given_flags(options, price.taken)
    models, settings = models_from(model), {name: options[name] for name in _SETTINGS}
    if book is not None:
        return _price_book(book, models, terms_from(flags), settings, form, output, options)
    if stray := [name for name in _FOR_BOOKS if options[name] not in (None, False, ())]:
        raise InputError(f"--{stray[0]} needs a book" + ("; did you mean --dates?" * (stray[0] == "date")))
    if isinstance(models, dict):
        raise InputError("a model for each underlying needs a book; for one price, pass --model FILE")
    terms, shown = spread(complete(terms_from(flags, models), flags, price.taken), options["paired"])
    results, _ = results_of(terms, settings, options["greeks"])
    shape = results["price"].shape
    columns = {name: np.broadcast_to(x, shape).ravel().tolist() for name, x in (shown | results).items()}
    write_columns(columns, len(results), form, output)


def _price_book(
    path: str,
    models: Any,
    terms: Terms,
    settings: dict[str, Any],
    form: str | None,
    output: str | None,
    options: Terms,
) -> None:
    from jdgpu.books.book import Book
    from jdgpu.books.choices import as_choices
    from jdgpu.books.underlyings import Underlyings

    choices = as_choices(
        pairs_of("--column", options["column"]), options["keep"], pairs_of("--unit", options["unit"])
    )
    reading = {name: options[name] for name in (*_READING, "multiplier")}
    book = Book(path, options["scenarios"], Underlyings(models, None, terms), choices, **reading)
    if options["totals"]:
        book.require_positions()
    check_destination(output, form, book.count)
    added = priced_columns(
        book, settings, options["greeks"], options["workers"], options["scheduler"], options["progress"]
    )
    if output is not None or not options["totals"]:
        if output is None and form is None:
            form = "table" if sys.stdout.isatty() and book.count <= _MOST_ALIGNED_ROWS else "csv"
        typed = (form or Path(output or "").suffix.lower()[1:]) in ("json", "xlsx", "parquet")
        frame = book.frame([table.frame(typed=typed) for table, _ in book.tables], added)
        write_frame(frame, len(added), form, output)
    if options["totals"]:
        totals = book.totals(added)
        write_frame(totals, totals.shape[1], form or "table", None)
    sys.stdout.flush()
    for line in book.summary if options["summary"] else ():
        click.echo(f"jdgpu: {line}", err=True)
    warn_about(book)
    if book.failed:
        click.echo(f"jdgpu: {failure_summary(book)}", err=True)
        sys.exit(1)
