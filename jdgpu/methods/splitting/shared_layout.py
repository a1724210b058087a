"""One graded grid for a batch of like models, so that its modes are found once and not for each row."""

from __future__ import annotations

import numpy as np

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, on_host
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.layout import Layout
from jdgpu_backends import Array

_MOST_SPREAD = 2.0
"""Scales within this factor cost a common grid about a tenth more nodes, since the grading is logarithmic."""


def _scales(layout: Layout) -> list[Array]:
    """Each is least in the row that asks the most of a grid."""
    return [layout.low, -layout.high, layout.width(), layout.sharpness()]


def _with_common_scales(problem: Problem, tol: float) -> Problem:
    xp, layout = problem.backend.xp, Layout(Frame(problem), tol)
    least = [xp.min(xp.where(xp.isnan(x), xp.inf, x)) for x in (*_scales(layout), -layout.travel)]
    return problem._with(common_scales=xp.stack(least))


def laid_out(method: Discretiser, problem: Problem, plan: Plan) -> Problem:
    """With its `common_scales`, if the plan wants them. Any part of it then has the grid of the whole."""
    if (
        not plan.shares_grid
        or problem.common_scales is not None
        or not method.may_share_a_grid(problem, plan)
    ):
        return problem
    return problem.backend.jit(_with_common_scales, 1)(problem, plan.tol)


def _have_the_same_places(frame: Frame) -> bool:
    places = [frame.points, *frame.levels, *frame.walls, *(frame.dividends or ())[1:]]
    return all(x.shape[-3] == 1 for x in places)


@np.errstate(all="ignore")
def has_one_grid(problem: Problem) -> bool:
    """Of concrete values. A plan that shares a grid may yet meet rows with levels or spots of their own."""
    return problem.common_scales is not None and _have_the_same_places(Frame(on_host(problem)))


@np.errstate(all="ignore")
def are_alike(host: Problem, tol: float) -> bool:
    """Whether the rows have the same strike, spots and levels, and about the same scales."""
    layout = Layout(frame := Frame(host), tol)
    if not _have_the_same_places(frame):
        return False
    return all(np.abs(x).max() <= _MOST_SPREAD * np.abs(x).min() for x in _scales(layout))


class SharedLayout(Layout):
    """As wide as the widest row's, and as fine as the finest's."""

    def __init__(self, frame: Frame, tol: float) -> None:
        super().__init__(frame, tol)
        scales = self.xp.unstack(frame.problem.common_scales[:, None, None, None])
        self.low, negative_high, self._width, self._sharpness, negative_travel = scales
        self.high, self.travel = -negative_high, -negative_travel

    def width(self) -> Array:
        return self._width

    def sharpness(self) -> Array:
        return self._sharpness
