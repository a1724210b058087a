"""How far the process travels, and how sharp it leaves a kink. These scales lay out the grids."""

from __future__ import annotations

import math

import numpy as np

from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.operators.dynamics import Dynamics, as_complex
from jdgpu_backends import Array

_TILTS = 0.5 * 2.0 ** np.arange(18)
"""Where Chernoff's bound is tried, before they are squeezed into the law's strip."""
_SIDES = np.array([[-1.0], [1.0]])
_FARTHEST = 30.0
_OCTAVES = 32
_CELL_FREQUENCY = 500.0
"""About the highest that a grid of a few hundred nodes holds."""
_SMOOTHING_POWER = 0.75
"""A wave decays as a power of its frequency: 2 under a diffusion, 1 under NIG, and Y under CGMY."""


class _Tails:
    """Chernoff's bounds on the fall and on the rise, along axis -2, with paths weighted by sqrt(spot)."""

    def __init__(self, dynamics: Dynamics, maturity: Array, odds: float) -> None:
        xp, backend, law = dynamics.xp, dynamics.backend, dynamics.law
        self.xp, self.maturity, self.log_odds = xp, maturity, math.log(odds)
        self.sides, self.tilts = (
            backend.asarray(x, maturity.dtype, backend.device_of(maturity)) for x in (_SIDES, _TILTS)
        )
        self.jumps = self.drift = xp.zeros_like(self.sides)
        if law is not None:
            low, high = law.strip(xp)
            zero = xp.zeros_like(maturity[:1, ...])
            room = xp.where(self.sides > 0, high - 0.5 + zero, 0.5 - low + zero)
            self.tilts = 0.98 / (1 / self.tilts + 1 / room)
            shifts, origin = as_complex(self.sides * self.tilts, xp), as_complex(xp.zeros_like(room), xp)
            symbol = dynamics.jump_symbol(0.5 + xp.concat([origin, origin + 0.25j, shifts], axis=-1))
            self.drift = 4 * self.sides * xp.imag(symbol[..., 1:2])
            self.jumps = xp.real(symbol[..., 2:] - symbol[..., :1]) - self.tilts * self.drift

    def distances(self, variance: Array) -> Array:
        xp = self.xp
        exponent = self.maturity * (self.jumps + 0.5 * variance * self.tilts**2)
        exponent = xp.where(xp.isnan(exponent), math.inf, xp.where(exponent > 1e-30, exponent, 1e-30))
        # The bound is on exp(tilt X) - 1 - tilt X, which shrinks with the maturity as rare jumps do.
        reach = exponent + xp.log(-xp.expm1(-exponent)) - self.log_odds
        bound = xp.min(xp.where(reach > 2, reach, 2.0) / self.tilts, axis=-1, keepdims=True)
        return bound + xp.where(self.drift > 0, self.drift, 0.0) * self.maturity


def _peak_local_variance(dynamics: Dynamics, low: Array, high: Array, maturity: Array) -> Array:
    """The largest, between two points, of the squared local volatility averaged over time."""
    xp = dynamics.xp
    x = low + (high - low) * counting(9, low) / 8
    times = maturity * (counting(16, low)[:, None] + 0.5) / 16
    vol = dynamics.local_vol(x + xp.zeros_like(times), times)
    return xp.max(xp.mean(vol * vol, axis=-2, keepdims=True), axis=-1, keepdims=True)


def _stochastic_variance(dynamics: Dynamics, maturity: Array) -> Array | float:
    return 1.0 if dynamics.factor is None else dynamics.factor.typical(maturity)


def typical_variance(dynamics: Dynamics, x: Array, maturity: Array) -> Array:
    """The diffusion's variance per year around x."""
    if dynamics.constant_vol:
        return dynamics.vol * dynamics.vol
    local = 1.0 if dynamics.local is None else _peak_local_variance(dynamics, x, x, maturity)
    return local * _stochastic_variance(dynamics, maturity)


