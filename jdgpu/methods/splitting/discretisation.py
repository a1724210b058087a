"""A method as a grid, operators and a scheme, with the orders at which it converges."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.exercise import CONDITIONS
from jdgpu.methods.splitting.frame import Frame, is_american, only_exercises, segment_count
from jdgpu.methods.splitting.grids.graded import GradedGrid
from jdgpu.methods.splitting.grids.grid import Grid
from jdgpu.methods.splitting.grids.variance import VarianceGrid, variance_nodes
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.diffusion import SpotDiffusion
from jdgpu.methods.splitting.operators.dynamics import STEPS_AHEAD, Dynamics
from jdgpu.methods.splitting.operators.generator import Generator
from jdgpu.methods.splitting.operators.jump_matrices import by_modes
from jdgpu.methods.splitting.operators.stencils import stencils_of
from jdgpu.methods.splitting.operators.two_factor import TwoFactorDiffusion
from jdgpu.methods.splitting.schemes import (
    Apply,
    Scheme,
    autonomous,
    exponential,
    strang,
)
from jdgpu.methods.splitting.states import state_count
from jdgpu.methods.splitting.stepping import adi_scheme, diffusion_scheme, unsplit_scheme
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array


class Discretisation(NamedTuple):
    """`variances` counts the nodes of a stochastic variance, and `today` reads them at today's."""

    grid: Grid
    scheme: Scheme
    variances: int = 1
    today: Callable[[Array], Array] = lambda values: values
    damps_kinks: bool = False
    is_exact: bool = False
    """Whether a step of any length has no error in time."""

    @staticmethod
    def with_variances(
        grid: Grid, scheme: Scheme, variances: VarianceGrid, factor: StochasticVol
    ) -> Discretisation:
        return Discretisation(grid, scheme, variances.size, lambda v: variances.read(v, factor.initial), True)


class Orders(NamedTuple):
    """The powers of the spacing, and of the time step, in the error.

    No space orders means that the order is high but not steady. No time orders means an exact step.
    If convergence is not `steady`, other powers are present too, and the estimate trusts these less.
    """

    space: tuple[float, ...]
    time: tuple[float, ...]
    steady: bool = True
    has_spare_rung: bool = False
    """Whether one more halving of the steps, which costs little, checks the extrapolation itself."""
    halves_steps: bool = False
    """Whether the coarser grids take half the steps, and are compared with that rung of the time ladder."""
    doubt_in_space: float = 1.0
    """A factor on the estimate of a grid that has no space orders."""


