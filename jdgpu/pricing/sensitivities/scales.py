"""The scales in the spot and in time on which today's value changes. Bumps are small shares of them."""

from __future__ import annotations

from typing import NamedTuple

from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.layout import Layout
from jdgpu_backends import Array

_ODDS = 1e-6
_SHARPEST = 1e-3
"""A share of the width. A law of finite variation leaves a kink that has no scale of its own."""


class Scales(NamedTuple):
    """Each has shape (rows or 1, 1). Widths are in the log of the spot.

    Attributes
    ----------
    life, wait : array
        The time to the first maturity, and to the first date or dividend if that is sooner.
    width, sharpness : array
        How far a kink is smoothed in each of those times.
    """

    life: Array
    wait: Array
    width: Array
    sharpness: Array


def _wait(problem: Problem, life: Array) -> Array:
    xp, wait = problem.backend.xp, life
    times = [] if problem.dividends is None else [problem.dividends.by_row()[0].T]
    for dates in problem.option._schedules():
        if isinstance(dates, int):
            times.append(life / dates)
        else:
            times.append(problem.array(dates)[None, :] if isinstance(dates, tuple) else dates)
    for each in times:
        wait = xp.minimum(wait, xp.min(xp.where(each > 0, each, life), axis=1, keepdims=True))
    return wait


def scales_of(problem: Problem) -> Scales:
    problem = problem.backend.stop_gradient(problem)
    xp, layout = problem.backend.xp, Layout(Frame(problem), _ODDS)
    life = xp.min(problem.option.maturity, axis=1, keepdims=True)
    wait = _wait(problem, life)
    width = layout.width()[:, 0, :] * xp.sqrt(life / layout.maturity[:, 0, :])
    width = xp.where(width < 1, width, 1.0)
    sharpness = xp.maximum(layout.blur(wait[:, :, None])[:, 0, :], _SHARPEST * width * xp.sqrt(wait / life))
    return Scales(life, wait, width, xp.minimum(sharpness, width))
