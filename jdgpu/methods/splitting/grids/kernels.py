"""Steps, kinks and point values at positions that fall between nodes.

Sampling a step or a kink leaves an error that jumps about as it moves between nodes, which spoils both
convergence and derivatives. Averaging it first with an interpolation kernel keeps its moments, and so the
scheme's order, wherever it falls. Distances are in units of the node spacing.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from jdgpu_backends import Array

STENCIL = 8
"""The nodes from which a value is interpolated."""


def smooth_step(distance: Array, xp: Any) -> Array:
    """The unit step at zero, averaged with the six-point Lagrange kernel."""
    size = xp.where(distance > 0, distance, -distance)  # unlike abs, this has a slope at zero
    tail = 0.0
    for reach, weight in enumerate((15, -6, 1), start=1):
        square = xp.where(size < reach, reach - size, 0.0) ** 2
        tail = tail + square * (weight / 60 + square * (square * (weight / 720) - weight / 96))
    return xp.where(distance > 0, 1 - tail, tail)


def positive_part(ops: Any, values: Array, noise: float) -> Array:
    """max(values, 0) along the last axis, corrected on the two nodes beside each zero. It can be fused.

    The correction is Euler and Maclaurin's for a kink, to third order. It also carries the kink's
    share of every second derivative, which a plain maximum loses. Sign changes under `noise` get none.
    """
    return ops.positive(values) + ops.beside_zeros(_kink, values, noise)


def _kink(ops: Any, value: Array, rise: Array, bend: Array) -> Array:
    off_centre, curving = -0.5 - value / rise, bend / rise
    square = off_centre * off_centre
    mass = (square / 2 - 1 / 24) + curving * off_centre * (1 / 16 - square / 12)
    share = (0.5 - off_centre) * mass - off_centre * (1 / 12 - square / 3)
    # A zero that the grid does not resolve gets less of it, or its derivative would be unbounded.
    return share * ops.abs(rise) / (1 + 0.01 * (curving * curving))


@cache
def lagrange_polynomials(count: int) -> np.ndarray:
    """The weights of `count` nodes in the distance from their middle. Row k holds the k-th coefficients."""
    nodes = np.arange(count) - (count - 1) / 2
    columns = [
        np.poly(np.delete(nodes, i))[::-1] / np.prod(np.delete(node - nodes, i))
        for i, node in enumerate(nodes)
    ]
    return np.stack(columns, axis=1)


@cache
def rippleless_polynomials(count: int) -> np.ndarray:
    """The same, after a filter of tenth order that takes out the wave of two cells. It adds ten nodes."""
    ripple = np.poly(np.ones(10)) / -1024
    return np.stack([np.convolve(row, np.eye(11)[5] - ripple) for row in lagrange_polynomials(count)])
