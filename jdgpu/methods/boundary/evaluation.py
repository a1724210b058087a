"""Calls and puts by a given plan, and the search for one."""

from __future__ import annotations

from dataclasses import replace

from jdgpu.core.black import plain_put
from jdgpu.core.errors import InputError
from jdgpu.core.limits import memory_budget
from jdgpu.methods.boundary.equation import Put
from jdgpu.methods.boundary.tables import Tables, tables
from jdgpu.methods.method import Found
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, Results, in_chunks, over_rows
from jdgpu.methods.refinement import refine
from jdgpu.methods.strikes import positive_strikes

_SIZES = ((9, 4), (18, 8), (33, 12))
"""Collocation points, and Newton's steps."""
_BESIDE_THE_BOUNDARY = (64, 16)
"""What a vega needs within 0.1% of the boundary, where the last integrand is nearly a step."""
_FEWEST_NODES, _MOST_NODES, _MOST_STEPS = 4, 64, 100
_LEAST_DEVIATION = 1e-7


def _solve(problem: Problem, plan: Plan) -> Results:
    """A call is the put with the spot and the strike, and the two rates, changed round."""
    xp, market, option, is_put = problem.backend.xp, problem.market, problem.option, problem.sign < 0
    life = option.maturity if problem.elapsed is None else option.maturity - problem.elapsed
    rate = life * xp.where(is_put, market.rate, market.dividend_yield)
    dividend_yield = life * xp.where(is_put, market.dividend_yield, market.rate)
    strike = positive_strikes(problem)
    unit, spot = xp.where(is_put, strike, market.spot), xp.where(is_put, market.spot, strike)
    spot = spot / unit
    vol, epsilon = xp.abs(problem.model.volatility.constant) * xp.sqrt(life), float(xp.finfo(life.dtype).eps)
    is_still = vol < _LEAST_DEVIATION
    vol = xp.where(is_still, _LEAST_DEVIATION, vol)

    is_exercised = rate > 16 * epsilon  # a smaller rate is lost in rounding, and so is what it earns
    rates = [xp.where(is_exercised, x, vol * vol)[..., None, None] for x in (rate, dividend_yield)]
    put = Put(rates[0], rates[1], vol[..., None, None], Tables(*map(problem.array, tables(plan.nodes))))
    depths = xp.stack(put.depths(plan.steps))
    both = put.values(depths, spot[:, None, :, None])
    value, earlier, coarse = both[1, :, 0, :], both[0, :, 0, :], both[1, :, 1, :]
    european = plain_put(spot * xp.exp(-dividend_yield), xp.exp(-rate), vol, xp)

    # Two prices can agree by chance, so the two boundaries are compared as well.
    today = depths[..., -1:, 0]
    apart = xp.abs(today[1, :, 0, :] - today[1, :, 1, :]) * xp.abs(value - european) / vol
    error = 4 * xp.abs(value - coarse) + xp.abs(value - earlier) / 2 + apart / 8
    # Neither tells if the boundary is running away, or if the integrands are nearly steps.
    unsettled = xp.abs(today[1, :, 0, :] / today[0, :, 0, :] - 1) > 0.02
    is_steep = xp.abs(rate - dividend_yield) > vol * (plan.nodes / 4)
    error = xp.where(unsettled | is_steep, error + rate + xp.abs(dividend_yield), error)
    error = error + xp.where(value < european, european - value, 0.0)

    # Where a negative yield makes exercise pay, a grid must price it. A product makes derivatives NaN too.
    is_beyond = ~is_exercised & (dividend_yield < rate) & (dividend_yield < 0)
    value = xp.where(is_exercised, value, european) * xp.where(is_beyond, xp.nan, xp.ones_like(rate))
    rounding = 32 * epsilon + _LEAST_DEVIATION * xp.astype(is_still, value.dtype)
    error = problem.backend.stop_gradient(xp.where(is_exercised, error, 0.0) + rounding + 0 * value)
    # Struck at 0, a put is worthless, and a call is exercised today or at maturity.
    held = xp.where(is_put, 0.0, market.spot * xp.exp(-rate) - option.strike * xp.exp(-dividend_yield))
    is_zero = option.strike == 0
    return xp.where(is_zero, held, unit * value), xp.where(is_zero, 0.0, unit * error)


def row_bytes(plan: Plan, columns: int) -> int:
    return 512 * plan.nodes**2 + 1024 * plan.nodes * columns


def evaluate(problem: Problem, plan: Plan) -> Results:
    """The values and estimates of their errors, in currency."""
    if not (_FEWEST_NODES <= plan.nodes <= _MOST_NODES and plan.steps <= _MOST_STEPS):
        raise InputError(
            f'method "boundary" takes nodes in [{_FEWEST_NODES}, {_MOST_NODES}] and at most {_MOST_STEPS} '
            f"steps; got {plan.nodes} and {plan.steps}"
        )
    budget, per_column = min(memory_budget(problem.backend), problem.backend.working_set()), 1024 * plan.nodes
    columns = min(problem.shape[1], max(1, budget // (2 * per_column)))
    rows = budget // row_bytes(plan, columns)
    return over_rows(lambda part: in_chunks(lambda p: _solve(p, plan), part, columns, axis=1), problem, rows)


def with_sizes(tol: float, nodes: int | None, steps: int | None) -> Plan:
    """The caller's sizes, and generous ones for any that they left out."""
    return Plan("boundary", tol, nodes or _SIZES[-1][0], steps or _SIZES[-1][1])


def finer(plan: Plan, for_greeks: bool = False) -> Plan:
    ladder = (*_SIZES, _BESIDE_THE_BOUNDARY) if for_greeks else _SIZES
    nodes, steps = next((sizes for sizes in ladder if sizes[0] > plan.nodes), (plan.nodes, plan.steps))
    return replace(plan, nodes=nodes, steps=steps)


def search(problem: Problem, tol: float, headroom: bool) -> Found:
    """With `headroom`, a compiler or a large batch, it starts large enough for nearly any parameters."""

    first = _SIZES[int(headroom or problem.backend.compiles or problem.shape[0] > FEW_ROWS)]
    return refine(
        problem,
        Plan("boundary", tol, *first),
        tol,
        lambda p, plan, _: p.backend.jit(evaluate, 1)(p, plan),
        lambda plan, _: finer(plan),
    )
