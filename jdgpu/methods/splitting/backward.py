"""One solve of the backward equation, from the payoff to today."""

from __future__ import annotations

from functools import partial

from jdgpu.core.limits import memory_budget
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, in_chunks
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.first_passage import solve_by_levels
from jdgpu.methods.splitting.frame import Frame, is_american
from jdgpu.methods.splitting.states import states_of
from jdgpu.methods.splitting.timeline import Steps, march
from jdgpu.methods.splitting.zero_strikes import with_zero_strikes
from jdgpu_backends import Array


def _in_chunks(method: Discretiser, plan: Plan, steps: Steps, problem: Problem) -> Array:
    backend = problem.backend
    most = min(memory_budget(backend), backend.working_set()) // method.row_bytes(problem, plan)
    return in_chunks(lambda part: (solve_backward(method, part, plan, steps),), problem, most)[0]


def solve_backward(method: Discretiser, problem: Problem, plan: Plan, steps: Steps) -> Array:
    """The value of holding the contract past today, when it is not exercised today."""
    if problem.option._watches_extreme():
        return solve_by_levels(partial(_in_chunks, method, plan, steps), problem, plan)
    return with_zero_strikes(partial(_march_back, method, plan, steps), problem)


def _march_back(method: Discretiser, plan: Plan, steps: Steps, problem: Problem) -> Array:
    frame = Frame(problem)
    layout = method.layout(frame, plan)
    space = method.discretise(plan, layout, frame.dynamics)
    states = states_of(layout, space.grid, method.axis_cells(plan.nodes))
    conditions = method.conditions[frame.option.exercisable](frame, space.grid, states, space.variances)
    windows = layout.frame.windows if is_american(problem) else None
    segments, alike = frame.segments(windows)
    if windows is not None and space.is_exact:
        still = segments if problem.anchor is None else layout.frame.segments(windows)[0]
        steps = steps._replace(
            single=frame.xp.all(
                windows.are_quiet(problem.backend.stop_gradient(still), layout.lowest_spot), axis=1
            )
        )
    carried = march(
        conditions.payoff(),
        segments,
        steps,
        conditions.accruing(space.scheme),
        frame.dynamics,
        conditions,
        alike=alike,
        damps_kinks=space.damps_kinks,
    )
    return frame.amount * conditions.today(space.today(conditions.values_in(carried)))
