"""The outcome of a calibration."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jdgpu.calibration.sample import Sample
from jdgpu.models.model import Model

if TYPE_CHECKING:
    import pandas as pd


def _rmse(errors: np.ndarray) -> float:
    return math.sqrt(np.mean(errors * errors)) if errors.size else math.nan


class Fit:
    """A fitted model, and its errors as the checked pricer measures them.

    Attributes
    ----------
    model : Model
    market : Market
        The one given, or the one that the quotes imply.
    rmse, vol_rmse : float
        The root mean square error of the quotes that were used, unweighted: in currency, and in implied
        vol as a fraction.
    inside : float
        The share of the used quotes with a bid and an ask whose model price lies between them. It is NaN
        if there are none.
    converged : bool
    message : str
        "converged", or why the fit failed.
    objective : str
    quotes : Quotes
    used : array of bool
        Which quotes were fitted.
    left_out : dict of str to int
        How many were not, by reason.
    notes : tuple of str
        What was assumed about the market, and which parameters ran to an end of their range.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        prices: np.ndarray,
        weights: np.ndarray,
        objective: str,
        failure: str | None,
        left_out: dict[str, int],
        notes: list[str],
    ) -> None:
        self.model, self.market, self.quotes = model, sample.market, sample.quotes
        self.converged, self.message = failure is None, failure or "converged"
        self.objective, self.used, self.left_out, self.notes = objective, weights > 0, left_out, tuple(notes)
        self._sample, self._prices, self._weights = sample, prices, weights
        self.rmse = _rmse((prices - sample.price)[self.used])
        is_inside = ((sample.bid <= prices) & (prices <= sample.ask))[
            self.used & ~np.isnan(sample.bid + sample.ask)
        ]
        self.inside = float(is_inside.mean()) if is_inside.size else math.nan

    @cached_property
    def _vols(self) -> np.ndarray:
        return self._sample.implied(self._prices)

    @cached_property
    def vol_rmse(self) -> float:
        return _rmse((self._vols - self._sample.vol)[self.used & self._sample.has_vol])

    def __repr__(self) -> str:
        return (
            f"Fit({self.model}, rmse={self.rmse:.4g}, vol_rmse={self.vol_rmse:.4g}, "
            f"inside={self.inside:.3g}, converged={self.converged})"
        )

    def table(self) -> pd.DataFrame:
        """Return a row for each quote, used or not, with its price and vol beside the model's.

        Errors are the model less the quote. An American's vols are those of its price less `premium`,
        the model's worth of early exercise.
        """
        import pandas as pd

        quotes, sample = self.quotes, self._sample
        bid, ask = sample.bid, sample.ask
        columns = {
            "kind": quotes.kind,
            "strike": quotes.strike,
            "maturity": quotes.maturity,
            "forward": quotes.strike * sample.forward / sample.strike,
            "used": self.used,
            "weight": self._weights,
            "bid": bid,
            "ask": ask,
            "price": sample.price,
            "model_price": self._prices,
            "error": self._prices - sample.price,
            "premium": sample.premium,
            "bid_vol": sample.implied(bid),
            "ask_vol": sample.implied(ask),
            "vol": sample.vol,
            "model_vol": self._vols,
            "vol_error": self._vols - sample.vol,
        }
        return pd.DataFrame(columns)

    def summary(self) -> pd.DataFrame:
        """Return a row for each maturity: its forward and zero rate, and the errors of its used quotes.

        `in_spread` is the share of the model's prices that lie between the bid and the ask.
        """
        import pandas as pd

        table = self.table()
        table["rate"] = np.log(self.quotes.strike / self._sample.strike) / self.quotes.maturity
        rows = [
            {
                "maturity": maturity,
                "quotes": len(part),
                "forward": part.forward.iloc[0],
                "rate": part.rate.iloc[0],
                "rmse": _rmse(part.error.to_numpy()),
                "vol_rmse": _rmse(part.vol_error.dropna().to_numpy()),
                "in_spread": part.model_price.between(part.bid, part.ask)[
                    (part.bid + part.ask).notna()
                ].mean(),
            }
            for maturity, part in table[table.used].groupby("maturity")
        ]
        return pd.DataFrame(rows)

    def statistics(self) -> dict[str, Any]:
        """Return what a model file keeps about the fit."""
        names = ("converged", "message", "objective", "rmse", "vol_rmse", "inside", "left_out")
        return {name: getattr(self, name) for name in names} | {
            "quotes": int(self.used.sum()),
            "date": self.quotes.date and self.quotes.date.isoformat(),
            "american": self.quotes.american,
            "notes": list(self.notes),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the market and `statistics` as a model file, which `load_model` reads."""
        from jdgpu.models.model_file import save_model  # files come after calibration in the import order

        save_model(path, self.model, self.market, fit=self.statistics())
