"""Fitting the leverage with which a Heston model, jumps and all, reprices a vanilla surface."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from numbers import Real

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import lsq_linear

from jdgpu.core.black import black_price, black_vega
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.records import on_host
from jdgpu.methods.problem import batched_numbers, map_batched
from jdgpu.methods.splitting.density import Density
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.models.market import Market, integrated
from jdgpu.models.model import Model
from jdgpu.models.volatility import LocalVol

Surface = Callable[[np.ndarray, float], np.ndarray]

_NODES = 257
_KNOTS = np.linspace(-3.0, 3.0, 13)
"""Where the leverage is free, in at-the-money standard deviations from the forward."""
_QUOTES = np.linspace(-2.6, 2.6, 27)
_TEN_DELTA = 1.2816
_GROWTH = 1.2
"""The ratio of each time knot to the one before."""
_BOUNDS = (0.02**2, 20.0**2)
_SMOOTHING = 3e-4
_ITERATIONS = 8
_TARGET = 5e-4


@dataclass(frozen=True)
class LeverageFit:
    """`vol_error` is the worst error in implied vol, between the 10-delta strikes, from `shortest` on."""

    model: Model
    vol_error: float


class _Smile:
    """The surface's out-of-the-money prices at one maturity, in units of the spot."""

    def __init__(self, surface: Surface, market: Market, spot: float, time: float) -> None:
        def total(rate: object) -> float:
            return float(np.ravel(integrated(rate, np.array([time]), np))[0])

        self.forward = math.exp(total(market.rate) - total(market.dividend_yield))
        self.width = float(_vols(surface, np.array([spot * self.forward]), time)[0]) * math.sqrt(time)
        self.strikes, self.signs = (
            self.forward * np.exp(self.width * _QUOTES),
            np.where(_QUOTES < 0, -1.0, 1.0),
        )
        deviation, discount = (
            _vols(surface, spot * self.strikes, time) * math.sqrt(time),
            math.exp(-total(market.rate)),
        )
        self.prices = discount * black_price(self.forward, self.strikes, deviation, self.signs, np)
        vega = discount * black_vega(self.forward, self.strikes, deviation, np) * math.sqrt(time)
        self.central = np.abs(np.log(self.forward / self.strikes) / deviation + deviation / 2) <= _TEN_DELTA
        self.vega = np.maximum(vega, 0.02 * vega.max())
        # Jumps can make the far wings too dear for any leverage, and the middle must not pay for that.
        self.weights = np.where(np.convolve(self.central, np.ones(3), "same") > 0, 1.0, 0.03)

    def vol_errors(self, density: Density, masses: np.ndarray) -> np.ndarray:
        return (density.prices(masses, self.strikes, self.signs) - self.prices) / self.vega


def _vols(surface: Surface, strikes: np.ndarray, time: float) -> np.ndarray:
    vols = np.broadcast_to(np.asarray(surface(strikes, time), float), strikes.shape)
    if (bad := ~(np.isfinite(vols) & (vols > 0))).any():
        raise InputError(
            f"fit_leverage: surface({strikes[bad][0]:g}, {time:g}) = {vols[bad][0]:g} must be finite and > 0"
        )
    return vols


def _check(surface: Surface, model: Model, market: Market, maturity: float, shortest: float) -> None:
    if not callable(surface):
        raise InputError(
            "fit_leverage: surface must be a function surface(strikes, maturity) of implied vols"
        )
    if not isinstance(model, Model) or model.volatility.factor is None or not isinstance(market, Market):
        raise InputError("fit_leverage: pass a Model whose vol is a Heston, and a Market")
    if any(np.size(value) != 1 for record in (model, market) for value in batched_numbers(record)):
        raise InputError("fit_leverage: the model and the market must be one parameter set, not a batch")
    if market.dividends:
        raise InputError("fit_leverage: cash dividends are not supported; use a dividend_yield curve")
    if not (isinstance(maturity, Real) and isinstance(shortest, Real) and 1e-3 <= shortest <= maturity <= 50):
        raise InputError(
            f"fit_leverage: need 0.001 <= shortest <= maturity <= 50; got {shortest!r} and {maturity!r}"
        )


def _as_array(owner: object, name: str, value: object) -> np.ndarray:
    return np.asarray(on_host(value), float)


def _fit_knots(errors_at: Callable[[np.ndarray], np.ndarray], squares: np.ndarray) -> np.ndarray:
    """Gauss-Newton on the squared leverage, in which prices are nearly linear. Bumps are one batch."""
    for iteration in range(_ITERATIONS):
        if iteration % 3 == 0:
            bumps = 1e-4 * squares
            batch = errors_at(np.vstack([squares, squares + np.diag(bumps)]))
            errors, jacobian = batch[0], (batch[1:] - batch[0]).T / bumps
        else:
            errors = errors_at(squares[None])[0]
        bending = _SMOOTHING * np.diff(np.eye(len(squares)), 2, axis=0)
        system, gap = (
            np.vstack([jacobian, bending / squares]),
            np.concatenate([errors, bending @ np.log(squares)]),
        )
        low, high = np.maximum(squares / 4, _BOUNDS[0] * 0.999), np.minimum(squares * 4, _BOUNDS[1] * 1.001)
        change = lsq_linear(system, -gap, (low - squares, high - squares), method="bvls").x
        squares = squares + change
        if np.max(np.abs(jacobian @ change)) < _TARGET / 20:
            break
    return squares


