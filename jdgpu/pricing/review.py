"""A second opinion on the rows whose cautious estimate is a little over the tolerance.

It is made on the host, so that parameters that have moved compile nothing new.
"""

from __future__ import annotations

import numpy as np

from jdgpu.methods.method import Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error, pick_rows
from jdgpu.pricing.today import settle

_MOST_EXCESS = 4.0
_MOST_ROWS = 256


def is_worth_reviewing(problem: Problem, method: Method, plan: Plan, worst: float) -> bool:
    return 1 < worst <= _MOST_EXCESS and method.second_opinion(problem, plan) is not None


def reviewed(host: Problem, method: Method, plan: Plan, value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The errors of a folded batch, lowered where a finer solve bears the value out."""
    value, error = np.broadcast_to(value, host.shape), np.array(np.broadcast_to(error, host.shape))
    rows = np.flatnonzero(np.any(error > allowed_error(host, plan.tol), axis=1))
    if 0 < rows.size <= _MOST_ROWS and (finer := method.second_opinion(host, plan)):
        doubtful = pick_rows(host, rows)
        better, its_error = settle(doubtful, *method.evaluate(doubtful, finer, True, False), np.False_)
        error[rows] = np.fmin(error[rows], np.abs(value[rows] - better) + its_error)
    return error
