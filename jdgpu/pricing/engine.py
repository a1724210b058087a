"""From checked inputs to values, error estimates and the plan that gave them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jdgpu.core.errors import InputError
from jdgpu.methods.method import Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error, calling_on_device, on_host
from jdgpu.methods.registry import METHODS
from jdgpu.methods.splitting.sizes import FEWEST_NODES
from jdgpu.pricing.arrangement import Arrangement, arrange, fold
from jdgpu.pricing.choice import FLOAT32_TOL, as_size, candidates, tolerance
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.review import is_worth_reviewing, reviewed
from jdgpu.pricing.today import settle
from jdgpu_backends import Array, backend_named


class Settings(NamedTuple):
    """How to price.

    `headroom` asks for a plan that is to be reused, and `plan_only` says that no price is wanted.
    `for_others` asks for the least sizes that serve, because a larger batch will use them.
    Without `with_error`, a plan's estimate is skipped.
    `bump(problem)` changes the problem just before a plan solves it.
    """

    method: str | Plan = "auto"
    tol: float | None = None
    nodes: int | None = None
    steps: int | None = None
    headroom: bool = False
    plan_only: bool = False
    for_others: bool = False
    with_error: bool = True
    bump: Callable[[Problem], Problem] | None = None


class Priced(NamedTuple):
    """`excess` is each error as a multiple of what is allowed, and `worst` the largest, or NaN.

    Where the errors cannot be looked at, or were not wanted, `worst` is 0.
    """

    plan: Plan
    value: Array
    error: Array
    excess: Array
    worst: float


def _unfold(
    problem: Problem,
    held: Array,
    error: Array,
    expired: Array,
    valid: Array,
    tol: float,
    arrangement: Arrangement,
) -> tuple[Array, ...]:
    xp = arrangement.backend.xp
    value, error = settle(problem, held, error, expired)
    if valid is not None:
        value, error = xp.where(valid, value, xp.nan), xp.where(valid, error, xp.nan)
    excess = (error + 0 * value) / allowed_error(problem, tol)
    return arrangement.unfold(value), arrangement.unfold(error), arrangement.unfold(excess), xp.max(excess)


def _by_plan(
    given: Callable[[], Problem], plan: Plan, arrangement: Arrangement, traced: bool, settings: Settings
) -> tuple[Array, ...]:
    backend = arrangement.backend
    problem, expired, valid = backend.jit(fold, (1, 2))(given, arrangement, traced)
    if settings.bump is not None:
        problem = settings.bump(problem)
    held, error = METHODS[plan.method].evaluate(problem, plan, settings.with_error, traced)
    return backend.jit(_unfold, (5, 6))(problem, held, error, expired, valid, plan.tol, arrangement)


def _with_method(inputs: Inputs, method: Method, settings: Settings) -> Priced:
    backend, traced, plan = inputs.backend, inputs.traced, settings.method
    given, arrangement = arrange(inputs, method)
    if isinstance(plan, Plan):
        tol = max(plan.tol, FLOAT32_TOL) if inputs.single else plan.tol
        tol = tol if settings.tol is None else tolerance(settings.tol, method, given, inputs.single)
        plan = plan if plan.tol == tol else replace(plan, tol=tol)
    else:
        request = _request(settings)._replace(tol=tolerance(settings.tol, method, given, inputs.single))
        if not traced and method.needs_search(request):
            return _by_search(given, arrangement, method, request)
        plan = method.unseen(given, request)
    # Where a plan is one solve, one compiled program saves dispatches that would take longer than it does.
    is_one_program = method.is_one_program(given, plan) and settings.bump is None
    run = backend.jit(_by_plan, (1, 2, 3, 4)) if is_one_program else _by_plan
    what_matters = Settings(with_error=settings.with_error, bump=settings.bump)
    value, error, excess, worst = run(backend.bundled(given), plan, arrangement, traced, what_matters)
    worst = float(backend.to_numpy(worst)) if settings.with_error and not traced else 0.0
    priced = Priced(plan, value, error, excess, worst)
    return _reviewed(priced, given, arrangement) if is_worth_reviewing(given, plan, worst) else priced


def _reviewed(priced: Priced, given: Problem, arrangement: Arrangement) -> Priced:
    plan = priced.plan
    on_numpy = arrangement._replace(backend=backend_named("numpy"), device=None)
    host = fold(lambda: calling_on_device(given, arrangement.convert), on_numpy, False)[0]
    error = reviewed(host, plan, on_numpy.fold(priced.value), on_numpy.fold(priced.error))
    excess = error / allowed_error(host, plan.tol)
    error, unfolded = (arrangement.convert(on_numpy.unfold(table)) for table in (error, excess))
    return Priced(plan, priced.value, error, unfolded, float(excess.max()))


def _request(settings: Settings) -> Request:
    nodes, steps = as_size("nodes", settings.nodes), as_size("steps", settings.steps)
    return Request(
        nodes=nodes,
        steps=steps,
        headroom=settings.headroom,
        plan_only=settings.plan_only,
        for_others=settings.for_others,
    )


def _by_search(given: Problem, arrangement: Arrangement, method: Method, request: Request) -> Priced:
    backend, tol = arrangement.backend, request.tol
    problem, expired, valid = backend.jit(fold, (1, 2))(backend.bundled(given), arrangement, False)
    # If only the plan is wanted, a small batch need not wait for the compiler.
    small = problem.shape[0] <= method.most_host_rows
    searched = on_host(problem) if request.plan_only and small and backend.compiles else problem
    plan, *results = method.search(searched, request)
    held, error = results if searched is problem else map(problem.array, results)
    unfold = backend.jit(_unfold, (5, 6))
    value, error, excess, worst = unfold(problem, held, error, expired, valid, tol, arrangement)
    return Priced(plan, value, error, excess, float(worst))


def _until_it_fails(inputs: Inputs, plan: Plan, settings: Settings) -> Priced:
    """A plan that "auto" made must serve any rates and any model, as a grid's does."""
    if not inputs.traced and not settings.headroom and METHODS[plan.method].obstacle(inputs.given) is None:
        quick = _one_leg(inputs, settings._replace(method=replace(plan, fallback=None)))
        if quick.worst <= 1:
            return quick._replace(plan=replace(quick.plan, fallback=plan.fallback))
    method = plan.fallback if inputs.traced and plan.fallback else "auto"
    return _one_leg(inputs, settings._replace(method=method, tol=settings.tol or plan.tol))