def fit_leverage(
    surface: Surface, model: Model, market: Market, maturity: float, *, shortest: float = 1 / 12
) -> LeverageFit:
    """Fit a leverage grid, by the forward equation, so that the model reprices a smooth vanilla surface.

    Parameters
    ----------
    surface : callable
        ``surface(strikes, maturity)`` gives the implied vols of a NumPy array of strikes at one maturity.
    model : Model
        A Heston model with any jump law. A leverage that it has is replaced.
    market : Market
    maturity, shortest : float
        The longest and the shortest maturity to be repriced.

    Warns
    -----
    AccuracyWarning
        If the fit is more than 5 basis points off: the surface has arbitrage, or less smile or variance
        than the jumps give on their own.
    """
    _check(surface, model, market, maturity, shortest)
    model = replace(model, vol=replace(model.vol, leverage=None))._map(_as_array)
    market = market._map(_as_array)
    cubes, rates = (map_batched(x, lambda value: value.reshape(1, 1, 1)) for x in (model.tabulated(), market))
    count = math.ceil(math.log(3 * maturity / shortest, _GROWTH))
    times, spot = np.geomspace(shortest / 3, maturity, count + 1), rates.spot.item()
    with np.errstate(all="ignore"):
        first, last = np.full((1, 1, 1), shortest), np.full((1, 1, 1), maturity)
        density = Density(
            Dynamics(cubes, rates.rate, rates.dividend_yield, rates.spot, last), first, last, _NODES
        )
        table, error = _march(density, lambda time: _Smile(surface, market, spot, time), times, shortest)
    if not error <= _TARGET:
        warnings.warn(
            f"The fitted leverage misses the surface by up to {1e4 * error:.1f} basis points. Check the "
            "surface for arbitrage, use smaller jumps, or raise shortest",
            AccuracyWarning,
            stacklevel=2,
        )
    leverage = LocalVol.from_grid(spot * density.grid.spots[0, 0], times, table.T)
    return LeverageFit(replace(model, vol=replace(model.vol, leverage=leverage)), error)


class _Slab:
    """The time from one knot to the next.

    The leverage at its end is fitted to the prices a quarter of a step later. Fitted to those at the knot
    itself, it would zigzag.
    """

    def __init__(
        self, density: Density, start: float, end: float, smile_at: Callable[[float], _Smile]
    ) -> None:
        ahead = end * (1 + (_GROWTH - 1) / 4)
        self.density, self.start, self.end, self.smile = density, start, end, smile_at(ahead)
        standardised = (density.grid.x[0, 0] - math.log(self.smile.forward)) / self.smile.width
        spline = CubicSpline(_KNOTS, np.eye(len(_KNOTS)), bc_type="natural")
        self.spline = spline(np.clip(standardised, _KNOTS[0], _KNOTS[-1])).T
        start_at, end_at, ahead_at = (np.full((1, 1, 1), time) for time in (start, end, ahead))
        self.to_knot = density.mover(start_at, end_at, 3 if start else 16, damped=not start)
        self.past_knot = density.mover(end_at, ahead_at, 1, damped=False)

    def cross(
        self, masses: np.ndarray, old: np.ndarray | None, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the masses and the leverage at the end, for each row of `squares`."""
        new = np.exp(0.5 * np.log(squares) @ self.spline)[:, None, :]
        slope = 0.0 if old is None else (new - old) / (self.end - self.start)
        return self.to_knot(masses, lambda time: new + slope * (time - self.end)), new

    def errors(self, masses: np.ndarray, old: np.ndarray | None, squares: np.ndarray) -> np.ndarray:
        at_knot, new = self.cross(masses, old, squares)
        return self.smile.weights * self.smile.vol_errors(
            self.density, self.past_knot(at_knot, lambda time: new)
        )


def _march(
    density: Density, smile_at: Callable[[float], _Smile], times: np.ndarray, shortest: float
) -> tuple[np.ndarray, float]:
    """Return the leverage at each time, and the worst error. Each slab corrects what earlier ones left."""
    masses, squares, leverage, rows, worst = density.today(), np.ones(len(_KNOTS)), None, [], 0.0
    for start, end in pairwise([0.0, *times]):
        slab = _Slab(density, start, end, smile_at)
        squares = _fit_knots(partial(slab.errors, masses, leverage), squares)
        masses, leverage = slab.cross(masses, leverage, squares[None])
        rows.append(leverage[0, 0])
        if end >= shortest * 0.999:
            smile = smile_at(end)
            worst = float(np.max(np.abs(smile.vol_errors(density, masses)[0, smile.central]), initial=worst))
    return np.array(rows), worst
