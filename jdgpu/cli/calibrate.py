"""`jdgpu calibrate`."""

from __future__ import annotations

import os
import sys
import time
from typing import Any

import click

from jdgpu import calibration
from jdgpu.books import notation
from jdgpu.calibration.smile_plot import check_plot, save_smile_plot
from jdgpu.cli.output import FORMATS, check_destination, write_columns
from jdgpu.cli.quote_flags import (
    choice,
    counts,
    market_flags,
    market_from,
    named,
    parsed,
    quotes_from,
    reading_flags,
    what_was_read,
)
from jdgpu.cli.specs import parse_jumps, parse_vol
from jdgpu.core.errors import InputError
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol, LocalVolGrid

_FITTING = ("objective", "starts", "smoothing", "max_evaluations", "tol", "backend")


def _vol(text: str) -> Any:
    return LocalVol if text.strip().lower() == "local" else parse_vol(text)


def _grid(path: str) -> LocalVol:
    from jdgpu.cli.vol_grids import read_vol_grid

    return read_vol_grid(path)


_MODEL = {"jumps": parse_jumps, "vol": _vol, "local_vol": _grid}


@click.command()
@click.argument("quotes")
@click.option("--jumps", metavar="LAW[:NAME=X,...]", help=f"{', '.join(notation.LAWS)}; values are a start.")
@click.option("--vol", metavar="X|heston[:...]|local", help="Fit a diffusion too: from X, Heston, or a grid.")
@click.option("--local-vol", metavar="FILE", help="Fit a local vol grid, starting from this table.")
@click.option("--model", metavar="FILE", help="Start from the model in a model file.")
@click.option("--fixed", metavar="NAME[=X],...", multiple=True, help="Parameters to hold still.")
@click.option("--objective", type=choice("vol", "price"), default="vol", help="Default: vol.")
@click.option("--starts", type=int, help="How many starting points to follow. Default: 4.")
@click.option("--smoothing", type=float, help="The penalty on a rough local vol grid. Default: 0.01.")
@click.option("--max-evaluations", type=int, help="The limit for each run of the solver. Default: 500.")
@click.option("--tol", type=float, help="The tolerance of prices on a grid. Default: follows the fit.")
@click.option("--backend", type=choice("jax", "numpy"), help="Default: jax, if it is installed.")
@market_flags
@click.option("-o", "--output", metavar="FILE", help="Write the model and its market as a model file.")
@click.option("--plot", metavar="FILE", help="Draw the smiles in a .png, .svg or .pdf file.")
@click.option("--errors", metavar="FILE", help="Write each quote beside the model's price, as a table.")
@click.option("--format", "form", type=choice(*FORMATS), default="table", help="Of the summary.")
@click.option("--progress/--no-progress", default=True, help="Report each stage on standard error.")
@reading_flags
def calibrate(quotes: str, output: str | None, plot: str | None, errors: str | None, **options: Any) -> None:
    """Fit a model to the option quotes in the file QUOTES, and print its errors by maturity.

    The exit status is 1 if the fit fails; no model file is then written.

    \b
    jdgpu calibrate quotes.csv --jumps meixner -o fit.json --plot fit.png
    jdgpu calibrate quotes.csv --jumps nig --vol heston --fixed kappa=2
    """
    _check_outputs(quotes, output, plot, errors)
    start, market = _start(options), market_from(options)
    fixed = {name: notation.parse_number(text) if text else None for name, text in named(options["fixed"])}
    began = time.monotonic()

    def progress(text: str) -> None:
        if options["progress"]:
            click.echo(f"[{time.monotonic() - began:5.1f} s] {text}", err=True)

    chain = quotes_from(quotes, market, options)
    progress(what_was_read(chain))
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


def _start(options: dict[str, Any]) -> tuple[Any, Any]:
    parts = parsed(_MODEL, options)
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
        f"quotes    {fit.used.sum()} fitted{counts('; left out', fit.left_out)}",
        f"rmse      {fit.rmse:.6g}",
        f"vol_rmse  {fit.vol_rmse:.6g}",
        f"status    {'converged' if fit.converged else 'failed'}",
    ]
    click.echo("\n".join(["", *lines]), err=form != "table")
