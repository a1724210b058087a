"""What is settled today, with no solve: expiry, immediate exercise, and a wall already breached."""

from __future__ import annotations

from jdgpu.contracts import Observation
from jdgpu.contracts.expiry import starting_state, value_at_expiry
from jdgpu.methods.problem import Problem
from jdgpu_backends import Array


def settle(problem: Problem, held: Array, error: Array, expired: Array) -> tuple[Array, Array]:
    """Turn the value of holding on, and its error, into the contract's."""
    backend, xp, option, spot = problem.backend, problem.backend.xp, problem.option, problem.market.spot
    at = Observation(spot, problem.sign, 0.0, (problem.anchor or problem).market.spot)
    at.state = starting_state(option, at)
    if option.events():
        whole = at._with(spot=xp.broadcast_to(spot, problem.shape))
        at_expiry = backend.cond(
            xp.any(expired), lambda _: value_at_expiry(option, whole), lambda _: whole.spot, None
        )
    else:
        at_expiry = option.payoff(at)
    value, certain = xp.where(expired, at_expiry, held), expired
    value = xp.where(value < option.lowest_value, option.lowest_value, value)
    if _may_exercise_today(problem):
        shares, cash = option.on_exercise(at)
        gain = shares * spot + cash
        value = xp.where(~expired & (value < gain), gain, value)
    if option._has_walls():
        hit = at.between(*option.walls()) == 0
        value, certain = xp.where(hit, option.at_wall(at), value), certain | hit
    return value, xp.where(certain, 0.0, error)


def _may_exercise_today(problem: Problem) -> bool:
    option = problem.option
    if option.exercisable == "on dates":
        return isinstance(option.dates, tuple) and option.dates[0] == 0
    return option.exercisable is not None
