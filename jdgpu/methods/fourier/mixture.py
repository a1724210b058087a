"""Laws whose transform inverts in closed form: no jumps, or Merton's, beside a deterministic volatility.

Given the number of jumps the spot is lognormal. The sum over that number is exact even with no diffusion
and jumps of one size, where the law is a lattice and no contour converges.
"""

from __future__ import annotations

import math

from jdgpu.core.black import black_price, normal_cdf
from jdgpu.methods.fourier.terminal import Terminal
from jdgpu.methods.problem import Problem
from jdgpu.models.jumps import Merton
from jdgpu.models.jumps.elementary import root
from jdgpu_backends import Array

_RARE = 1e-10
_LARGEST_SHIFT = 40.0  # a forward this far up in the logarithm has a probability below exp(-40)


def is_mixture(problem: Problem) -> bool:
    model = problem.model
    return model.volatility.is_deterministic and (model.jumps is None or type(model.jumps) is Merton)


def terms_for(expected: float, tol: float) -> float:
    """How many jump counts around their mean hold all but a small share of `tol`."""
    decay = math.log(100 / min(tol, 1.0))
    spread = math.sqrt(2 * decay * expected)
    return 4 + spread + min(spread, expected) + decay / 3


def by_mixture(terminal: Terminal, nodes: int) -> tuple[Array, Array]:
    """The value and its error, in currency."""
    xp, problem, time = terminal.xp, terminal.problem, terminal.time
    jumps, vol = terminal.model.jumps, terminal.model.volatility.constant
    assert vol is not None
    if jumps is None and not terminal.digital:
        value = black_price(terminal.forward, terminal.strike, vol * xp.sqrt(time), problem.sign, xp)
        return value, terminal.backend.stop_gradient(4 * terminal.epsilon * (terminal.forward + value))
    variance = vol * vol * time
    if not isinstance(jumps, Merton):
        weights, shift, error = xp.ones_like(time), xp.zeros_like(time), xp.zeros_like(time)
    else:
        expected, growth = jumps.intensity * time, jumps.mean + jumps.std * jumps.std / 2
        counts, weights, error = _poisson(terminal, expected, max(nodes, 4))
        shift = counts * growth - expected * xp.expm1(growth)
        shift = xp.where(shift > _LARGEST_SHIFT, _LARGEST_SHIFT, shift)
        variance = variance + counts * jumps.std * jumps.std

    gap, deviation = shift[:, None, :] - terminal.moneyness[..., None], root(variance, xp)[:, None, :]
    certain = deviation == 0
    d2 = gap / xp.where(certain, 1.0, deviation) - deviation / 2
    if terminal.digital:  # at the strike itself neither the call nor the put pays
        above = xp.where(problem.sign[..., None] > 0, gap > 0, gap >= 0)
        shares = xp.where(certain, xp.astype(above, terminal.dtype), normal_cdf(d2))
    else:
        ratio = xp.exp(gap)
        spread = normal_cdf(d2) + ratio * normal_cdf(-d2 - deviation)
        shares = xp.where(certain, xp.where(gap > 0, 1.0, ratio), spread)
    return terminal.prices(xp.sum(shares * weights[:, None, :], axis=-1), error + terminal.rounding())


def _poisson(terminal: Terminal, expected: Array, nodes: int) -> tuple[Array, Array, Array]:
    """The likeliest counts, their probabilities, and a bound on the error of leaving out the others."""
    xp, backend = terminal.xp, terminal.backend
    first = xp.clip(xp.round(backend.stop_gradient(expected) - 0.45 * nodes), 0.0, None)
    counts, rare = first + terminal.count(nodes), expected < _RARE
    logs = counts * xp.log(xp.where(rare, 1.0, expected)) - expected - backend.gammaln(counts + 1)
    # A Taylor series keeps the derivatives at an intensity of zero, where the logarithm has none.
    later = xp.where(counts == 1, expected, xp.where(counts == 2, expected * expected / 2, 0.0))
    weights = xp.where(rare, xp.where(counts == 0, 1.0, later), xp.exp(logs))
    last = counts[:, -1:] + 1
    left_out = weights[:, -1:] * expected / (last - expected)
    left_out = left_out + weights[:, :1] * first / (expected - first + 1)
    rounding = terminal.epsilon * xp.sqrt(backend.stop_gradient(expected)) * xp.log1p(expected)
    return counts, weights / xp.sum(weights, axis=1, keepdims=True), 2 * left_out + rounding
