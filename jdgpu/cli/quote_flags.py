"""The flags of the commands that read a quote file: how to read it, and its market."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import click

from jdgpu.books import notation
from jdgpu.core.errors import InputError
from jdgpu.quotes.quotes import Quotes
from jdgpu.quotes.reader import read_quotes

_READING = (
    *("date", "underlying", "american", "kind", "quoted", "vol_unit", "maturity_unit"),
    *("dayfirst", "decimal", "separator", "encoding", "sheet"),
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
    click.option("--date", help="The quote date: picks a day, or overrides the file's."),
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
        "--columns", "--column", metavar="FIELD=HEADER,...", multiple=True, help="Unrecognised headers."
    ),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2027. Default: detected."),
    click.option("--decimal", type=choice(".", ","), help="The decimal mark. Default: detected."),
    click.option("--separator", help="Default: detected."),
    click.option("--encoding", help="Default: detected."),
    click.option("--sheet", help="The sheet, if the workbook has several."),
)


def market_from(options: dict[str, Any]) -> dict[str, Any]:
    """The fields of the market that were given."""
    return parsed(_MARKET, options)


def quotes_from(path: str, market: dict[str, Any], options: dict[str, Any]) -> Quotes:
    reading = {name: options[name] for name in _READING}
    return read_quotes(path, spot=market.get("spot"), columns=dict(named(options["columns"])), **reading)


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
