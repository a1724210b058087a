"""The search for sizes that meet the tolerance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jdgpu.methods.method import Found, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, on_host, pick_rows
from jdgpu.methods.refinement import Memory, needs_no_sample, refine
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame, is_american
from jdgpu.methods.splitting.guesses import first_guess, has_exact_steps, has_windows, sharpness
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.shared_layout import are_alike, laid_out
from jdgpu.methods.splitting.sizes import (
    FEWEST_NODES,
    doubled,
    finer,
    has_cheap_nodes,
    require_within_limits,
    with_fixed_sizes,
)
from jdgpu.methods.splitting.solver import HOST_ROWS, Estimate, Solver, quick_size
from jdgpu.methods.splitting.states import has_axis

_OVERHEAD_NODES = 2**15 + 2**13
"""Up to this many nodes in all, NumPy's time goes on its calls, and a sample takes as long as the batch."""
_COMPILED_NODES = 2**16
"""A compiled batch of up to this many is over before a sample would have paid for itself."""
_LEANEST, _LEANEST_STEPS = 0.4, 6
"""A lean plan's search starts at this share of the nodes that coarser solves need, and these steps."""
_LEAN_AIM = 2 / 3
"""Of the tolerance. The rest is for models that move a little beyond those that the plan was made for."""
_SURVEYED = (128, 1024)
"""The sharpest is looked for among a quarter of the rows, in this range. Refinement finds any sharper one."""


