"""Implied vols that have no closed form, from solves: checked ones on concrete values, or one traced loop."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from jdgpu.contracts import Contract
from jdgpu.core.black import digital_peak
from jdgpu.core.errors import AccuracyWarning
from jdgpu.core.records import on_host
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import map_batched
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.choice import Attempt, Settings, attempts
from jdgpu.pricing.implied_ranges import DigitalRange, Form, Implied, Terms, digital_range, sorted_out
from jdgpu.pricing.implied_search import Goal, Pricer, Search, turning_point
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import run
from jdgpu_backends import Array, backend_of, is_traced

_ROUGH_NODES, _ROUGH_STEPS, _ROUGH_SOLVES = 160, 2, 4
"""A search on a grid begins with bare solves of these sizes, each a tenth of the cost of a checked one."""
_ROUGH_TOL = 1e-5
"""About their error on listed options. The checked solves do not rely on it."""
_MOST_HOST_MEMBERS = 1024
"""A search solves ever fewer members. For so few, the host takes less time than compiling each round."""
_SOLVER_SHARE = 0.75
"""Of the tolerance, what the solver's error may take. The rest is for the search's."""
_FINEST_MISS = 0.02
"""The share of the tolerance that the search aims for if the solver's error is unknown, or takes it all."""
_MOST_DEVIATION = 100.0
_STAND_IN_VOL = 0.25


def by_solving(
    price: Array, terms: Terms, form: Form, option: Contract, market: Market, settings: Settings
) -> Implied:
    """`price` and `terms` hold the numbers of the option and the market, on one backend."""
    inputs = Inputs(option, _black_scholes(backend_of(price).xp.zeros_like(price)), market, None)
    attempt = attempts(inputs, inputs.given, settings, settings.method)[0]
    if inputs.traced or is_traced(price):
        return _under_trace(price, terms, form, inputs, settings, attempt.request.tol)
    stays = inputs.backend.compiles and math.prod(inputs.shape) <= _MOST_HOST_MEMBERS
    solved = inputs.on_host() if stays else inputs
    with np.errstate(all="ignore"):
        found = _on_host(on_host(price), terms.on_host(), form, solved, settings, attempt)
    return found._replace(vol=inputs.convert(found.vol))


def _black_scholes(vol: Array) -> Model:
    return Model()._with(vol=vol)


