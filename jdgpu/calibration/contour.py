"""Lewis's integral on nodes that all expiries share, which makes a price's slopes one matrix product.

An expiry's exponent is the sum of those of the pieces before it. So each piece is evaluated once, and the
slope of a price in any parameter is its own integrand times the slope of one piece's exponent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_DIFFUSION_CONE = math.pi / 4
_DECAY = 20.0  # the rule's error on a hyperbola is about exp(-_DECAY)
_FARTHEST = 1e6  # past this, even an integrand that never decays holds under 1e-6
_PERIOD, _LINE_NODES = 12.0, 4096  # on a straight line; they reach the width of a day at a vol of 7%
_NEGLIGIBLE = math.log(1e-10)


class Block(NamedTuple):
    """The `terms` of the integral for some `rows` of an expiry's quotes, at some `nodes`."""

    rows: slice
    nodes: slice
    terms: np.ndarray


class Contour:
    """Two hyperbolas through z = 1/2, bent to the left and then to the right; or one line, with no `cone`."""

    def __init__(self, cone: float, fineness: int = 1) -> None:
        angle, self.images = min(cone, _DIFFUSION_CONE) / 2, 0.0
        if angle > 0:
            step, scale = 2 * math.pi * angle / (_DECAY * fineness), 0.48 / math.sin(angle)
            y = np.arange(step / 2, math.asinh(_FARTHEST / scale), step)
            across, up = scale * math.sin(angle), scale * math.cos(angle)
            sides = np.array([[-across], [across]])
            z, slope = (
                0.5 + sides * (np.cosh(y) - 1) + 1j * up * np.sinh(y),
                up * np.cosh(y) - 1j * sides * np.sinh(y),
            )
        else:
            period = _PERIOD * fineness
            step, self.images = 2 * math.pi / period, 1 / (math.exp(period / 2) + 1)
            z = 0.5 + 1j * step * (np.arange(_LINE_NODES * fineness**2)[None, :] + 0.5)
            slope = np.ones_like(z)
        self.sides, self.count = z.shape
        self.z = z.ravel()
        self.log_weights = np.log(slope * (step / math.pi) / (z * (1 - z))).ravel()

    def time_values(self, exponent: np.ndarray, moneyness: np.ndarray) -> tuple[np.ndarray, list[Block]]:
        """For one expiry, over the forward. `moneyness` is the log of strike over forward, and rises.

        A change in the exponent moves the time values by the real part of each block's terms times it.
        """
        logs, count = exponent + self.log_weights, self.count
        levels, reals = logs.real.reshape(self.sides, -1), self.z.real.reshape(self.sides, -1)
        # A strike takes the side on which its integrand falls faster. At the pivot the two are level.
        pivots = (levels[-1] - levels[0]) / (reals[-1] - reals[0]) if self.sides > 1 else np.zeros(count)
        matters = np.flatnonzero(levels[0] - pivots * (reals[0] - 0.5) > _NEGLIGIBLE)
        end = min(matters[-1] + 2, count) if matters.size else 1
        cut = int(np.searchsorted(moneyness, pivots[end - 1]))
        parts = [slice(0, cut), slice(cut, None)] if self.sides > 1 else [slice(None)]
        blocks = []
        for side, rows in enumerate(parts):
            nodes = slice(side * count, side * count + end)
            terms = -np.exp(logs[nodes] + moneyness[rows, None] * (1 - self.z[nodes]))
            blocks.append(Block(rows, nodes, terms))
        strike, total = np.exp(moneyness), np.concatenate([block.terms.real.sum(axis=1) for block in blocks])
        return np.minimum(strike, 1.0) + total - self.images * (1 + strike), blocks
