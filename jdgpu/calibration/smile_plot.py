"""A picture of a fit: each maturity's smile over its errors, and the parameters against time."""

from __future__ import annotations

import importlib.util
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jdgpu.calibration.repricing import TRANSFORM_TOL, by_transform, europeans
from jdgpu.calibration.sample import Sample
from jdgpu.contracts import European
from jdgpu.core.errors import InputError
from jdgpu.models.model import Model
from jdgpu.quotes.quotes import Quotes
from jdgpu.tables.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

    from jdgpu.calibration import Fit

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_PANELS = 64
_CURVE_POINTS = 48
"""A smile with under half as many quotes is priced at so many strikes."""
_CURVE_TOL = 1e-5
_STRIP = 0.0, -0.4, 1.0, 0.34
"""Where the errors go, in the smile's own axes."""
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
    times, paths = _parameter_paths(fit.model, smiles[-1].maturity.iloc[0])
    columns = min(len(smiles), max(4, math.ceil(math.sqrt(len(smiles)))))
    smile_rows = math.ceil(len(smiles) / columns)
    rows = smile_rows + math.ceil(len(paths) / columns)
    figure: Any = Figure(figsize=(max(3.3 * columns, 7), max(2.7 * rows + 1, 4.5)), layout="constrained")
    legend: dict[str, Any] = {}
    for number, (smile, curve) in enumerate(zip(smiles, _curves(fit, smiles), strict=True), 1):
        axes = figure.add_subplot(rows, columns, number)
        _draw_smile(axes, smile, *curve)
        _draw_errors(axes.inset_axes(_STRIP, sharex=axes), smile)
        legend |= dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    for number, (name, lines) in enumerate(paths.items(), smile_rows * columns + 1):
        _draw_paths(figure.add_subplot(rows, columns, number), name, times, lines)
    vol, law = fit.model.vol, fit.model.jumps
    name = " + ".join([fit.model.volatility.label] * (vol != 0) + ([] if law is None else [law.title]))
    outcome = "" if fit.converged else " (failed)"
    inside = "" if math.isnan(fit.inside) else f"; {fit.inside:.0%} inside the spread"
    figure.suptitle(
        f"{name}{outcome}: RMSE {100 * fit.vol_rmse:.3g} vol points, {fit.rmse:.3g} in price{inside}"
    )
    figure.supxlabel("Smiles are by strike (dotted: the forward), over the model's errors and the spread")
    figure.supylabel("implied vol, %")
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False, markerscale=1.5)
    return figure


def _curves(fit: Fit, smiles: list[pd.DataFrame]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The model's strikes and vols for each smile. Between sparse quotes it is priced anew."""
    curves = [(smile.strike.to_numpy(), smile.model_vol.to_numpy()) for smile in smiles]
    sparse = [i for i, smile in enumerate(smiles) if 1 < smile.strike.nunique() < _CURVE_POINTS / 2]
    if not sparse or not np.isfinite(fit.rmse):
        return curves
    strikes = np.array([np.linspace(curves[i][0][0], curves[i][0][-1], _CURVE_POINTS) for i in sparse])
    times, forwards = np.array([smiles[i][["maturity", "forward"]].iloc[0] for i in sparse]).T[..., None]
    points = Quotes(np.where(strikes > forwards, "call", "put"), strikes, times, vol=1.0)
    tol = TRANSFORM_TOL if by_transform(fit.model, fit.market) else _CURVE_TOL
    prices, _ = europeans(European(points.kind, points.strike, points.maturity), fit.model, fit.market, tol)
    vols = Sample(points, fit.market).implied(prices).reshape(strikes.shape)
    for place, *curve in zip(sparse, strikes, vols, strict=True):
        curves[place] = curve[0], curve[1]
    return curves


def _parameter_paths(model: Model, horizon: float) -> tuple[np.ndarray, dict[str, dict[str, np.ndarray]]]:
    """The ends of the stretches of time; and by a parameter's name and then its law, its value in each."""
    breaks = model.break_times()
    times = np.append([] if breaks is None else breaks[breaks < horizon], horizon)
    paths: dict[str, dict[str, np.ndarray]] = {}
    if model.jumps is not None and model.jumps.piece_count:
        for number, law in enumerate(model.jumps.at_time(times).summands(), 1):
            for name, values in law.labelled_parameters().items():
                paths.setdefault(name, {})[f"law {number}: {law.title}"] = values + 0 * times
    if model.volatility.piece_count:
        paths["vol"] = {"vol": model.volatility.at_time(times).constant}
    return times, paths


def _draw_smile(axes: Any, smile: pd.DataFrame, strikes: np.ndarray, vols: np.ndarray) -> None:
    smile = smile.assign(vol=smile.vol.where(smile.bid_vol.isna() | smile.ask_vol.isna()))
    for column, label, marker, colour in (*_MARKS, ("vol", "quote", "o", "#0072b2")):
        if (shown := smile[smile[column] > 0]).size:
            axes.plot(shown.strike, 100 * shown[column], marker, color=colour, markersize=3, label=label)
    dash = "_" if smile.strike.nunique() == 1 else None
    axes.plot(
        strikes[vols > 0], 100 * vols[vols > 0], color="black", linewidth=1.2, marker=dash, label="model"
    )
    axes.axvline(smile.forward.iloc[0], color="grey", linestyle=":", linewidth=1)
    years = smile.maturity.iloc[0]
    count, unit = (f"{365 * years:.3g}", "day") if years < 1 else (f"{years:.3g}", "year")
    _finish(axes, f"{count} {unit}{'s' * (count != '1')}")
    axes.tick_params(labelbottom=False)


def _draw_errors(axes: Any, smile: pd.DataFrame) -> None:
    below, above = (100 * (smile[side] - smile.vol) for side in ("bid_vol", "ask_vol"))
    axes.fill_between(smile.strike, below, above, color="#0072b2", alpha=0.2, linewidth=0)
    axes.plot(smile.strike, 100 * smile.vol_error, ".", color="black", markersize=3)
    _finish(axes, "")
    axes.locator_params(axis="y", nbins=3)


def _draw_paths(axes: Any, name: str, times: np.ndarray, lines: dict[str, np.ndarray]) -> None:
    for label, values in lines.items():
        axes.stairs(values, np.append(times[0] / 2, times), baseline=None, label=label, linewidth=1.5)
    _finish(axes, name)
    axes.set_xscale("log")
    axes.set_xlabel("years from today", fontsize=8)
    if len(lines) > 1:
        axes.legend(fontsize=8, frameon=False)


def _finish(axes: Any, title: str) -> None:
    axes.set_title(title, fontsize=10)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.25)


def save_smile_plot(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write `smile_figure` atomically, in the format that the path's suffix names."""
    check_plot(path)
    figure = smile_figure(fit)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=100)
