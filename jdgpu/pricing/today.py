"""What is settled today, with no solve: expiry, immediate exercise, and a barrier already breached."""

from __future__ import annotations

from jdgpu.contracts.options import American, Barrier, Bermudan, Digital
from jdgpu.methods.problem import Problem
from jdgpu_backends import Array


def settle(problem: Problem, held: Array, error: Array, expired: Array) -> tuple[Array, Array]:
    """Turn the value of holding on, and its error, into the option's."""
    xp, option = problem.backend.xp, problem.option
    gain = problem.sign * (problem.market.spot - option.strike)
    # Which side of a strike or a barrier the spot is on does not change with a bump.
    spot = (problem.anchor or problem).market.spot
    paying = problem.sign * (spot - option.strike) > 0
    payoff = xp.where(paying, option.cash if isinstance(option, Digital) else gain, 0.0)
    dates = getattr(option, "dates", ())
    has_date_today = dates is None or (isinstance(dates, tuple) and dates[:1] == (0.0,))
    floor, certain = 0.0, expired
    if isinstance(option, American) or (isinstance(option, Bermudan) and has_date_today):
        floor = payoff
    if isinstance(option, Barrier):
        hit = (spot <= option.lower if option.lower is not None else False) | (
            spot >= option.upper if option.upper is not None else False
        )
        hit = hit if has_date_today else hit & expired & isinstance(dates, int)
        certain = expired | hit
        if option.knock == "out":
            payoff = xp.where(hit, option.rebate, payoff)
        else:  # this is the knock-out leg, which the rebate can make negative
            payoff, floor = xp.where(hit, 0.0, payoff - option.rebate), -xp.inf
    return xp.where(certain, payoff, xp.where(held < floor, floor, held)), xp.where(certain, 0.0, error)
