"""The flags of the commands that read a quote file: how to read it, and its market."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any

import click

from jdgpu.books import notation
from jdgpu.core.errors import InputError
from jdgpu.quotes.quotes import Quotes
from jdgpu.quotes.reader import CHOICES, open_quotes

if TYPE_CHECKING:
    from jdgpu.quotes.assembly import Assembly

_READING = (
    *("date", "underlying", "american", "kind", "quoted", "vol_unit", "maturity_unit"),
    *("dayfirst", "decimal", "separator", "encoding", "sheet", "table"),
    *("strike_unit", "rate_unit", "price_scale", "expiry", "expiry_time"),
)


def choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


def _rate(text: str) -> Any:
    return notation.parse_curve(text) if ":" in text else notation.parse_number(text)


_MARKET: dict[str, Callable[[str], Any]] = {
    "spot": notation.parse_number,
    "rate": _rate,
    "dividend_yield": _rate,
    "dividends": notation.parse_pairs,
}


def _together(*flags: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda command: reduce(lambda inner, flag: flag(inner), reversed(flags), command)


market_flags = _together(
    click.option("--spot", metavar="X", help="Default: the file's, or implied by the first forward."),
    click.option(
        "--rate", metavar="X|CURVE", help="0.05, 5% or time:zero_rate,... Default: implied by parity."
    ),
    click.option("--dividend-yield", "--dividend_yield", metavar="X|CURVE", help="As --rate."),
    click.option("--dividends", metavar="TIME:CASH,...", help="Cash dividends; they need --rate."),
)
reading_flags = _together(
    click.option("--date", help="The quote date, with a time or not: picks one, or overrides the file's."),
    click.option("--expiry", metavar="DATE|TENOR", help="For a file with no maturities; else picks one."),
    click.option("--expiry-time", metavar="HH:MM", help="To count hours; the quotes need a time too."),
    click.option("--underlying", help="Picks one of several underlyings."),
    click.option(
        "--american/--european", default=None, help="Default: as the file's symbols or columns show."
    ),
    click.option("--kind", type=choice("call", "put"), help="Of the quotes that the file does not label."),
    click.option(
        "--quoted", type=choice("price", "vol", "coin"), help="What the quotes are. Default: detected."
    ),
    click.option("--vol-unit", type=choice("fraction", "percent"), help="Default: detected."),
    click.option("--maturity-unit", type=choice("years", "months", "weeks", "days"), help="Of bare numbers."),
    click.option(
        "--strike-unit", type=choice(*CHOICES["strike_unit"]), help="Percent and fraction are of the spot."
    ),
    click.option("--rate-unit", type=choice(*CHOICES["rate_unit"]), help="Of the file's rates and yields."),
    click.option("--price-scale", type=float, help="A factor on the prices, such as 0.01 for cents."),
    click.option(
        "--columns", "--column", metavar="FIELD=HEADER,...", multiple=True, help="Unrecognised headers."
    ),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2027. Default: detected."),
    click.option("--decimal", type=choice(".", ","), help="The decimal mark. Default: detected."),
    click.option("--separator", help="Default: detected."),
    click.option("--encoding", help="Default: detected."),
    click.option("--sheet", help="The sheet, if the workbook has several."),
    click.option("--table", type=int, help="Which of the tables that stand one above another, from 1."),
)


def market_from(options: dict[str, Any]) -> dict[str, Any]:
    """The fields of the market that were given."""
    return parsed(_MARKET, options)


def opened(path: str, market: dict[str, Any], options: dict[str, Any]) -> Assembly:
    """The file, from which the quotes on each underlying can be taken."""
    given = {"spot": market.get("spot"), "columns": dict(named(options["columns"]))}
    return open_quotes(path, {name: options[name] for name in _READING} | given)


def quotes_from(path: str, market: dict[str, Any], options: dict[str, Any]) -> Quotes:
    """The quotes on the file's one underlying. What the reader assumed goes to standard error."""
    quotes = opened(path, market, options).quotes(options["underlying"])
    show_notes(quotes.notes)
    return quotes


def show_notes(notes: Iterable[str], label: str = "") -> None:
    for note in notes:
        click.echo(f"jdgpu: note: {label}{note}", err=True)


def what_was_read(quotes: Quotes) -> str:
    style = "American" if quotes.american else "European"
    return f"read {len(quotes)} {style} quotes{counts('; dropped', quotes.dropped)}"


def parsed(parsers: dict[str, Callable[[str], Any]], options: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for name, parse in parsers.items():
        try:
            if options[name] is not None:
                values[name] = parse(options[name])
        except InputError as error:
            raise InputError(f"--{name.replace('_', '-')}: {error}") from None
    return values


def named(flags: Iterable[str]) -> list[tuple[str, str]]:
    items = (item.partition("=") for text in flags for item in text.split(",") if item.strip())
    return [(name.strip(), value.strip()) for name, _, value in items]


def counts(lead: str, reasons: dict[str, int]) -> str:
    return (
        f"{lead} " + ", ".join(f"{count} ({reason})" for reason, count in reasons.items()) if reasons else ""
    )
