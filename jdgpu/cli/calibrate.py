"""`jdgpu calibrate`."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import click

from jdgpu import calibration
from jdgpu.books import notation
from jdgpu.calibration.smile_plot import check_plot, save_smile_plot
from jdgpu.cli.output import FORMATS, check_destination, write_columns
from jdgpu.cli.specs import parse_jumps, parse_vol
from jdgpu.core.errors import InputError
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol, LocalVolGrid
from jdgpu.quotes.reader import read_quotes

_READING = (
    *("date", "underlying", "american", "kind", "quoted", "vol_unit", "maturity_unit"),
    *("dayfirst", "decimal", "separator", "encoding", "sheet"),
)
_FITTING = ("objective", "starts", "smoothing", "max_evaluations", "tol", "backend")


def _choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


def _rate(text: str) -> Any:
    return notation.parse_curve(text) if ":" in text else notation.parse_number(text)


def _vol(text: str) -> Any:
    return LocalVol if text.strip().lower() == "local" else parse_vol(text)


def _grid(path: str) -> LocalVol:
    from jdgpu.cli.vol_grids import read_vol_grid

    return read_vol_grid(path)


_MARKET: dict[str, Callable[[str], Any]] = {
    "spot": notation.parse_number,
    "rate": _rate,
    "dividend_yield": _rate,
    "dividends": notation.parse_pairs,
}
_MODEL = {"jumps": parse_jumps, "vol": _vol, "local_vol": _grid}


@click.command()
@click.argument("quotes")
@click.option("--jumps", metavar="LAW[:NAME=X,...]", help=f"{', '.join(notation.LAWS)}; values are a start.")
@click.option("--vol", metavar="X|heston[:...]|local", help="Fit a diffusion too: from X, Heston, or a grid.")
@click.option("--local-vol", metavar="FILE", help="Fit a local vol grid, starting from this table.")
@click.option("--model", metavar="FILE", help="Start from the model in a model file.")
@click.option("--fixed", metavar="NAME[=X],...", multiple=True, help="Parameters to hold still.")
@click.option("--objective", type=_choice("vol", "price"), default="vol", help="Default: vol.")
@click.option("--starts", type=int, help="How many starting points to follow. Default: 4.")
@click.option("--smoothing", type=float, help="The penalty on a rough local vol grid. Default: 0.01.")
@click.option("--max-evaluations", type=int, help="The limit for each run of the solver. Default: 500.")
@click.option("--tol", type=float, help="The tolerance of prices on a grid. Default: follows the fit.")
@click.option("--backend", type=_choice("jax", "numpy"), help="Default: jax, if it is installed.")
@click.option("--spot", metavar="X", help="Default: the file's, or implied by the first forward.")
@click.option("--rate", metavar="X|CURVE", help="0.05, 5% or time:zero_rate,... Default: implied by parity.")
@click.option("--dividend-yield", "--dividend_yield", metavar="X|CURVE", help="As --rate.")
@click.option("--dividends", metavar="TIME:CASH,...", help="Cash dividends; they need --rate.")
@click.option("-o", "--output", metavar="FILE", help="Write the model and its market as a model file.")
@click.option("--plot", metavar="FILE", help="Draw the smiles in a .png, .svg or .pdf file.")
@click.option("--errors", metavar="FILE", help="Write each quote beside the model's price, as a table.")
@click.option("--format", "form", type=_choice(*FORMATS), default="table", help="Of the summary.")
@click.option("--progress/--no-progress", default=True, help="Report each stage on standard error.")
@click.option("--date", help="The quote date: picks a day, or overrides the file's.")
@click.option("--underlying", help="Picks one of several underlyings.")
@click.option("--american/--european", default=None, help="Default: as the file's symbols or columns show.")
@click.option("--kind", type=_choice("call", "put"), help="Of the quotes that the file does not label.")
@click.option(
    "--quoted", type=_choice("price", "vol", "coin"), help="What the quotes are. Default: detected."
)
@click.option("--vol-unit", type=_choice("fraction", "percent"), help="Default: detected.")
@click.option("--maturity-unit", type=_choice("years", "months", "weeks", "days"), help="Of bare numbers.")
@click.option(
    "--columns", "--column", metavar="FIELD=HEADER,...", multiple=True, help="Unrecognised headers."
)
@click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2027. Default: detected.")
@click.option("--decimal", type=_choice(".", ","), help="The decimal mark. Default: detected.")
@click.option("--separator", help="Default: detected.")
@click.option("--encoding", help="Default: detected.")
@click.option("--sheet", help="The sheet, if the workbook has several.")
def calibrate(quotes: str, output: str | None, plot: str | None, errors: str | None, **options: Any) -> None:
    """Fit a model to the option quotes in the file QUOTES, and print its errors by maturity.

    The exit status is 1 if the fit fails; no model file is then written.

    \b
    jdgpu calibrate quotes.csv --jumps meixner -o fit.json --plot fit.png
    jdgpu calibrate quotes.csv --jumps nig --vol heston --fixed kappa=2
    """
    _check_outputs(quotes, output, plot, errors)
    start, market = _start(options), _parsed(_MARKET, options)
    fixed = {name: notation.parse_number(text) if text else None for name, text in _named(options["fixed"])}
    began = time.monotonic()

    def progress(text: str) -> None:
        if options["progress"]:
            click.echo(f"[{time.monotonic() - began:5.1f} s] {text}", err=True)

    reading = {name: options[name] for name in _READING}
    chain = read_quotes(quotes, spot=market.get("spot"), columns=dict(_named(options["columns"])), **reading)
    style = "American" if chain.american else "European"
    progress(f"read {len(chain)} {style} quotes{_counts('; dropped', chain.dropped)}")
    fitting = {name: options[name] for name in _FITTING if options[name] is not None}
    fit = calibration.calibrate(chain, start, market, fixed=fixed, progress=progress, **fitting)
    progress("done")

    if output is not None and fit.converged:
        fit.save(output)
    if errors is not None:
        from jdgpu.tables.writing import write_table

        write_table(fit.table(), errors)
    if plot is not None:
        save_smile_plot(plot, fit)
    _print(fit, options["form"])
    if not fit.converged:
        if output is not None:
            click.echo(f"jdgpu: {output} was not written", err=True)
        sys.exit(1)


def _check_outputs(quotes: str, output: str | None, plot: str | None, errors: str | None) -> None:
    check_destination(output, "json")
    check_destination(errors, None)
    if plot is not None:
        check_plot(plot)
        check_destination(plot, "image")
    paths = [os.path.realpath(os.path.expanduser(path)) for path in (quotes, output, plot, errors) if path]
    if len(set(paths)) < len(paths):
        raise InputError("the quotes, --output, --plot and --errors must be different files")


def _parsed(parsers: dict[str, Callable[[str], Any]], options: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for name, parse in parsers.items():
        try:
            if options[name] is not None:
                values[name] = parse(options[name])
        except InputError as error:
            raise InputError(f"--{name.replace('_', '-')}: {error}") from None
    return values


def _start(options: dict[str, Any]) -> tuple[Any, Any]:
    parts = _parsed(_MODEL, options)
    if "local_vol" in parts:
        if "vol" in parts:
            raise InputError("give --vol or --local-vol, but not both")
        parts["vol"] = parts["local_vol"]
    if options["model"] is not None:
        from jdgpu.models.model_file import load_model

        saved = load_model(options["model"]).model
        parts = {"jumps": saved.jumps, "vol": saved.vol} | parts
    if parts.get("jumps") is None and "vol" not in parts:
        raise InputError("there is no model to fit: give --jumps, such as --jumps nig, or --vol")
    return parts.get("jumps"), parts.get("vol")


def _named(flags: Iterable[str]) -> list[tuple[str, str]]:
    items = (item.partition("=") for text in flags for item in text.split(",") if item.strip())
    return [(name.strip(), value.strip()) for name, _, value in items]


def _counts(lead: str, counts: dict[str, int]) -> str:
    return f"{lead} " + ", ".join(f"{count} ({reason})" for reason, count in counts.items()) if counts else ""


def _as_flags(model: Model) -> str:
    """The model as `jdgpu price` takes it."""

    def spec(record: Any) -> str:
        values = ",".join(f"{name}={value:.10g}" for name, value in record._own_numbers().items())
        return f"{type(record).__name__.lower()}:{values}"

    parts = [] if model.jumps is None else [f"--jumps {spec(model.jumps)}"]
    if isinstance(vol := model.vol, LocalVolGrid):
        parts.append(f"local vol from {vol.vols.min():.3g} to {vol.vols.max():.3g} on {vol.vols.size} nodes")
    elif vol != 0:
        parts.append(f"--vol {spec(vol) if model.volatility.factor else format(vol, '.10g')}")
    return " ".join(parts)


def _print(fit: calibration.Fit, form: str) -> None:
    for note in fit.notes:
        click.echo(f"jdgpu: note: {note}", err=True)
    summary = fit.summary()
    if form == "table":
        digits = {"maturity": 4, "rate": 4, "vol_rmse": 4, "in_spread": 2}
        summary = summary.round(digits).dropna(axis=1, how="all")
        for name, figures in (("forward", 6), ("rmse", 3)):
            summary[name] = [float(f"{value:.{figures}g}") for value in summary[name]]
    write_columns(summary.astype(object).where(summary.notna(), None).to_dict("list"), 0, form, None)
    sys.stdout.buffer.flush()
    lines = [
        f"model     {_as_flags(fit.model)}",
        f"quotes    {fit.used.sum()} fitted{_counts('; left out', fit.left_out)}",
        f"rmse      {fit.rmse:.6g}",
        f"vol_rmse  {fit.vol_rmse:.6g}",
        f"status    {'converged' if fit.converged else 'failed'}",
    ]
    click.echo("\n".join(["", *lines]), err=form != "table")
