"""Piecewise-linear interpolation between the knots of a curve or a surface."""

from __future__ import annotations

from typing import Any

from jdgpu_backends import Array


def bracket(knots: Array, points: Array, xp: Any) -> tuple[Array, Array, Array]:
    """For each point, the knots on its two sides and the weight of the right one; flat past the ends."""
    if knots.shape[0] == 1:
        first = xp.zeros_like(points, dtype=xp.int32)
        return first, first, xp.zeros_like(points)
    flat = xp.reshape(points, (-1,))
    passed = xp.searchsorted(knots[:-1], flat, side="right") - 1
    passed = xp.where(passed < 0, 0, passed)
    left, right = xp.take(knots, passed), xp.take(knots, passed + 1)
    weight = (flat - left) / (right - left)
    weight = xp.where(weight < 0, 0.0, xp.where(weight > 1, 1.0, weight))
    index = xp.reshape(passed, points.shape)
    return index, index + 1, xp.reshape(weight, points.shape)


def pick(values: Array, index: Array, xp: Any) -> Array:
    """Index a vector with an integer array of any shape."""
    return xp.reshape(xp.take(values, xp.reshape(index, (-1,))), index.shape)
