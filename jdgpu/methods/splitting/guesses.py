"""Where a search for sizes starts, from the scales of a problem on the host."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jdgpu.methods.method import DEFAULT_TOL
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, on_host, pick_rows
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame, is_american, segment_count
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.sizes import steps_per_segment

_WINDOW_STEPS = 16
_SPARE_IN_WINDOWS = 4
"""The nodes that exercise needs also resolve a dividend's kink this many times sooner."""
_LARGE_PREMIUM = 0.06
"""Above this `premium`, five in six of the honesty sweep's Americans need twice the steps."""


def has_windows(problem: Problem) -> bool:
    return is_american(problem) and problem.dividends is not None and problem.model.volatility.local is None


def first_guess(method: Discretiser, problem: Problem, plan: Plan) -> Plan:
    if problem.model.volatility.factor is not None:
        nodes = method.two_factor_nodes(problem)[0]
        steps = 64 if is_american(problem) or problem.option._has_walls() else 16
    else:
        nodes, steps = method.first_nodes(problem, plan), 16
        if has_windows(problem):  # a window is one segment, however long
            steps = _WINDOW_STEPS * segment_count(problem)
        elif is_american(problem):
            steps = 128 if premium(Frame(problem), plan.tol).max() > _LARGE_PREMIUM else 64
    return replace(plan, nodes=nodes, steps=steps_per_segment(method, problem, plan, steps))


def _by_row(frame: Frame, values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.nan_to_num(values[:, 0, 0], posinf=0.0), frame.problem.shape[:1])


def sharpness(layout: Layout) -> np.ndarray:
    """For each row of a problem on the host, the width of its grid over that of its kinks."""
    problem, frame = layout.problem, layout.frame
    time = layout.shortest_time()
    if problem.option.exercisable:  # frequent exercise leaves hardly a kink
        time = np.maximum(time, layout.maturity / 16)
    if problem.maturities is None and not frame.walls:
        gap = np.maximum(_end_gap(frame), time / 30)
        time = np.minimum(time, gap * (_SPARE_IN_WINDOWS if has_windows(problem) else 1))
    return _by_row(frame, (layout.high - layout.low) / layout.blur(time))


def premium(frame: Frame, tol: float) -> np.ndarray:
    """The most that exercise could earn in carry, as a share of the strike; or less, at a looser `tol`."""
    terms, rates = frame.windows, frame.dynamics.stage(np.zeros_like(frame.maturity), frame.maturity, 1)
    carry = np.maximum(rates.rate * terms.cash, rates.dividend_yield * terms.shares)
    return _by_row(frame, np.maximum(carry, 0.0) * frame.maturity * min(DEFAULT_TOL / tol, 1.0))


@np.errstate(all="ignore")
def only_at_dividends(frame: Frame) -> np.ndarray:
    """Which rows of an American are never exercised between dividends, so that their steps are exact."""
    rows = frame.problem.shape[0]
    if not frame.dynamics.constant_vol:
        return np.zeros(rows, bool)
    quiet = frame.windows.are_quiet(frame.segments(frame.windows)[0], np.zeros(1))
    return np.broadcast_to(quiet.all(axis=0), rows)


def has_exact_steps(method: Discretiser, problem: Problem) -> bool:
    """Whether an American needs no ladder in time. Its values must not be traced."""
    if not (method.is_high_order and is_american(problem)):
        return False
    host = on_host(problem)
    # One row that is exercised settles it, and the first usually is.
    parts = [host] if host.shape[0] <= FEW_ROWS else [pick_rows(host, slice(1)), host]
    return all(only_at_dividends(Frame(part)).all() for part in parts)


def _end_gap(frame: Frame) -> np.ndarray:
    """The shortest time from today, or to maturity, from a listed date or a dividend."""
    listed = [time for dates in frame.option._schedules() if isinstance(dates, tuple) for time in dates]
    least = np.array(np.inf)
    for times in (frame.times(tuple(listed)), *(frame.dividends or ())[:1]):
        gaps = np.minimum(times, frame.maturity - times)
        least = np.minimum(least, np.min(gaps, axis=0, initial=np.inf, where=gaps > 1e-6))
    return least
