"""The numbers of nodes and steps: their rounding, their limits, and how they grow."""

from __future__ import annotations

import math
from dataclasses import replace

from jdgpu.core.errors import InputError
from jdgpu.core.limits import MAX_AXIS_WORK, MAX_DENSE_NODES, MAX_NODES, MAX_STEPS, memory_budget
from jdgpu.methods.method import Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import is_american, segment_count
from jdgpu.methods.splitting.states import has_axis

FEWEST_NODES = 17
_TWO_FACTOR_TIME_SHARE = 0.25
"""Of the tolerance. With two axes, steps cost less than nodes, and finer cells need more of them."""
_MOST_WORK = 6e7
"""Nodes times steps of one row, past which the search gives up and warns."""


def rounded(nodes: float) -> int:
    """Round up to a size with a quick FFT."""
    quarter = 2 ** math.floor(math.log2(nodes)) // 4
    return quarter * math.ceil(nodes / quarter)


def doubled(method: Discretiser, nodes: float) -> int:
    """Round up by doubling. In a small batch spare nodes cost little, and each new size is a compilation."""
    least = method.least_spare_nodes
    return least * 2 ** max(0, math.ceil(math.log2(nodes / least)))


def steps_per_segment(method: Discretiser, problem: Problem, plan: Plan, total: int) -> int:
    orders = method.orders(problem, plan).time
    if not orders:
        return 1
    return 2 ** max(len(orders), math.ceil(math.log2(total / segment_count(problem))))


def has_cheap_nodes(method: Discretiser, problem: Problem, plan: Plan) -> bool:
    """Whether spare nodes are worth having: on one line, and with no extrapolation to tie their number."""
    return problem.model.volatility.factor is None and not method.orders(problem, plan).space


def with_headroom(method: Discretiser, problem: Problem, plan: Plan, request: Request) -> Plan:
    """Room for parameters that move. Sizes that serve the worst of many models have that room already."""
    if request.spans_many_models:
        return plan
    if problem.model.volatility.local is not None and "steps" not in plan.fixed:
        plan = replace(plan, steps=2 * plan.steps)
    if "nodes" in plan.fixed or not has_cheap_nodes(method, problem, plan):
        return plan
    return replace(plan, nodes=rounded(plan.nodes * (1.5 if is_american(problem) else 1.2)))


def generous(method: Discretiser, problem: Problem, plan: Plan) -> Plan:
    """Sizes for traced input, which cannot be looked at."""
    if problem.model.volatility.factor is None:
        nodes, steps = method.generous_nodes(problem), 512 if is_american(problem) else 64
    else:
        nodes, steps = method.two_factor_nodes(problem)[1], 128
    return replace(plan, nodes=nodes, steps=steps_per_segment(method, problem, plan, steps))


def with_fixed_sizes(problem: Problem, plan: Plan, nodes: int | None, steps: int | None) -> Plan:
    """Put in the sizes that the caller set. Their `steps` is the total, shared equally among the segments."""
    if nodes is not None:
        plan = replace(plan, nodes=nodes, fixed=(*plan.fixed, "nodes"))
    if steps is not None:
        plan = replace(plan, steps=-(-steps // segment_count(problem)), fixed=(*plan.fixed, "steps"))
    return plan


def require_within_limits(method: Discretiser, problem: Problem, plan: Plan) -> None:
    sparse = not method.is_dense and problem.model.volatility.factor is None
    most = MAX_NODES if sparse else MAX_DENSE_NODES
    if not FEWEST_NODES <= plan.nodes <= most:
        raise InputError(
            f'nodes = {plan.nodes} must be in [{FEWEST_NODES}, {most}] for method "{plan.method}"'
        )
    if (total := plan.steps * segment_count(problem)) > MAX_STEPS:
        raise InputError(f"steps = {total} must be at most {MAX_STEPS}")
    if has_axis(problem):
        _require_room_for_an_axis(method, problem, plan, total)


def _fits_in_memory(method: Discretiser, problem: Problem, plan: Plan) -> bool:
    return not has_axis(problem) or method.row_bytes(problem, plan) <= memory_budget(problem.backend)


def _require_room_for_an_axis(method: Discretiser, problem: Problem, plan: Plan, steps: int) -> None:
    name, layers = type(problem.option).__name__, method.layers(problem, plan.nodes)
    grid = f"{name}: under this model and market its state needs a grid of {plan.nodes:,} by {layers:,} nodes"
    if (work := plan.nodes * layers * steps) > MAX_AXIS_WORK:
        raise InputError(
            f"{grid}. With {steps:,} steps that is {work:.1e} node-steps, more than the limit of "
            f"{MAX_AXIS_WORK:.0e}; use fewer dates or nodes, or dates=None"
        )
    if not _fits_in_memory(method, problem, plan):
        raise InputError(
            f"{grid}, or {method.row_bytes(problem, plan) >> 20:,} MB, more than the limit of "
            f"{memory_budget(problem.backend) >> 20:,} MB; raise JDGPU_MEMORY_MB, or use fewer nodes"
        )


def finer(
    method: Discretiser,
    problem: Problem,
    plan: Plan,
    in_space: float,
    in_time: float,
    by_doubling: bool = False,
) -> Plan:
    """Grow what holds most of the error, as far as the limits allow."""
    nodes, steps, segments = plan.nodes, plan.steps, segment_count(problem)
    time_share = 0.5 if problem.model.volatility.factor is None else _TWO_FACTOR_TIME_SHARE
    share = 1 - min(in_time, time_share)
    if in_space > share and "nodes" not in plan.fixed:
        if method.orders(problem, plan).space:
            nodes = 2 * nodes - 1
        else:
            least = 1.3 if in_time else 1.1  # another try of a time ladder is dear
            wanted = nodes * min(max((in_space / share) ** 0.2, least), method.most_growth)
            nodes = doubled(method, wanted) if by_doubling else rounded(wanted)
        most = method.most_searched_nodes
        nodes = max(plan.nodes, min(nodes, most))
    # Space errors add noise to the time ladder, so more steps wait until the grid is nearly fine enough.
    if in_time > time_share and "steps" not in plan.fixed and (in_time > in_space / 4 or nodes == plan.nodes):
        hopeless = nodes == plan.nodes and in_space > 4 * in_time
        steps *= 1 if hopeless else 4 if in_time > 16 else 2
    cost = method.step_cost(problem, nodes)
    if cost * steps * segments > _MOST_WORK or steps * segments > 16_384:
        return plan
    larger = replace(plan, nodes=nodes, steps=steps)
    return larger if _fits_in_memory(method, problem, larger) else plan
