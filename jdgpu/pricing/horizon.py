"""Leaving out the dividends, dates and knots that no option lives to see, because each costs time steps."""

from __future__ import annotations

import numpy as np

from jdgpu.core.records import on_host
from jdgpu.methods.problem import Problem, has_plain_market
from jdgpu.models.market import Curve
from jdgpu_backends import Array, is_traced

_SLACK = 1 + 1e-5
"""A time this little past a maturity may be the same, rounded."""


def _curves(problem: Problem) -> dict[str, Curve]:
    rates = {"rate": problem.market.rate, "dividend_yield": problem.market.dividend_yield}
    return {name: c for name, c in rates.items() if isinstance(c, Curve) and not is_traced(c.times)}


def _known(times: Array) -> np.ndarray | None:
    return None if times is None or is_traced(times) else np.asarray(on_host(times))


def _model_knots(problem: Problem) -> np.ndarray | None:
    return _known(problem.break_times())


def _dates(problem: Problem) -> list[float]:
    return [time for dates in problem.option._schedules() if isinstance(dates, tuple) for time in dates]


def is_seen(time: float, maturity: float) -> bool:
    return time <= maturity * _SLACK


def maturities(problem: Problem) -> np.ndarray | None:
    """On the host, in their own shape; or None if they are traced."""
    return _known(problem.option.maturity)


def _dividend_table(problem: Problem) -> np.ndarray | None:
    return None if problem.dividends is None else _known(problem.dividends.table)


def _schedules(problem: Problem) -> np.ndarray | None:
    """Each member's, if the batch has several schedules of dividends."""
    choice = problem.dividends and _known(problem.dividends.choice)
    return None if choice is None else choice.astype(int)


def marks_seen(problem: Problem, maturity: np.ndarray) -> np.ndarray:
    """How many dividends, listed dates and knots come before each maturity, by the first schedule."""
    marks = [np.array(_dates(problem)), *(on_host(curve.times) for curve in _curves(problem).values())]
    if (table := _dividend_table(problem)) is not None:
        marks.append(table[:, 0, 0])
    if (knots := _model_knots(problem)) is not None:
        marks.append(knots)
    return np.searchsorted(np.sort(np.concatenate(marks)), maturity * _SLACK, "right")


def marks_by_member(problem: Problem) -> np.ndarray:
    """The same for each member, by its own maturity and schedule."""
    maturity, table = np.asarray(maturities(problem)), _dividend_table(problem)
    if table is None or (schedules := _schedules(problem)) is None:
        return marks_seen(problem, maturity)
    paid = sum(times[schedules] <= maturity * _SLACK for times in table[:, 0])
    return paid + marks_seen(problem._with(dividends=None), maturity)


def has_marks(problem: Problem) -> bool:
    if not has_plain_market(problem):
        return True
    return bool(_dates(problem)) or _model_knots(problem) is not None


def up_to(problem: Problem, maturity: float | np.ndarray) -> Problem:
    """The problem as its members see it, if each lasts no longer than its `maturity`."""
    horizon, changes = float(np.max(maturity)) * _SLACK, dict[str, object]()
    if (table := _dividend_table(problem)) is not None:
        horizons = np.full(table.shape[2], horizon)
        if (schedules := _schedules(problem)) is not None:
            horizons[:] = 0.0
            np.maximum.at(horizons, *np.broadcast_arrays(schedules, maturity * _SLACK))
        paid = table[(table[:, 0] <= horizons).any(axis=1)]
        changes["dividends"] = problem.dividends._with(table=paid) if len(paid) else None
    if curves := _curves(problem):
        changes["market"] = problem.market._with(**{n: _shortened(c, horizon) for n, c in curves.items()})
    if (knots := _model_knots(problem)) is not None and knots.size and knots.max() > horizon:
        changes["breaks"] = np.sort(knots)[: max(1, np.count_nonzero(knots <= horizon))]
        changes["model"] = problem.model.up_to(horizon)
    if (dates := _dates(problem)) and max(dates) > horizon:
        changes["last_date"] = max((time for time in dates if time <= horizon), default=0.0)
    return problem._with(**changes)


def _shortened(curve: Curve, horizon: float) -> Curve | Array:
    """Before its first knot a curve is a constant, which more methods can take."""
    count = min(int(np.searchsorted(on_host(curve.times), horizon)) + 1, curve.times.shape[0])
    if count == 1:
        return curve.zero_rates[0]
    return curve._with(times=curve.times[:count], zero_rates=curve.zero_rates[:count])


def trimmed(problem: Problem) -> Problem:
    """The problem up to its longest maturity, if that can be looked at."""
    if not has_marks(problem) or (maturity := maturities(problem)) is None or not maturity.size:
        return problem
    return up_to(problem, maturity)