class Discretiser:
    """What differs between the grid methods. The defaults are second-order stencils on a graded grid.

    Attributes
    ----------
    is_high_order : bool
        Whether, with one factor, the order in space is high and a step with constant coefficients is exact.
    is_dense : bool
        Whether its operators are dense matrices.
    most_searched_nodes : int
        Where a search gives up.
    least_spare_nodes : int
        What a small batch gets anyway, because fewer would save it no time.
    most_growth : float
        The largest factor by which one try of a search adds nodes.
    nodes_per_axis_cell : int
        Nodes in the spot for each cell along a contract's `Axis`, which is graded whatever the grid is.
    conditions : dict
        What acts on the values during the march, by when the contract may be exercised.
    """

    name: str
    is_high_order = False
    is_dense = True
    most_searched_nodes: int
    least_spare_nodes = 96
    most_growth = 2.0
    nodes_per_axis_cell = 4
    conditions = CONDITIONS

    def layout(self, frame: Frame, plan: Plan) -> Layout:
        return Layout(frame, plan.tol)

    def coarsens_by_widening(self, problem: Problem) -> bool:
        """Whether its ladder keeps the number of nodes, and spreads them over wider grids."""
        return False

    def may_share_a_grid(self, problem: Problem, plan: Plan) -> bool:
        """Whether a batch of like models would gain from one grid for them all."""
        return False

    def checks_on_host(self, problem: Problem) -> bool:
        """Whether the host should check a few rows, to spare a compiler a program for each grid."""
        return not self.coarsens_by_widening(problem)

    def nodes_by_row(self, problem: Problem, plan: Plan) -> Array:
        """About how many nodes each row of a problem on the host needs, or one number for them all."""
        return self.first_nodes(problem, plan)

    def first_nodes(self, problem: Problem, plan: Plan) -> int:
        """Where a search starts, for a problem on the host: what such a problem usually needs."""
        return 257

    def sample_nodes(self, problem: Problem, plan: Plan) -> int:
        """Where it starts on a sample, whose tries cost little. Coarser grids could agree, and be wrong."""
        return self.first_nodes(problem, plan)

    def safety_factor(self, problem: Problem) -> float:
        """How far below the tolerance a search should aim, for a problem on the host."""
        return 1.0

    def generous_nodes(self, problem: Problem) -> int:
        return 513

    def two_factor_nodes(self, problem: Problem) -> tuple[int, int]:
        """The first and the generous nodes, with a stochastic variance."""
        return 129, 257

    def arrays_per_node(self, nodes: int) -> int:
        """The numbers that an operator keeps for each node."""
        return nodes

    def axis_cells(self, nodes: int) -> int:
        return nodes // self.nodes_per_axis_cell

    def variance_nodes(self, problem: Problem, nodes: int) -> int:
        return variance_nodes(nodes)

    def generator(self, plan: Plan, grid: GradedGrid, order: int, dynamics: Dynamics) -> Generator:
        stencils = stencils_of(grid, order)
        return Generator(stencils, dynamics, dynamics.law and by_modes(dynamics.law, stencils))

    def jump_scheme(self, plan: Plan, grid: GradedGrid, dynamics: Dynamics) -> Scheme:
        """The jumps and their martingale drift, with no rates, to second order in space."""
        matrix = self.generator(plan, grid, 2, dynamics).jumps_and_rates()
        return autonomous(lambda stage: self.jump_step(plan, matrix, stage.dt))

    def jump_step(self, plan: Plan, generator: Array, dt: Array) -> Apply:
        return exponential(generator, dt)

    def one_factor(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        grid = layout.graded(plan.nodes, 2)
        if layout.frame.walls:
            return Discretisation(grid, unsplit_scheme(self.generator(plan, grid, 2, dynamics), dynamics))
        diffusion = diffusion_scheme(SpotDiffusion(grid), dynamics)
        if dynamics.law is None:
            return Discretisation(grid, diffusion)
        return Discretisation(grid, strang(diffusion, self.jump_scheme(plan, grid, dynamics)))

    def beside_a_variance(
        self, plan: Plan, layout: Layout, dynamics: Dynamics
    ) -> tuple[Grid, Scheme | None, bool]:
        """The grid and the jumps of a two-factor model, and whether the jump step has the rates too."""
        grid = layout.graded(plan.nodes, 2)
        return grid, None if dynamics.law is None else self.jump_scheme(plan, grid, dynamics), False

    def discretise(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        """If the model has pieces, each stage builds its own operators on the one grid."""
        if not dynamics.has_pieces:
            return self.without_pieces(plan, layout, dynamics)

        def at_time(time: Array) -> Discretisation:
            return self.without_pieces(plan, layout, dynamics.at_time(time))

        first = at_time(dynamics.xp.zeros_like(layout.maturity))
        return first._replace(scheme=lambda stage: at_time(stage.time).scheme(stage))

    def without_pieces(self, plan: Plan, layout: Layout, dynamics: Dynamics) -> Discretisation:
        """Two factors take an ADI step between half steps of the jumps, which act on every variance."""
        if (factor := dynamics.factor) is None or (laid_out := layout.frame.dynamics.factor) is None:
            return self.one_factor(plan, layout, dynamics)
        grid, jumps, jumps_have_rates = self.beside_a_variance(plan, layout, dynamics)
        variances = layout.variances(laid_out, plan.nodes)
        operator = TwoFactorDiffusion(grid, variances, factor, has_rates=not jumps_have_rates)
        adi = adi_scheme(operator.prepare, variances, dynamics)
        return Discretisation.with_variances(
            grid, adi if jumps is None else strang(jumps, adi), variances, factor
        )

    def orders(self, problem: Problem, plan: Plan) -> Orders:
        volatility, has_walls = problem.model.volatility, problem.option._has_walls()
        has_factor = volatility.factor is not None
        space = (
            ()
            if self.is_high_order and not has_factor
            else (2.0, 3.0 if plan.stencil == "one-sided" else 4.0)
        )
        if is_american(problem):
            spare = not space and only_exercises(problem)
            return Orders(space, (2.0, 1.5), steady=False, has_spare_rung=spare, doubt_in_space=1.5)
        if has_factor and has_walls and problem.model.jumps:
            return Orders(space, (1.0, 2.0), steady=False)  # splitting loses an order at the barrier
        exact = (not space or has_walls) and volatility.is_deterministic and not problem.option.accrual()
        if exact or has_factor:
            return Orders(space, () if exact else (2.0, 3.0), steady=not has_factor)
        if has_walls:  # the payoff's jump at a wall costs half an order
            return Orders(space, (2.0, 1.5), steady=False, has_spare_rung=not space)
        # Each date makes a new kink, and has only a few steps to smooth it.
        has_dates = volatility.local is not None and bool(problem.option._schedules())
        return Orders(space, (2.0, 3.0), steady=not has_dates)

    def layers(self, problem: Problem, nodes: int) -> int:
        variances = 1 if problem.model.volatility.factor is None else self.variance_nodes(problem, nodes)
        return variances * state_count(problem, self.axis_cells(nodes))

    def step_cost(self, problem: Problem, nodes: int) -> float:
        """In operations on a node. A matrix product takes about an eighth of one for each entry."""
        layers = self.layers(problem, nodes)
        if problem.model.volatility.factor is not None or not self.is_dense:
            return nodes * layers
        return max(nodes**2 / 8, nodes * layers)

    def row_bytes(self, problem: Problem, plan: Plan) -> int:
        """About how much memory the solve of one row needs."""
        nodes, layers = plan.nodes, self.layers(problem, plan.nodes)
        arrays = 24 * nodes * self.arrays_per_node(nodes)
        if problem.model.volatility.local is not None:
            arrays += 4 * STEPS_AHEAD * nodes
        if layers > 1:
            arrays += (32 if self.is_dense else max(32, 21 * self.arrays_per_node(nodes))) * nodes * layers
        return 8 * (arrays + 16 * problem.shape[1] + 8 * segment_count(problem))
