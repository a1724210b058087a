"""The entry point: `calibrate`."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jdgpu.calibration.constant import Constant
from jdgpu.calibration.coordinates import LOCAL_VOLS
from jdgpu.calibration.crossing import CROSSED, crossed_expiries
from jdgpu.calibration.fitting import Task, fit
from jdgpu.calibration.layout import common_shape
from jdgpu.calibration.parity import Parity
from jdgpu.calibration.pieces import Pieces
from jdgpu.calibration.repricing import rough_premium
from jdgpu.calibration.residuals import Settings
from jdgpu.calibration.sample import Sample
from jdgpu.calibration.starts import Fixed, Search, Start
from jdgpu.calibration.surface import Surface
from jdgpu.calibration.targets import OBJECTIVES, Solver
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.records import Record, as_number, on_host
from jdgpu.core.schedules import require_knots
from jdgpu.models.market import Market
from jdgpu.pricing.choice import as_size, as_tolerance
from jdgpu.quotes.quotes import Quotes
from jdgpu_backends import BackendError, backend_named

_MOST_KNOTS = 500
"""Each step of a fit solves a dense system in all the pieces' parameters."""


def calibrate(
    quotes: Any,
    start: Any,
    market: Any = None,
    *,
    knots: Any = None,
    objective: str = "vol",
    weights: Any = None,
    fixed: Fixed = (),
    starts: int | None = None,
    smoothing: float = 0.01,
    max_evaluations: int = 500,
    tol: float | None = None,
    backend: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Any:
    """Fit a model to option quotes by least squares.

    Parameters
    ----------
    quotes : Quotes, path or DataFrame, or a list or dict of them
        Several sets are fitted one by one with the same compiled program. `market` and `weights` may
        then be a list or dict too.
    start : class, Model, Fit, JumpLaw, Heston or tuple
        A class, such as `NIG`, `Heston` or ``(Heston, NIG)``, has its starting points found; with
        `LocalVol` a grid is laid over the quotes. Several laws mean their sum. A value, such as yesterday's
        fit, is the starting point. A vol of 0 stays 0.
    market : Market or dict, optional
        By default forwards and discounts are implied by put-call parity. A dict gives some of a market's
        fields, such as ``{"rate": 0.04}``, and leaves the others to parity.
    knots : "expiries" or sequence of float, optional
        Make the jumps and a constant vol `Piecewise`, with these times. A start that is so keeps its own
        by default.
    objective : {"vol", "price", "spread"}
        "price" fits every quote. "vol" prefers options that are out of the money, and leaves out quotes
        that have no implied vol. "spread" fits the same quotes, and counts errors in half-spreads.
    weights : array_like, optional
        A factor on each quote's squared error, in place of ``quotes.weight``.
    fixed : sequence of str, or dict of str to float
        Parameters to hold at their starting values, or at these. "jumps" and "vol" name a whole part.
    starts : int, optional
        How many starting points to follow. By default 4, or only the given one if that fits well.
    smoothing : float
        The penalty on steps from piece to piece, and on a local vol grid's roughness.
    max_evaluations : int
        The limit for each run of the solver.
    tol : float, optional
        The tolerance of the prices that need a grid. By default it follows the errors of the fit.
    backend : {"jax", "numpy"}, optional
        JAX if it is installed, always in float64. NumPy uses finite differences and compiles nothing.
        Sums, pieces and surfaces always run on NumPy.
    progress : callable, optional
        Called with a line of text at each stage.

    Returns
    -------
    Fit, or a list or dict of them

    Raises
    ------
    InputError
        If there are fewer usable quotes than parameters, or no market is given and none can be implied.

    Warns
    -----
    AccuracyWarning
        If a fit fails. Its `converged` is then False, and its `message` says why.
    """
    _check_options(objective, smoothing, tol)
    sizes = as_size("starts", starts), as_size("max_evaluations", max_evaluations) or 500
    knots = _as_knots(knots)
    spec = Start(start, fixed, knots is not None)
    # Other fits use no JAX, which takes a second to import.
    use_jax = (backend is not None or (spec.is_plain and spec.surface is None)) and _uses_jax(backend)
    is_batch = isinstance(quotes, Mapping | list | tuple)
    sets = dict(quotes if isinstance(quotes, Mapping) else enumerate(quotes if is_batch else [quotes]))
    labels = {key: f"quotes[{key!r}]: " if is_batch else "" for key in sets}
    markets = _for_each("market", market, sets, is_batch)
    weightings = _for_each("weights", weights, sets, is_batch)

    tasks, fits = {}, {}
    for key, given in sets.items():  # bad input is found before any time goes into fitting
        with _labelled(labels[key]):
            tasks[key] = _task(given, markets[key], weightings[key], objective, spec)

    def solver(task: Task, search: Search) -> Solver:
        expiries = np.unique(task.sample.quotes.maturity[task.weights > 0])
        times = spec.knots(expiries if isinstance(knots, str) else knots)
        if spec.surface is not None:
            return Surface(spec, times, search)
        if not spec.is_plain:
            return Pieces(spec, times, search)
        maturities = [each.sample.quotes.maturity[each.weights > 0] for each in tasks.values()]
        shape = common_shape(maturities, split=spec.template.volatility.local is None)
        return Constant(spec, Settings(spec.template, spec.free, shape, smoothing, use_jax), search)

    with _at_widest(use_jax):
        for key, task in tasks.items():

            def report(text: str, label: str = labels[key]) -> None:
                if progress is not None:
                    progress(label + text)

            search = Search(*sizes, smoothing, report)
            with _labelled(labels[key]):
                fits[key] = fit(task, solver(task, search), search, tol)
    for key, result in fits.items():
        if not result.converged:
            warnings.warn(f"{labels[key]}the fit failed: {result.message}", AccuracyWarning, stacklevel=2)
    return fits if isinstance(quotes, Mapping) else list(fits.values()) if is_batch else fits[0]


def _check_options(objective: str, smoothing: float, tol: float | None) -> None:
    if objective not in OBJECTIVES:
        raise InputError(f'objective = {objective!r:.80} must be "vol", "price" or "spread"')
    if not (isinstance(smoothing, Real) and 0 <= smoothing < math.inf):
        raise InputError(f"smoothing = {smoothing!r:.80} must be finite and >= 0")
    if tol is not None:
        as_tolerance(tol)


def _as_knots(knots: Any) -> Any:
    if knots is None or (isinstance(knots, str) and knots == "expiries"):
        return knots
    if isinstance(knots, str):
        raise InputError(f'knots = {knots!r:.80} must be "expiries" or a list of times')
    times = np.asarray(on_host(as_number("calibrate", "knots", knots)), dtype=np.float64)
    require_knots("calibrate", "knots", times)
    if not (times[0] > 0 and times[-1] < math.inf and times.size <= _MOST_KNOTS):
        raise InputError(f"knots must be at most {_MOST_KNOTS} finite times, all above 0")
    return times


def _uses_jax(backend: str | None) -> bool:
    if backend not in (None, "jax", "numpy"):
        raise InputError(
            f'backend = {backend!r:.80} must be "jax" or "numpy"; on a GPU, fits run through JAX'
        )
    try:
        return backend_named(backend or "jax").name == "jax"
    except BackendError as error:
        if backend is None:
            return False
        raise InputError(str(error)) from error


@contextlib.contextmanager
def _at_widest(use_jax: bool) -> Iterator[None]:
    backend = backend_named("jax" if use_jax else "numpy")
    with backend.at_widest():
        if reason := backend.lacks_float64():
            warnings.warn(
                f"{reason}, so the search prices in float32, which blurs the far wings. The errors that are "
                'reported are in float64, and backend="numpy" searches in it too',
                AccuracyWarning,
                stacklevel=4,
            )
        yield


@contextlib.contextmanager
def _labelled(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}{error}") from None


def _for_each(name: str, given: Any, sets: dict[Any, Any], is_batch: bool) -> dict[Any, Any]:
    """Share one value among the sets of quotes, or match a list or dict to them."""
    is_fields = isinstance(given, Mapping) and given.keys() <= Market._intervals.keys()
    if not is_batch or is_fields or not isinstance(given, Mapping | list | tuple):
        return dict.fromkeys(sets, given)
    if isinstance(given, Mapping) and given.keys() >= sets.keys():
        return dict(given)
    if isinstance(given, Mapping) or len(given) != len(sets):
        raise InputError(f"{name} must have an entry for each of the {len(sets)} sets of quotes")
    return dict(zip(sets, given, strict=True))


def _single(owner: Record, name: str, value: Any) -> Any:
    array = np.asarray(on_host(value), dtype=np.float64)
    if name not in owner._shared and array.size != 1:
        raise InputError(f"market: {name} has shape {array.shape}; give one number, or a Curve for rates")
    return array if name in owner._shared else array.item()


def _task(quotes: Any, market: Any, weights: Any, objective: str, start: Start) -> Task:
    if not isinstance(quotes, Quotes):
        from jdgpu.quotes.reader import read_quotes  # files come after calibration in the import order

        quotes = read_quotes(quotes)
    if not len(quotes):
        raise InputError("there are no quotes to fit")
    weights, parity = _weights(quotes, weights), None
    if market is None or isinstance(market, Mapping):
        known = dict(market or {})
        if unknown := known.keys() - Market._intervals.keys():
            raise InputError(f"market: {unknown.pop()!r} is none of {', '.join(Market._intervals)}")
        checked = Market(**{"spot": 1.0} | known)._map(_single)
        parity = Parity(quotes, weights, {name: getattr(checked, name) for name in known})
        market = parity.market()
    elif isinstance(market, Market):
        market._check()
        market = market._map(_single)
    else:
        raise InputError(f"market must be a Market, such as Market(spot=100); got {market!r:.80}")
    sample = Sample(quotes, market)
    if quotes.american:
        sample = Sample(quotes, market, rough_premium(sample))
    used, left_out = sample.selection(objective, weights)
    notes = []
    if not start.is_steady and (crossed := crossed_expiries(sample, used)).size:
        is_crossed = used & np.isin(quotes.maturity, crossed)
        used, left_out[CROSSED] = used & ~is_crossed, int(is_crossed.sum())
        notes.append(
            f"the quotes at maturity {', '.join(f'{time:.4g}' for time in crossed)} are left out: their "
            "variance is above a later expiry's or below an earlier one's, so they may be stale"
        )
    if objective == "spread" and used.any() and not (sample.ask > sample.bid)[used].any():
        raise InputError('objective = "spread" needs quotes with a bid and a higher ask; use "vol"')
    # Smoothing settles the nodes of a grid that no quote reaches.
    if used.sum() < (needed := max(sum(name != LOCAL_VOLS for name in start.free), 1)):
        reasons = "".join(f"; {count} left out for {reason}" for reason, count in left_out.items())
        raise InputError(f"{used.sum()} usable quotes are too few to fit {needed} parameters{reasons}")
    return Task(sample, np.where(used, weights, 0.0), left_out, parity, objective, notes)


def _weights(quotes: Quotes, given: Any) -> np.ndarray:
    if given is None:
        return quotes.weight
    try:
        weights = np.broadcast_to(np.ravel(np.asarray(given, dtype=np.float64)), len(quotes))
    except (TypeError, ValueError):
        raise InputError(f"weights must be {len(quotes)} numbers, one for each quote") from None
    if not (valid := np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"weights[{valid.argmin()}] = {weights[valid.argmin()]} must be finite and >= 0")
    return weights
