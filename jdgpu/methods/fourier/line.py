"""The trapezoid rule on the line Re z = 1/2.

A step h adds to each price its images at strikes 2 pi / h apart in the logarithm. Their intrinsic values
are subtracted in closed form, and Chernoff's bound on their time values sets the step.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from jdgpu.methods.fourier.terminal import Terminal, cone_of
from jdgpu.models.jumps.elementary import cos_and_sin, polar
from jdgpu_backends import Array

_IMAGE_SHARE = 0.02  # of the tolerance, for each tail
_SHORTEST_PERIOD = 0.1  # below this the images are large, and subtracting them costs digits
_FEW = 64
_REACHES = 0.5 * 3.0 ** np.arange(8)
_FINE_REACHES = 0.25 * 1.5 ** np.arange(21)  # a stochastic variance's strip has no closed form
_ECHOES = 1 + np.arange(128) / 4


def period(terminal: Terminal, tol: float) -> tuple[Array, Array]:
    """For each row, the spacing of images that makes them negligible, and the error that they leave."""
    xp, model, stop = terminal.xp, terminal.model, terminal.backend.stop_gradient
    if model.jumps is not None and (rare := model.jumps.with_rare_jumps()) is not model.jumps:
        terminal = copy.copy(terminal)
        terminal.model = model._with(jumps=rare)
    moneyness = stop(terminal.moneyness)
    lowest, highest = xp.min(moneyness, axis=1, keepdims=True), xp.max(moneyness, axis=1, keepdims=True)
    # A European's share is in units of the strike, and the tolerance in units of the spot.
    decay = (highest + xp.abs(highest)) / 2 - math.log(_IMAGE_SHARE * tol)

    reaches = _REACHES if model.volatility.factor is None else _FINE_REACHES
    inverse = terminal.array(1 / reaches[None, :])
    low, high = (-math.inf, math.inf) if model.jumps is None else stop(model.jumps.strip(xp))
    left, right = -1 / (inverse + 1 / (1e-30 - low)), 1 + 1 / (inverse + 1 / (high - 1 + 1e-30))
    if left.shape != right.shape:
        left, right = xp.broadcast_arrays(left, right)
    z = xp.concat([left, right], axis=1)
    room = stop(xp.real(terminal.exponent(z + 0j, real=True))) + decay
    room = xp.where(xp.isfinite(room), room, math.inf)
    below = xp.min((room[:, : reaches.size] - left * highest) / (0.5 - left), axis=1, keepdims=True)
    above = xp.min((room[:, reaches.size :] - right * lowest) / (right - 0.5), axis=1, keepdims=True)
    # The moments of order 0 and 1 always exist.
    spacing = xp.maximum(xp.minimum(below, 2 * decay), xp.minimum(above, 2 * (decay - lowest)))
    return xp.where(spacing > _SHORTEST_PERIOD, spacing, _SHORTEST_PERIOD), 2 * xp.exp(-decay)


def along_line(terminal: Terminal, nodes: int, tol: float, contour: str) -> tuple[Array, Array, Array]:
    """The share, its error, and the size of the characteristic function where it is cut off.

    "shared" gives all rows one step, so that the sum is one matrix product; "flat" gives each its own.
    "filtered" also fades the last terms, which converges away from the law's singular points however
    slowly the integrand decays.
    """
    xp, stop, strike = terminal.xp, terminal.backend.stop_gradient, terminal.problem.option.strike
    still = terminal.problem.anchor
    spacing, error = period(terminal if still is None else Terminal(still), tol)
    shared = contour == "shared" and strike.shape[0] == 1
    if shared and spacing.shape[0] > 1:
        spacing = xp.max(xp.where(xp.isfinite(spacing), spacing, _SHORTEST_PERIOD), axis=0, keepdims=True)
    step, index = 2 * math.pi / spacing, terminal.count(nodes)
    # Midpoints, so that every term has the same weight. Images then alternate in sign.
    height = step * (index + 0.5)
    z = 0.5 + 1j * height
    exponent = terminal.exponent(z)

    # k is split into a part for each row, which goes into the terms, and one for each strike.
    offset, angle = terminal.moneyness, None
    if strike.shape[1] > 1:
        offset, angle = offset[:, :1], step * xp.log(strike[:, :1] / strike)
    real, imaginary = polar(xp.real(exponent), xp.imag(exponent) - height * offset, xp)
    terms = (real + 1j * imaginary) * (terminal.kernel(z) * (step / math.pi))
    noise = xp.abs(stop(terms)) * (terminal.rounding() + terminal.epsilon * index)
    noise, end = xp.sum(noise, axis=1, keepdims=True), height[:, -1:]

    left_out = xp.exp(xp.real(stop(exponent)[:, -1:]))
    echo = _echo(terminal, end) if cone_of(terminal.problem) == 0 else left_out
    if contour == "filtered":
        weights = xp.exp(-24 * ((index + 0.5) / nodes) ** 8)
        # The modulus of the top octave's sum, unlike its real part, does not pass through zero.
        noise = noise + 3 * xp.abs(_series(stop(terms) * (weights - weights**256), stop(angle), terminal))
        terms, left_out = terms * weights, xp.where(echo > 2.5 * left_out, echo, 0.0)
    else:
        left_out = echo
    noise = noise + (left_out if terminal.digital else left_out / (math.pi * end))

    if shared and angle is not None and terms.shape[0] > 1:
        waves = _waves(angle[0, :], nodes, terminal, 0.5)
        parts = xp.concat([xp.real(terms), xp.imag(terms)], axis=1)
        total = parts @ xp.concat([xp.real(waves), -xp.imag(waves)], axis=1).T
    else:
        total = xp.real(_series(terms, angle, terminal))

    tilt, images = xp.exp(-0.5 * terminal.moneyness), 1 / (xp.exp(spacing / 2) + 1)
    share = tilt * total + (images if terminal.digital else images * (1 + tilt * tilt))
    return share, error + tilt * noise, left_out


def _echo(terminal: Terminal, end: Array) -> Array:
    """A bound on the characteristic function past the last node: jumps of nearly one size bring it back."""
    xp = terminal.xp
    ahead = terminal.backend.stop_gradient(terminal.exponent(0.5 + 1j * end * terminal.array(_ECHOES)))
    return 2 * xp.exp(xp.max(xp.real(ahead), axis=1, keepdims=True))


def _waves(angle: Array, count: int, terminal: Terminal, first: float) -> Array:
    """exp(i (first + j) angle) for j below `count`, on a new last axis. Products are cheaper than sines."""
    if terminal.backend.compiles:  # fused polynomials compile and run faster than a running product
        cos, sin = cos_and_sin(angle[..., None] * (terminal.count(count) + first), terminal.xp)
        return cos + 1j * sin
    xp, angle = terminal.xp, 1j * angle[..., None]
    ratios = xp.broadcast_to(xp.exp(angle), (*angle.shape[:-1], count - 1))
    return xp.cumulative_prod(xp.concat([xp.exp(first * angle), ratios], axis=-1), axis=-1)


def _series(terms: Array, angle: Array | None, terminal: Terminal) -> Array:
    """The sum of terms[row, j] exp(i (j + 1/2) angle[row, column]), from about 2 sqrt(j) waves for each."""
    xp, (rows, count) = terminal.xp, terms.shape
    if angle is None:
        return xp.sum(terms, axis=1, keepdims=True)
    if rows == 1 and angle.shape[0] == 1 and count <= _FEW and not terminal.backend.compiles:
        return terms @ _waves(angle[0, :], count, terminal, 0.5).T
    inner = 2 ** (count.bit_length() // 2)
    outer = -(-count // inner)
    if spare := inner * outer - count:
        terms = xp.concat([terms, xp.zeros_like(terms[:, :spare])], axis=1)
    blocks = _waves(angle, inner, terminal, 0.5) @ xp.matrix_transpose(
        xp.reshape(terms, (rows, outer, inner))
    )
    return xp.sum(blocks * _waves(inner * angle, outer, terminal, 0.0), axis=-1)
