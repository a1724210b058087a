"""What `jdgpu calibrate` writes and prints, for one fit or for one of each underlying."""

from __future__ import annotations

import math
import os
import sys
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click

from jdgpu.books.composites import written
from jdgpu.calibration import Fit
from jdgpu.calibration.smile_plot import check_plot, save_smile_plot
from jdgpu.cli.output import check_destination, write_columns
from jdgpu.cli.quote_flags import counts
from jdgpu.core.errors import InputError
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVolGrid

_MOST_WRITTEN_PIECES = 3


class Destinations(NamedTuple):
    """The paths of the model file or folder, the plot, and the table of errors."""

    model: str | None
    plot: str | None
    errors: str | None

    @property
    def is_folder(self) -> bool:
        return bool(
            self.model and (self.model.endswith(("/", os.sep)) or Path(self.model).expanduser().is_dir())
        )

    def check(self, quotes: str) -> None:
        """Refuse before the fit what could not be written after it."""
        if not self.is_folder:
            check_destination(self.model, "json")
        elif not (folder := Path(str(self.model)).expanduser()).is_dir():
            if folder.exists() or not folder.parent.is_dir():
                problem = "it is a file" if folder.exists() else f"there is no folder {folder.parent}"
                raise InputError(f"cannot write to {self.model}: {problem}")
            folder.mkdir()
        check_destination(self.errors, None)
        if self.plot is not None:
            check_plot(self.plot)
            check_destination(self.plot, "image")
        paths = [os.path.realpath(os.path.expanduser(path)) for path in (quotes, *self) if path]
        if len(set(paths)) < len(paths):
            raise InputError("the quotes, --output, --plot and --errors must be different files")

    def of(self, underlying: str) -> Destinations:
        """In a folder, an underlying has NAME.json, and its name goes before the other files' suffixes."""
        if not underlying:
            return self
        name = urllib.parse.quote(underlying, safe=" ^")

        def own(path: str | None) -> str | None:
            stem, dot, suffixes = Path(path or "").name.partition(".")
            return path and str(Path(path).with_name(f"{stem}-{name}{dot}{suffixes}"))

        return Destinations(os.path.join(str(self.model), f"{name}.json"), own(self.plot), own(self.errors))

    def write(self, fit: Fit) -> None:
        if self.model is not None and fit.converged:
            fit.save(self.model)
        if self.errors is not None:
            from jdgpu.tables.writing import write_table

            write_table(fit.table(), self.errors)
        if self.plot is not None:
            save_smile_plot(self.plot, fit)

    def report_unwritten(self) -> None:
        if self.model is not None:
            earlier = ", and holds an earlier fit" if Path(self.model).expanduser().exists() else ""
            click.echo(f"jdgpu: {self.model} was not written{earlier}", err=True)


def print_fits(fits: Mapping[str, Fit | None], form: str) -> None:
    """Print one table of errors by maturity, then each fit. A lone fit's name is empty."""
    import pandas as pd

    summaries = [
        fit.summary().assign(**{"underlying": name} if name else {}) for name, fit in fits.items() if fit
    ]
    if summaries:
        _print_summary(pd.concat(summaries, ignore_index=True), form)
    for name, fit in fits.items():
        lines = [f"name      {name}"] if name else []
        if fit is not None:
            lines += [
                f"model     {_as_flags(fit.model)}",
                f"quotes    {fit.used.sum()} fitted{counts('; left out', fit.left_out)}",
                f"rmse      {fit.rmse:.6g}",
                f"vol_rmse  {fit.vol_rmse:.6g}",
            ]
            lines += [f"inside    {fit.inside:.1%}"] * (not math.isnan(fit.inside))
        lines.append(f"status    {'converged' if fit and fit.converged else 'failed'}")
        click.echo("\n".join(["", *lines]), err=form != "table")


def _print_summary(summary: Any, form: str) -> None:
    if form == "table":
        digits = {"maturity": 4, "rate": 4, "vol_rmse": 4, "in_spread": 2}
        summary = summary.round(digits).dropna(axis=1, how="all")
        for name, figures in (("forward", 6), ("rmse", 3)):
            summary[name] = [float(f"{value:.{figures}g}") for value in summary[name]]
    write_columns(summary.astype(object).where(summary.notna(), None).to_dict("list"), 0, form, None)
    sys.stdout.buffer.flush()


def _as_flags(model: Model) -> str:
    """The model as `jdgpu price` takes it, but for parts that are too long to type."""
    jumps, vol, parts = model.jumps, model.vol, []
    if jumps is not None:
        is_long = jumps.piece_count > _MOST_WRITTEN_PIECES
        parts.append(
            f"{jumps.title} in {jumps.piece_count} pieces" if is_long else f"--jumps {written(jumps)}"
        )
    if isinstance(vol, LocalVolGrid):
        parts.append(f"local vol from {vol.vols.min():.3g} to {vol.vols.max():.3g} on {vol.vols.size} nodes")
    elif model.volatility.piece_count > _MOST_WRITTEN_PIECES:
        parts.append(f"vol from {min(vol.pieces):.3g} to {max(vol.pieces):.3g} in {vol.piece_count} pieces")
    elif vol != 0:
        parts.append(f"--vol {written(vol)}")
    return " ".join(parts)
