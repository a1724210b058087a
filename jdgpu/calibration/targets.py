"""What a fit aims at, and how its objective counts a miss.

Prices here are the time values of Europeans, per unit of the forward. Whatever else is in a quote, such
as early exercise or the effect of cash dividends, has been taken off its target.
"""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from jdgpu.calibration.sample import Sample
from jdgpu.core.black import black_deviation, black_vega
from jdgpu.methods.plans import Plan
from jdgpu.models.model import Model
from jdgpu_backends import Array

OBJECTIVES = ("vol", "price", "spread")

_CUSHION = 1e-7  # added to both time values, so that rounding in a far wing does not move a vol
_TIGHTEST = 0.25  # of the expiry's median spread: a locked market is no more certain than that
_ONE_SIDED = 90  # the percentile of the expiry's spreads that a quote with one side is given
_BELOW_NOISE = 0.2  # in half-spreads
_ROUNDING = 1e-6  # in vol
_EXCESS_WEIGHT = 5.0  # of an error that nothing can undo, beside one that can be made up
_BEND = 0.5  # in half-spreads: where the cost of a miss turns from its square to its size


def as_vols(time_value: Array, strike: Array, maturity: Array, xp: Any) -> tuple[Array, Array]:
    """The vols of time values, and their slopes in them."""
    one, root = xp.ones_like(strike), xp.sqrt(maturity)
    held = xp.clip(time_value + _CUSHION, _CUSHION / 2, xp.minimum(strike, 1.0) * (1 - 1e-9))
    deviation = black_deviation(held, one, strike, xp.where(strike > 1, 1.0, -1.0), xp)
    slope = xp.where(held == time_value + _CUSHION, 1 / (root * black_vega(one, strike, deviation, xp)), 0.0)
    return deviation / root + 0 * time_value, slope


def rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values * values))


