"""The method "fft": a uniform grid, on which the jump step is a convolution with the exact symbol."""

from __future__ import annotations

import math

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
from jdgpu.methods.splitting.operators.scales import hardly_smooths
from jdgpu.methods.splitting.ring_layout import RingLayout, fits_a_ring
from jdgpu.methods.splitting.schemes import (
    Scheme,
    autonomous,
    strang,
)
from jdgpu.methods.splitting.states import axis_thinning, has_axis
from jdgpu.methods.splitting.stepping import diffusion_scheme

_NODES_A_KINK, _NODES_A_LEVEL, _NODES_A_WINDOW = 1.5, 2.5, 7.0
"""A search's first nodes across the width to which a kink smooths: what the default tolerance usually needs
of a payoff alone, of one that is cut at a level on dates, and of exercise that starts afresh at dividends."""
_NODES_A_BOUNDARY = (2.5, 12.0)
_BY_PREMIUM = {"any time": 36.0, "on many dates": 19.0, "on few dates": 13.0}
"""With exercise they lie in that range, at this times the root of the premium. That serves three in four of
the honesty sweep's cases."""
_MANY_DATES = 64
_WIDENING_NODES = (4096, 32768)
"""Between these a ring grows to the paths' full reach, in case its width is what keeps a search going."""
_ROUGH_SAFETY = 3.0
"""Where kinks stay sharp, the error drifts slowly with the nodes, and can be this many estimates."""
_AXIS_NODES = 256
"""A search's first nodes beside an axis, whose cells they set: what its default tolerance usually needs."""


def _is_exercised_often(problem: Problem) -> bool:
    return is_american(problem) or (bool(problem.option.exercisable) and segment_count(problem) > _MANY_DATES)


def _nodes_a_kink(frame: Frame, tol: float) -> np.ndarray | float:
    problem = frame.problem
    if not frame.option.exercisable:
        return _NODES_A_LEVEL if frame.levels else _NODES_A_KINK
    if not _is_exercised_often(problem):
        exercise = "on few dates"
    elif problem.dividends is None:
        exercise = "any time" if is_american(problem) else "on many dates"
    else:
        in_windows = _NODES_A_WINDOW * max(problem.dividends.count / 2, 1.0) ** (1 / 6)
        return np.where(is_american(problem) and guesses.only_at_dividends(frame), _NODES_A_LEVEL, in_windows)
    return np.clip(_BY_PREMIUM[exercise] * np.sqrt(guesses.premium(frame, tol)), *_NODES_A_BOUNDARY)


@np.errstate(all="ignore")
def _nodes(problem: Problem, tol: float, a_kink: float | None = None) -> np.ndarray:
    frame = Frame(problem)
    layout = (RingLayout if fits_a_ring(problem) else Layout)(frame, tol)
    return np.clip(guesses.sharpness(layout) * (a_kink or _nodes_a_kink(frame, tol)), 96, 4096)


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
        odds = plan.tol * min(30, 8192 / plan.nodes) if self.coarsens_by_widening(frame.problem) else None
        if not fits_a_ring(frame.problem):
            return Layout(frame, plan.tol, odds)
        fewest, most = map(math.log, _WIDENING_NODES)
        return RingLayout(
            frame, plan.tol, odds, min(max(math.log(plan.nodes) - fewest, 0) / (most - fewest), 1)
        )

    def nodes_by_row(self, problem: Problem, plan: Plan) -> np.ndarray:
        if has_axis(problem):
            return np.full(problem.shape[0], _AXIS_NODES * axis_thinning(problem.option))
        return _nodes(problem, plan.tol)

    def first_nodes(self, problem: Problem, plan: Plan) -> int:
        return sizes.rounded(np.max(self.nodes_by_row(problem, plan)))

    def sample_nodes(self, problem: Problem, plan: Plan) -> int:
        if has_axis(problem) or _is_exercised_often(problem):  # their tries are dear even on a sample
            return self.first_nodes(problem, plan)
        return sizes.rounded(np.max(_nodes(problem, plan.tol, _NODES_A_KINK)))

    @np.errstate(all="ignore")
    def safety_factor(self, problem: Problem) -> float:
        if problem.model.jumps is None or is_american(problem) or not self.coarsens_by_widening(problem):
            return 1.0
        dynamics = Frame(problem).dynamics
        return _ROUGH_SAFETY if dynamics.constant_vol and hardly_smooths(dynamics).any() else 1.0

    def generous_nodes(self, problem: Problem) -> int:
        if has_axis(problem):
            return 2 * _AXIS_NODES * axis_thinning(problem.option)
        return 8192 if is_american(problem) or segment_count(problem) > _MANY_DATES else 4096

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
