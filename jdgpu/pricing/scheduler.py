"""The scheduler, through which every batch is priced.

It sorts the members by the methods that suit them, has each method price its groups, and hands what missed
the tolerance to the next method.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.limits import DEFAULT_MEMORY
from jdgpu.methods.plans import Plan
from jdgpu.pricing import horizon, parts
from jdgpu.pricing.choice import Attempt, Settings, attempts
from jdgpu.pricing.engine import Assignment, Solved, solve_group
from jdgpu.pricing.grouping import groups
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.ledger import Ledger
from jdgpu.pricing.sensitivities.targets import Sensitivities
from jdgpu.pricing.sharing import joined_ranges, solves_of
from jdgpu_backends import Array

_TASK_SEARCHES = 16
"""A task has this many times the solves that the host may search, so that a search is a small share of it."""


class Priced(NamedTuple):
    """As `Solved`, with the plan of the whole batch. The assignment is that of the contract's first leg."""

    plan: Plan
    assignment: Assignment
    value: Array
    error: Array
    allowed: Array
    worst: float
    greeks: Sensitivities | None = None


class _Job(NamedTuple):
    """Some members, as a mask that broadcasts or None for all; the batch as they see it; and what to try."""

    wanted: np.ndarray | None
    inputs: Inputs
    tries: list[Attempt]


def _seen_by(inputs: Inputs, members: np.ndarray) -> Inputs:
    maturity = np.where(members, np.asarray(horizon.maturities(inputs.given)), 0.0)
    return inputs.part(horizon.up_to(inputs.given, maturity))


def _are_alike(first: _Job, second: _Job) -> bool:
    return first.tries == second.tries and all(
        each.method.sharing(first.inputs.given) == each.method.sharing(second.inputs.given)
        for each in first.tries
    )


def _by_horizon(inputs: Inputs, settings: Settings) -> list[_Job]:
    """Members that see no dividend or knot may take a quicker method, or share more solves."""
    given, method = inputs.given, settings.method
    for_all = None
    if method == "auto" and settings.headroom and inputs.market.dividends:  # a maturity may later pass one
        for_all = attempts(inputs, given._with(dividends=inputs.market.dividends), settings, method)
    if inputs.traced or settings.fixes_sizes or not horizon.has_marks(given):
        return [_Job(None, inputs, for_all or attempts(inputs, given, settings, method))]
    jobs: list[_Job] = []
    marks = horizon.marks_by_member(given)
    for count in np.unique(marks):
        seen = _seen_by(inputs, marks == count)
        job = _Job(marks == count, seen, for_all or attempts(seen, seen.given, settings, method))
        if jobs and _are_alike(jobs[-1], job):
            wanted = (marks == count) | jobs.pop().wanted
            job = job._replace(wanted=wanted, inputs=_seen_by(inputs, wanted))
        jobs.append(job)
    return jobs if len(jobs) > 1 else [jobs[0]._replace(wanted=None)]


def _jobs(inputs: Inputs, settings: Settings) -> list[_Job]:
    if not isinstance(settings.method, Plan):
        return _by_horizon(inputs, settings)
    plans, choice = parts.assigned(inputs.given, settings.method)
    if choice is None or (numbers := np.unique(choice)).size == 1:
        return _by_horizon(inputs, settings._replace(method=plans[0 if choice is None else numbers[0]]))
    seen = [(choice == number, _seen_by(inputs, choice == number), plans[number]) for number in numbers]
    return [_Job(mask, own, attempts(own, own.given, settings, plan)) for mask, own, plan in seen]


def _empty(inputs: Inputs, settings: Settings) -> Solved:
    tries = attempts(inputs, inputs.given, settings, settings.method)
    attempt = next((each for each in tries if each.fallback is None), tries[0])
    empty = inputs.backend.xp.reshape(inputs.convert([]), inputs.shape)
    plan = attempt.plan or attempt.method.unseen(inputs.given, attempt.request)
    greeks = settings.greeks and Sensitivities(
        *[inputs.backend.xp.stack([empty] * len(settings.greeks.labels))] * 4
    )
    return Solved(Assignment((plan,)), empty, empty, empty, 0.0, greeks)


def _one_leg(inputs: Inputs, settings: Settings) -> Priced:
    if not math.prod(inputs.shape):
        solved = _empty(inputs, settings)
    else:
        ledger = Ledger(inputs, is_checked=settings.with_error and not inputs.traced)
        for wanted, seen, tries in _jobs(inputs, settings):
            for attempt in tries:
                for group in groups(seen, attempt, wanted, settings.is_one_of_many):
                    solved = solve_group(group.inputs, attempt, settings.with_error, settings.greeks)
                    ledger.record(group, solved, wanted)
                if attempt is tries[-1] or (wanted := ledger.missed(wanted)) is None:
                    break
                wanted = None if wanted.all() else wanted
        solved = ledger.result()
    given, plans = settings.method, solved.assignment.plans
    if isinstance(given, Plan) and given.parts and {*plans} <= {part.plan for part in given.parts}:
        return Priced(given, *solved)
    return Priced(parts.summary(inputs.given, solved.assignment), *solved)