class Targets:
    """The squares of the `residuals` sum to a weighted mean square error, in about the units of a vol.

    Each array has a value for each quote that is `used`. `gap` comes off their time values, and
    `response` is how far such a target moves for each unit that its quote does.

    Attributes
    ----------
    forward, maturity : array
    strike : array
        Over the forward.
    expected, target : array
        The time values to be met: in currency, and as the objective measures them.
    half_spread : array
        As the objective measures it. It is 0 if no quote has two sides.
    """

    _BY_QUOTE = ("forward", "maturity", "strike", "scale", "expected", "target", "half_spread")
    excess_weight = 1.0

    def __init__(
        self, sample: Sample, weights: np.ndarray, objective: str, gap: Any = 0.0, response: Any = 1.0
    ) -> None:
        self.sample, self.objective, self.used = sample, objective, weights > 0
        self.in_vols, self.response, used = objective != "price", response, self.used
        self.forward, self.maturity = sample.forward[used], sample.quotes.maturity[used]
        self.strike = sample.strike[used] / self.forward
        # Errors in price count in the quotes' own prices, not in their stand-ins'.
        weights = weights[used] / (1.0 if self.in_vols else response**2)
        self.scale = np.sqrt(weights / weights.sum())
        if not self.in_vols:
            self.scale *= self.forward / (0.4 * sample.market.spot * math.sqrt(self.maturity.mean()))
        self.expected = sample.time_value[used] - gap
        self.target = self.measured(self.expected)
        self.half_spread = self._half_spreads(response * (sample.ask - sample.bid)[used] / 2)
        self.usual_half_spread = float(np.median(self.half_spread))

    def _half_spreads(self, in_currency: np.ndarray) -> np.ndarray:
        known = np.isfinite(in_currency) & (in_currency >= 0)
        if not (in_currency[known] > 0).any():
            return np.zeros_like(self.target)
        width = np.where(known, in_currency, 0.0)
        # A bid with no time value has no vol, so the way down stops short of it.
        lowest = np.maximum(self.expected - width, self.expected / 4)
        halves = (self.measured(self.expected + width) - self.measured(lowest)) / 2
        open_ = known & (halves > 0)
        for rows in self.by_expiry():
            usual = halves[rows][open_[rows]] if open_[rows].any() else halves[open_]
            if usual.size:
                middle, wide = np.percentile(usual, [50, _ONE_SIDED])
                halves[rows] = np.where(known[rows], np.maximum(halves[rows], _TIGHTEST * middle), wide)
        return halves

    def by_expiry(self) -> list[np.ndarray]:
        """The places of each maturity's quotes, in the order of maturity and then of strike."""
        order = np.lexsort([self.strike, self.maturity])
        return np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1)

    def part(self, rows: np.ndarray) -> Targets:
        part = copy.copy(self)
        part.__dict__.update({name: getattr(self, name)[rows] for name in self._BY_QUOTE})
        return part

    def thinned(self, most: int) -> Targets:
        """At most so many quotes of each expiry, which weigh as much as all did."""
        kept, factors = [], []
        for rows in self.by_expiry():
            kept.append(rows[np.unique(np.linspace(0, rows.size - 1, most).round().astype(int))])
            factor = np.linalg.norm(self.scale[rows]) / np.linalg.norm(self.scale[kept[-1]])
            factors.append(np.full(kept[-1].size, factor))
        part = self.part(np.concatenate(kept))
        part.scale = part.scale * np.concatenate(factors)
        return part

    def from_below(self) -> Targets:
        """The same for a model that something will be added to, so that it had better be too cheap."""
        other = copy.copy(self)
        other.excess_weight = _EXCESS_WEIGHT
        return other

    def measure(self, share: np.ndarray) -> tuple[np.ndarray, Any]:
        """Time values over the forward as the objective measures them, and the slopes of that."""
        return as_vols(share, self.strike, self.maturity, np) if self.in_vols else (share, 1.0)

    def measured(self, time_value: np.ndarray) -> np.ndarray:
        """The same for time values in currency."""
        return self.measure(time_value / self.forward)[0]

    def residuals(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each quote's residual, and its slope in `measured`.

        Outside the spread, the cost of a miss grows as its size and not as its square. Otherwise a few
        quotes that no model can meet would pull all their neighbours out of theirs.
        """
        errors = measured - self.target
        scale = self.scale * np.where(errors > 0, self.excess_weight, 1.0)
        if self.objective != "spread":
            return errors * scale, scale
        misses, scale = errors / self.half_spread, scale * self.usual_half_spread
        root = np.sqrt(1 + (misses / _BEND) ** 2)
        damping = np.sqrt(2 / (1 + root))
        return scale * misses * damping, scale / (self.half_spread * root * damping)

    def least_squares(self) -> float:
        """The sum of squares below which a closer fit would follow noise, or rounding."""
        noise = self.residuals(self.target + _BELOW_NOISE * self.half_spread)[0]
        return float(noise @ noise + _ROUNDING**2 * np.sum(self.scale**2))

    def vol_at_the_money(self) -> float:
        nearest = np.abs(np.log(self.strike)).argmin(keepdims=True)
        share, strike = (self.expected / self.forward)[nearest], self.strike[nearest]
        return float(np.clip(as_vols(share, strike, self.maturity[nearest], np)[0][0], 0.01, 5.0))

    def misfit(self, time_value: np.ndarray) -> float:
        """The size of the errors over that of the targets."""
        attainable = np.clip(self.target, 0.0, 1.0 if self.in_vols else 0.5)  # a wrong spot inflates both
        errors = (self.measured(time_value) - self.target) * self.scale
        return float(np.linalg.norm(errors) / (np.linalg.norm(attainable * self.scale) + 1e-300))


class Solution(NamedTuple):
    """A model, its time values in currency under the quick pricer, and whether the solver had settled."""

    model: Model
    time_values: np.ndarray
    finished: bool
    notes: list[str]


class Solver(Protocol):
    """Least squares on a quick pricer of Europeans."""

    def solve(self, targets: Targets) -> Solution:
        """The first call searches. A later one sets out from the last solution."""

    def checking_plan(self) -> Plan | None:
        """Sizes that are likely to pass the checked pricer's estimate."""

    def grow(self) -> bool:
        """Make a transform more accurate, and tell whether that was possible."""
