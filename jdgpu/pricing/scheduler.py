"""The scheduler, through which every batch is priced.

It sorts the members by the methods that suit them, has each method price its groups, and hands what missed
the tolerance to the next method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.limits import DEFAULT_MEMORY, memory_budget
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.pricing import horizon, parts
from jdgpu.pricing.choice import Attempt, Settings, attempts
from jdgpu.pricing.engine import Assignment, Solved, solve_group
from jdgpu.pricing.grouping import groups
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.ledger import Ledger
from jdgpu.pricing.sharing import solves_of
from jdgpu_backends import Array, Backend

Job = tuple[np.ndarray | None, list[Attempt]]
"""A mask of members that broadcasts, or None for all; and what to try on them, in turn."""

_TASK_SEARCHES = 16
"""A task has this many times the solves that the host may search, so that a search is a small share of it."""


class Priced(NamedTuple):
    """As `Solved`, with the plan of the whole batch and an assignment for each of the contract's legs."""

    plan: Plan
    assignments: tuple[Assignment, ...]
    value: Array
    error: Array
    allowed: Array
    worst: float


def _seen_by(given: Problem, maturity: np.ndarray | None, members: np.ndarray) -> Problem:
    if maturity is None:
        return given
    return horizon.up_to(given, float(np.max(np.where(members, maturity, 0.0))))


def _by_horizon(inputs: Inputs, settings: Settings) -> Iterator[tuple[np.ndarray | None, Problem]]:
    """Members that see the same dividends and knots, with the problem as they see it."""
    given = inputs.given
    if settings.method == "auto" and settings.plan_only and inputs.market.dividends:
        yield None, given._with(dividends=inputs.market.dividends)  # a maturity may later pass one
    elif inputs.traced or settings.fixes_sizes or not horizon.has_marks(given):
        yield None, given
    else:
        maturity = np.asarray(horizon.maturities(given))
        seen = horizon.marks_seen(given, maturity)
        for count in np.unique(seen):
            yield seen == count, _seen_by(given, maturity, seen == count)


def _jobs(inputs: Inputs, settings: Settings, assignment: Assignment | None) -> list[Job]:
    given, method = inputs.given, settings.method
    if isinstance(method, Plan):
        plans, choice = assignment or parts.assigned(given, method)
        if choice is None:
            return [(None, attempts(inputs, given, settings, plans[0]))]
        maturity = horizon.maturities(given)
        masks = [(choice == number, plans[number]) for number in np.unique(choice)]
        tries = [(m, attempts(inputs, _seen_by(given, maturity, m), settings, plan)) for m, plan in masks]
    else:
        tries = [(m, attempts(inputs, seen, settings, method)) for m, seen in _by_horizon(inputs, settings)]
    jobs: list[Job] = []
    for mask, its_attempts in tries:
        if jobs and jobs[-1][1] == its_attempts:
            mask = jobs.pop()[0] | mask
        jobs.append((mask, its_attempts))
    return jobs if len(jobs) > 1 else [(None, jobs[0][1])]


def _empty(inputs: Inputs, settings: Settings) -> Solved:
    tries = attempts(inputs, inputs.given, settings, settings.method)
    attempt = next((each for each in tries if each.fallback is None), tries[0])
    empty = inputs.backend.xp.reshape(inputs.convert([]), inputs.shape)
    plan = attempt.plan or attempt.method.unseen(inputs.given, attempt.request)
    return Solved(Assignment((plan,)), empty, empty, empty, 0.0)


def _one_leg(inputs: Inputs, settings: Settings, assignment: Assignment | None) -> Priced:
    if not math.prod(inputs.shape):
        solved = _empty(inputs, settings)
    else:
        ledger = Ledger(inputs, is_checked=settings.with_error and not inputs.traced)
        for wanted, tries in _jobs(inputs, settings, assignment):
            for attempt in tries:
                for group in groups(inputs, attempt, wanted, settings.is_one_of_many):
                    solved = solve_group(group.inputs, attempt, settings.with_error, settings.bump)
                    ledger.record(group, solved, wanted)
                if attempt is tries[-1] or (wanted := ledger.missed(wanted)) is None:
                    break
                wanted = None if wanted.all() else wanted
        solved = ledger.result()
    given, plans = settings.method, solved.assignment.plans
    if isinstance(given, Plan) and given.parts and {*plans} <= {part.plan for part in given.parts}:
        return Priced(given, (solved.assignment,), *solved[1:])
    return Priced(parts.summary(inputs.given, solved.assignment), (solved.assignment,), *solved[1:])


