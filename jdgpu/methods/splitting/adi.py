"""The method "adi": the spot and its variance to high order, stepped by alternating directions."""

from __future__ import annotations

import math

from jdgpu.methods.method import Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.discretisation import Discretisation, Orders
from jdgpu.methods.splitting.exercise import CONDITIONS
from jdgpu.methods.splitting.frame import Frame, is_american, only_exercises, segment_count
from jdgpu.methods.splitting.grid_method import GridMethod
from jdgpu.methods.splitting.grids.graded import Centre
from jdgpu.methods.splitting.grids.variance import VarianceGrid
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.compact_two_factor import CompactTwoFactor
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.premium import PremiumExercise
from jdgpu.methods.splitting.states import has_axis
from jdgpu.methods.splitting.stepping import adi_scheme, gently_started
from jdgpu_backends import Array

_USUAL_NODES = 64
"""What the default tolerance needs under a mild volatility of variance."""
_AT_STRIKE, _AT_SPOT, _AT_LEVEL, _AT_WALL = 0.2, 0.6, 0.25, 0.03
"""Shares of the widths that the typical variance gives. Near v = 0 a kink stays far sharper."""
_MANY_DATES = 48
"""From here on, steps are so short that the error in space does not change with them."""
_EVEN_TO = 1.5
"""In usual volatilities. Most of the error comes from excursions to a high variance, not from near zero."""


def _odds(plan: Plan) -> float:
    """Of reaching an edge. A path must also come back to matter, so the error is about their square.

    They fall as nodes are added, so that a ladder of grids sees the error of the edges too.
    """
    return min(math.sqrt(plan.tol) * (_USUAL_NODES / plan.nodes) ** 2, 1e-2)


def _sharpened(centres: list[Centre], share: float) -> list[Centre]:
    return [centre._replace(scale=share * centre.scale) for centre in centres]


class _LowVarianceLayout(Layout):
    def _at_the_money(self, width: Array) -> list[Centre]:
        at_strike = Centre(self.xp.zeros_like(self.low), _AT_STRIKE * width)
        return [at_strike, Centre(self.middle, _AT_SPOT * width + self.half_span)]

    def _at_levels(self, width: Array) -> list[Centre]:
        return _sharpened(super()._at_levels(width), _AT_LEVEL)

    def _at_walls(self, width: Array, nodes: int, order: int) -> list[Centre]:
        return _sharpened(super()._at_walls(width, nodes, order), _AT_WALL)


class Adi(GridMethod):
    name = "adi"
    is_high_order = True
    is_last_resort = True
    most_searched_nodes = 384
    nodes_per_axis_cell = 2
    conditions = CONDITIONS | {"any time": PremiumExercise}

    def obstacle(self, problem: Problem) -> str | None:
        return "a volatility that is not stochastic" if problem.model.volatility.factor is None else None

    def rank(self, problem: Problem, request: Request) -> int | None:
        return 1

    def layout(self, frame: Frame, plan: Plan) -> Layout:
        return _LowVarianceLayout(frame, plan.tol, _odds(plan))

    def checks_on_host(self, problem: Problem) -> bool:
        """Its many small steps take NumPy four times as long. With a third axis they are not small."""
        return has_axis(problem)

    def two_factor_nodes(self, problem: Problem) -> tuple[int, int]:
        has_steps = problem.option.levels() or problem.option._has_walls()
        return (3 * _USUAL_NODES // 2, 3 * _USUAL_NODES) if has_steps else (_USUAL_NODES, 2 * _USUAL_NODES)

    def variance_nodes(self, problem: Problem, nodes: int) -> int:
        return nodes // 2 + 1

    def orders(self, problem: Problem, plan: Plan) -> Orders:
        time, spare = ((2.0, 1.5), only_exercises(problem)) if is_american(problem) else ((2.0, 3.0), True)
        return Orders(
            (), time, False, has_spare_rung=spare, halves_steps=segment_count(problem) > _MANY_DATES
        )

    def without_pieces(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        factor, laid_out = dynamics.factor, layout.frame.dynamics.factor
        assert factor is not None
        assert laid_out is not None
        grid, count = layout.graded(plan.nodes, 2), self.variance_nodes(layout.problem, plan.nodes)
        variances = VarianceGrid(laid_out, layout.maturity, _odds(plan), count, _EVEN_TO)
        operator = CompactTwoFactor(grid, variances, dynamics, self.generator(plan, grid, 6, dynamics))
        scheme = adi_scheme(operator.prepare, variances, dynamics)
        scheme = gently_started(scheme) if layout.frame.walls else scheme
        return Discretisation.with_variances(grid, scheme, variances, factor)


ADI = Adi()