def _greeks_of_a_sum(legs: list[tuple[float, Priced]], inputs: Inputs) -> tuple[Sensitivities | None, float]:
    """The Greeks, and the share of the legs' own tolerance that would bring those that miss within theirs."""
    xp, parts = inputs.backend.xp, []
    for weight, leg in legs:
        if leg.greeks is None:
            return None, 1.0
        # A leg may lack some of the batch's axes.
        shape = (leg.greeks.value.shape[0], *[1] * (len(inputs.shape) - leg.value.ndim), *leg.value.shape)
        value, error, relative, floor = (xp.reshape(table, shape) for table in leg.greeks)
        parts.append(Sensitivities(weight * value, abs(weight) * error, relative, abs(weight) * floor))
    value, error, _, floor = (sum(tables) for tables in zip(*parts, strict=True))
    total = Sensitivities(
        value, error, reduce(xp.maximum, (part.relative for part in parts)), floor / len(legs)
    )
    if inputs.traced or not math.prod(inputs.shape):
        return total, 1.0
    shares = total.allowed / sum(part.allowed for part in parts)
    can_be_cured = reduce(operator.and_, (part.excess <= 1 for part in parts), total.excess > 1)
    return total, float(xp.min(xp.where(can_be_cured, shares, 1.0)))


def run(inputs: Inputs, settings: Settings) -> Priced:
    """Price a batch, or its legs."""
    if isinstance(settings.method, Plan) and settings.fixes_sizes:
        raise InputError("a plan fixes the sizes already; pass either a plan, or nodes and steps")
    with inputs.placed():
        if not inputs.option.legs():
            return _one_leg(inputs, settings)
        priced, share = _by_legs(inputs, settings)
        if settings.greeks is None or share == 1 or isinstance(settings.method, Plan):
            return priced
        # The legs' Greeks nearly cancel.
        return _by_legs(inputs, settings._replace(greeks=settings.greeks._replace(share=share)))[0]


def _by_legs(inputs: Inputs, settings: Settings) -> tuple[Priced, float]:
    """Legs share the tolerance. The caller's sizes are the first's, and each plan holds the next."""
    legs = inputs.option.legs()
    xp, priced, tol = inputs.backend.xp, list[tuple[float, Priced]](), 0.0
    for weight, contract in legs:
        leg, method = inputs.leg(contract), settings.method
        tol = tol or attempts(leg, leg.given, settings, method)[0].request.tol
        its_settings = settings._replace(tol=tol / (len(legs) * abs(weight)))
        priced.append((weight, _one_leg(leg, its_settings)))
        following = method.vanilla if isinstance(method, Plan) else None
        settings = settings._replace(method=following or "auto", nodes=None, steps=None)
    value = sum(weight * part.value for weight, part in priced)
    error = sum(abs(weight) * part.error for weight, part in priced)
    allowed = sum(abs(weight) * part.allowed for weight, part in priced)
    worst = float(xp.max((error + 0 * value) / allowed)) if any(part.worst for _, part in priced) else 0.0
    plan = priced[-1][1].plan
    for _, part in reversed(priced[:-1]):
        plan = part.plan.amended(vanilla=plan)
    floor, (greeks, share) = inputs.option.lowest_value, _greeks_of_a_sum(priced, inputs)
    value, first = xp.where(value < floor, floor, value), priced[0][1].assignment
    return Priced(plan.amended(tol=tol), first, value, error, allowed, worst, greeks), share


def tasks(inputs: Inputs, settings: Settings, budget: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut a batch whose every number is a vector into pieces to be priced apart, each in `budget` bytes.

    No solve is done twice. A piece is its members, and the number of each one's solve, in rising order.
    """
    if legs := inputs.option.legs():
        inputs = inputs.leg(legs[0][1])
    maturity = np.broadcast_to(np.asarray(horizon.maturities(inputs.given)), inputs.shape)
    for wanted, seen, (attempt, *_) in _jobs(inputs, settings):
        solves = solves_of(seen, attempt.method, wanted)
        # Solves of one maturity are the most alike.
        by_maturity = np.argsort(maturity[solves.order[solves.starts]], kind="stable")
        sizes = solves.sizes[by_maturity]
        members = solves.order[joined_ranges(solves.starts[by_maturity], sizes)]
        most = _TASK_SEARCHES * attempt.method.most_host_rows * max(1, budget // DEFAULT_MEMORY)
        cuts = np.cumsum(sizes)[most - 1 : -1 : most]
        numbers = np.repeat(np.arange(sizes.size), sizes)
        yield from zip(np.split(members, cuts), np.split(numbers, cuts), strict=True)
