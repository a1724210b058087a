"""From checked inputs to values, error estimates and the plan that gave them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jdgpu.contracts.options import Barrier, European
from jdgpu.core.errors import InputError
from jdgpu.methods import boundary, fourier
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, allowed_error, calling_on_device, on_host
from jdgpu.methods.splitting import sizes
from jdgpu.methods.splitting.methods import orders_of
from jdgpu.methods.splitting.solver import Solver
from jdgpu.pricing.arrangement import Arrangement, arrange, fold
from jdgpu.pricing.choice import FLOAT32_TOL, as_size, candidates, suits_the_boundary, tolerance
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.review import is_worth_reviewing, reviewed
from jdgpu.pricing.today import settle
from jdgpu_backends import Array, backend_named

_WITHOUT_A_GRID = {"fourier": fourier.evaluate, "boundary": boundary.evaluate}


class Settings(NamedTuple):
    """How to price.

    `headroom` asks for a plan that is to be reused, and `plan_only` says that no price is wanted.
    `for_others` asks for the least sizes that serve, because a larger batch will use them.
    Without `with_error`, a plan's estimate is skipped.
    `bump(problem, method)` changes the problem just before a plan solves it.
    """

    method: str | Plan = "auto"
    tol: float | None = None
    nodes: int | None = None
    steps: int | None = None
    headroom: bool = False
    plan_only: bool = False
    for_others: bool = False
    with_error: bool = True
    bump: Callable[[Problem, str], Problem] | None = None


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
    errors: tuple[Array, ...],
    expired: Array,
    valid: Array,
    tol: float,
    arrangement: Arrangement,
) -> tuple[Array, ...]:
    xp = arrangement.backend.xp
    value, error = settle(problem, held, sum(errors[1:], errors[0]), expired)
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
        problem = settings.bump(problem, plan.method)
    if plan.method in _WITHOUT_A_GRID:
        held, *errors = backend.jit(_WITHOUT_A_GRID[plan.method], 1)(problem, plan)
    else:
        sizes.require_within_limits(problem, plan)
        held, *errors = Solver(problem, reversible=traced).estimate(plan, settings.with_error)
    return backend.jit(_unfold, (5, 6))(problem, held, tuple(errors), expired, valid, plan.tol, arrangement)


def _with_method(inputs: Inputs, method: str, settings: Settings) -> Priced:
    backend, traced, plan = inputs.backend, inputs.traced, settings.method
    given, arrangement = arrange(inputs, method)
    if isinstance(plan, Plan):
        tol = max(plan.tol, FLOAT32_TOL) if inputs.single else plan.tol
        tol = tol if settings.tol is None else tolerance(settings.tol, method, given, inputs.single)
        plan = plan if plan.tol == tol else replace(plan, tol=tol)
    else:
        nodes, steps = as_size("nodes", settings.nodes), as_size("steps", settings.steps)
        tol = tolerance(settings.tol, method, given, inputs.single)
        if method == "fourier" and (traced or nodes is not None):
            plan = fourier.generous(given, tol) if nodes is None else fourier.fixed(given, tol, nodes)
        elif method == "boundary" and (traced or nodes or steps):
            plan = boundary.with_sizes(tol, nodes, steps)
        elif traced:
            plan = sizes.with_fixed_sizes(given, sizes.generous(given, Plan(method, tol, 0)), nodes, steps)
        else:
            return _by_search(
                given, arrangement, Plan(method, tol, 0), settings._replace(nodes=nodes, steps=steps)
            )
    # Where a plan is one solve, one compiled program saves dispatches that would take longer than it does.
    is_one_solve = method in _WITHOUT_A_GRID or (method == "fft" and not orders_of(given, plan).time)
    run = backend.jit(_by_plan, (1, 2, 3, 4)) if is_one_solve and settings.bump is None else _by_plan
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


def _by_search(given: Problem, arrangement: Arrangement, start: Plan, settings: Settings) -> Priced:
    backend, tol = arrangement.backend, start.tol
    problem, expired, valid = backend.jit(fold, (1, 2))(backend.bundled(given), arrangement, False)
    # If only the plan is wanted, a small batch need not wait for the compiler.
    small = problem.shape[0] <= (1024 if start.method == "fourier" else FEW_ROWS)
    searched = on_host(problem) if settings.plan_only and small and backend.compiles else problem
    if start.method == "fourier":
        plan, *results = fourier.search(searched, tol, allowed_error(searched, tol), settings.headroom)
    elif start.method == "boundary":
        plan, *results = boundary.search(searched, tol, settings.headroom)
    else:
        plan, (*results,) = sizes.search(
            searched, start, settings.nodes, settings.steps, settings.headroom, settings.for_others
        )
        plan = sizes.with_headroom(problem, plan, not settings.plan_only) if settings.headroom else plan
    held, *errors = results if searched is problem else map(problem.array, results)
    unfold = backend.jit(_unfold, (5, 6))
    value, error, excess, worst = unfold(problem, held, tuple(errors), expired, valid, tol, arrangement)
    return Priced(plan, value, error, excess, float(worst))


def _until_it_fails(inputs: Inputs, plan: Plan, settings: Settings) -> Priced:
    """A plan that "auto" made must serve any rates and any model, as a grid's does."""
    if not inputs.traced and not settings.headroom and suits_the_boundary(inputs.given):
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
    # A plan must stay valid if a maturity later passes a dividend.
    on_a_grid = settings.steps is not None or (settings.headroom and bool(inputs.market.dividends))
    first, *others = candidates(method, inputs.given, on_a_grid)
    if not math.prod(inputs.shape):
        empty = inputs.backend.xp.reshape(arrange(inputs, first)[1].convert([]), inputs.shape)
        tol = tolerance(settings.tol, first, inputs.given, inputs.single)
        return Priced(Plan(first, tol, sizes.FEWEST_NODES), empty, empty, empty, 0.0)
    may_choose = not inputs.traced and settings.nodes is None and settings.steps is None
    # A plan for reuse is a grid's, because the boundary's would fail if the rates turned negative.
    is_one_off = method == "auto" and may_choose and not settings.headroom
    if is_one_off and suits_the_boundary(inputs.given):
        quick = _with_method(inputs, "boundary", settings)
        if quick.worst <= 1:
            return quick._replace(plan=replace(quick.plan, fallback=sizes.for_any_american(quick.plan.tol)))
    best = _with_method(inputs, first, settings)
    for other in others if may_choose else ():
        if best.worst > 1:
            best = min(best, _with_method(inputs, other, settings), key=lambda tried: tried.worst)
    return best