def _host_pricer(inputs: Inputs, settings: Settings) -> Pricer:
    """Takes and gives NumPy arrays, and solves for the wanted members alone, on the backend of `inputs`."""

    def pricer(vol: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, error = np.full_like(vol, np.nan), np.full_like(vol, np.nan)
        wanted = np.broadcast_to(wanted, vol.shape)

        def pick(numbers: Any) -> Any:
            return np.broadcast_to(on_host(numbers), vol.shape)[wanted] if np.shape(numbers) else numbers

        if wanted.any():
            members = map_batched(inputs.given, pick)._with(model=_black_scholes(vol[wanted]))
            priced = run(inputs.part(members), settings._replace(is_one_of_many=True))
            value[wanted], error[wanted] = on_host(priced.value), on_host(priced.error)
        return value, error

    return pricer


def _traced_pricer(option: Contract, market: Market, settings: Settings) -> Pricer:
    """Solves for every member. As in `price`, sizes are not searched and errors are not estimated."""

    def pricer(vol: Array, wanted: Array) -> tuple[Array, Array]:
        inputs = Inputs(option, _black_scholes(vol), market, None)
        value = run(inputs, settings._replace(with_error=False)).value
        return value, inputs.backend.xp.zeros_like(value)

    return pricer


def _prepared(
    price: Array, terms: Terms, form: Form, pricer: Pricer, allowed: Array
) -> tuple[Implied, Array, Goal]:
    """The first guesses, which members need a search, and what it aims for."""
    backend, prices = backend_of(price), form.prices(terms)
    xp, zero = backend.xp, backend.xp.zeros_like(price + prices.low + terms.time)
    root_time = xp.sqrt(xp.where(terms.time > 0, terms.time, 1.0)) + zero
    low, high = zero, _MOST_DEVIATION / root_time
    if isinstance(prices, DigitalRange):
        turns = (prices.moneyness < 0) & (prices.high > prices.low)
        deviation, chance = digital_peak(xp.where(turns, prices.moneyness, -1.0), xp)
        vol, peak = turning_point(pricer, deviation / root_time, turns)
        stretch = xp.where(terms.sign > 0, peak, prices.unit - peak) / (prices.unit * chance)
        prices = digital_range(terms, form.higher, xp.where(turns, stretch, 1.0))
        low, high = xp.where(turns & form.higher, vol, low), xp.where(turns & (not form.higher), vol, high)
    first, wanted = sorted_out(price, terms, form, prices, allowed)
    # Past the vol at which exercise today stops, the price rises as a square. This root straightens it.
    least = prices.deviation(prices.low + zero, wanted) if form.is_american else zero

    def scale(value: Array) -> Array:
        return xp.sqrt(xp.clip(prices.deviation(value, wanted) ** 2 - least**2, 0.0, None))

    return first, wanted, Goal(price, scale, prices.still, root_time, low, high)


def _first_vols(first: Implied, wanted: Array, goal: Goal) -> Array:
    xp = backend_of(first.vol).xp
    return xp.where(wanted, xp.clip(first.vol, goal.low, goal.high), _STAND_IN_VOL)


def _roughly(goal: Goal, start: Search, inputs: Inputs, attempt: Attempt, per_tol: Array) -> Search:
    """A start for the checked solves."""
    plan = Plan(attempt.method.name, _ROUGH_TOL, _ROUGH_NODES, _ROUGH_STEPS, fixed=("nodes", "steps"))
    bare = _host_pricer(inputs, Settings(plan, with_error=False))
    enough = max(_ROUGH_TOL, attempt.request.tol) * per_tol

    def pricer(vol: Array, wanted: Array) -> tuple[Array, Array]:
        return bare(vol, wanted)[0], enough / 10

    rough = goal.search(start, pricer, lambda miss, _: miss <= enough, _ROUGH_SOLVES)
    return goal.start(rough.vol, start.active, rough.slope)


def _on_host(
    price: np.ndarray, terms: Terms, form: Form, inputs: Inputs, settings: Settings, attempt: Attempt
) -> Implied:
    """Each member is solved again until its miss and the solver's error together are within the tolerance."""
    tol, per_tol = attempt.request.tol, on_host(inputs.option.tol_scale(inputs.market.spot))
    allowed, has_plan = tol * per_tol, isinstance(settings.method, Plan)
    checked = _host_pricer(inputs, settings if has_plan else settings._replace(tol=_SOLVER_SHARE * tol))
    first, wanted, goal = _prepared(price, terms, form, checked, allowed)
    state = goal.start(_first_vols(first, wanted, goal), wanted)
    if attempt.method.marches:
        state = _roughly(goal, state, inputs, attempt, per_tol)

    def is_met(miss: Array, error: Array) -> Array:
        return miss <= np.maximum(np.abs(allowed - error) / 2, _FINEST_MISS * allowed)

    state = goal.search(state, checked, is_met)
    _report(np.where(wanted, np.abs(state.miss) + state.error, 0.0), allowed, tol)
    return first._replace(vol=np.where(wanted, state.best(), first.vol))


def _under_trace(
    price: Array, terms: Terms, form: Form, inputs: Inputs, settings: Settings, tol: float
) -> Implied:
    """One loop of solves at fixed sizes. Derivatives are taken at its root, and not through it."""
    backend = backend_of(price)
    xp, pricer = backend.xp, _traced_pricer(inputs.option, inputs.market, settings)
    allowed = tol * inputs.option.tol_scale(terms.market.spot)
    first, wanted, goal = _prepared(
        backend.stop_gradient(price), backend.stop_gradient(terms), form, pricer, allowed
    )

    def find(guess: Array) -> Array:
        state = goal.search(goal.start(guess, wanted), pricer, lambda miss, _: miss <= _FINEST_MISS * allowed)
        return xp.where(wanted & ~(xp.abs(state.miss) <= allowed), math.nan, state.best())

    def miss(vol: Array) -> Array:
        is_root = wanted & ~xp.isnan(vol)
        return xp.where(is_root, pricer(xp.where(is_root, vol, _STAND_IN_VOL), is_root)[0] - price, 0.0)

    vol = backend.root(miss, find, _first_vols(first, wanted, goal))
    return first._replace(vol=xp.where(wanted, vol, backend.stop_gradient(first.vol)))


def _report(error: np.ndarray, allowed: np.ndarray, tol: float) -> None:
    if not (missed := ~(error <= allowed)).any():
        return
    index = np.unravel_index(np.argmax(np.where(missed, error / allowed, 0.0)), error.shape)
    where = f" at index {index[0] if len(index) == 1 else tuple(map(int, index))}" if index else ""
    count = f"{missed.sum()} of {missed.size} implied vols" if index else "The implied vol"
    warnings.warn(
        f"{count} may miss tol = {tol:g}: the price{where} may be off by {error[index]:.2g}. Raise tol",
        AccuracyWarning,
        stacklevel=6,
    )
