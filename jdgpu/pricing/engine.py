"""One group of options by one method: size it, solve, check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdgpu.methods.method import Method
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error, on_host
from jdgpu.methods.registry import METHODS
from jdgpu.pricing.arrangement import Arrangement, arrange, fold, folded_on_host
from jdgpu.pricing.choice import Attempt
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.review import is_worth_reviewing, reviewed
from jdgpu.pricing.sensitivities.groups import searched_greeks, traced_greeks
from jdgpu.pricing.sensitivities.targets import Sensitivities, Wanted
from jdgpu.pricing.today import settle
from jdgpu_backends import Array


class Assignment(NamedTuple):
    """The plans that were used. If there are several, `choice` broadcasts to each member's index in them."""

    plans: tuple[Plan, ...]
    choice: np.ndarray | None = None


class Solved(NamedTuple):
    """`allowed` broadcasts to the error that `tol` allows, and `worst` is the largest multiple of it, or NaN.

    Where the errors cannot be looked at, or were not wanted, `worst` is 0. It covers the `greeks` too.
    """

    assignment: Assignment
    value: Array
    error: Array
    allowed: Array
    worst: float
    greeks: Sensitivities | None = None


def _unfold(
    problem: Problem,
    held: Array,
    error: Array,
    expired: Array,
    valid: Array,
    tol: float,
    arrangement: Arrangement,
) -> tuple[Array, ...]:
    xp, allowed = arrangement.backend.xp, allowed_error(problem, tol)
    value, error = settle(problem, held, error, expired)
    if valid is not None:
        value, error = xp.where(valid, value, xp.nan), xp.where(valid, error, xp.nan)
    worst = xp.max((error + 0 * value) / allowed)
    allowed = allowed[0, 0] if allowed.shape == (1, 1) else arrangement.unfold(allowed)
    return arrangement.unfold(value), arrangement.unfold(error), allowed, worst


def _evaluate(
    given: Callable[[], Problem],
    plan: Plan,
    arrangement: Arrangement,
    traced: bool,
    with_error: bool,
) -> tuple[Array, ...]:
    backend = arrangement.backend
    problem, expired, valid = backend.jit(fold, (1, 2))(given, arrangement, traced)
    held, error = METHODS[plan.method].evaluate(problem, plan, with_error, traced)
    return backend.jit(_unfold, (5, 6))(problem, held, error, expired, valid, plan.tol, arrangement)


def _search(given: Problem, arrangement: Arrangement, attempt: Attempt) -> Solved:
    backend, method, request = arrangement.backend, attempt.method, attempt.request
    problem, expired, valid = backend.jit(fold, (1, 2))(backend.bundled(given), arrangement, False)
    # If only the plan is wanted, a small batch need not wait for the compiler.
    small = problem.shape[0] <= method.most_host_rows
    searched = on_host(problem) if request.plan_only and small and backend.compiles else problem
    plans, held, error, choice = method.search(searched, request)
    held, error = (held, error) if searched is problem else map(problem.array, (held, error))
    unfold = backend.jit(_unfold, (5, 6))
    value, error, allowed, worst = unfold(problem, held, error, expired, valid, request.tol, arrangement)
    choice = None if choice is None else arrangement.on_numpy().unfold(choice[:, None])
    return Solved(Assignment(plans, choice), value, error, allowed, float(worst))


def _reviewed(solved: Solved, given: Problem, arrangement: Arrangement, method: Method, plan: Plan) -> Solved:
    host, on_numpy = folded_on_host(given, arrangement), arrangement.on_numpy()
    error = reviewed(host, method, plan, on_numpy.fold(solved.value), on_numpy.fold(solved.error))
    worst = float((error / allowed_error(host, plan.tol)).max())
    return solved._replace(error=arrangement.convert(on_numpy.unfold(error)), worst=worst)


def _with_greeks(
    solved: Solved, given: Problem, arrangement: Arrangement, attempt: Attempt, wanted: Wanted, traced: bool
) -> Solved:
    plans, choice = solved.assignment
    if traced:
        return solved._replace(greeks=traced_greeks(given, arrangement, attempt.method, plans[0], wanted))
    greeks, plans, choice = searched_greeks(given, arrangement, attempt, plans, choice, wanted)
    with np.errstate(all="ignore"):
        worst = float(np.max([solved.worst, greeks.excess.max()]))
    greeks = Sensitivities(*map(arrangement.convert, greeks))
    return solved._replace(assignment=Assignment(plans, choice), worst=worst, greeks=greeks)


def solve_group(inputs: Inputs, attempt: Attempt, with_error: bool, greeks: Wanted | None) -> Solved:
    """The one way into a solve. A search for sizes gives the values too."""
    backend, traced, method, plan = inputs.backend, inputs.traced, attempt.method, attempt.plan
    given, arrangement = arrange(inputs, method)
    if attempt.searches:
        solved = _search(given, arrangement, attempt)
    else:
        plan = plan or method.unseen(given, attempt.request)
        # Where a plan is one solve, one compiled program saves dispatches that take longer than it does.
        run = backend.jit(_evaluate, (1, 2, 3, 4)) if method.is_one_program(given, plan) else _evaluate
        value, error, allowed, worst = run(backend.bundled(given), plan, arrangement, traced, with_error)
        worst = float(backend.to_numpy(worst)) if with_error and not traced else 0.0
        solved = Solved(Assignment((plan,)), value, error, allowed, worst)
        if is_worth_reviewing(given, method, plan, worst):
            solved = _reviewed(solved, given, arrangement, method, plan)
    if greeks is not None:
        solved = _with_greeks(solved, given, arrangement, attempt, greeks, traced)
    if attempt.fallback is None:
        return solved
    plans = tuple(replace(plan, fallback=attempt.fallback) for plan in solved.assignment.plans)
    return solved._replace(assignment=solved.assignment._replace(plans=plans))
