"""A strike of 0, which has no logarithm and is no unit: the stand-in with which a solve is laid out."""

from __future__ import annotations

from jdgpu.methods.problem import Problem
from jdgpu_backends import Array


def positive_strikes(problem: Problem) -> Array:
    """The strikes, in their own shape, with a spot in the place of each 0. It holds still under a bump."""
    backend, strike = problem.backend, problem.option.strike
    if backend.name == "numpy" and strike.all():  # a small call would feel the rest
        return strike
    spot = backend.stop_gradient((problem.anchor or problem).market.spot)
    axes = tuple(axis for axis in (0, 1) if strike.shape[axis] == 1)
    return backend.xp.where(strike == 0, backend.xp.max(spot, axis=axes, keepdims=True), strike)


def with_strikes(problem: Problem, strike: Array) -> Problem:
    anchor = problem.anchor and with_strikes(problem.anchor, strike)
    return problem._with(option=problem.option._with(strike=strike), anchor=anchor)