def run(inputs: Inputs, settings: Settings, assignments: tuple[Assignment, ...] = ()) -> Priced:
    """Price a batch. With its plan, an earlier result's `assignments` give each member its own sizes again.

    Legs share the tolerance. The caller's sizes are the first's, and each plan holds the next.
    """
    if isinstance(settings.method, Plan) and settings.fixes_sizes:
        raise InputError("a plan fixes the sizes already; pass either a plan, or nodes and steps")
    if not (legs := inputs.option.legs()):
        return _one_leg(inputs, settings, assignments[0] if assignments else None)
    xp, priced, tol = inputs.backend.xp, list[tuple[float, Priced]](), 0.0
    for place, (weight, contract) in enumerate(legs):
        leg, method = inputs.leg(contract), settings.method
        tol = tol or attempts(leg, leg.given, settings, method)[0].request.tol
        its_settings = settings._replace(tol=tol / (len(legs) * abs(weight)))
        priced.append((weight, _one_leg(leg, its_settings, assignments[place] if assignments else None)))
        following = method.vanilla if isinstance(method, Plan) else None
        settings = settings._replace(method=following or "auto", nodes=None, steps=None)
    value = sum(weight * part.value for weight, part in priced)
    error = sum(abs(weight) * part.error for weight, part in priced)
    allowed = sum(abs(weight) * part.allowed for weight, part in priced)
    worst = float(xp.max((error + 0 * value) / allowed)) if any(part.worst for _, part in priced) else 0.0
    plan = priced[-1][1].plan
    for _, part in reversed(priced[:-1]):
        plan = part.plan.amended(vanilla=plan)
    floor, used = inputs.option.lowest_value, tuple(part.assignments[0] for _, part in priced)
    return Priced(plan.amended(tol=tol), used, xp.where(value < floor, floor, value), error, allowed, worst)


def tasks(inputs: Inputs, settings: Settings, backend: Backend) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut a flat batch into pieces that `backend` can price apart, with no solve done twice.

    Each is given as its members and the number of each one's solve, in rising order. Members that the method
    cannot price count as one solve.
    """
    if legs := inputs.option.legs():
        inputs = inputs.leg(legs[0][1])
    members = np.arange(inputs.shape[0])
    maturity = np.broadcast_to(np.asarray(horizon.maturities(inputs.given)), inputs.shape)
    by_method: dict[object, tuple[np.ndarray, Attempt | None]] = {}
    for mask, seen in _by_horizon(inputs, settings):
        try:
            attempt = attempts(inputs, seen, settings, settings.method)[0]
        except InputError:
            attempt = None
        earlier = by_method.get(attempt, (np.zeros(inputs.shape, bool),))[0]
        by_method[attempt] = earlier | (True if mask is None else mask), attempt
    for mask, attempt in by_method.values():
        if attempt is None:
            yield members[mask], np.zeros(mask.sum(), int)
            continue
        solves = solves_of(inputs, attempt.method, mask)
        if not solves.arrangement.row_axes:
            yield members[mask], np.zeros(mask.sum(), int)
            continue
        # Solves of one maturity are the most alike.
        by_maturity = np.argsort(maturity[solves.order[solves.starts]], kind="stable")
        sizes = solves.sizes[by_maturity]
        ends = np.cumsum(sizes)
        order = solves.order[
            np.repeat(solves.starts[by_maturity] - ends + sizes, sizes) + np.arange(ends[-1])
        ]
        numbers = np.repeat(np.arange(sizes.size), sizes)
        most = (
            _TASK_SEARCHES * attempt.method.most_host_rows * max(1, memory_budget(backend) // DEFAULT_MEMORY)
        )
        cuts = ends[most - 1 : -1 : most]
        yield from zip(np.split(order, cuts), np.split(numbers, cuts), strict=True)
