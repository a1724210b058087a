"""The trapezoid rule on a hyperbola through z = 1/2, bent to the side where exp(-z k) helps.

Nodes spread exponentially, so their number grows only with the logarithm of the range. That copes with
atoms, power-law decay and one-day maturities. Each option costs an exponential at every node.
"""

from __future__ import annotations

import math

from jdgpu.methods.fourier.terminal import Terminal, cone_of
from jdgpu.models.jumps.elementary import cos_and_sin
from jdgpu_backends import Array

_PROBES = 24
_CUT_SHARE = 1e-3  # of the tolerance: the size at which the characteristic function is dropped


def _angle(terminal: Terminal) -> float:
    return cone_of(terminal.problem) / 2


def _scale(terminal: Terminal) -> float:
    """The widest hyperbola whose turns across the cone keep clear of the poles at 0 and 1."""
    return 0.48 / math.sin(_angle(terminal))


def _hyperbolas(terminal: Terminal, y: Array) -> tuple[Array, Array]:
    """z(y) and z'(y) / i: the right-hand contour, then the left, along the last axis."""
    xp, angle, scale = terminal.xp, _angle(terminal), _scale(terminal)
    across, up = scale * math.sin(angle), scale * math.cos(angle)
    cosh, sinh = xp.cosh(y), xp.sinh(y)
    z, slope = across * (cosh - 1) + 1j * up * sinh, up * cosh - 1j * across * sinh
    return 0.5 + xp.concat([z, -xp.conj(z)], axis=1), xp.concat([slope, xp.conj(slope)], axis=1)


def _longest(terminal: Terminal, tol: float) -> float:
    """The end of the range in y for a law whose characteristic function never decays."""
    far = 1e7 if terminal.single else 1e13
    return math.asinh((far if terminal.digital else min(far, max(100 / tol, 1e4))) / _scale(terminal))


def nodes_for(cone: float, height: float, tol: float) -> float:
    """About how many nodes meet the tolerance, if the integrand matters up to Im z = `height`."""
    return math.asinh(min(height, 1e9)) * (abs(math.log(tol)) + 1) / (math.pi * cone / 2)


def _range(terminal: Terminal, tol: float) -> tuple[Array, Array]:
    """For each row, the end of the range, and the k at which both contours end equally low."""
    xp = terminal.xp
    y = (terminal.count(_PROBES)[None, :] + 1) * (_longest(terminal, tol) / _PROBES)
    z = _hyperbolas(terminal, y)[0]
    level = terminal.backend.stop_gradient(xp.real(terminal.exponent(z)))
    right, left = level[:, :_PROBES], level[:, _PROBES:]
    pivots = (right - left) / xp.real(z[:, :_PROBES] - z[:, _PROBES:])
    negligible = (right + left - pivots) / 2 < math.log(_CUT_SHARE * tol)
    end = xp.min(xp.where(negligible, y, y[:, -1:]), axis=1, keepdims=True)
    return end, xp.sum(xp.where(xp.abs(y - end) < 1e-3, pivots, 0.0), axis=1, keepdims=True)


def along_hyperbola(terminal: Terminal, nodes: int, tol: float) -> tuple[Array, Array]:
    """The share and its error."""
    xp, stop = terminal.xp, terminal.backend.stop_gradient
    end, pivot = _range(terminal, tol)
    step, index = end / nodes, terminal.count(nodes) + 0.5
    z, slope = _hyperbolas(terminal, step * index)
    exponent = terminal.exponent(z)
    fixed, moneyness = stop(exponent), terminal.moneyness[..., None]
    to_right = stop(terminal.moneyness) > pivot

    # The large arrays do not depend on the model's parameters. Derivatives in those enter through a factor
    # of one for each node, and so cost a matrix product.
    side = xp.astype(xp.stack([to_right, ~to_right], axis=-1), terminal.dtype)
    selector = xp.concat([side, -moneyness * side], axis=-1)
    logs = fixed + xp.log(terminal.kernel(z) * slope * (step / math.pi))
    table = xp.reshape(xp.concat(list(xp.broadcast_arrays(logs, z)), axis=1), (-1, 4, nodes))
    size, phase = xp.exp(selector @ xp.real(table)), selector @ xp.imag(table)
    if fixed is exponent:
        terms = size * xp.cos(phase)
        share = xp.sum(terms, axis=-1)
    else:
        terms, across = (size * wave for wave in cos_and_sin(phase, xp))
        ones = xp.matrix_transpose(xp.reshape(xp.exp(exponent - fixed), (-1, 2, nodes)))
        share = xp.sum(side * (terms @ xp.real(ones) - across @ xp.imag(ones)), axis=-1)

    # The terms' spectrum near the Nyquist frequency is the error of a rule with twice the step. Three
    # frequencies are read, as one can vanish by chance.
    frequencies = terminal.array([0.8 * math.pi, 0.87 * math.pi, 0.94 * math.pi])
    ripple = xp.max(xp.abs(stop(terms) @ xp.cos(index[:, None] * frequencies)), axis=-1)
    size = stop(size)
    error = ripple / 4 + 2 * size[..., -1] / step + terminal.rounding() * xp.sum(size, axis=-1)
    return share, xp.where(
        (step < 0.3) & (nodes >= 16), error, error + 1
    )  # so coarse a rule has no spectrum to read
