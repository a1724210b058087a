"""A picture of a fit: the bid, the ask and the model's implied vols, in a panel for each maturity."""

from __future__ import annotations

import importlib.util
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jdgpu.core.errors import InputError
from jdgpu.tables.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

    from jdgpu.calibration import Fit

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_PANELS = 64
_MARKS = (("bid_vol", "bid", "^", "#0072b2"), ("ask_vol", "ask", "v", "#d55e00"))


def check_plot(path: str | os.PathLike[str]) -> None:
    """Refuse a picture that could not be drawn, before the fit is made."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: the suffix must be one of {', '.join(_SUFFIXES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("a plot needs Matplotlib: install it with `pip install matplotlib`")


def smile_figure(fit: Fit) -> Any:
    """Return a Matplotlib figure of the quotes that the fit used."""
    from matplotlib.figure import Figure  # pyplot would look for a display, and keep the figure alive

    table = fit.table()
    smiles = [smile.sort_values("strike") for _, smile in table[table.used].groupby("maturity")]
    smiles = smiles[:: math.ceil(len(smiles) / _MOST_PANELS)]
    columns = math.ceil(math.sqrt(len(smiles)))
    rows = math.ceil(len(smiles) / columns)
    figure: Any = Figure(figsize=(max(3.3 * columns, 7), max(2.5 * rows + 1, 4.5)), layout="constrained")
    legend: dict[str, Any] = {}
    for number, smile in enumerate(smiles, 1):
        axes = figure.add_subplot(rows, columns, number)
        _draw(axes, smile)
        legend |= dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    vol, law = fit.model.vol, fit.model.jumps
    name = " + ".join([fit.model.volatility.label] * (vol != 0) + [type(law).__name__] * (law is not None))
    outcome = "" if fit.converged else " (failed)"
    figure.suptitle(f"{name}{outcome}: RMSE {100 * fit.vol_rmse:.3g} vol points, {fit.rmse:.3g} in price")
    figure.supxlabel("strike (dotted: the forward)")
    figure.supylabel("implied vol, %")
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False, markerscale=1.5)
    return figure


def _draw(axes: Any, smile: pd.DataFrame) -> None:
    smile = smile.assign(vol=smile.vol.where(smile.bid_vol.isna() | smile.ask_vol.isna()))
    for column, label, marker, colour in (*_MARKS, ("vol", "quote", "o", "#0072b2")):
        if (shown := smile[smile[column] > 0]).size:
            axes.plot(shown.strike, 100 * shown[column], marker, color=colour, markersize=3, label=label)
    model = smile[smile.model_vol > 0]
    dash = "_" if model.strike.nunique() == 1 else None
    axes.plot(model.strike, 100 * model.model_vol, color="black", linewidth=1.2, marker=dash, label="model")
    axes.axvline(smile.forward.iloc[0], color="grey", linestyle=":", linewidth=1)
    years = smile.maturity.iloc[0]
    count, unit = (f"{365 * years:.3g}", "day") if years < 1 else (f"{years:.3g}", "year")
    axes.set_title(f"{count} {unit}{'s' * (count != '1')}", fontsize=10)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.25)


def save_smile_plot(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write `smile_figure` atomically, in the format that the path's suffix names."""
    check_plot(path)
    figure = smile_figure(fit)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=100)
