"""Where the nodes go. The layout is made from numbers that carry no derivative."""

from __future__ import annotations

from functools import cached_property

from jdgpu.contracts import Observation
from jdgpu.contracts.expiry import starting_state
from jdgpu.methods.problem import Problem, scales_with_spot
from jdgpu.methods.splitting.frame import Frame, kink_count
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid, Wall
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.grids.variance import VarianceGrid, variance_nodes
from jdgpu.methods.splitting.operators.scales import blur, diffusive_layer, reach, typical_variance
from jdgpu.models.volatility import StochasticVol
from jdgpu_backends import Array

_MOST_DIVIDEND_CENTRES = 8
_SHARPEST = 2e-8
"""With finer cells at a barrier, rounding costs more than they gain."""


def carries_ratio(problem: Problem) -> bool:
    """Whether the value scales with the spot and the state together, so that only their ratio needs a grid.

    It may also hold a constant that is paid at maturity.
    """
    option, average = problem.option, problem.option.on_average()
    is_on_extreme = option.on_extreme() is not None and not option._watches_extreme()
    is_proportional = is_on_extreme or (average is not None and average.strike is None)
    return is_proportional and scales_with_spot(problem)


class Layout:
    """The extent of the grid and the scales of the solution on it."""

    def __init__(self, frame: Frame, tol: float, odds: float | None = None) -> None:
        problem, self.actual = frame.problem, frame
        widening = 1.0 if problem.widening is None else problem.widening[:, :, None]
        problem = problem.anchor or problem.backend.stop_gradient(problem)
        self.problem, self.tol, self.xp = problem, tol, frame.xp
        self.frame = frame = frame if problem is frame.problem else Frame(problem)
        xp, dynamics = self.xp, frame.dynamics
        points, self.maturity = frame.points, frame.horizon
        if carries_ratio(problem):
            today = Observation(frame.spots_today()[0], frame.sign, frame.today)
            points = xp.log(today.spot / starting_state(frame.option, today))
        self._graded: dict[tuple[int, int], GradedGrid] = {}
        low, high = xp.min(points, axis=-1, keepdims=True), xp.max(points, axis=-1, keepdims=True)
        self.middle, self.half_span = (low + high) / 2, (high - low) / 2
        for wall in frame.walls:
            low, high = xp.minimum(low, wall), xp.maximum(high, wall)
        start, end = reach(dynamics, low, high, self.maturity, min(odds or tol, 1e-2))
        if problem.maturities is not None:
            # The forward equation's paths run the other way.
            farthest = xp.maximum(low - start, end - high)
            start, end = low - farthest, high + farthest
        self.lowest_spot = xp.exp(self._with_dividends(start, end)[0])
        start, end = self._ends(low, high, start, end)
        self.low, self.high = low - widening * (low - start), high + widening * (end - high)
        extra = (widening - 1) * self.half_span
        self.low, self.high = self.low - extra, self.high + extra

    def _ends(self, low: Array, high: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """Those of the grid, from the points' range and the reach of their paths before any dividend."""
        return self._with_dividends(start, end)

    @cached_property
    def _paid(self) -> Array:
        """The dividends that each row lives to see, along a new first axis."""
        assert self.frame.dividends is not None
        times, cash = self.frame.dividends
        return self.xp.where((times > 0) & (times <= 1.001 * self.maturity), cash, 0.0)

    def _with_dividends(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Dividends push the spot down, at worst to zero: there the grid stops at a negligible spot."""
        if self.problem.dividends is None:
            return start, end
        xp = self.xp
        total = xp.sum(self._paid, axis=0)
        # A grid that ends at a spot errs by that spot times the odds of getting there. Normal tails give the
        # highest odds of a fall to twice the dividends.
        lowest = self.middle - self.half_span
        share = xp.clip((lowest - xp.log(2 * total + 1e-30)) / (lowest - start), 0.0, 1.0)
        negligible = 0.1 * self.tol ** (1 - 0.75 * share * share) * xp.exp(self.middle)
        negligible = xp.minimum(xp.minimum(xp.exp(start), negligible), xp.where(total > 0, total, negligible))
        # A path that falls far shrinks the earlier dividends along with the spot.
        felt = (total + xp.max(self._paid, axis=0)) / 2
        return xp.log(xp.maximum(xp.exp(start) - felt, negligible)), xp.log(xp.exp(end) + total)

    def _variance(self) -> Array:
        return typical_variance(self.frame.dynamics, self.middle, self.maturity)

    def blur(self, time: Array) -> Array:
        return blur(self.frame.dynamics, self._variance(), time)

    def shortest_time(self) -> Array:
        """About how long a kink has to smooth out before the next one is made, or the price is read."""
        if self.problem.maturities is not None:
            return self.xp.min(self.problem.maturities) + self.xp.zeros_like(self.maturity)
        return self.maturity / kink_count(self.problem)

    def sharpness(self) -> Array:
        """The scale on which the value bends at a level."""
        return self.blur(self.shortest_time())

    def uniform(self, nodes: int) -> UniformGrid:
        return UniformGrid(self.low, self.high, nodes)

    def variances(self, factor: StochasticVol, spot_nodes: int) -> VarianceGrid:
        return VarianceGrid(factor, self.maturity, self.tol, variance_nodes(spot_nodes))

    @cached_property
    def _carry(self) -> Array:
        rates = self.frame.dynamics.stage(self.xp.zeros_like(self.maturity), self.maturity, 1)
        return rates.rate - rates.dividend_yield

    @cached_property
    def travel(self) -> Array:
        """How far the drift carries a kink."""
        return self.xp.abs(self._carry + self.frame.dynamics.jump_drift) * self.maturity

    @cached_property
    def _least_width(self) -> Array:
        """Laws of finite activity leave a kink sharp, and the drift carries it along."""
        share = 0.002 * self.xp.sqrt(self.maturity / (1 + self.maturity))
        return share * (self.high - self.low) + 0.1 * self.travel

    def width(self) -> Array:
        """The scale on which today's value bends."""
        return self.xp.maximum(self.blur(self.maturity), self._least_width)

    def graded(self, nodes: int, order: int) -> GradedGrid:
        """Nodes packed at the strike, the spots, the levels and the walls, for stencils of this order."""
        if (nodes, order) not in self._graded:  # each piece of a model asks for it
            self._graded[nodes, order] = self._packed(nodes, order)
        return self._graded[nodes, order]

    def _packed(self, nodes: int, order: int) -> GradedGrid:
        frame, width = self.frame, self.width()
        centres = self._at_the_money(width) + self._at_levels(width) + self._at_walls(width, nodes, order)
        lower, upper = (
            None if laid_out is None else Wall(laid_out, x)
            for laid_out, x in ((frame.lower, self.actual.lower), (frame.upper, self.actual.upper))
        )
        margin = self.travel / 2  # a drift rings where it leaves the grid
        return GradedGrid(self.low - margin, self.high + margin, nodes, centres, lower, upper)

    def _at_the_money(self, width: Array) -> list[Centre]:
        at_strike = width
        if self.problem.maturities is not None:
            at_strike = self.sharpness() + 0.1 * self._least_width
        return [Centre(self.xp.zeros_like(self.low), at_strike), Centre(self.middle, width + self.half_span)]

    def _at_levels(self, width: Array) -> list[Centre]:
        if not self.frame.levels:
            return []
        sharpness = self.sharpness() + 1e-4 * width
        return [Centre(x, sharpness) for x in self.frame.levels]

    def _at_walls(self, width: Array, nodes: int, order: int) -> list[Centre]:
        xp, frame = self.xp, self.frame
        if not frame.walls:
            return []
        # A price behaves like a power of the distance to the barrier, down to the diffusive layer. Wide
        # stencils feel the cut, and so misplace the barrier by part of a cell, even inside that layer.
        sharpness = width * max(self.tol * ((256 / nodes) ** 3 if order > 2 else 1.0), _SHARPEST)
        if order == 2:
            sharpness = sharpness + xp.minimum(
                0.1 * diffusive_layer(frame.dynamics, self._variance(), self._carry), width
            )
        resolution = 4 * nodes * float(xp.finfo(width.dtype).eps)
        centres = [Centre(x, sharpness + resolution * (xp.abs(x) + 0.01), 0.7) for x in frame.walls]
        if frame.lower is not None and frame.dividends is not None:
            # Just before a dividend, the barrier acts that much higher.
            raised = xp.unstack(xp.log(xp.exp(frame.lower) + frame.dividends[1]))[:_MOST_DIVIDEND_CENTRES]
            centres += [Centre(x, 0.003 * width, 0.7 / len(raised)) for x in raised]
        return centres
