"""Levenberg and Marquardt's method on normal equations.

SciPy's solvers factor the whole Jacobian at each step. With thousands of quotes and hundreds of parameters
that takes ten times as long as forming the normal equations one expiry at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

_LONGEST_MOVE = 1.5  # in one coordinate, which is a logarithm
_MOST_DAMPING = 1e12
_PATIENCE = 3  # a curved valley gives one short step now and then


class Point(NamedTuple):
    """A cost, and a function that gives its gradient and its Gauss-Newton Hessian."""

    cost: float
    derivatives: Callable[[], tuple[np.ndarray, np.ndarray]]


class Descent(NamedTuple):
    cost: float
    point: np.ndarray
    finished: bool


def descend(
    evaluate: Callable[[np.ndarray], Point], point: np.ndarray, most: int, least_gain: float
) -> Descent:
    """Stop after `most` evaluations, or when steps lower the cost by less than `least_gain` each."""
    here = evaluate(point)
    if not math.isfinite(here.cost):
        return Descent(math.inf, point, False)
    gradient, hessian = here.derivatives()
    unit = max(float(np.mean(np.diag(hessian))), 1e-300)
    damping, growth, costs = 1e-3 * unit, 2.0, [here.cost]
    for _ in range(most - 1):
        move = _move(gradient, hessian, damping)
        while move is None or np.max(np.abs(move)) > _LONGEST_MOVE:
            if (damping := 3 * damping) > _MOST_DAMPING * unit:
                return Descent(here.cost, point, False)
            move = _move(gradient, hessian, damping)
        promised = -move @ (gradient + hessian @ move / 2)
        if promised < least_gain / 100:
            return Descent(here.cost, point, True)
        there = evaluate(point + move)
        if not there.cost < here.cost:
            damping, growth = damping * growth, 2 * growth
            continue
        # Nielsen's rule
        damping *= max(1 / 5, 1 - (2 * min((here.cost - there.cost) / promised, 1.0) - 1) ** 3)
        point, here, growth = point + move, there, 2.0
        costs.append(here.cost)
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - here.cost < _PATIENCE * least_gain:
            return Descent(here.cost, point, True)
        gradient, hessian = here.derivatives()
    return Descent(here.cost, point, False)


def _move(gradient: np.ndarray, hessian: np.ndarray, damping: float) -> np.ndarray | None:
    try:
        return -cho_solve(cho_factor(hessian + damping * np.eye(gradient.size)), gradient)
    except (LinAlgError, ValueError):
        return None
