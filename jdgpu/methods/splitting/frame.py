"""A problem in the units of its grid, and the dates that the contract and the market put on the timeline."""

from __future__ import annotations

from functools import cached_property

from jdgpu.contracts import Contract, Event, Observation
from jdgpu.contracts.expiry import starting_state
from jdgpu.core.schedules import Dates
from jdgpu.methods.problem import Problem, map_batched, scales_with_spot
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.timeline import (
    AFTER_DIVIDEND,
    ON_DIVIDEND,
    ON_EXERCISE,
    Marks,
    Segments,
    cut,
    same_time,
)
from jdgpu.methods.splitting.windows import CUTS, Windows
from jdgpu.methods.strikes import positive_strikes
from jdgpu.models.market import Curve
from jdgpu_backends import Array

LABELS = 2**15
"""A date's label is its number, plus this times its event's place. It is above the limit on dates."""


def row_numbers(problem: Problem) -> Problem:
    """The first column of every number, with a third axis for the nodes."""
    return map_batched(problem, lambda value: value[:, :1, None])


def is_american(problem: Problem) -> bool:
    return problem.option.exercisable == "any time"


def only_exercises(problem: Problem) -> bool:
    """Whether nothing but exercise can happen to the contract, so that waiting has a known worth."""
    option = problem.option
    return option.state() is None and not option._has_walls() and not option.events()


def scales_with_strike(problem: Problem) -> bool:
    """Whether nothing but the strike is set in units of currency."""
    return problem.option.scale_free and scales_with_spot(problem)


def _rate_knots(problem: Problem) -> list[Array]:
    """The times at which a forward rate jumps, unless only the rates' averages between dates matter."""
    acts_between_dates = is_american(problem) or problem.option._has_walls() or problem.option.accrual()
    if problem.model.volatility.local is not None or acts_between_dates:
        rates = problem.market.rate, problem.market.dividend_yield
        return [rate.times for rate in rates if isinstance(rate, Curve)]
    return []


def _model_knots(problem: Problem) -> list[Array]:
    return [] if (times := problem.break_times()) is None else [times]


def _cuts(dates: Dates | Array) -> int:
    """The last of a count of dates is the maturity, and cuts nothing."""
    return dates - 1 if isinstance(dates, int) else len(dates) if isinstance(dates, tuple) else 1


def segment_count(problem: Problem) -> int:
    count = sum(_cuts(problem.live(dates)) for dates in problem.option._schedules())
    dividends = 0 if problem.dividends is None else problem.dividends.count
    count += CUTS + 2 * dividends if is_american(problem) else dividends
    extra = [problem.maturities, *_rate_knots(problem), *_model_knots(problem)]
    return count + (problem.maturities is None) + sum(marks.shape[0] for marks in extra if marks is not None)


def kink_count(problem: Problem) -> int:
    """The segments but those that a piece begins, which leaves the values as smooth as they were."""
    knots = _model_knots(problem) if problem.model.piece_count else []
    return segment_count(problem) - sum(times.shape[0] for times in knots)


def market_marks(frame: Frame) -> list[Marks]:
    problem = frame.problem
    # An American's premium jumps with the rate, so there it starts afresh, as it does after a dividend.
    exercise = float(is_american(problem))
    marks = [Marks(times[:, None, None, None], exercise=exercise) for times in _rate_knots(problem)]
    exercise *= problem.model.piece_count > 0  # and it jumps with a piece
    marks += [Marks(times[:, None, None, None], exercise=exercise) for times in _model_knots(problem)]
    if frame.dividends is not None:
        marks.append(Marks(frame.dividends[0], cash=frame.dividends[1], rank=ON_DIVIDEND))
    return marks


def shares_strikes(problem: Problem) -> bool:
    """Whether one solve serves several strikes."""
    return (strike := getattr(problem.option, "strike", None)) is not None and strike.shape[1] > 1


def _pivot(problem: Problem) -> Array:
    """The spot at x = 0. In the forward equation the strike and the spot change places."""
    if problem.maturities is not None:
        return problem.market.spot
    if getattr(problem.option, "strike", None) is not None:
        return positive_strikes(problem)
    still = problem.anchor or problem.backend.stop_gradient(problem)
    levels = [level for level in (*still.option.levels(), *still.option.walls()) if level is not None]
    return ([*levels, still.market.spot][0] + still.backend.xp.zeros_like(still.sign))[:, :1]


