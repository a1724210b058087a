"""One fit: least squares on a quick pricer, corrected by the checked one until the two agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdgpu.calibration.coordinates import at_extremes, plain, to_model, to_point
from jdgpu.calibration.dividends import stand_ins
from jdgpu.calibration.parity import Parity
from jdgpu.calibration.plausibility import doubts
from jdgpu.calibration.repricing import TRANSFORM_TOL, Repriced, by_transform, reprice
from jdgpu.calibration.residuals import Residuals, Settings, checking, first_plan, larger
from jdgpu.calibration.result import Fit
from jdgpu.calibration.sample import Sample
from jdgpu.calibration.starts import Start
from jdgpu.core.errors import InputError
from jdgpu.models.model import Model

_NOISE = 1e-7  # a residual that is always there, so that the solver does not chase rounding
_SCOUTING_EVALUATIONS = 40
_FOUND_STARTS = 4
_MOST_ROUNDS = 10
_SETTLED = 0.05  # of the residuals' size: a correction this small moves their mean square by 0.25%
_GRID_TOLS = 1e-5, 2e-4
_CREDIBLE, _DOUBTFUL, _HOPELESS = (
    0.02,
    0.25,
    0.5,
)  # errors, as shares of the size of the quotes' own vols or time values


class Task(NamedTuple):
    """One set of quotes, ready to fit. A quote that is left out has a weight of zero."""

    sample: Sample
    weights: np.ndarray
    left_out: dict[str, int]
    parity: Parity | None


class Search(NamedTuple):
    starts: int | None
    max_evaluations: int
    tol: float | None
    progress: Callable[[str], None]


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
                or (descent.finished and _misfit(residuals, descent.point) < _DOUBTFUL)
            ):
                return descent
            own = [descent.point]
    search.progress("trying starting points")
    points = [to_point(model, start.free) for model in start.candidates(residuals.sample.typical_vol())]
    sizes = [np.linalg.norm(residuals.values(point)) for point in points]
    points = [*own, *(points[i] for i in np.argsort(sizes))][: search.starts or _FOUND_STARTS]
    scouted = []
    for number, point in enumerate(points, 1):
        search.progress(f"start {number} of {len(points)}")
        scouted.append(_descend(residuals, point, min(most, _SCOUTING_EVALUATIONS), 1e-4))
    search.progress("refining the best start")
    return _descend(residuals, min(scouted, key=lambda descent: descent.size).point, most)


def _misfit(residuals: Residuals, point: np.ndarray) -> float:
    errors = residuals.values(point)[: residuals.scale.size]
    attainable = np.clip(
        residuals.target, 0.0, 1.0 if residuals.in_vols else 0.5
    )  # a wrong spot inflates both
    return float(np.linalg.norm(errors) / (np.linalg.norm(attainable * residuals.scale) + 1e-300))


class _Check(NamedTuple):
    """A descent's model under the checked pricer. `gap` comes off each time value to give the next target."""

    model: Model
    sample: Sample
    repriced: Repriced
    gap: np.ndarray
    noise: float
    response: np.ndarray


def _check(residuals: Residuals, point: np.ndarray, tol: float | None, response: np.ndarray) -> _Check:
    quotes, market, settings = residuals.sample.quotes, residuals.sample.market, residuals.settings
    model, quick = plain(to_model(point, settings.template, settings.free, np)), residuals.time_values(point)
    # A grid is asked for no more digits than the fit has.
    tol = tol or float(np.clip(_SETTLED * _rms(residuals.expected - quick) / market.spot, *_GRID_TOLS))
    repriced = reprice(quotes, model, market, tol, checking(residuals.plan))
    sample = Sample(quotes, market, repriced.premium)
    noise = tol / 4 if quotes.american or not by_transform(model, market) else 2 * TRANSFORM_TOL
    miss = (sample.price - repriced.european - repriced.premium)[residuals.used]
    gap = sample.time_value[residuals.used] - (quick + response * miss)
    return _Check(model, sample, repriced, gap, noise * market.spot, response)


