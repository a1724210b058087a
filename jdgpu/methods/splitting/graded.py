"""The method "graded": sixth-order stencils on nodes packed at the levels, and dense exponentials."""

from __future__ import annotations

from jdgpu.methods.method import Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, has_plain_market
from jdgpu.methods.splitting.discretisation import Discretisation
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.grid_method import GridMethod
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.shared_layout import SharedLayout
from jdgpu.methods.splitting.stepping import unsplit_scheme

_MANY_DATES = 100
"""From here on, one exponential for all the dates costs less than a fine enough uniform grid."""


def _has_many_alike_dates(problem: Problem) -> bool:
    option = problem.option
    schedules = option._schedules()
    is_often = len(schedules) == 1 and isinstance(schedules[0], int) and schedules[0] >= _MANY_DATES
    model = problem.model
    is_constant = (
        model.volatility.constant is not None and not model.piece_count and has_plain_market(problem)
    )
    return is_often and is_constant and bool(option.levels()) and not option.exercisable


class Graded(GridMethod):
    name = "graded"
    is_high_order = True
    most_searched_nodes = 768
    nodes_per_axis_cell = 3

    def rank(self, problem: Problem, request: Request) -> int | None:
        if problem.model.volatility.factor is not None:
            return None
        if problem.option._has_walls() or _has_many_alike_dates(problem):
            return 1
        # Grading helps where the difficulty sits still, at a level or a strike. An exercise boundary moves.
        return None if problem.option.exercisable else 3

    def may_share_a_grid(self, problem: Problem, plan: Plan) -> bool:
        is_plain = problem.maturities is None and problem.option.state() is None and problem.anchor is None
        return is_plain and problem.model.jumps is not None and not any(self.orders(problem, plan)[:2])

    def layout(self, frame: Frame, plan: Plan) -> Layout:
        return (Layout if frame.problem.common_scales is None else SharedLayout)(frame, plan.tol)

    def first_nodes(self, problem: Problem, plan: Plan) -> int:
        return 128 if problem.option._has_walls() else 80

    def generous_nodes(self, problem: Problem) -> int:
        return 384 if problem.option._has_walls() else 256

    def one_factor(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        grid = layout.graded(plan.nodes, 6)
        scheme = unsplit_scheme(self.generator(plan, grid, 6, dynamics), dynamics)
        return Discretisation(grid, scheme, is_exact=dynamics.constant_vol)


GRADED = Graded()
