"""A contract in the units of its grid, and the dates that it and the market put on the timeline."""

from __future__ import annotations

from jdgpu.contracts.options import American, Barrier, Bermudan, Digital
from jdgpu.methods.problem import Problem, map_batched
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.timeline import Marks, Segments, cut, same_time
from jdgpu.models.market import Curve
from jdgpu.models.model import local_part
from jdgpu.models.volatility import LocalVolGrid
from jdgpu_backends import Array

_AMERICAN_CUTS = (1 / 2048, 1 / 256, 1 / 32, 1 / 8, 3 / 8, 11 / 16, 15 / 16, 127 / 128)
"""Steps are short near maturity, where the exercise boundary moves fastest, and near today, so that
a spot close to the boundary is resolved."""


def row_numbers(problem: Problem) -> Problem:
    """The first column of every number, with a third axis for the nodes."""
    return map_batched(problem, lambda value: value[:, :1, None])


def is_watched_continuously(problem: Problem) -> bool:
    return isinstance(problem.option, Barrier) and problem.option.dates is None


def _rate_knots(problem: Problem) -> list[Array]:
    """The times at which a forward rate jumps, unless only the rates' averages between dates matter."""
    rates, is_american = (
        (problem.market.rate, problem.market.dividend_yield),
        isinstance(problem.option, American),
    )
    if local_part(problem.model) is not None or is_american or is_watched_continuously(problem):
        return [rate.times for rate in rates if isinstance(rate, Curve)]
    return []


def _vol_knots(problem: Problem) -> list[Array]:
    if problem.breaks is not None:
        return [problem.breaks]
    local = local_part(problem.model)
    return [local.times] if isinstance(local, LocalVolGrid) and local.times.shape[0] > 1 else []


def segment_count(problem: Problem) -> int:
    dates = getattr(problem.option, "dates", None)
    count = dates if isinstance(dates, int) else 1 + len(dates or ())
    count += len(_AMERICAN_CUTS) * isinstance(problem.option, American)
    extra = [problem.dividends, problem.maturities, *_rate_knots(problem), *_vol_knots(problem)]
    return (
        count - (problem.maturities is not None) + sum(marks.shape[0] for marks in extra if marks is not None)
    )


def market_marks(problem: Problem, unit: Array, dividend_rank: int) -> list[Marks]:
    # An American's premium jumps with the rate, so there it starts afresh, as it does after a dividend.
    label = float(isinstance(problem.option, American))
    marks = [Marks(times[:, None, None, None], date=label) for times in _rate_knots(problem)]
    marks += [Marks(times[:, None, None, None]) for times in _vol_knots(problem)]
    if problem.dividends is not None:
        times, cash = (problem.dividends[:, column, None, None, None] for column in (0, 1))
        marks.append(Marks(times, cash=cash / unit, rank=dividend_rank))
    return marks


def _pivot_and_other(problem: Problem) -> tuple[Array, Array]:
    strike, spot = problem.option.strike, problem.market.spot
    return (strike, spot) if problem.maturities is None else (spot, strike)


class Contract:
    """Spots and amounts are in units of the strike, so that x = 0 is at the money.

    In the forward equation the strike and the spot change places.

    Attributes
    ----------
    pivot : array
        Where the payoff has its kink: 1, but it carries the strike's derivative if the unit does not.
    amount : array
        What a value of 1 is worth in each column.
    points : array
        The log-moneyness of each column, of shape (rows, 1, columns).
    lower, upper : array or None
        The barriers' log-moneyness.
    at_hit, if_never_hit : array or float
        The rebates. A knock-in is solved as the knock-out that, taken from the European, leaves it.
    """

    def __init__(self, problem: Problem) -> None:
        xp, rows = problem.backend.xp, row_numbers(problem)
        option, market = rows.option, rows.market
        self.problem, self.xp = problem, xp
        self.sign, self.maturity = rows.sign, option.maturity
        pivot, other = _pivot_and_other(problem)
        unit = pivot
        if local_part(problem.model) is not None:
            # A grid that slid across the volatility's kinks would put noise in the derivative.
            unit = _pivot_and_other(problem.anchor or problem.backend.stop_gradient(problem))[0]
        self.amount = problem.option.cash if isinstance(option, Digital) else unit
        self.unit, self.pivot = unit[:, :1, None], pivot[:, :1, None] / unit[:, :1, None]
        self.dynamics = Dynamics(rows.model, market.rate, market.dividend_yield, self.unit, rows.vol_shift)
        self.today = xp.zeros_like(self.maturity) if rows.elapsed is None else rows.elapsed
        self.points = xp.log(other / unit)[:, None, :]
        self.is_digital = isinstance(option, Digital)
        self.is_american = isinstance(option, American)
        self.is_exercisable = isinstance(option, American | Bermudan)
        self.is_continuous = is_watched_continuously(problem)
        self.dates = getattr(option, "dates", None)
        self.lower = self.upper = None
        self.at_hit = self.if_never_hit = 0.0
        if isinstance(option, Barrier):
            self.lower, self.upper = (
                None if level is None else xp.log(level / self.unit) for level in (option.lower, option.upper)
            )
            if option.knock == "out":
                self.at_hit = option.rebate / self.unit
            else:
                self.if_never_hit = -option.rebate / self.unit

    def has_date_at_maturity(self) -> Array:
        if not isinstance(self.dates, tuple):
            return self.maturity > 0
        gaps = self.xp.abs(self.problem.array(self.dates) - self.maturity)
        return self.xp.any(gaps <= same_time(gaps) * self.maturity, axis=-1, keepdims=True)

    def segments(self) -> tuple[Segments, bool]:
        """The backward timeline, and whether its segments are all alike.

        On a date that has a dividend, exercise comes before the drop and a barrier is watched after it.
        """
        marks = market_marks(self.problem, self.unit, dividend_rank=1 if self.is_exercisable else -1)
        if self.is_american:
            shares = self.problem.array(_AMERICAN_CUTS)[:, None, None, None]
            marks.append(Marks(self.today + shares * (self.maturity - self.today), in_order=True))
        alike = not marks and not isinstance(self.dates, tuple) and self.problem.elapsed is None
        if isinstance(self.dates, tuple):
            marks.append(Marks(self.problem.array(self.dates)[:, None, None, None], date=1.0, in_order=True))
        elif self.dates is not None and self.dates > 1:
            shares = counting(self.dates, self.maturity)[1:, None, None, None] / self.dates
            marks.append(Marks(shares * self.maturity, date=1.0, in_order=True))
        return cut(self.today, self.maturity, marks, backward=True), alike and self.dynamics.constant_rates
