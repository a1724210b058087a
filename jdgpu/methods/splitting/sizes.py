"""Choosing the numbers of nodes and steps."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.limits import MAX_AXIS_WORK, MAX_DENSE_NODES, MAX_NODES, MAX_STEPS, memory_budget
from jdgpu.methods.method import Found, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, on_host, pick_rows
from jdgpu.methods.refinement import Memory, needs_no_sample, refine
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame, is_american, segment_count
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.solver import HOST_ROWS, Estimate, Solver, quick_size
from jdgpu.methods.splitting.states import has_axis

FEWEST_NODES = 17
_WINDOW_STEPS = 16
_SPARE_IN_WINDOWS = 4
"""The nodes that exercise needs also resolve a dividend's kink this many times sooner."""
_OVERHEAD_NODES = 2**15 + 2**13
"""Up to this many nodes in all, NumPy's time goes on its calls, and a sample takes as long as the batch."""
_LEANEST, _LEANEST_STEPS = 0.4, 6
"""A lean plan's search starts at this share of the nodes that coarser solves need, and these steps."""
_TWO_FACTOR_TIME_SHARE = 0.25
"""Of the tolerance. With two axes, steps cost less than nodes, and finer cells need more of them."""
_MOST_SURVEYED = 1024
"""The rows among which the sharpest is looked for. Refinement finds any that is sharper still."""
_MOST_WORK = 6e7
"""Nodes times steps of one row, past which the search gives up and warns."""


def rounded(nodes: float) -> int:
    """Round up to a size with a quick FFT."""
    quarter = 2 ** math.floor(math.log2(nodes)) // 4
    return quarter * math.ceil(nodes / quarter)


def _doubled(method: Discretiser, nodes: float) -> int:
    """Round up by doubling. In a small batch spare nodes cost little, and each new size is a compilation."""
    least = method.least_spare_nodes
    return least * 2 ** max(0, math.ceil(math.log2(nodes / least)))


def _steps_per_segment(method: Discretiser, problem: Problem, plan: Plan, total: int) -> int:
    orders = method.orders(problem, plan).time
    if not orders:
        return 1
    return 2 ** max(len(orders), math.ceil(math.log2(total / segment_count(problem))))


def _has_windows(problem: Problem) -> bool:
    return is_american(problem) and problem.dividends is not None and problem.model.volatility.local is None


def _first_guess(method: Discretiser, problem: Problem, plan: Plan) -> Plan:
    if problem.model.volatility.factor is None:
        nodes, steps = method.first_nodes(problem, plan), 64 if is_american(problem) else 16
        if _has_windows(problem):  # a window is one segment, however long
            steps = _WINDOW_STEPS * segment_count(problem)
    else:
        nodes, steps = method.two_factor_nodes(problem)[0], 16
        if is_american(problem) or problem.option._has_walls():
            steps = 64
    return replace(plan, nodes=nodes, steps=_steps_per_segment(method, problem, plan, steps))


def sharpness(problem: Problem, tol: float) -> np.ndarray:
    """For each row of a problem on the host, the width of its grid over that of its kinks."""
    with np.errstate(all="ignore"):
        layout = Layout(Frame(problem), tol)
        time = layout.shortest_time()
        if problem.option.exercisable:  # frequent exercise leaves hardly a kink
            time = np.maximum(time, layout.maturity / 16)
        if problem.maturities is None and not layout.frame.walls:
            gap = np.maximum(_end_gap(layout.frame), time / 30)
            time = np.minimum(time, gap * (_SPARE_IN_WINDOWS if _has_windows(problem) else 1))
        ratio = (layout.high - layout.low) / layout.blur(time)
    return np.broadcast_to(np.nan_to_num(ratio[:, 0, 0], posinf=0.0), problem.shape[:1])


def only_at_dividends(host: Problem) -> np.ndarray:
    """Which rows are Americans that are never exercised between dividends, so that their steps are exact."""
    if not is_american(host) or host.model.volatility.constant is None:
        return np.zeros(host.shape[0], bool)
    with np.errstate(all="ignore"):
        frame = Frame(host)
        quiet = frame.windows.are_quiet(frame.segments(frame.windows)[0], np.zeros(1))
    return np.broadcast_to(quiet.all(axis=0), host.shape[:1])


def _end_gap(frame: Frame) -> np.ndarray:
    """The shortest time from today, or to maturity, from a listed date or a dividend."""
    dividends = frame.problem.dividends
    times = np.array(
        [
            *(time for dates in frame.option._schedules() if isinstance(dates, tuple) for time in dates),
            *(() if dividends is None else dividends[:, 0]),
        ]
    )
    gaps = np.minimum(times, frame.maturity - times)
    return np.min(gaps, axis=-1, keepdims=True, initial=np.inf, where=gaps > 1e-6)


