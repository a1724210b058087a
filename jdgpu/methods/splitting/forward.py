"""One solve of the forward equation, which prices Europeans at every strike and maturity.

As a function of its strike, a European obeys the backward equation of a dual model: time runs forward,
the rate and the yield change places, and the jumps are those seen with the share as numeraire.
"""

from __future__ import annotations

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame, market_marks, row_numbers
from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.operators.dual import Dual
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.timeline import (
    AFTER_DIVIDEND,
    Conditions,
    Marks,
    Segments,
    Steps,
    cut,
    march,
    same_time,
)
from jdgpu.methods.strikes import positive_strikes
from jdgpu.models.market import integrated
from jdgpu_backends import Array


class _CallsAndPuts(Conditions):
    """Layer 0 holds the calls and layer 1 the puts, in units of the spot."""

    def __init__(self, grid: Grid, pays_dividends: bool) -> None:
        self.grid, self.pays_dividends = grid, pays_dividends

    def payoff(self, spot: Array) -> Array:
        grid, xp = self.grid, self.grid.xp
        gain, high_strike = grid.spots - spot, grid.above(xp.log(spot))
        return xp.concat([gain * (high_strike - 1), gain * high_strike], axis=-2)

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        """A drop in the spot acts as a rise in the strike. A put gains nothing once the spot is at zero."""
        grid, xp = self.grid, self.grid.xp
        raised = grid.resample(values, grid.spots + segment.cash)
        # The grid reaches far below the dividend only if the spot can. Near its end, values are unsound.
        ruin = xp.where(
            grid.spots[..., :1] < 1e-3 * segment.cash, grid.resample(values[:, 1:, :], segment.cash), 0.0
        )
        puts = raised[:, 1:, :] - ruin
        return xp.where(segment.cash > 0, xp.concat([raised[:, :1, :], puts], axis=-2), values)


def _segments(frame: Frame) -> Segments:
    """Each segment's `date` is the slot, plus one, of the maturity at which it ends."""
    problem, spot = frame.problem, frame.unit
    xp, maturities = problem.backend.xp, problem.maturities[:, None, None, None]
    labels = counting(maturities.shape[0], spot)[:, None, None, None] + 1
    horizon = problem.backend.stop_gradient(xp.max(maturities, axis=0)) * (1 + 4 * same_time(spot))
    marks = [*market_marks(frame), Marks(maturities, date=labels, rank=AFTER_DIVIDEND)]
    whole = cut(frame.today, horizon, marks, backward=False)
    return Segments(*(field[:-1, ...] for field in whole))._replace(date=whole.date[1:, ...])


def solve_forward(method: Discretiser, problem: Problem, plan: Plan, steps: Steps) -> Array:
    xp, rows = problem.backend.xp, row_numbers(problem)
    frame = Frame(problem)
    spot, law = frame.unit, rows.model.jumps
    dual_model = rows.model._with(jumps=None if law is None else Dual(law))
    dynamics = Dynamics(dual_model, rows.market.dividend_yield, rows.market.rate, spot, frame.horizon)
    space = method.discretise(plan, method.layout(frame, plan), dynamics)
    conditions = _CallsAndPuts(space.grid, problem.dividends is not None)
    payoff = conditions.payoff(frame.pivot)
    count = max(problem.shape[0], payoff.shape[0])

    segments = _segments(frame)
    strike, rate = problem.option.strike, problem.market.rate
    interest = integrated(rate, problem.option.maturity, xp) - integrated(rate, frame.today[..., 0], xp)
    cash_saved = xp.exp(-interest) * (positive_strikes(problem) - strike) / frame.amount

    def collect(prices: Array, values: Array, segment: Segments) -> Array:
        both = space.grid.read_prices(values, frame.points)
        due = segment.date[:, 0, :] == problem.slot + 1
        calls, puts = both[:, 0, :], both[:, 1, :]
        # A strike of 0 was read at a stand-in. Its put is worthless, and parity gives its call.
        calls = xp.where(strike == 0, calls - puts + cash_saved, calls)
        return xp.where(due, xp.where(problem.sign > 0, calls, xp.where(strike == 0, 0.0, puts)), prices)

    values = xp.broadcast_to(payoff, (count, 2, space.grid.size))
    unknown = xp.broadcast_to(problem.array(xp.nan), (count, problem.shape[1]))
    prices = march(
        values, segments, steps, space.scheme, dynamics, conditions, collect=collect, collected=unknown
    )
    return frame.amount * prices
