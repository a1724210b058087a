"""Expiries whose variance is out of order with the others'. No model can meet both sides of such a pair."""

from __future__ import annotations

import numpy as np

from jdgpu.calibration.sample import Sample

CROSSED = "an expiry that is crossed with others"

_DEVIATIONS = np.linspace(-1.0, 1.0, 5)  # where two smiles are compared, in the shorter one's deviations
_SLACK = 0.01  # of a vol, beyond the spreads: less than this spoils no neighbour


def crossed_expiries(sample: Sample, used: np.ndarray) -> np.ndarray:
    """The maturities to leave out, so that total variance near the money rises through the rest.

    The one that crosses most others goes first. Of equals, it is the one least like its neighbours.
    """
    used, maturity = used & sample.has_vol, sample.quotes.maturity
    times, moneyness = np.unique(maturity[used]), np.log(sample.strike / sample.forward)
    sides = [np.nan_to_num(sample.implied(side)) for side in (sample.bid, sample.ask)]
    low, high = np.where(sides[0] > 0, sides[0], sample.vol), np.maximum(sides[1], sample.vol)
    smiles = [np.flatnonzero(used & (maturity == time)) for time in times]
    smiles = [rows[np.argsort(moneyness[rows])] for rows in smiles]
    levels = np.array([np.interp(0.0, moneyness[rows], sample.vol[rows]) for rows in smiles])
    points = (levels * np.sqrt(times))[:, None] * _DEVIATIONS

    def deviations(vols: np.ndarray) -> np.ndarray:
        """By the expiry that is read, the expiry whose points they are, and the point."""
        read = [np.interp(points, moneyness[x], vols[x], left=np.nan, right=np.nan) for x in smiles]
        return np.reshape(read, (times.size, *points.shape)) * np.sqrt(times)[:, None, None]

    ratios = np.einsum("iik->ik", deviations(low))[:, None, :] / deviations(high).transpose(1, 0, 2)
    seen = np.isfinite(ratios).sum(axis=2)
    crosses = np.triu(np.nansum(ratios, axis=2) > (1 + _SLACK) * seen, 1)
    crosses, kept = crosses | crosses.T, np.ones(times.size, bool)
    while (counts := (crosses & kept).sum(axis=1) * kept).any():
        suspects = np.flatnonzero(counts == counts.max()).tolist()
        kept[min(suspects, key=lambda place: _roughness_without(place, kept, times, levels))] = False
    return times[~kept]


def _roughness_without(place: int, kept: np.ndarray, times: np.ndarray, levels: np.ndarray) -> float:
    """How far the vols at the money rise and fall from one of the other expiries to the next."""
    others = kept & (np.arange(times.size) != place)
    steps = np.diff(np.log(levels[others]))
    return float(np.sum(steps * steps / np.diff(np.log(times[others]))))