def _one_leg(inputs: Inputs, settings: Settings) -> Priced:
    method = settings.method
    if isinstance(method, Plan):
        if settings.nodes is not None or settings.steps is not None:
            raise InputError("a plan fixes the sizes already; pass either a plan, or nodes and steps")
        if method.fallback is not None:
            return _until_it_fails(inputs, method, settings)
        method = method.method
    given = inputs.given
    if method == "auto" and settings.headroom and inputs.market.dividends:
        given = given._with(dividends=inputs.market.dividends)  # a maturity may later pass one
    methods = candidates(method, given, _request(settings))
    may_choose = not inputs.traced and settings.nodes is None and settings.steps is None
    if method == "auto" and (settings.headroom or not may_choose):
        methods = [each for each in methods if not each.failure]
    if not math.prod(inputs.shape):
        first = next((each for each in methods if not each.failure), methods[0])
        empty = inputs.backend.xp.reshape(arrange(inputs, first)[1].convert([]), inputs.shape)
        tol = tolerance(settings.tol, first, inputs.given, inputs.single)
        return Priced(Plan(first.name, tol, FEWEST_NODES), empty, empty, empty, 0.0)
    if methods[0].failure and methods[1:]:
        quick = _with_method(inputs, methods.pop(0), settings)
        if quick.worst <= 1:
            return quick._replace(plan=replace(quick.plan, fallback=methods[0].standby(quick.plan.tol)))
    first, *others = methods
    best = _with_method(inputs, first, settings)
    for other in others if may_choose and not first.is_last_resort else ():
        if best.worst > 1:
            best = min(best, _with_method(inputs, other, settings), key=lambda tried: tried.worst)
    return best


def run(inputs: Inputs, settings: Settings, backend: str | None) -> Priced:
    """Legs share the tolerance. The caller's sizes are the first's, and each plan holds the next."""
    if not (legs := inputs.option.legs()):
        return _one_leg(inputs, settings)
    plan, xp, parts = (
        settings.method if isinstance(settings.method, Plan) else None,
        inputs.backend.xp,
        list[tuple[float, Priced]](),
    )
    tol = plan.tol if plan and settings.tol is None else settings.tol
    for weight, contract in legs:
        leg = Inputs(contract, inputs.model, inputs.market, backend)
        leg.backend, leg.single, leg.device, leg.traced = (
            inputs.backend,
            inputs.single,
            inputs.device,
            inputs.traced,
        )
        if not parts:
            method = candidates(plan.method if plan else str(settings.method), leg.given, Request())[0]
            tol = tolerance(tol, method, leg.given, inputs.single)
        assert tol is not None
        parts.append((weight, _one_leg(leg, settings._replace(tol=tol / (len(legs) * abs(weight))))))
        plan = plan and plan.vanilla
        settings = settings._replace(method=plan or "auto", nodes=None, steps=None)
    value = sum(weight * part.value for weight, part in parts)
    error = sum(abs(weight) * part.error for weight, part in parts)
    excess = sum(part.excess for _, part in parts) / len(parts)
    worst = float(xp.max(excess)) if any(part.worst for _, part in parts) else 0.0
    plan = None
    for _, part in reversed(parts):
        plan = replace(part.plan, vanilla=plan)
    assert plan is not None and tol is not None
    floor = inputs.option.lowest_value
    return Priced(replace(plan, tol=tol), xp.where(value < floor, floor, value), error, excess, worst)
