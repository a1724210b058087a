"""Which method prices a case, and to what tolerance."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.records import on_host
from jdgpu.methods.method import Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, batched_numbers
from jdgpu.methods.registry import METHODS
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.sensitivities.targets import Wanted

FLOAT32_TOL = 1e-4


class Settings(NamedTuple):
    """How to price.

    `headroom` asks for a plan that is to be reused, and `plan_only` says that no price is wanted.
    `is_one_of_many` says that batches of other shapes will follow, so that a compiler should get few shapes.
    Without `with_error`, a plan's estimate is skipped.
    With `greeks`, those are found too, and sizes that are free grow until they meet their tolerance.
    """

    method: str | Plan = "auto"
    tol: float | None = None
    nodes: int | None = None
    steps: int | None = None
    headroom: bool = False
    plan_only: bool = False
    is_one_of_many: bool = False
    with_error: bool = True
    greeks: Wanted | None = None

    @property
    def fixes_sizes(self) -> bool:
        return self.nodes is not None or self.steps is not None


class Attempt(NamedTuple):
    """A method with its sizes: the `plan`'s, those that it `searches` for, or else ones that it gives unseen.

    `fallback` goes into the plans of a method that valid values can defeat.
    """

    method: Method
    request: Request
    plan: Plan | None = None
    searches: bool = False
    fallback: Plan | None = None

    @property
    def is_free(self) -> bool:
        """Whether every size is left to the search."""
        return self.searches and self.request.nodes is None and self.request.steps is None


def _ranked(problem: Problem, request: Request) -> list[Method]:
    ranks = {}
    for method in METHODS.values():
        if method.obstacle(problem) is None and (rank := method.rank(problem, request)) is not None:
            ranks[method] = rank
            if rank == 0 and method.is_last_resort:  # none can come before it, and none is tried after it
                break
    return sorted(ranks, key=ranks.__getitem__)


def _candidates(name: str, problem: Problem, request: Request) -> list[Method]:
    """The methods to try, fastest first. A later one is tried only if those before it miss the tolerance."""
    if name == "auto":
        return _ranked(problem, request)
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method = {name!r:.80} must be a plan or one of: auto, {', '.join(METHODS)}")
    if (obstacle := METHODS[name].obstacle(problem)) is not None:
        raise InputError(f'method "{name}" cannot price {obstacle}; {alternatives(problem)}')
    return [METHODS[name]]


def _spans_many_models(problem: Problem) -> bool:
    return any(np.unique(on_host(value)).size > FEW_ROWS for value in batched_numbers(problem.model))


def _by_name(inputs: Inputs, problem: Problem, settings: Settings, name: str) -> list[Attempt]:
    nodes, steps = as_size("nodes", settings.nodes), as_size("steps", settings.steps)
    many = settings.headroom and not inputs.traced and _spans_many_models(problem)
    request = Request(
        0.0, nodes, steps, settings.headroom, settings.plan_only, many, settings.greeks is not None
    )
    methods = _candidates(name, problem, request)
    may_choose = not inputs.traced and not settings.fixes_sizes
    if name == "auto" and (settings.headroom or not may_choose):
        methods = [method for method in methods if not method.failure]
    tries = []
    for place, method in enumerate(methods):
        own = request._replace(tol=_tolerance(settings.tol, method, problem, inputs.single))
        standbys = (later.standby(own.tol) for later in methods[place + 1 :] if method.failure)
        searches = not inputs.traced and method.needs_search(own)
        tries.append(Attempt(method, own, None, searches, next(filter(None, standbys), None)))
        if method.is_last_resort or not may_choose:
            break
    return tries


def _by_plan(inputs: Inputs, problem: Problem, settings: Settings, plan: Plan) -> Attempt:
    (method,) = _candidates(plan.method, problem, Request())
    tol = max(plan.tol, FLOAT32_TOL) if inputs.single else plan.tol
    tol = tol if settings.tol is None else as_tolerance(settings.tol)
    if plan.tol != tol or plan.fallback is not None:
        return Attempt(method, Request(tol), replace(plan, tol=tol, fallback=None), False, plan.fallback)
    return Attempt(method, Request(tol), plan)


def attempts(inputs: Inputs, problem: Problem, settings: Settings, wish: str | Plan) -> list[Attempt]:
    """What to try on the members that see `problem`. Each attempt gets those that have missed so far.

    A plan with a fallback was made by "auto", and must serve any rates and any model, as a grid's does.
    """
    if not isinstance(wish, Plan):
        return _by_name(inputs, problem, settings, wish)
    if wish.fallback is None:
        return [_by_plan(inputs, problem, settings, wish)]
    settings = settings._replace(tol=settings.tol or wish.tol)
    if inputs.traced:
        return [_by_plan(inputs, problem, settings, wish.fallback)]
    others = _by_name(inputs, problem, settings, "auto")
    if settings.headroom or METHODS[wish.method].obstacle(problem) is not None:
        return others
    return [_by_plan(inputs, problem, settings, wish), *(a for a in others if not a.method.failure)]


def alternatives(problem: Problem) -> str:
    able = [f'"{m.name}"' for m in METHODS.values() if m.obstacle(problem) is None and not m.failure]
    return f'{" or ".join(able)} can, and "auto" chooses for you'


def _tolerance(tol: float | None, method: Method, problem: Problem, single: bool) -> float:
    if tol is None:
        return FLOAT32_TOL if single else method.default_tol(problem)
    return as_tolerance(tol)


def as_tolerance(tol: float) -> float:
    if isinstance(tol, bool) or not isinstance(tol, Real) or not (math.isfinite(tol) and 0 < tol < 1):
        raise InputError(f"tol = {tol!r:.80} must be a number in (0, 1): the absolute error per unit of spot")
    return float(tol)


def as_size(name: str, size: int | None) -> int | None:
    if size is not None and (isinstance(size, bool) or not isinstance(size, Integral) or size < 1):
        raise InputError(f"{name} = {size!r:.80} must be a whole number, at least 1")
    return None if size is None else int(size)