@np.errstate(all="ignore")
def _sample(host: Problem, tol: float) -> Problem:
    """A few rows that stand for a batch: the sharpest of many, and the others spread evenly."""
    if (count := host.shape[0]) <= HOST_ROWS:
        return host
    surveyed = min(count, int(np.clip(count // 4, *_SURVEYED)))
    host = pick_rows(host, np.linspace(0, count - 1, surveyed).astype(int))
    evenly = np.linspace(0, host.shape[0] - 1, HOST_ROWS - 1).astype(int)
    return pick_rows(host, np.append(evenly, np.argmax(sharpness(Layout(Frame(host), tol)))))


def _is_by_doubling(method: Discretiser, problem: Problem, plan: Plan, request: Request) -> bool:
    most = HOST_ROWS if has_windows(problem) else FEW_ROWS  # spare nodes cost their many steps more
    is_small = problem.shape[0] <= most and not has_axis(problem)
    return is_small and not request.headroom and has_cheap_nodes(method, problem, plan)


def grades(method: Discretiser, host: Problem, request: Request) -> list[np.ndarray]:
    """Doublings of the first nodes; and of the steps, where rows are too many to be searched one by one."""
    plan, found = Plan(method.name, request.tol, 0), []
    if host.model.volatility.factor is None:
        doublings = np.log2(method.nodes_by_row(host, plan) / method.least_spare_nodes)
        by_doubling = _is_by_doubling(method, host, plan, request)
        found.append(np.ceil(np.maximum(doublings, 0)) if by_doubling else doublings)
    if host.shape[0] > HOST_ROWS and method.orders(host, plan).time:
        found.append(np.log2(host.option.maturity.max(axis=1)) / 1.5)
    return found


def _typical(method: Discretiser, problem: Problem, found: Found, is_for_all: bool) -> Plan:
    """Where a batch starts: of the plans that its sample needed, the cheapest once misses are redone."""
    needs = found.plans if found.choice is None else [found.plans[number] for number in found.choice]
    largest = replace(needs[0], nodes=max(p.nodes for p in needs), steps=max(p.steps for p in needs))

    def cost(plan: Plan) -> float:
        return method.step_cost(problem, plan.nodes) * plan.steps

    def in_all(plan: Plan) -> float:
        redone = [need for need in needs if need.nodes > plan.nodes or need.steps > plan.steps]
        return cost(plan) + cost(largest) * len(redone) / len(needs)

    return largest if is_for_all else min((largest, *needs), key=in_all)


def _may_be_lean(method: Discretiser, problem: Problem, plan: Plan) -> bool:
    return not (plan.fixed or method.orders(problem, plan).space or has_axis(problem))


def _lean(method: Discretiser, problem: Problem, sample: Problem, ample: Plan) -> Found:
    """The least sizes that finer solves bear out. Among many models, some row shows an error at its worst."""

    def less_lean(plan: Plan, in_space: float, in_time: float) -> Plan:
        if plan.steps < ample.steps and in_time > max(0.5, in_space):
            return replace(
                plan, steps=plan.steps * 3 // 2 if plan.steps & (plan.steps - 1) == 0 else plan.steps * 4 // 3
            )
        if plan.nodes >= ample.nodes:
            return finer(method, problem, plan, in_space, in_time)
        return replace(plan, nodes=quick_size(plan.nodes * min(max(in_space, 1.0) ** 0.15, 1.5) + 1))

    def attempt(part: Problem, plan: Plan, solves: Memory) -> Estimate:
        return Solver(method, part, False, solves).estimate(plan)

    steps = max(ample.steps // 4, min(ample.steps, _LEANEST_STEPS))
    plan = replace(
        ample, nodes=quick_size(max(_LEANEST * ample.nodes, 2 * FEWEST_NODES)), steps=steps, is_lean=True
    )
    aim = _LEAN_AIM * plan.tol
    plan = _typical(method, problem, refine(sample, plan, aim, attempt, less_lean), True)
    return refine(problem, plan, aim, attempt, less_lean)


def _starts_with_every_row(method: Discretiser, problem: Problem, guess: Plan, request: Request) -> bool:
    """Whether to try the guess where the batch is, because a search on the host would take as long."""
    rows = problem.shape[0]
    if needs_no_sample(problem, request):
        return True
    most = _COMPILED_NODES if problem.backend.compiles else _OVERHEAD_NODES
    if rows * method.step_cost(problem, guess.nodes) > most:
        return False
    if problem.backend.name == "numpy":
        return True
    return not request.headroom and (rows > HOST_ROWS or not method.checks_on_host(problem))


def search(method: Discretiser, problem: Problem, request: Request) -> Found:
    """Find sizes that meet the tolerance: for a large batch, first on the host with a few of its rows."""
    host, is_on_host = on_host(problem), problem.backend.name == "numpy"
    # On NumPy a sample's rows are solved again, which pays only among more than twice as many.
    sample = host if is_on_host and host.shape[0] <= 2 * HOST_ROWS else _sample(host, request.tol)
    plan = first_guess(method, sample, Plan(method.name, request.tol, 0))
    aim = plan.tol / method.safety_factor(sample)
    if host.shape[0] > FEW_ROWS and method.may_share_a_grid(host, plan):
        plan = replace(plan, shares_grid=are_alike(sample, request.tol))
        problem = laid_out(method, problem, plan)
        sample = sample._with(common_scales=on_host(problem).common_scales)
    if _starts_with_every_row(method, problem, plan, request):
        sample = problem
    elif sample is not host and host.model.volatility.factor is None:
        plan = replace(plan, nodes=method.sample_nodes(sample, plan))
    is_exact = not request.headroom and has_exact_steps(method, host)
    by_doubling = _is_by_doubling(method, problem, plan, request)
    plan = replace(plan, nodes=doubled(method, plan.nodes)) if by_doubling else plan
    plan = with_fixed_sizes(problem, plan, request.nodes, request.steps)
    require_within_limits(method, problem, plan)
    # An American's estimate is several times its error, which is room enough.
    halve = request.headroom and any(method.orders(problem, plan)[:2]) and not is_american(problem)
    aim = aim / 2 if halve and not request.spans_many_models else aim

    def refined(rows: Problem, first: Plan) -> Found:
        return refine(
            rows,
            first,
            aim,
            lambda part, plan, solves: Solver(method, part, False, solves).estimate(plan, is_exact=is_exact),
            lambda plan, in_space, in_time: finer(method, problem, plan, in_space, in_time, by_doubling),
        )

    found = refined(sample, plan)
    if request.is_lean and _may_be_lean(method, problem, plan):
        return _lean(
            method, problem, host if sample is problem else sample, _typical(method, problem, found, True)
        )
    if sample is problem:
        return found
    if sample is not host:
        # The host redoes a few misses. More would cost a compiler another program.
        is_for_all = request.plan_only or (not is_on_host and problem.shape[0] > 4 * FEW_ROWS)
        return refined(problem, _typical(method, problem, found, is_for_all))
    if found.choice is not None:  # a program for each plan would take longer than the host has
        return found._replace(value=problem.array(found.value), error=problem.array(found.error))
    # The host has estimated every error, so the device need not compile the solves that only do that.
    value = Solver(method, problem, reversible=False).estimate(found.plans[0], with_error=False).value
    gap = np.abs(problem.backend.to_numpy(value) - found.value)
    return Found(found.plans, value, problem.array(found.error + gap))
