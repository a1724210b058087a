"""Where a search for sizes starts, from the scales of a problem on the host."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame, is_american, segment_count
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.sizes import steps_per_segment

_WINDOW_STEPS = 16
_SPARE_IN_WINDOWS = 4
"""The nodes that exercise needs also resolve a dividend's kink this many times sooner."""


def has_windows(problem: Problem) -> bool:
    return is_american(problem) and problem.dividends is not None and problem.model.volatility.local is None


def first_guess(method: Discretiser, problem: Problem, plan: Plan) -> Plan:
    if problem.model.volatility.factor is None:
        nodes, steps = method.first_nodes(problem, plan), 64 if is_american(problem) else 16
        if has_windows(problem):  # a window is one segment, however long
            steps = _WINDOW_STEPS * segment_count(problem)
    else:
        nodes, steps = method.two_factor_nodes(problem)[0], 16
        if is_american(problem) or problem.option._has_walls():
            steps = 64
    return replace(plan, nodes=nodes, steps=steps_per_segment(method, problem, plan, steps))


def sharpness(problem: Problem, tol: float) -> np.ndarray:
    """For each row of a problem on the host, the width of its grid over that of its kinks."""
    with np.errstate(all="ignore"):
        layout = Layout(Frame(problem), tol)
        time = layout.shortest_time()
        if problem.option.exercisable:  # frequent exercise leaves hardly a kink
            time = np.maximum(time, layout.maturity / 16)
        if problem.maturities is None and not layout.frame.walls:
            gap = np.maximum(_end_gap(layout.frame), time / 30)
            time = np.minimum(time, gap * (_SPARE_IN_WINDOWS if has_windows(problem) else 1))
        ratio = (layout.high - layout.low) / layout.blur(time)
    return np.broadcast_to(np.nan_to_num(ratio[:, 0, 0], posinf=0.0), problem.shape[:1])


def only_at_dividends(host: Problem) -> np.ndarray:
    """Which rows are Americans that are never exercised between dividends, so that their steps are exact."""
    if not is_american(host) or host.model.volatility.constant is None:
        return np.zeros(host.shape[0], bool)
    with np.errstate(all="ignore"):
        frame = Frame(host)
        quiet = frame.windows.are_quiet(frame.segments(frame.windows)[0], np.zeros(1))
    return np.broadcast_to(quiet.all(axis=0), host.shape[:1])


def _end_gap(frame: Frame) -> np.ndarray:
    """The shortest time from today, or to maturity, from a listed date or a dividend."""
    dividends = frame.problem.dividends
    times = np.array(
        [
            *(time for dates in frame.option._schedules() if isinstance(dates, tuple) for time in dates),
            *(() if dividends is None else dividends[:, 0]),
        ]
    )
    gaps = np.minimum(times, frame.maturity - times)
    return np.min(gaps, axis=-1, keepdims=True, initial=np.inf, where=gaps > 1e-6)
