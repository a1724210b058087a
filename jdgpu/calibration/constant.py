"""Fitting one law and one volatility, whose few parameters hold for all time, by SciPy's least squares."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jdgpu.calibration.coordinates import at_extremes, plain, to_model, to_point
from jdgpu.calibration.residuals import Residuals, Settings, checking, first_plan, larger
from jdgpu.calibration.starts import Search, Start
from jdgpu.calibration.targets import Solution, Targets
from jdgpu.methods.plans import Plan

_NOISE = 1e-7  # a residual that is always there, so that the solver does not chase rounding
_SCOUTING_EVALUATIONS = 40
_FOUND_STARTS = 4
_DOUBTFUL = 0.25  # of the targets' size: a start of the user's that ends farther off is not trusted


class _Descent(NamedTuple):
    size: float
    point: np.ndarray
    finished: bool


def _descend(residuals: Residuals, start: np.ndarray, most: int, ftol: float = 1e-6) -> _Descent:
    from scipy.optimize import least_squares

    if not np.isfinite(residuals.values(start)).all():
        return _Descent(math.inf, start, False)
    last_row = np.zeros((1, start.size))
    # The unknown is the move from the start, which makes the first trust region a unit ball.
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda move: np.append(residuals.values(start + move), _NOISE),
            np.zeros(start.size),
            lambda move: np.concatenate([residuals.jacobian(start + move), last_row]),
            x_scale=1.0,
            ftol=ftol if residuals.plan.method == "fourier" else max(ftol, 1e-3),  # a grid has fewer digits
            xtol=1e-8,
            gtol=1e-15,
            max_nfev=most,
        )
    return _Descent(math.sqrt(2 * result.cost), start + result.x, result.status > 0)


def _search(residuals: Residuals, start: Start, search: Search) -> _Descent:
    """Follow the most promising starts a short way, then the best of them to the end."""
    most, own = search.max_evaluations, []
    on_a_grid = residuals.plan.method != "fourier"
    if start.given:
        own = [to_point(start.template, start.free)]
        if (search.starts or 1) == 1:
            search.progress("fitting from the given start")
            descent = _descend(residuals, own[0], most)
            if (
                search.starts
                or on_a_grid
                or (
                    descent.finished
                    and residuals.targets.misfit(residuals.time_values(descent.point)) < _DOUBTFUL
                )
            ):
                return descent
            own = [descent.point]
    search.progress("trying starting points")
    points = [
        to_point(model, start.free) for model in start.candidates(residuals.targets.sample.typical_vol())
    ]
    sizes = [np.linalg.norm(residuals.values(point)) for point in points]
    points = [*own, *(points[i] for i in np.argsort(sizes))][: search.starts or _FOUND_STARTS]
    scouted = []
    for number, point in enumerate(points, 1):
        search.progress(f"start {number} of {len(points)}")
        scouted.append(_descend(residuals, point, min(most, _SCOUTING_EVALUATIONS), 1e-4))
    search.progress("refining the best start")
    return _descend(residuals, min(scouted, key=lambda descent: descent.size).point, most)


class Constant:
    def __init__(self, start: Start, settings: Settings, search: Search) -> None:
        self.start, self.settings, self.search = start, settings, search
        self.plan = first_plan(start.template)
        self.point: np.ndarray | None = None

    def solve(self, targets: Targets) -> Solution:
        residuals, start = Residuals(targets, self.settings, self.plan), self.start
        if self.point is None:
            descent = _search(residuals, start, self.search)
        else:
            descent = _descend(residuals, self.point, self.search.max_evaluations)
        self.point = point = descent.point
        model = plain(to_model(point, start.template, start.free, np))
        notes = at_extremes(point, model, start.free)
        return Solution(model, residuals.time_values(point), descent.finished, notes)

    def checking_plan(self) -> Plan | None:
        return checking(self.plan)

    def grow(self) -> bool:
        before, self.plan = self.plan, larger(self.plan)
        return self.plan != before