def _sample(host: Problem, tol: float) -> Problem:
    """A few rows that stand for a batch: the sharpest of many, and the others spread evenly."""
    if (count := host.shape[0]) <= HOST_ROWS:
        return host
    host = pick_rows(host, np.linspace(0, count - 1, min(count, _MOST_SURVEYED)).astype(int))
    spread = np.linspace(0, host.shape[0] - 1, HOST_ROWS - 1).astype(int)
    return pick_rows(host, np.append(spread, np.argmax(sharpness(host, tol))))


def _has_cheap_nodes(method: Discretiser, problem: Problem, plan: Plan) -> bool:
    """Whether spare nodes are worth having: on one line, and with no extrapolation to tie their number."""
    return problem.model.volatility.factor is None and not method.orders(problem, plan).space


def with_headroom(method: Discretiser, problem: Problem, plan: Plan, request: Request) -> Plan:
    """Room for parameters that move. Sizes that serve the worst of many models have that room already."""
    if request.spans_many_models:
        return plan
    if problem.model.volatility.local is not None and "steps" not in plan.fixed:
        plan = replace(plan, steps=2 * plan.steps)
    if "nodes" in plan.fixed or not _has_cheap_nodes(method, problem, plan):
        return plan
    return replace(plan, nodes=rounded(plan.nodes * (1.5 if is_american(problem) else 1.2)))


def generous(method: Discretiser, problem: Problem, plan: Plan) -> Plan:
    """Sizes for traced input, which cannot be looked at."""
    if problem.model.volatility.factor is None:
        nodes, steps = method.generous_nodes(problem), 512 if is_american(problem) else 64
    else:
        nodes, steps = method.two_factor_nodes(problem)[1], 128
    return replace(plan, nodes=nodes, steps=_steps_per_segment(method, problem, plan, steps))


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
            nodes = _doubled(method, wanted) if by_doubling else rounded(wanted)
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


def _is_by_doubling(method: Discretiser, problem: Problem, plan: Plan, request: Request) -> bool:
    most = HOST_ROWS if _has_windows(problem) else FEW_ROWS  # spare nodes cost their many steps more
    is_small = problem.shape[0] <= most and not has_axis(problem)
    return is_small and not request.headroom and _has_cheap_nodes(method, problem, plan)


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
    plan = _typical(method, problem, refine(sample, plan, plan.tol, attempt, less_lean), True)
    return refine(problem, plan, plan.tol, attempt, less_lean)


def search(method: Discretiser, problem: Problem, request: Request) -> Found:
    """Find sizes that meet the tolerance: first on the host, for a few rows, and then for all."""
    host, is_on_host = on_host(problem), problem.backend.name == "numpy"
    # On NumPy a sample's rows are solved again, which pays only among more than twice as many.
    sample = host if is_on_host and host.shape[0] <= 2 * HOST_ROWS else _sample(host, request.tol)
    plan = _first_guess(method, sample, Plan(method.name, request.tol, 0))
    is_small = host.shape[0] * method.step_cost(host, plan.nodes) <= _OVERHEAD_NODES
    # A compiler would pay for a wrong guess with a second program, but windows are seldom guessed wrong.
    if is_small and (is_on_host or (sample is not host and _has_windows(host) and not request.headroom)):
        sample = problem
    if needs_no_sample(problem, request):
        sample = problem
    is_exact = method.is_high_order and not request.headroom and bool(only_at_dividends(host).all())
    by_doubling = _is_by_doubling(method, problem, plan, request)
    plan = replace(plan, nodes=_doubled(method, plan.nodes)) if by_doubling else plan
    plan = with_fixed_sizes(problem, plan, request.nodes, request.steps)
    require_within_limits(method, problem, plan)
    # An American's estimate is several times its error, which is room enough.
    halve = request.headroom and any(method.orders(problem, plan)[:2]) and not is_american(problem)
    aim = plan.tol / 2 if halve and not request.spans_many_models else plan.tol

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
        return refined(problem, _typical(method, problem, found, request.plan_only or not is_on_host))
    if found.choice is not None:  # a program for each plan would take longer than the host has
        return found._replace(value=problem.array(found.value), error=problem.array(found.error))
    # The host has estimated every error, so the device need not compile the solves that only do that.
    value = Solver(method, problem, reversible=False).estimate(found.plans[0], with_error=False).value
    gap = np.abs(problem.backend.to_numpy(value) - found.value)
    return Found(found.plans, value, problem.array(found.error + gap))
