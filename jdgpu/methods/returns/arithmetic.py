"""An option on an arithmetic mean, by a recursion on one line: a convolution and a change of variable a date.

With a strike, the variable is the mean of the fixings still to come over the spot, and the recursion runs
forward in time (Carverhill and Clewlow's factorisation, in its adjoint form). With none, it is the spot over
the mean so far, and it runs backward. Each change of variable stretches the value, and the weight that it is
read with is smooth while the value is not. So a few nodes serve any number of dates.
"""

from __future__ import annotations

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.returns.periods import OfPeriod, Periods, column_numbers
from jdgpu.methods.splitting.frame import row_numbers
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.operators.convolution import Convolution
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.schemes import Apply
from jdgpu_backends import Array, backend_of

_FAR = 100.0
"""A log-level beyond any grid."""


def _share(part: Array, whole: Array, otherwise: Array | float) -> Array:
    xp = backend_of(whole).xp
    return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1.0), otherwise)


def _put(grid: UniformGrid, cash: Array, shares: Array) -> Array:
    """max(cash - shares exp(x), 0), smoothed. Either may be zero or negative, but not both negative."""
    xp, has_kink = grid.xp, (cash > 0) & (shares > 0)
    kink = xp.log(xp.where(has_kink, cash, 1.0) / xp.where(has_kink, shares, 1.0))
    kink = xp.where(has_kink, kink, xp.where((shares > 0) | (cash < 0), -_FAR, _FAR + 0 * kink))
    return (cash - shares * grid.spots) * (1 - grid.above(kink))


def _convolutions(periods: Periods, grid: UniformGrid) -> tuple[Apply, OfPeriod]:
    def build(dynamics: Dynamics) -> OfPeriod:
        prepare = Convolution(grid, dynamics).prepare
        return lambda start, end: prepare(dynamics.stage(start, end, 1))

    return periods.prepared(build)


def _put_on_the_mean(periods: Periods, plan: Plan, cash: Array, shares: Array) -> Array:
    xp, grid = periods.xp, UniformGrid(*periods.span(plan.tol, plan.nodes), plan.nodes)
    first, later = _convolutions(periods, grid)
    of_the_rest = _share(periods.weights, periods.weights_to_come(), 1.0)

    def advance(values: Array, share: Array, start: Array, end: Array) -> Array:
        return later(start, end)(grid.read(values, xp.log(share + (1 - share) * grid.spots), by_taps=True))

    values = first(periods.in_every_row(_put(grid, cash, shares)))
    values = periods.across(
        advance, values, of_the_rest[:-1, ...], periods.starts[1:, ...], periods.ends[1:, ...]
    )
    return grid.read_prices(values, 0 * grid.x[..., :1])


def _mean_so_far(periods: Periods, problem: Problem) -> Array:
    columns = column_numbers(problem)
    known = periods.known(columns.option.on_average(), columns, lambda level: level)
    return _share(known, periods.known_weight(), columns.market.spot)


def _put_at_the_mean(periods: Periods, plan: Plan, gearing: Array) -> Array:
    xp, problem, still = periods.xp, periods.problem, periods.still()
    mean = _mean_so_far(periods, problem)
    points = periods.backend.stop_gradient(
        xp.log(still.market.spot[:, :, None] / _mean_so_far(periods, still))
    )
    low, high = periods.span(plan.tol, plan.nodes)
    low = low + xp.clip(xp.min(points, axis=1, keepdims=True), max=0.0)
    grid = UniformGrid(low, high + xp.clip(xp.max(points, axis=1, keepdims=True), min=0.0), plan.nodes)
    so_far = periods.known_weight() + xp.cumulative_sum(periods.weights, axis=0)
    shares = _share(periods.weights, so_far, 0.0)
    first, later = _convolutions(periods, grid)

    def retreat(values: Array, share: Array, start: Array, end: Array) -> Array:
        growth = 1 - share + share * grid.spots
        return growth * grid.read(later(start, end)(values), grid.x - xp.log(growth), by_taps=True)

    values = periods.in_every_row(_put(grid, gearing * (1 - shares[-1, ...]), 1 - gearing * shares[-1, ...]))
    fields = shares[:-1, ...], periods.starts[1:, ...], periods.ends[1:, ...]
    values = first(periods.across(retreat, values, *fields, backward=True))
    points = xp.matrix_transpose(xp.log(problem.market.spot[:, :, None] / mean))
    return mean * xp.matrix_transpose(grid.read_prices(values, points))


def solve_arithmetic(problem: Problem, plan: Plan) -> Array:
    """A put is bounded, so a call is taken from it by parity."""
    xp, columns, by_row = (
        problem.backend.xp,
        column_numbers(problem),
        row_numbers(problem).option.on_average(),
    )
    terms, spot = columns.option.on_average(), columns.market.spot
    periods = Periods(problem, by_row.dates, plan.steps)
    to_come = xp.sum(periods.weights, axis=0)
    unit = by_row.gearing / (periods.known_weight() + to_come)
    known = unit * periods.known(terms, columns, lambda level: level)
    growth = xp.exp(periods.carry(periods.today, periods.ends))
    mean = known + unit * spot * xp.sum(periods.weights * growth, axis=0)
    if terms.strike is None:
        put, forward = _put_at_the_mean(periods, plan, by_row.gearing), spot * growth[-1, ...] - mean
    else:
        put = _put_on_the_mean(periods, plan, terms.strike - known, unit * spot * to_come)
        forward = mean - terms.strike
    return (put + xp.where(columns.sign > 0, periods.discount * forward, 0.0))[..., 0]
