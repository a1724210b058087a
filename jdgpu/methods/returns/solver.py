"""The solves behind a plan, and the value and the errors that they give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jdgpu.core.limits import memory_budget
from jdgpu.methods.method import Ladder
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, Results, has_plain_market, in_chunks, over_rows
from jdgpu.methods.returns.arithmetic import solve_arithmetic
from jdgpu.methods.returns.extreme import solve_extreme
from jdgpu.methods.returns.geometric import solve_geometric
from jdgpu.methods.returns.periods import is_sampled
from jdgpu.methods.splitting.extrapolation import ladder_error, richardson, richardson_error
from jdgpu_backends import Array, backend_of

NODE_BYTES = 320
"""For each node of each column: the stencils of an interpolation, or complex work arrays."""
_COARSER, _FINER = (3 / 4, 9 / 16), (3 / 2, 9 / 4)
_DISTRUST = 2.0
"""Where the law has an atom, the error swings as the nodes grow, and three solves can agree by chance."""
_TIME_ORDERS = (2.0, 4.0)
"""Of the trapezoid rule."""


class Kernel(NamedTuple):
    solve: Callable[[Problem, Plan], Array]
    generous_nodes: int
    shared: tuple[str, ...]
    takes_a_variance: bool = False


_ARITHMETIC = Kernel(solve_arithmetic, 1024, ("spot", "strike", "kind"))
_GEOMETRIC = Kernel(solve_geometric, 2048, ("spot", "strike", "kind"), takes_a_variance=True)
_EXTREME = Kernel(solve_extreme, 2048, ("spot", "strike"))


def kernel_of(problem: Problem) -> Kernel:
    average = problem.option.on_average()
    return _EXTREME if average is None else _GEOMETRIC if average.is_geometric else _ARITHMETIC


def dates_of(problem: Problem) -> Any:
    return (problem.option.on_average() or problem.option.on_extreme()).dates


def samples(problem: Problem, steps: int) -> bool:
    return problem.option.on_average() is not None and is_sampled(dates_of(problem), steps)


def _in_chunks(problem: Problem, plan: Plan, budget: int) -> Array:
    solve, column = kernel_of(problem).solve, NODE_BYTES * plan.nodes

    def some_columns(part: Problem) -> Results:
        return (part.backend.xp.broadcast_to(solve(part, plan), part.shape),)

    most = min(budget, problem.backend.working_set()) // (column * problem.shape[1])
    return over_rows(lambda rows: in_chunks(some_columns, rows, budget // column, axis=1), problem, most)[0]


def _solve(problem: Problem, plan: Plan) -> Array:
    nodes = plan.nodes + plan.nodes % 2  # a circle has two halves
    bare = Plan(plan.method, plan.tol, nodes, plan.steps if samples(problem, plan.steps) else 1)
    return problem.backend.jit(_in_chunks, (1, 2))(problem, bare, memory_budget(problem.backend))


class _Rungs(NamedTuple):
    """What `_combine` must know. Extrapolating to infinite `sizes` gives the contract's own dates."""

    sizes: tuple[Any, ...]
    has_knots: bool
    is_fixed: bool
    is_lean: bool


def _combine(solves: Sequence[Array], rungs: _Rungs) -> Results:
    """The solves in time come first, and then the other ones in space."""
    top, xp, sizes = solves[0], backend_of(solves[0]).xp, rungs.sizes
    value, others = top, solves[max(len(sizes), 1) :]
    in_space = in_time = xp.zeros_like(top)
    if sizes:
        best = richardson(solves, sizes, _TIME_ORDERS)
        in_time = richardson_error(solves[: len(sizes)], sizes, _TIME_ORDERS, True, xp)
        if rungs.has_knots:  # one between two samples leaves an error that extrapolation does not remove
            in_time = in_time + xp.maximum(xp.abs(top - solves[1]), xp.abs(solves[1] - solves[2]) / 4) / 2
        value, in_time = (top, in_time + xp.abs(best - top)) if rungs.is_fixed else (best, in_time)
    if others and rungs.is_lean:
        in_space = 1.1 * xp.abs(top - others[1]) + 1.5 * xp.abs(others[0] - others[1])
    elif others:
        in_space = _DISTRUST * ladder_error([top, *others], xp)
    return value, in_space, in_time


def ladder(problem: Problem, plan: Plan, with_error: bool = True) -> Ladder:
    counts: tuple[int, ...] = ()
    dates, is_fixed = dates_of(problem), "steps" in plan.fixed
    if samples(problem, steps := plan.steps) and (with_error or not is_fixed):
        counts = (steps, steps // 2, steps // 4) if steps >= 8 else (steps, 2 * steps, 4 * steps)
        counts = counts if samples(problem, max(counts)) else ()
    if not counts and dates is not None:
        plan = replace(plan, steps=1)
    plans = [replace(plan, steps=count) for count in counts] or [plan]
    if with_error:
        ratios = _FINER if plan.is_lean else _COARSER
        plans += [replace(plan, nodes=round(plan.nodes * ratio)) for ratio in ratios]
    own_spacing = 1 / (dates - 1) if counts and dates is not None else 0.0
    sizes = tuple((count**-2 - own_spacing**2) ** -0.5 for count in counts)
    has_knots = not has_plain_market(problem) or problem.model.piece_count > 0
    rungs = _Rungs(sizes, has_knots, is_fixed, plan.is_lean)
    return Ladder(
        [_solve(problem, each) for each in plans],
        lambda solves: problem.backend.jit(_combine, 1)(solves, rungs),
        0,
        lambda other: _solve(other, plan),
    )


def estimate(problem: Problem, plan: Plan, with_error: bool = True) -> Results:
    """The value, and its errors in space and in time, which mean nothing without `with_error`."""
    solves, combine, *_ = ladder(problem, plan, with_error)
    return combine(solves)
