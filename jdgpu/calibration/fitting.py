"""One fit: least squares on a quick pricer, corrected by the checked one until the two agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jdgpu.calibration.dividends import stand_ins
from jdgpu.calibration.parity import Parity
from jdgpu.calibration.plausibility import doubts
from jdgpu.calibration.repricing import TRANSFORM_TOL, Repriced, by_transform, reprice
from jdgpu.calibration.result import Fit
from jdgpu.calibration.sample import Sample
from jdgpu.calibration.starts import Search
from jdgpu.calibration.targets import Solution, Solver, Targets, rms
from jdgpu.core.errors import InputError

_MOST_ROUNDS = 10
_SETTLED = 0.05  # of the residuals' size: a correction this small moves their mean square by 0.25%
_UNSEEN = 0.1  # of the sum of squares that the spreads hide
_GRID_TOLS = 1e-5, 2e-4
_CREDIBLE, _HOPELESS = 0.02, 0.5  # errors, as shares of the size of the quotes' own vols or time values


class Task(NamedTuple):
    """One set of quotes, ready to fit. A quote that is left out has a weight of zero."""

    sample: Sample
    weights: np.ndarray
    left_out: dict[str, int]
    parity: Parity | None
    objective: str
    notes: list[str]


class _Check(NamedTuple):
    """A solution under the checked pricer. `gap` comes off each time value to give the next target."""

    sample: Sample
    repriced: Repriced
    gap: np.ndarray
    noise: float


def _check(targets: Targets, solver: Solver, solution: Solution, tol: float | None) -> _Check:
    quotes, market, model = targets.sample.quotes, targets.sample.market, solution.model
    # A grid is asked for no more digits than the fit has.
    tol = tol or float(
        np.clip(_SETTLED * rms(targets.expected - solution.time_values) / market.spot, *_GRID_TOLS)
    )
    repriced = reprice(quotes, model, market, tol, solver.checking_plan())
    sample = Sample(quotes, market, repriced.premium)
    noise = tol / 4 if quotes.american or not by_transform(model, market) else 2 * TRANSFORM_TOL
    miss = (sample.price - repriced.european - repriced.premium)[targets.used]
    gap = sample.time_value[targets.used] - (solution.time_values + targets.response * miss)
    return _Check(sample, repriced, gap, noise * market.spot)


def _is_settled(targets: Targets, solution: Solution, check: _Check) -> bool:
    """Whether the checked prices would change the targets too little to matter."""
    corrected = check.sample.time_value[targets.used] - check.gap
    if not rms((corrected - targets.expected) / targets.response) > check.noise:
        return True
    moved, left = (targets.residuals(targets.measured(x))[0] for x in (corrected, solution.time_values))
    return bool(moved @ moved <= max(_SETTLED**2 * (left @ left), _UNSEEN * targets.least_squares()))


def _corrected(targets: Targets, solver: Solver, solution: Solution, check: _Check, task: Task) -> Targets:
    """The next round's targets. They stay as they were if the quick transform is what must improve."""
    sample, is_off = check.sample, np.max(np.abs(check.gap)) > 1e-6 * check.sample.market.spot
    has_grown = by_transform(solution.model, sample.market) and is_off and solver.grow()
    # The premiums of a model that misses the smile would bend the rates to its own errors.
    if (
        task.parity is not None
        and sample.quotes.american
        and targets.misfit(solution.time_values) < _CREDIBLE
    ):
        task.parity.learn(check.repriced.premium)
        sample = Sample(sample.quotes, task.parity.market(), check.repriced.premium)
    return Targets(sample, task.weights, task.objective, 0.0 if has_grown else check.gap, targets.response)


def _failure(targets: Targets, solution: Solution, check: _Check, settled: bool, most: int) -> str | None:
    error, spot = check.repriced.error, check.sample.market.spot
    if not np.isfinite(error + check.gap.sum()):
        return "the fitted model has no finite prices"
    if targets.misfit(solution.time_values) > _HOPELESS:
        measure = "vols" if targets.in_vols else "time values"
        return f"the errors are too large beside the quotes' {measure}; check the quotes, market and model"
    if not solution.finished:
        return f"the solver had not settled after max_evaluations = {most}"
    if error > max(4 * check.noise, 1e-6 * spot, rms(targets.expected - solution.time_values) / 2):
        return f"the fitted model cannot be priced accurately: errors may reach {error:.2g}"
    return None if settled else f"the checked prices still moved the fit after {_MOST_ROUNDS} rounds"


def fit(task: Task, solver: Solver, search: Search, tol: float | None) -> Fit:
    targets = Targets(task.sample, task.weights, task.objective, *stand_ins(task.sample, task.weights > 0))
    solution = solver.solve(targets)
    if not np.isfinite(solution.time_values).all():
        raise InputError("the model gives no finite prices at any starting point; pass another start")
    for number in range(1, _MOST_ROUNDS + 1):
        search.progress("repricing" + (f", round {number}" if number > 1 else ""))
        check = _check(targets, solver, solution, tol)
        if (settled := _is_settled(targets, solution, check)) or number == _MOST_ROUNDS:
            break
        targets = _corrected(targets, solver, solution, check, task)
        solution = solver.solve(targets)
    found = doubts(solution.model, check.sample, task.weights > 0, task.left_out)
    causes = [doubt.text for doubt in found if doubt.fatal]
    causes += filter(None, [_failure(targets, solution, check, settled, search.max_evaluations)])
    failure = "; also ".join(causes) or None
    prices = check.repriced.european + check.repriced.premium
    notes = [
        *task.sample.quotes.notes,
        *(task.parity.notes if task.parity else []),
        *task.notes,
        *solution.notes,
    ]
    notes += [doubt.text for doubt in found if not doubt.fatal]
    return Fit(
        solution.model, check.sample, prices, task.weights, task.objective, failure, task.left_out, notes
    )
