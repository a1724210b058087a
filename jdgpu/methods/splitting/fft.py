"""The method "fft": a uniform grid, on which the jump step is a convolution with the exact symbol."""

from __future__ import annotations

import numpy as np

from jdgpu.methods.method import Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting import guesses, sizes
from jdgpu.methods.splitting.discretisation import Discretisation
from jdgpu.methods.splitting.frame import Frame, is_american, segment_count
from jdgpu.methods.splitting.grid_method import GridMethod
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.convolution import Convolution
from jdgpu.methods.splitting.operators.diffusion import CompactDiffusion
from jdgpu.methods.splitting.operators.dynamics import Dynamics
from jdgpu.methods.splitting.schemes import (
    Scheme,
    autonomous,
    strang,
)
from jdgpu.methods.splitting.states import axis_thinning, has_axis
from jdgpu.methods.splitting.stepping import diffusion_scheme

_NODES_A_KINK, _NODES_A_WINDOW = 1.5, 7.0
"""A search's first nodes across the width to which a kink smooths: what the default tolerance usually needs
with little exercise, and with exercise that starts afresh at each dividend."""
_NODES_A_BOUNDARY = (3.0, 12.0)
_BY_PREMIUM = {"any time": 31.0, "on dates": 19.0}
"""With frequent exercise they lie in that range, at this times the root of the premium. That serves three in
four of the honesty sweep's cases."""
_AXIS_NODES = 256
"""A search's first nodes beside an axis, whose cells they set: what its default tolerance usually needs."""


def _nodes_a_kink(frame: Frame, tol: float) -> np.ndarray | float:
    problem, exercisable = frame.problem, frame.option.exercisable
    if not exercisable or not (is_american(problem) or segment_count(problem) > 64):
        return _NODES_A_KINK
    if problem.dividends is None:
        return np.clip(_BY_PREMIUM[exercisable] * np.sqrt(guesses.premium(frame, tol)), *_NODES_A_BOUNDARY)
    in_windows = _NODES_A_WINDOW * max(problem.dividends.shape[0] / 2, 1.0) ** (1 / 6)
    return np.where(is_american(problem) and guesses.only_at_dividends(frame), _NODES_A_BOUNDARY[0], in_windows)


class Fft(GridMethod):
    name = "fft"
    is_high_order = True
    is_dense = False
    most_searched_nodes = 2**17
    least_spare_nodes = 512
    most_growth = 4.0
    nodes_per_axis_cell = 8

    def rank(self, problem: Problem, request: Request) -> int | None:
        return 2 if problem.model.volatility.factor is None else None

    def standby(self, tol: float) -> Plan:
        return Plan(self.name, tol, 2048, 32) if tol >= 1e-6 else Plan(self.name, tol, 8192, 128)

    def coarsens_by_widening(self, problem: Problem) -> bool:
        """So the estimate sees a grid that is too narrow as well. It would not see an axis's cells."""
        return problem.model.volatility.factor is None and not has_axis(problem)

    def layout(self, frame: Frame, plan: Plan) -> Layout:
        """Width is dear here, so the grid starts narrower than the bound, and widens with its nodes."""
        narrow = self.coarsens_by_widening(frame.problem)
        return Layout(frame, plan.tol, plan.tol * min(30, 8192 / plan.nodes) if narrow else None)

    def nodes_by_row(self, problem: Problem, plan: Plan) -> np.ndarray:
        if has_axis(problem):
            return np.full(problem.shape[0], _AXIS_NODES * axis_thinning(problem.option))
        frame = Frame(problem)
        return np.clip(guesses.sharpness(frame, plan.tol) * _nodes_a_kink(frame, plan.tol), 96, 4096)

    def first_nodes(self, problem: Problem, plan: Plan) -> int:
        return sizes.rounded(np.max(self.nodes_by_row(problem, plan)))

    def generous_nodes(self, problem: Problem) -> int:
        if has_axis(problem):
            return 2 * _AXIS_NODES * axis_thinning(problem.option)
        return 8192 if is_american(problem) or segment_count(problem) > 64 else 4096

    def arrays_per_node(self, nodes: int) -> int:
        return 1

    def one_factor(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        grid = layout.uniform(plan.nodes)
        convolution = autonomous(Convolution(grid, dynamics).prepare)
        if dynamics.constant_vol:
            return Discretisation(grid, convolution, is_exact=True)
        return Discretisation(grid, strang(diffusion_scheme(CompactDiffusion(grid), dynamics), convolution))

    def beside_a_variance(
        self, plan: Plan, layout: Layout, dynamics: Dynamics
    ) -> tuple[Grid, Scheme | None, bool]:
        grid = layout.uniform(plan.nodes)
        return grid, autonomous(Convolution(grid, dynamics).prepare), True


FFT = Fft()
