"""`jdgpu implied-vol`."""

from __future__ import annotations

import os
import sys
from typing import Any

import click
import numpy as np

from jdgpu.calibration.parity import Parity
from jdgpu.calibration.sample import Sample
from jdgpu.cli.output import FORMATS, check_destination, write_columns
from jdgpu.cli.quote_flags import (
    choice,
    market_flags,
    market_from,
    quotes_from,
    reading_flags,
    show_notes,
    what_was_read,
)
from jdgpu.contracts import American, European
from jdgpu.core.errors import InputError
from jdgpu.core.records import on_host
from jdgpu.models.market import Market
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.implied import invert
from jdgpu.quotes.quotes import Quotes
from jdgpu_backends import BackendError, backend_named

_SIDES = {"bid": "bid_vol", "price": "vol", "ask": "ask_vol"}
"""The column of each price, and that of its vol."""
_TOL = 1e-5
"""A tenth of a cent on a spot of 100, which is well under a quote's tick."""


@click.command("implied-vol")
@click.argument("quotes")
@market_flags
@click.option(
    "--dividend-model",
    type=choice("drop", "forward"),
    help="The spot drops by each cash dividend, as an American's must; or they come off the forward.",
)
@click.option(
    "--tol", type=float, default=_TOL, help=f"The pricing error per unit of spot. Default: {_TOL:g}."
)
@click.option("--backend", type=choice("numpy", "jax", "cupy"), default="numpy", help="Default: numpy.")
@click.option("-o", "--output", metavar="FILE", help="Write the table, in the format that the suffix names.")
@click.option("--format", "form", type=choice(*FORMATS), help="Default: table, or as the suffix says.")
@reading_flags
def implied_vol(quotes: str, output: str | None, form: str | None, **options: Any) -> None:
    """Find the Black-Scholes vols of the bid, mid and ask of each quote in the file QUOTES.

    A price that fixes no vol gets a reason. The exit status is 1 if none has a vol.

    \b
    jdgpu implied-vol quotes.csv -o vols.csv
    jdgpu implied-vol quotes.csv --american --spot 100 --rate 4% --dividends 0.1:0.8,0.35:0.8
    """
    check_destination(output, form)
    if (
        output is not None
        and len({os.path.realpath(os.path.expanduser(path)) for path in (quotes, output)}) == 1
    ):
        raise InputError("the quotes and --output must be different files")
    known = market_from(options)
    chain = quotes_from(quotes, known, options)
    click.echo(f"jdgpu: {what_was_read(chain)}", err=True)
    market = _market(chain, known)
    sample = Sample(chain, market)
    vols, reasons = _vols(chain, market, options)

    columns = {name: getattr(chain, name) for name in ("kind", "strike", "maturity")}
    columns["forward"] = chain.strike * sample.forward / sample.strike
    columns |= {name: getattr(chain, name) for name in _SIDES} | dict(zip(_SIDES.values(), vols, strict=True))
    cells = {name: [x if x == x else None for x in values.tolist()] for name, values in columns.items()}
    write_columns(cells | {"reason": reasons}, len(_SIDES) + 1, form, output)
    if np.isnan(vols).all():
        click.echo("jdgpu: no quote has a vol: check the market, and the reasons", err=True)
        sys.exit(1)


def _market(quotes: Quotes, known: dict[str, Any]) -> Market:
    parity = Parity(quotes, quotes.weight, known)
    market = parity.market()
    show_notes(parity.notes)
    return market


def _vols(quotes: Quotes, market: Market, options: dict[str, Any]) -> tuple[np.ndarray, list[str | None]]:
    """A row of vols for each side, and why a quote lacks any. With no price, a quoted vol stands."""
    prices, quoted = (
        np.stack([getattr(quotes, name) for name in names]) for names in (_SIDES, _SIDES.values())
    )
    option = (American if quotes.american else European)(quotes.kind, quotes.strike, quotes.maturity)
    try:
        given = backend_named(options["backend"]).asarray(prices)
    except BackendError as error:
        raise InputError(str(error)) from error
    found = invert(given, option, market, options["dividend_model"], "lower", Settings(tol=options["tol"]))
    vol, low, high, _ = np.broadcast_arrays(*map(on_host, found))
    vols = np.where(np.isnan(prices), quoted, np.where((vol > 0) & (vol < np.inf), vol, np.nan))

    def reason(side: str, at: tuple[int, int]) -> str:
        if prices[at] >= high[at]:
            return f"{side} is not below its upper bound, {high[at]:.6g}"
        if vol[at] == 0:
            return f"{side} has no time value"
        return f"{side} is below its lower bound, {low[at]:.6g}"

    lacks = np.isnan(vols) & ~np.isnan(prices)
    reasons = (
        "; ".join(reason(side, (row, quote)) for row, side in enumerate(_SIDES) if lacks[row, quote])
        for quote in range(len(quotes))
    )
    return vols, [text or None for text in reasons]
