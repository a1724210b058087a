"""A second opinion on the rows whose cautious estimate is a little over the tolerance.

It is made on the host, so that parameters that have moved compile nothing new.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error, pick_rows
from jdgpu.methods.splitting.methods import orders_of
from jdgpu.methods.splitting.sizes import MOST_SEARCHED_NODES
from jdgpu.methods.splitting.solver import Solver
from jdgpu.pricing.today import settle

_MOST_EXCESS = 4.0
_MOST_ROWS = 256


def is_worth_reviewing(problem: Problem, plan: Plan, worst: float) -> bool:
    """Only a high-order grid has an estimate that is many times its error."""
    if not 1 < worst <= _MOST_EXCESS or plan.fixed or plan.method not in MOST_SEARCHED_NODES:
        return False
    return not orders_of(problem, plan).space and plan.nodes <= MOST_SEARCHED_NODES[plan.method]


def reviewed(host: Problem, plan: Plan, value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The errors of a folded batch, lowered where a finer solve bears the value out."""
    value, error = np.broadcast_to(value, host.shape), np.array(np.broadcast_to(error, host.shape))
    rows = np.flatnonzero(np.any(error > allowed_error(host, plan.tol), axis=1))
    if 0 < rows.size <= _MOST_ROWS:
        doubtful, has_steps = pick_rows(host, rows), bool(orders_of(host, plan).time)
        finer = replace(plan, nodes=plan.nodes * 3 // 2, steps=plan.steps * (2 if has_steps else 1))
        held, in_space, in_time = Solver(doubtful, reversible=False).estimate(finer)
        better, its_error = settle(doubtful, held, in_space + in_time, np.False_)
        error[rows] = np.fmin(error[rows], np.abs(value[rows] - better) + its_error)
    return error
