"""What is settled today, with no solve: expiry, immediate exercise, and a wall already breached."""

from __future__ import annotations

from jdgpu.contracts import Observation
from jdgpu.contracts.expiry import starting_state, value_at_expiry
from jdgpu.methods.problem import Problem
from jdgpu_backends import Array


def _today(problem: Problem) -> Observation:
    at = Observation(problem.market.spot, problem.sign, 0.0, (problem.anchor or problem).market.spot)
    at.state = starting_state(problem.option, at)
    return at


def exercise_today(problem: Problem) -> Array | None:
    """What exercise gives, or None if it is not allowed today."""
    option = problem.option
    is_due = option.exercisable == "on dates" and isinstance(option.dates, tuple) and option.dates[0] == 0
    if not is_due and option.exercisable != "any time":
        return None
    shares, cash = option.on_exercise(_today(problem))
    return shares * problem.market.spot + cash


def ended_today(problem: Problem, otherwise: Array, expired: Array) -> tuple[Array, Array]:
    """The values with those of the members that have expired or hit a wall put in, and which those are."""
    backend, xp, option, at = problem.backend, problem.backend.xp, problem.option, _today(problem)
    if option.events():
        whole = at._with(spot=xp.broadcast_to(at.spot, problem.shape))
        at_expiry = backend.cond(
            xp.any(expired), lambda _: value_at_expiry(option, whole), lambda _: whole.spot, None
        )
    else:
        at_expiry = option.payoff(at)
    value = xp.where(expired, at_expiry, otherwise)
    if not option._has_walls():
        return value, expired
    hit = at.between(*option.walls()) == 0
    return xp.where(hit, option.at_wall(at), value), expired | hit


def settle(problem: Problem, held: Array, error: Array, expired: Array) -> tuple[Array, Array]:
    """Turn the value of holding on, and its error, into the contract's."""
    xp, floor = problem.backend.xp, problem.option.lowest_value
    value = xp.where(held < floor, floor, held)
    if (gain := exercise_today(problem)) is not None:
        value = xp.where(value < gain, gain, value)
    value, certain = ended_today(problem, value, expired)
    return value, xp.where(certain, 0.0, error)