def _is_settled(residuals: Residuals, check: _Check, size: float) -> bool:
    """Whether the checked prices would change the targets too little to matter."""
    corrected = check.sample.time_value[residuals.used] - check.gap
    if not _rms((corrected - residuals.expected) / check.response) > check.noise:
        return True
    moved = (residuals.measured(corrected) - residuals.target) * residuals.scale
    return bool(np.linalg.norm(moved) <= _SETTLED * size)


def _corrected(residuals: Residuals, check: _Check, task: Task, point: np.ndarray) -> Residuals:
    """The next round's residuals: on a larger plan if that is what is wrong, or else with new targets."""
    sample, plan = check.sample, residuals.plan
    if by_transform(check.model, sample.market) and np.max(np.abs(check.gap)) > 1e-6 * sample.market.spot:
        plan = larger(plan)
    # The premiums of a model that misses the smile would bend the rates to its own errors.
    if task.parity is not None and sample.quotes.american and _misfit(residuals, point) < _CREDIBLE:
        task.parity.learn(check.repriced.premium)
        sample = Sample(sample.quotes, task.parity.market(), check.repriced.premium)
    gap = check.gap if plan == residuals.plan else 0.0
    return Residuals(sample, task.weights, residuals.settings, plan, gap)


def _failure(residuals: Residuals, descent: _Descent, check: _Check, settled: bool, most: int) -> str | None:
    error, spot = check.repriced.error, check.sample.market.spot
    price_rmse = _rms(residuals.expected - residuals.time_values(descent.point))
    if not np.isfinite(error + check.gap.sum()):
        return "the fitted model has no finite prices"
    if _misfit(residuals, descent.point) > _HOPELESS:
        measure = "vols" if residuals.in_vols else "time values"
        return f"the errors are too large beside the quotes' {measure}; check the quotes, market and model"
    if not descent.finished:
        return f"the solver had not settled after max_evaluations = {most}"
    if error > max(4 * check.noise, 1e-6 * spot, price_rmse / 2):
        return f"the fitted model cannot be priced accurately: errors may reach {error:.2g}"
    return None if settled else f"the checked prices still moved the fit after {_MOST_ROUNDS} rounds"


def fit(task: Task, start: Start, settings: Settings, search: Search) -> Fit:
    gap, response = stand_ins(task.sample, task.weights > 0)
    weighted = task._replace(weights=task.weights.copy())
    if settings.objective != "vol":  # errors count in the quotes' own prices, not in their stand-ins'
        weighted.weights[task.weights > 0] /= response**2
    residuals = Residuals(task.sample, weighted.weights, settings, first_plan(start.template), gap)
    descent = _search(residuals, start, search)
    if not math.isfinite(descent.size):
        raise InputError("the model gives no finite prices at any starting point; pass another start")
    for number in range(1, _MOST_ROUNDS + 1):
        search.progress("repricing" + (f", round {number}" if number > 1 else ""))
        check = _check(residuals, descent.point, search.tol, response)
        if (settled := _is_settled(residuals, check, descent.size)) or number == _MOST_ROUNDS:
            break
        residuals = _corrected(residuals, check, weighted, descent.point)
        descent = _descend(residuals, descent.point, search.max_evaluations)
    found = doubts(check.model, check.sample, task.weights > 0, task.left_out)
    causes = [doubt.text for doubt in found if doubt.fatal]
    causes += filter(None, [_failure(residuals, descent, check, settled, search.max_evaluations)])
    failure = "; also ".join(causes) or None
    prices = check.repriced.european + check.repriced.premium
    notes = [*task.sample.quotes.notes, *(task.parity.notes if task.parity else [])]
    notes += at_extremes(descent.point, check.model, start.free)
    notes += [doubt.text for doubt in found if not doubt.fatal]
    return Fit(
        check.model, check.sample, prices, task.weights, settings.objective, failure, task.left_out, notes
    )


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values * values))
