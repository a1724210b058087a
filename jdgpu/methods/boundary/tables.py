"""Collocation and quadrature for the boundary, in the square root of time, at two resolutions."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from jdgpu_backends import Array

_PACKED_FROM = 24
"""With this many nodes there are points to spare for a spot beside the boundary, which matters at once."""


class Tables(NamedTuple):
    """The first axis is the resolution. The coarse tables are padded with points that have no weight.

    An integral runs over the time t that passes, and reads the boundary where t is used up. Its last term,
    marked by `at_expiry`, is the European's.

    Attributes
    ----------
    roots : (2, nodes, 1)
        The root of the time to maturity at each collocation point. The last is 1.
    lags, weights : (2, nodes, terms)
        sqrt(t), and the weight of dt, in the integral at each point.
    interpolation : (2, nodes, terms, nodes)
        From the squared depth at the points to that at each term.
    final_lags, final_weights, final_interpolation, final_at_expiry
        The same for the longer integral that gives the price, without the axis of the points.
    """

    roots: Array
    lags: Array
    weights: Array
    interpolation: Array
    at_expiry: Array
    final_lags: Array
    final_weights: Array
    final_interpolation: Array
    final_at_expiry: Array
    identity: Array


def _rule(count: int, padded: int, packing: int = 1) -> tuple[np.ndarray, ...]:
    """sqrt(t), sqrt(1 - t) and the weights of dt, with t = cos², which smooths the roots at both ends.

    A `packing` above 1 is the power by which the points crowd towards t = 0.
    """
    points, weights = legendre.leggauss(count)
    share = (1 - points) / 2
    angle = np.pad((1 - share**packing) * (np.pi / 2), (0, padded - count), mode="edge")
    weights = np.pad(weights * packing * share ** (packing - 1), (0, padded - count))
    weights = weights * (np.pi / 4) * np.sin(2 * angle)
    return np.append(np.cos(angle), 1.0), np.append(np.sin(angle), 0.0), np.append(weights, 0.0)


def _resolution(nodes: int, padded: int) -> tuple[np.ndarray, ...]:
    roots = np.sin(np.arange(nodes + 1) * (np.pi / 2 / nodes)) ** 2
    coefficients = np.linalg.inv(chebyshev.chebvander(2 * roots - 1, nodes))[:, 1:]  # the depth starts at 0
    coefficients = np.pad(coefficients, ((0, 0), (padded - nodes, 0)))

    def reading(at: np.ndarray) -> np.ndarray:
        return chebyshev.chebvander(2 * at - 1, nodes) @ coefficients * (at > 0)[..., None]

    roots = np.pad(roots[1:], (padded - nodes, 0), constant_values=0.5)[:, None]
    lags, left, weights = _rule(nodes * 4 // 3, padded * 4 // 3)
    final_lags, final_left, final_weights = _rule(4 * nodes, 4 * padded, 1 + (padded >= _PACKED_FROM))
    at_points = roots, roots * lags, roots**2 * weights, reading(roots * left), 1.0 * (left == 0)[None, :]
    final = (
        final_lags[None, :],
        final_weights[None, :],
        reading(final_left).T,
        1.0 * (final_left == 0)[None, :],
    )
    return *at_points, *final, np.eye(padded)


@lru_cache(maxsize=32)
def tables(nodes: int) -> Tables:
    return Tables(
        *map(np.stack, zip(_resolution(nodes, nodes), _resolution(nodes * 2 // 3, nodes), strict=True))
    )
