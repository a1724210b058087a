"""The columns struck at 0 of a backward solve that serves many strikes, each as a point on its grid.

Theirs would lie infinitely far away. A solve for one strike needs none of this: its payoff takes the 0.
"""

from __future__ import annotations

from collections.abc import Callable

from jdgpu.contracts import Observation
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.frame import Frame, shares_strikes
from jdgpu.methods.splitting.timeline import same_time
from jdgpu.methods.strikes import with_strikes
from jdgpu.models.market import Curve, integrated
from jdgpu_backends import Array


def with_zero_strikes(solve: Callable[[Problem], Array], problem: Problem) -> Array:
    """Solve, and replace what the stand-ins of the strikes of 0 gave."""
    value, backend = solve(problem), problem.backend
    if not shares_strikes(problem):
        return value
    xp, is_zero = backend.xp, problem.option.strike == 0

    def replaced(value: Array) -> Array:
        if problem.option.standard_payoff is not None:
            return xp.where(is_zero, _on_the_forward(problem), value)
        return xp.where(is_zero, solve(with_strikes(problem, xp.zeros_like(problem.sign[:1, :1]))), value)

    return backend.cond(xp.any(is_zero), replaced, lambda same: same, value)


def _on_the_forward(problem: Problem) -> Array:
    """A call is sure to be in the money and a put never is, so the best time to be paid is known today."""
    xp, option, market, frame = problem.backend.xp, problem.option, problem.market, Frame(problem)
    times = [frame.maturity]
    if option.exercisable == "on dates":
        times += [xp.moveaxis(frame.times(option.dates)[..., 0], 0, -1)]
    elif option.exercisable:
        curves = (rate for rate in (market.rate, market.dividend_yield) if isinstance(rate, Curve))
        times += [frame.today, *(curve.times for curve in curves)]
    zero, last = xp.zeros_like(frame.maturity), frame.maturity * (1 + same_time(frame.maturity))
    time = xp.concat([xp.where(each <= last, each + zero, frame.maturity) for each in times], axis=-1)
    discount, kept = (
        xp.exp(integrated(rate, frame.today, xp) - integrated(rate, time, xp))
        for rate in (frame.dynamics.rate, frame.dynamics.dividend_yield)
    )
    best = xp.argmax(kept, axis=-1, keepdims=True)
    discount, kept = (problem.backend.take_last(x + 0 * kept, best)[..., 0] for x in (discount, kept))
    return discount * option.payoff(Observation(market.spot * kept / discount, problem.sign, option.maturity))