class Frame:
    """x is the log of the spot over `unit`, which is the strike if there is one and it is not 0.

    Attributes
    ----------
    option : Contract
        Its numbers have the shape (rows, 1, 1). What one solve shares among columns is divided out of it.
    currency : array or float
        The spot at x = 0, as `option` measures it.
    pivot : array
        Where the payoff has its kink: 1, or 0 for a strike of 0. It carries the strike's derivative if the
        unit does not.
    amount : array or float
        What a value of 1 is worth in each column.
    points : array
        The x of each column, of shape (rows, 1, columns).
    horizon : array
        The longest maturity that each row's solve serves.
    dividends : pair of arrays, or None
        Their times, and their cash over `unit`, of shape (count, rows or 1, 1, 1).
    levels : list of array
        The x of each of the contract's levels.
    lower, upper : array or None
        The x of its walls.
    """

    def __init__(self, problem: Problem) -> None:
        xp, rows = problem.backend.xp, row_numbers(problem)
        option, market = rows.option, rows.market
        self.problem, self.xp = problem, xp
        self.sign, self.maturity = rows.sign, option.maturity
        unit = pivot = _pivot(problem)
        if problem.model.volatility.local is not None:
            # A grid that slid across the volatility's kinks would put noise in the derivative.
            unit = _pivot(problem.anchor or problem.backend.stop_gradient(problem))
        if problem.maturities is None and not shares_strikes(problem):
            pivot = pivot if (strike := getattr(problem.option, "strike", None)) is None else strike
        self.unit, self.pivot = unit[:, :1, None], pivot[:, :1, None] / unit[:, :1, None]
        self.dividends = None
        if problem.dividends is not None:
            times, cash = (table[..., None, None] for table in problem.dividends.by_row())
            self.dividends = times, cash / self.unit
        self.horizon = self.maturity
        if problem.maturities is not None:
            self.horizon = xp.max(problem.maturities) + xp.zeros_like(self.maturity)
        self.dynamics = Dynamics(rows.model, market.rate, market.dividend_yield, self.unit, self.horizon)
        self.today = xp.zeros_like(self.maturity) if rows.elapsed is None else rows.elapsed
        other = problem.market.spot if problem.maturities is None else positive_strikes(problem)
        self.points = xp.log(other / unit)[:, None, :]
        self.currency, self.amount, self._column_unit = self.unit, 1.0, 1.0
        if option.scale_free:
            option, self.currency = option._with(strike=self.pivot), 1.0
            self.amount = self._column_unit = unit
        if (name := option.proportional_to) is not None:
            option, self.amount = (
                option._with(**{name: xp.ones_like(self.sign)}),
                getattr(problem.option, name),
            )
        self.option: Contract = option
        self.levels = [self.x_of(level) for level in option.levels()]
        self.lower, self.upper = (None if level is None else self.x_of(level) for level in option.walls())
        self.walls = [x for x in (self.lower, self.upper) if x is not None]

    def x_of(self, level: Array) -> Array:
        """A level of zero lies far below any grid."""
        ratio = level / self.currency + self.xp.zeros_like(self.sign[:1, ...])
        return self.xp.log(self.xp.where(ratio <= 0, 1e-30, ratio))

    def spots_today(self) -> tuple[Array, Array]:
        """Each column's spot as `option` measures it, and the same before any bump."""
        bumped, still = self.problem, self.problem.anchor or self.problem
        return (bumped.market.spot / self._column_unit)[:, None, :], (still.market.spot / self._column_unit)[
            :, None, :
        ]

    def dates_seen(self, event: Event) -> Array:
        """How many of an event's dates the contract lives to see."""
        if not isinstance(event.dates, tuple):
            return self.xp.full_like(self.maturity, event.dates if isinstance(event.dates, int) else 1)
        seen = self.problem.array(event.dates) <= self.maturity * (1 + same_time(self.maturity))
        return self.xp.sum(self.xp.astype(seen, self.maturity.dtype), axis=-1, keepdims=True)

    def falls_at_maturity(self, event: Event) -> Array | None:
        """Where it does, or None if it does in every row."""
        if isinstance(event.dates, int):
            return None
        times = self.problem.array(event.dates) if isinstance(event.dates, tuple) else event.dates
        gaps = self.xp.abs(times - self.maturity)
        return self.xp.any(gaps <= same_time(gaps) * self.maturity, axis=-1, keepdims=True)

    def times(self, dates: Dates | Array) -> Array:
        if isinstance(dates, tuple):
            return self.problem.array(dates)[:, None, None, None]
        if isinstance(dates, int):
            return counting(dates, self.maturity)[1:, None, None, None] / dates * self.maturity
        return dates[None, ...]

    @cached_property
    def windows(self) -> Windows:
        """Those of an American. With a state, they are placed for today's."""
        problem, zero = self.problem, self.xp.zeros_like(self.sign)
        at = Observation(zero + self.currency, self.sign, self.today)
        shares, cash = self.option.on_exercise(at._with(state=starting_state(self.option, at)))
        return Windows(
            self.dynamics,
            self.maturity,
            self.dividends,
            shares + zero,
            cash / self.currency + zero,
            only_exercises(problem),
        )

    def segments(self, windows: Windows | None) -> tuple[Segments, bool]:
        """The backward timeline, and whether its segments are all alike.

        On a date that has a dividend, exercise comes before the drop and an event after it.
        """
        marks, option, american = market_marks(self), self.option, is_american(self.problem)
        if windows is not None:
            marks += windows.marks(self.today, self.maturity, self.dividends and self.dividends[0])
        live = self.problem.live
        schedules = [dates for dates in option._schedules() if _cuts(live(dates))]
        alike = not marks and len(schedules) <= 1 and all(isinstance(dates, int) for dates in schedules)
        if option.exercisable == "on dates" and _cuts(dates := live(option._schedules()[0])):
            marks.append(Marks(self.times(dates), exercise=1.0, rank=ON_EXERCISE, in_order=True))
        for place, event in enumerate(option.events()):
            if count := _cuts(dates := live(event.dates)):
                labels = counting(count, self.maturity)[:, None, None, None] + (1 + place * LABELS)
                rank = AFTER_DIVIDEND + place
                marks.append(Marks(self.times(dates), labels, float(american), rank=rank, in_order=True))
        alike = alike and self.problem.elapsed is None and self.dynamics.constant_rates
        return cut(self.today, self.maturity, marks, backward=True), alike