def reach(dynamics: Dynamics, low: Array, high: Array, maturity: Array, odds: float) -> tuple[Array, Array]:
    """The interval that paths from [low, high] stay inside, but for a weight of `odds`."""
    xp, factor, tails = dynamics.xp, dynamics.factor, _Tails(dynamics, maturity, odds)

    def travel(local: Array | float) -> Array:
        """The fall and the rise, if the squared local volatility or leverage is `local` everywhere."""
        distances = tails.distances(local * _stochastic_variance(dynamics, maturity))
        if factor is None:
            return distances
        return distances + factor.tails(local**0.5, maturity, odds, tails.sides, xp)

    if dynamics.local is None:
        distances = travel(dynamics.vol**2 if dynamics.constant_vol else 1.0)
    else:
        central = _peak_local_variance(dynamics, (low + high) / 2, (low + high) / 2, maturity)
        wings = 0.6 * travel(central)
        below = _peak_local_variance(dynamics, low - wings[:, :1, :], high, maturity)
        above = _peak_local_variance(dynamics, low, high + wings[:, 1:, :], maturity)
        # Volatility may explode in a wing that few paths visit, so the wing counts only so far.
        distances = travel(xp.minimum(xp.where(tails.sides > 0, above, below), 25 * central + 0.25))
    rates = dynamics.stage(xp.zeros_like(maturity), maturity, 1)
    carried = tails.sides * ((rates.rate - rates.dividend_yield) * maturity)
    distances = xp.where(distances < _FARTHEST, distances, _FARTHEST) + xp.where(carried > 0, carried, 0.0)
    if not dynamics.constant_rates:  # a curve can carry the spot away and back again
        distances = distances + 0.03 * maturity
    distances = distances + (0.02 * xp.sum(distances, axis=-2, keepdims=True) + 1e-3)
    return low - distances[:, :1, :], high + distances[:, 1:, :]


def _frequencies(like: Array) -> Array:
    return 0.25 * 2.0 ** counting(_OCTAVES, like)


def _jump_decay(dynamics: Dynamics, frequencies: Array) -> Array:
    """How fast the jumps alone damp, and turn, a wave of each frequency."""
    symbol = dynamics.jump_symbol(0.5 + 1j * as_complex(frequencies, dynamics.xp))
    return symbol[..., :1] - symbol


def blur(dynamics: Dynamics, variance: Array, time: Array) -> Array:
    """The width to which the process smooths a kink in `time`. It is about 1e-9 if it leaves it sharp."""
    xp, frequencies = dynamics.xp, _frequencies(time)
    decay = xp.real(_jump_decay(dynamics, frequencies)) + 0.5 * variance * frequencies**2
    surviving = xp.sum(xp.exp(-((time * decay) ** 2)), axis=-1, keepdims=True)
    return 4 * 2.0 ** (0.5 - surviving)


def hardly_smooths(dynamics: Dynamics) -> Array:
    """Whether short waves decay hardly faster than long ones, as with no vol under VG, Merton or Kou."""
    xp, frequencies = dynamics.xp, _CELL_FREQUENCY * counting(3, dynamics.vol)
    decay = xp.real(_jump_decay(dynamics, frequencies)) + 0.5 * dynamics.vol**2 * frequencies**2
    return decay[..., 2] < 2**_SMOOTHING_POWER * decay[..., 1]


def diffusive_layer(dynamics: Dynamics, variance: Array, carry: Array) -> Array:
    """The distance from a barrier within which diffusion outweighs jumps and drift."""
    xp, frequencies = dynamics.xp, _frequencies(carry)
    others = xp.abs(_jump_decay(dynamics, frequencies)) + xp.abs(carry) * frequencies + 1e-20
    outweighed = xp.sum(others / (others + 0.5 * variance * frequencies**2), axis=-1, keepdims=True)
    return 4 * 2.0**-outweighed
