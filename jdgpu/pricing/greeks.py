"""The sensitivities of each price in a batch."""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jdgpu.contracts import Contract
from jdgpu.core.records import on_host
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.models.jumps import JumpLaw
from jdgpu.models.market import Curve, Market
from jdgpu.models.model import Model
from jdgpu.pricing.api import report
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import Priced, run
from jdgpu_backends import Array, register_tree

_STEP = 2e-5
"""The relative step of central differences, on backends that do not differentiate."""


@dataclass(frozen=True)
class Greeks:
    """Each array has the batch's shape. Theta is per year of calendar time, the others per unit.

    Attributes
    ----------
    price, delta, gamma : array
    vega : array
        For a local volatility, to a parallel shift of it. For Heston, to sqrt(v0).
    theta : array
        Today moves forward, while dates, dividends, forward rates and local volatility stay where they are.
    rho : array
        For a curve, to a parallel shift of it.
    jumps : JumpLaw or None
        A law of the model's kind, whose fields hold the sensitivity to each parameter.
    error : array
        The estimated error of the price.
    plan : Plan
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    jumps: JumpLaw | None
    error: Array
    plan: Plan


register_tree(
    Greeks,
    lambda greeks: ([getattr(greeks, field.name) for field in fields(greeks)], None),
    lambda _, children: Greeks(*children),
)


def _shifted_rate(rate: Array | Curve, shift: Array) -> Array | Curve:
    return rate._with(zero_rates=rate.zero_rates + shift) if isinstance(rate, Curve) else rate + shift


def _bumped(problem: Problem, bumps: dict[str, Array]) -> Problem:
    """Add to the inputs of a folded problem. The spot's bump is relative, and so is a jump parameter's."""
    xp, model, market, changes = problem.backend.xp, problem.model, problem.market, {}
    zero = xp.zeros_like(problem.sign[:1, :1])
    if "spot" in bumps:
        market = market._with(spot=market.spot * (1 + bumps["spot"]))
    if "rate" in bumps:
        market = market._with(rate=_shifted_rate(market.rate, bumps["rate"]))
    if "vol" in bumps:
        model = model._with(vol=model.volatility.shifted(zero + bumps["vol"], xp))
    if model.jumps is not None:
        law = model.jumps.map_parameters(
            lambda name, value: value + bumps.get(f"jumps.{name}", 0.0) * _size(value, xp)
        )
        model = model._with(jumps=law)
    if "time" in bumps:
        changes["elapsed"] = zero + bumps["time"]
    return problem._with(model=model, market=market, anchor=problem.backend.stop_gradient(problem), **changes)


def _size(value: Array, xp: Any) -> Array:
    return xp.abs(value) + 0.01


def _time_step(inputs: Inputs) -> float:
    if inputs.backend.differentiates:
        return _STEP
    maturity = np.asarray(on_host(inputs.option.maturity))
    return float(
        np.min(np.minimum(_STEP * (maturity + 0.01), maturity / 50), initial=_STEP, where=maturity > 0)
    )


def _spot_step(inputs: Inputs) -> float:
    """A difference must not reach across a barrier."""
    option, step = inputs.option, _STEP
    if not inputs.backend.differentiates:
        for level in (*option.levels(), *option.walls()):
            if level is not None:
                gap = np.abs(np.log(on_host(inputs.market.spot) / on_host(level)))
                step = float(np.min(gap / 8, initial=step, where=gap > 0))
    return max(step, _STEP / 200)


def greeks(
    option: Contract,
    model: Model,
    market: Market,
    *,
    method: str | Plan = "auto",
    tol: float | None = None,
    nodes: int | None = None,
    steps: int | None = None,
    backend: str | None = None,
) -> Greeks:
    """Return the price and its sensitivities, for each member of a batch.

    JAX differentiates the solve. NumPy and CuPy take central differences on a grid that holds still,
    in float64, which gives the same numbers. The arguments are those of `price`.
    """
    return checked_greeks(option, model, market, backend, Settings(method, tol, nodes, steps))[0]


def checked_greeks(
    option: Contract, model: Model, market: Market, backend: str | None, settings: Settings
) -> tuple[Greeks, Priced]:
    inputs, settings = Inputs(option, model, market, backend), settings._replace(headroom=True)
    priced = run(inputs, settings)
    report(priced, inputs, settings)
    library, xp, dtype = inputs.backend, inputs.backend.xp, priced.value.dtype
    precise = copy.copy(inputs)
    precise.single = inputs.single and library.differentiates

    again = Settings(priced.plan, is_one_of_many=settings.is_one_of_many, with_error=False)
    # Each member keeps its own sizes, unless each size would be compiled: the plan has fewer.
    assignments = () if library.compiles else priced.assignments

    def value(bumps: dict[str, Array]) -> Array:
        return run(precise, again._replace(bump=lambda problem: _bumped(problem, bumps)), assignments).value

    def convert(number: Array) -> Array:
        return library.asarray(number, dtype, inputs.device)

    parameters = {} if model.jumps is None else model.jumps.labelled_parameters()
    sizes = {"rate": _STEP, "vol": _STEP, "time": _time_step(inputs)}
    slopes = library.slopes(value, sizes | {f"jumps.{name}": _STEP for name in parameters}, dtype)
    slope, bend = library.slope_and_curvature(lambda bump: value({"spot": bump}), _spot_step(inputs), dtype)
    spot = convert(market.spot)
    jumps = model.jumps and model.jumps.map_parameters(
        lambda name, number: convert(slopes[f"jumps.{name}"]) / _size(convert(number), xp)
    )
    vega, theta, rho = (convert(slopes[name]) for name in ("vol", "time", "rate"))
    delta, gamma = convert(slope) / spot, convert(bend) / spot**2
    return Greeks(priced.value, delta, gamma, vega, theta, rho, jumps, priced.error, priced.plan), priced