def _knock_in(inputs: Inputs, settings: Settings, backend: str | None) -> Priced:
    """The European, less the knock-out. Each gets half of the tolerance."""
    option, plan = inputs.option, settings.method if isinstance(settings.method, Plan) else None
    method = candidates(plan.method if plan else str(settings.method), inputs.given, False)[0]
    tol = tolerance(
        plan.tol if plan and settings.tol is None else settings.tol, method, inputs.given, inputs.single
    )
    out = _one_leg(inputs, settings._replace(tol=tol / 2))
    european = Inputs(
        European(option.kind, option.strike, option.maturity), inputs.model, inputs.market, backend
    )
    european.backend, european.single, european.device = inputs.backend, inputs.single, inputs.device
    european.traced = inputs.traced
    for_whole = settings._replace(
        method=(plan and plan.vanilla) or "auto", tol=tol / 2, nodes=None, steps=None
    )
    whole = _one_leg(european, for_whole)
    xp = inputs.backend.xp
    value, excess = whole.value - out.value, (whole.excess + out.excess) / 2
    worst = float(xp.max(excess)) if out.worst or whole.worst else 0.0
    plan = replace(out.plan, tol=tol, vanilla=whole.plan)
    return Priced(plan, xp.where(value < 0, 0.0, value), whole.error + out.error, excess, worst)


def run(inputs: Inputs, settings: Settings, backend: str | None) -> Priced:
    if isinstance(inputs.option, Barrier) and inputs.option.knock == "in":
        return _knock_in(inputs, settings, backend)
    return _one_leg(inputs, settings)
