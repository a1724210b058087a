"""The moves of which the Greeks are slopes, and how far each is taken."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jdgpu.methods.problem import Problem
from jdgpu.models.market import Curve
from jdgpu.models.model import Model
from jdgpu.pricing.arrangement import is_in_domain
from jdgpu.pricing.sensitivities.scales import Scales
from jdgpu_backends import Array

JUMPS, VOL, NODE = "jumps.", "vol.", "vol.vols.flat"
"""How the labels of the model's parameters begin."""

_STEP = 2e-5
"""A share of a number's own scale, at which a slope's rounding and its curvature are both near 1e-5 of it."""
_LEAST_SCALE, _LEAST_VOL = 0.01, 0.05
_MOST_OF_THE_WAIT = 4e-4


def node_label(place: int) -> str:
    """The label of a node of a local volatility grid, by its place in the flattened table."""
    return f"{NODE}[{place}]"


def parameters_of(model: Model) -> dict[str, Array]:
    """Those of the jumps, and those of the volatility unless it is one number or a table."""
    volatility, found = model.volatility, dict[str, Array]()
    if model.jumps is not None:
        model.jumps.map_parameters(found.setdefault, JUMPS)
    if volatility.constant is None and volatility.local is not volatility:
        volatility.map_parameters(found.setdefault, VOL)
    return found


def _shifted_rate(rate: Array | Curve, shift: Array) -> Array | Curve:
    return rate._with(zero_rates=rate.zero_rates + shift[0, 0]) if isinstance(rate, Curve) else rate + shift


def _with_nodes(problem: Problem, moves: Mapping[str, Array]) -> Any:
    xp, table = problem.backend.xp, problem.model.vol
    count = table.vols.shape[0] * table.vols.shape[1]
    shifts = [moves.get(node_label(place), 0 * problem.sign[:1, :1])[0, :] for place in range(count)]
    return table._with(vols=table.vols + xp.reshape(xp.concat(shifts), table.vols.shape))


def bumped(problem: Problem, moves: Mapping[str, Array]) -> Problem:
    """Add tables to a folded problem's inputs, by label, while its grids hold still. "spot" is relative."""
    model, market, changes = problem.model, problem.market, {}

    def moved(label: str, value: Array) -> Array:
        return value + moves[label][0, 0] if label in moves else value

    if "spot" in moves:
        market = market._with(spot=market.spot * (1 + moves["spot"]))
    for label, name in (("rho", "rate"), ("dividend_rho", "dividend_yield")):
        if label in moves:
            market = market._with(**{name: _shifted_rate(getattr(market, name), moves[label])})
    if model.jumps is not None and any(label.startswith(JUMPS) for label in moves):
        model = model._with(jumps=model.jumps.map_parameters(moved, JUMPS))
    if any(label.startswith(NODE) for label in moves):
        model = model._with(vol=_with_nodes(problem, moves))
    elif any(label.startswith(VOL) for label in moves):
        model = model._with(vol=model.vol.map_parameters(moved, VOL))
    if "vega" in moves:
        model = model._with(vol=model.volatility.shifted(moves["vega"], problem.backend.xp))
    if "theta" in moves:
        changes["elapsed"] = moves["theta"]
    return problem._with(model=model, market=market, anchor=problem.backend.stop_gradient(problem), **changes)


def _away_from_exercise(problem: Problem, rate: Array | Curve) -> Array:
    """The sign of a move in the rate that makes early exercise pay less.

    At a rate of 0 the price has the European's slope on both sides, but on the other it leaves that slope
    like 1 / log(rate), which no bump is small enough for.
    """
    one = problem.backend.xp.ones_like(problem.sign[:1, :1])
    if problem.option.exercisable != "any time":
        return one
    return problem.sign[:1, :1] if isinstance(rate, Curve) else problem.sign[:, :1]


def steps_of(problem: Problem, scales: Scales, labels: tuple[str, ...]) -> dict[str, Array]:
    """Tables of shape (rows or 1, 1), for the labels that can move the price.

    Where it can be, a step is one number, so that rows which shared an operator still do.
    """
    problem = problem.backend.stop_gradient(problem)
    xp, market, parameters = problem.backend.xp, problem.market, parameters_of(problem.model)
    unit = _STEP * xp.ones_like(problem.sign[:1, :1])
    of_a_rate = unit * xp.clip(xp.min(scales.width / scales.life), _LEAST_SCALE, 1.0)
    of_a_vol = unit * (xp.min(scales.width / xp.sqrt(scales.life)) + _LEAST_VOL)
    steps = {
        "vega": of_a_vol,
        "theta": xp.minimum(_STEP * xp.sqrt(scales.wait), _MOST_OF_THE_WAIT * scales.wait),
        "rho": of_a_rate * _away_from_exercise(problem, market.rate),
        "dividend_rho": -of_a_rate * _away_from_exercise(problem, market.dividend_yield),
    }
    for label in labels:
        if label.startswith(NODE):
            steps[label] = of_a_vol
        elif label in parameters:
            step = unit * (xp.min(xp.abs(parameters[label])) + _LEAST_SCALE)
            has_room = xp.all(is_in_domain(bumped(problem, {label: 2 * step}).model, xp))
            steps[label] = xp.where(has_room, step, -step)
    return {label: steps[label] for label in labels if label in steps}
