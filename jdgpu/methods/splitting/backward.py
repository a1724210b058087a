"""One solve of the backward equation, from the payoff to today."""

from __future__ import annotations

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.conditions import conditions_of
from jdgpu.methods.splitting.contract import Contract
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.methods import discretise
from jdgpu.methods.splitting.timeline import Steps, march
from jdgpu_backends import Array


def solve_backward(problem: Problem, plan: Plan, steps: Steps) -> Array:
    """The value of holding the contract past today, which takes no account of a date today."""
    xp, contract = problem.backend.xp, Contract(problem)
    space = discretise(plan, Layout.of(contract, plan), contract.dynamics)
    conditions = conditions_of(contract, space.grid)
    payoff = conditions.payoff()
    rows = max(problem.shape[0], payoff.shape[0])
    values = xp.broadcast_to(payoff, (rows, space.layers, space.grid.size))
    segments, alike = contract.segments()
    values = march(values, segments, steps, space.scheme, contract.dynamics, conditions, alike=alike)
    return contract.amount * space.grid.read_prices(space.today(values), contract.points)[:, 0, :]
