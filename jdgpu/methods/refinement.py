"""Raising the sizes of those rows, and only those, that miss the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jdgpu.methods.method import Found, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, Results, allowed_error, on_host, padded, pick_rows
from jdgpu_backends import Array

Memory = dict[Any, Array]
"""Tables with a line for each row, which one attempt leaves for the next."""

_ALIKE = 32.0
"""Rows whose errors are within this factor are refined alike: it is what twice the nodes gain."""


def needs_no_sample(problem: Problem, request: Request) -> bool:
    """An accelerator that compiles nothing tries a size for all rows sooner than the host would for a few.

    One plan for them all is still found from a sample.
    """
    backend = problem.backend
    return backend.is_accelerator() and not (backend.compiles or request.plan_only)


def _excess(errors: Results, problem: Problem, aim: float) -> Array:
    """For each error, the worst of each row as a multiple of what is allowed."""
    xp, allowed = problem.backend.xp, allowed_error(problem, aim)
    ratios = xp.stack([xp.broadcast_to(error / allowed, problem.shape) for error in errors])
    return xp.max(xp.where(xp.isnan(ratios), 0.0, ratios), axis=2)


def _next_plans(
    problem: Problem, plan: Plan, excess: np.ndarray, finer: Callable[..., Plan]
) -> dict[Plan, np.ndarray]:
    """The rows that want each plan. Those that met the tolerance, or can grow no more, want `plan`."""
    missed, backend = excess[-1] > 1, problem.backend
    if not missed.any():
        return {plan: np.arange(missed.size)}
    kinds = missed.astype(float)
    if backend.name == "numpy" or (missed.size <= FEW_ROWS and not backend.compiles):
        for ratios in excess[:-1]:
            kinds = missed * (8 * kinds + np.ceil(np.log(np.clip(2 * ratios, 1, 1e6)) / math.log(_ALIKE)))
    elif backend.compiles and missed.mean() > 0.5:  # a new shape would cost more than the rest do
        kinds[:] = 1
    wanted: dict[Plan, np.ndarray] = {}
    for kind in np.unique(kinds):
        rows = kinds == kind
        its_plan = finer(plan, *excess[:-1, rows].max(axis=1).tolist()) if kind else plan
        wanted[its_plan] = wanted.get(its_plan, False) | rows
    return {its_plan: np.flatnonzero(rows) for its_plan, rows in wanted.items()}


def _narrowed(problem: Problem, memory: Memory, rows: np.ndarray) -> tuple[Problem, Memory]:
    """Some of the rows. A compiler is spared a few of them, and gets the others in one of few shapes."""
    backend = problem.backend
    leaves_device = backend.name == "numpy" or (backend.compiles and rows.size <= FEW_ROWS)
    rows = padded(rows) if backend.compiles and not leaves_device else rows
    part = pick_rows(on_host(problem, calls_device=leaves_device), rows)
    kept = {key: backend.to_numpy(table)[rows] for key, table in memory.items()}
    if leaves_device:
        return part, kept
    on_device = part._map(lambda owner, name, value: problem.array(value))
    return on_device, {key: problem.array(table) for key, table in kept.items()}


def refine(
    problem: Problem,
    plan: Plan,
    aim: float,
    attempt: Callable[[Problem, Plan, Memory], Results],
    finer: Callable[..., Plan],
) -> Found:
    """Start every row at `plan`, and refine it until its error is within the tolerance `aim`.

    `attempt` returns the values, and then each kind of error. `finer(plan, *excess)` is told each kind as a
    multiple of what is allowed, and returns the plan itself at a limit.
    """
    count, plans = problem.shape[0], dict[Plan, int]()
    waiting: list[tuple[np.ndarray, Problem, Memory, Plan]] = [(np.arange(count), problem, {}, plan)]
    finished = []
    while waiting:
        rows, part, memory, plan = waiting.pop()
        backend = part.backend
        value, *errors = attempt(part, plan, memory)
        total = sum(errors[1:], errors[0])
        if part is problem and backend.name == "numpy" and (total <= allowed_error(part, aim)).all():
            return Found((plan,), value, total)  # a small call would feel what follows
        excess = backend.to_numpy(backend.jit(_excess)((*errors, total), part, aim))[:, : rows.size]
        for wanted, own in _next_plans(part, plan, excess, finer).items():
            if wanted != plan:
                # More steps run in the same program.
                spares_a_program = backend.compiles and own.size <= FEW_ROWS and wanted.nodes != plan.nodes
                is_same = own.size == rows.size and not spares_a_program
                rest = (part, memory) if is_same else _narrowed(part, memory, own)
                waiting.append((rows[own], *rest, wanted))
            elif own.size == count:
                return Found((plan,), problem.array(value), problem.array(total))
            else:
                tables = backend.to_numpy(value)[own], backend.to_numpy(total)[own]
                finished.append((rows[own], plans.setdefault(plan, len(plans)), *tables))
    choice, (value, error) = np.empty(count, int), np.empty((2, *problem.shape))
    for rows, number, its_value, its_error in finished:
        choice[rows], value[rows], error[rows] = number, its_value, its_error
    return Found(tuple(plans), problem.array(value), problem.array(error), choice)
