"""`jdgpu calibrate`."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from jdgpu import calibration
from jdgpu.books import notation
from jdgpu.cli.fit_output import Destinations, print_fits
from jdgpu.cli.output import FORMATS
from jdgpu.cli.quote_flags import (
    choice,
    market_flags,
    market_from,
    named,
    opened,
    parsed,
    quotes_from,
    reading_flags,
    show_notes,
    what_was_read,
)
from jdgpu.cli.specs import parse_laws, parse_vol
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.models.volatility import LocalVol
from jdgpu.quotes.quotes import Quotes
from jdgpu.quotes.symbols import underlying_name

if TYPE_CHECKING:
    from jdgpu.quotes.assembly import Assembly

_FITTING = ("objective", "starts", "smoothing", "max_evaluations", "tol", "backend")


def _vol(text: str) -> Any:
    return LocalVol if text.strip().lower() == "local" else parse_vol(text)


def _knots(text: str) -> str | list[float]:
    return notation.word_for(text, ["expiries"]) or notation.parse_each(text, notation.parse_years)


def _grid(path: str) -> LocalVol:
    from jdgpu.cli.vol_grids import read_vol_grid

    return read_vol_grid(path)


_MODEL = {"jumps": parse_laws, "vol": _vol, "local_vol": _grid}


@click.command()
@click.argument("quotes")
@click.option(
    "--jumps", metavar="LAW[:NAME=X,...][+LAW...]", help=f"{', '.join(notation.LAWS)}; values are a start."
)
@click.option("--vol", metavar="X|heston[:...]|local", help="Fit a diffusion too: from X, Heston, or a grid.")
@click.option("--local-vol", metavar="FILE", help="Fit a local vol grid, starting from this table.")
@click.option("--model", metavar="FILE", help="Start from the model in a model file.")
@click.option("--fixed", metavar="NAME[=X],...", multiple=True, help="Parameters to hold still.")
@click.option(
    "--knots", metavar="expiries|TIMES", help="Let the jumps and a constant vol change at these times."
)
@click.option("--objective", type=choice("vol", "price", "spread"), default="vol", help="Default: vol.")
@click.option("--starts", type=int, help="How many starting points to follow. Default: 4.")
@click.option("--smoothing", type=float, help="The penalty on rough pieces or local vols. Default: 0.01.")
@click.option("--max-evaluations", type=int, help="The limit for each run of the solver. Default: 500.")
@click.option("--tol", type=float, help="The tolerance of prices on a grid. Default: follows the fit.")
@click.option("--backend", type=choice("jax", "numpy"), help="Default: jax, if it is installed.")
@market_flags
@click.option("-o", "--output", metavar="FILE|FOLDER/", help="A model file, or one for each underlying.")
@click.option("--plot", metavar="FILE", help="Draw the smiles in a .png, .svg or .pdf file.")
@click.option("--errors", metavar="FILE", help="Write each quote beside the model's price, as a table.")
@click.option("--format", "form", type=choice(*FORMATS), default="table", help="Of the summary.")
@click.option("--progress/--no-progress", default=True, help="Report each stage on standard error.")
@reading_flags
def calibrate(quotes: str, output: str | None, plot: str | None, errors: str | None, **options: Any) -> None:
    """Fit a model to the option quotes in the file QUOTES, and print its errors by maturity.

    The exit status is 1 if the fit fails; no model file is then written. With a folder as the output,
    each underlying in the file is fitted, and one that fails does not stop the others.

    \b
    jdgpu calibrate quotes.csv --jumps nig+nig --knots expiries --objective spread -o fit.json --plot fit.png
    jdgpu calibrate quotes.csv --jumps nig --vol heston --fixed kappa=2
    jdgpu calibrate quotes.csv --jumps nig -o models/
    """
    destinations = Destinations(output, plot, errors)
    destinations.check(quotes)
    start, market = _start(options), market_from(options)
    fixed = {name: notation.parse_number(text) if text else None for name, text in named(options["fixed"])}
    fitting = {name: options[name] for name in _FITTING if options[name] is not None}
    fitting |= parsed({"knots": _knots}, options)
    began = time.monotonic()

    def progress(text: str) -> None:
        if options["progress"]:
            click.echo(f"[{time.monotonic() - began:5.1f} s] {text}", err=True)

    def fitted(chain: Quotes, name: str = "") -> calibration.Fit:
        label = name and f"{name}: "
        progress(label + what_was_read(chain))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the fit failed", AccuracyWarning)  # said below, with its name
            fit = calibration.calibrate(
                chain, start, market, fixed=fixed, progress=lambda text: progress(label + text), **fitting
            )
        show_notes((note for note in fit.notes if note not in chain.notes), label)
        if not fit.converged:
            click.echo(f"jdgpu: warning: {label}the fit failed: {fit.message}", err=True)
        destinations.of(name).write(fit)
        return fit

    if destinations.is_folder:
        fits = _fit_each(opened(quotes, market, options), options["underlying"], market, fitted)
    else:
        fits = {"": fitted(quotes_from(quotes, market, options))}
    progress("done")
    print_fits(fits, options["form"])
    failed = [name for name, fit in fits.items() if fit is None or not fit.converged]
    for name in failed:
        destinations.of(name).report_unwritten()
    if failed:
        sys.exit(1)


def _fit_each(
    file: Assembly,
    only: str | None,
    market: dict[str, Any],
    fitted: Callable[[Quotes, str], calibration.Fit],
) -> dict[str, calibration.Fit | None]:
    """Fit and save each underlying in turn. One that cannot be read or fitted has None."""
    names = [underlying_name(only)] if only else file.underlyings
    if not names:
        raise InputError(
            "the quotes do not name their underlying; pass --column underlying=HEADER, or --underlying NAME"
        )
    if len(names) > 1 and (own := [name for name in ("spot", "dividends") if name in market]):
        raise InputError(f"--{own[0]} cannot serve {len(names)} underlyings; pick one with --underlying")
    fits: dict[str, calibration.Fit | None] = dict.fromkeys(names)
    for name in names:
        try:
            chain = file.quotes(name)
            show_notes(chain.notes, f"{name}: ")
            fits[name] = fitted(chain, name)
        except (ValueError, ArithmeticError) as error:  # bad input, or numbers on which the solver broke
            click.echo(f"jdgpu: error: {name}: {error}", err=True)
    return fits


def _start(options: dict[str, Any]) -> tuple[Any, ...]:
    parts = parsed(_MODEL, options)
    if "local_vol" in parts:
        if "vol" in parts:
            raise InputError("give --vol or --local-vol, but not both")
        parts["vol"] = parts["local_vol"]
    if options["model"] is not None:
        from jdgpu.models.model_file import load_model

        saved = load_model(options["model"]).model
        parts = {"jumps": (saved.jumps,), "vol": saved.vol} | parts
    laws = [law for law in parts.get("jumps", ()) if law is not None]
    if not laws and "vol" not in parts:
        raise InputError("there is no model to fit: give --jumps, such as --jumps nig, or --vol")
    return *laws, parts.get("vol")
