"""Richardson extrapolation, and error estimates from a ladder of solves. Ladders run from fine to coarse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from jdgpu_backends import Array

_CHANCE = 2
"""Two extrapolations can agree by chance, so the estimate is at least the last correction over this."""


@cache
def _weights(sizes: tuple[int, ...], orders: tuple[float, ...]) -> tuple[float, ...]:
    spacing = sizes[0] / np.array(sizes[: len(orders) + 1])
    powers = spacing ** np.array([0, *orders])[:, None]
    return tuple(np.linalg.solve(powers, np.eye(len(orders) + 1)[0]).tolist())


def richardson(values: Sequence[Array], sizes: tuple[int, ...], orders: tuple[float, ...]) -> Array:
    """Cancel the error terms of the given orders in 1 / size."""
    weights = _weights(sizes, orders)
    return values[0] + sum(w * (v - values[0]) for w, v in zip(weights[1:], values[1:], strict=False))


def richardson_error(
    values: Sequence[Array],
    sizes: tuple[int, ...],
    orders: tuple[float, ...],
    steady: bool,
    xp: Any,
    in_space: bool = False,
) -> Array:
    """The last correction, or a share of the one before, in case the last is small by chance."""
    best, second, third = (richardson(values, sizes, orders[: len(orders) - k]) for k in range(3))
    last, before = xp.abs(best - second), xp.abs(second - third)
    if steady:
        doubt = 2 ** (orders[-1] - 1) if in_space else 1  # the coarsest grid may not resolve a kink yet
        return xp.maximum(doubt * last, before / 32)
    # What the first extrapolation leaves may fall no faster than what it removed.
    distrust = max(1.5, (2 ** orders[-1] - 1) / 3)
    cautious = xp.maximum(distrust * last, before / (4 if orders[-1] < 2 else 16))
    if len(values) == len(orders) + 1:
        return cautious
    # With a spare rung, the same extrapolation from the coarser ones has about ten times the error.
    apart = xp.abs(best - richardson(values[1:], sizes[1:], orders))
    if sizes[-1] == 1:  # too rough to vouch for anything, but it can still raise a doubt
        return xp.maximum(cautious, apart / 6)
    if sizes[-1] == 2:  # about here the extrapolation's error peaks, so that two of them can be alike
        return xp.maximum(1.5 * cautious, apart / 2)
    return xp.maximum(apart / 2, last / _CHANCE)


def ladder_error(values: Sequence[Array], xp: Any) -> Array:
    """The error of the first of three solves, each a third coarser, whose order is high but not steady."""
    last, before = xp.abs(values[0] - values[1]), xp.abs(values[1] - values[2])
    return xp.maximum(xp.where(before > 2.5 * last, 1.5 * last, 4 * last), before / 2)


def widened_ladder_error(values: Sequence[Array], xp: Any) -> Array:
    """The same on ever wider uniform grids, where an error's sign follows a kink's place in its cell."""
    last, before = values[0] - values[1], values[1] - values[2]
    is_monotone, last, before = last * before > 0, xp.abs(last), xp.abs(before)
    # If the differences go on falling at this rate, the error is last / (rate - 1). Twice that is allowed.
    has_settled = before > 1.5 * last
    factor = xp.where(has_settled, 2 * last / xp.where(has_settled, before - last, 1.0), 4.0)
    regular = xp.maximum(xp.maximum(factor * last, 1.5 * last), before / 2)
    # Errors that swing may be alike on the first two by chance, and then only the third shows their size.
    return xp.where(is_monotone, regular, xp.maximum(ladder_error(values, xp), before))
