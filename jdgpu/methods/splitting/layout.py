"""Where the nodes go. The layout is made from numbers that carry no derivative."""

from __future__ import annotations

from jdgpu.methods.plans import Plan
from jdgpu.methods.splitting.contract import Contract, segment_count
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid, Wall
from jdgpu.methods.splitting.grids.uniform import UniformGrid
from jdgpu.methods.splitting.grids.variance import VarianceGrid, variance_nodes
from jdgpu.methods.splitting.operators.scales import blur, diffusive_layer, reach, typical_variance
from jdgpu_backends import Array

_MOST_DIVIDEND_CENTRES = 8
_SHARPEST = 2e-8
"""With finer cells at a barrier, rounding costs more than they gain."""


class Layout:
    """The extent of the grid and the scales of the solution on it."""

    def __init__(self, contract: Contract, tol: float, odds: float | None = None) -> None:
        problem, self.actual = contract.problem, contract
        widening = 1.0 if problem.widening is None else problem.widening[:, :, None]
        problem = problem.anchor or problem.backend.stop_gradient(problem)
        self.problem, self.tol, self.xp = problem, tol, contract.xp
        self.contract = contract = contract if problem is contract.problem else Contract(problem)
        xp, dynamics = self.xp, contract.dynamics
        points, self.maturity = contract.points, contract.maturity
        if problem.maturities is not None:
            self.maturity = xp.max(problem.maturities) + xp.zeros_like(contract.maturity)
        low, high = xp.min(points, axis=-1, keepdims=True), xp.max(points, axis=-1, keepdims=True)
        self.middle, self.half_span = (low + high) / 2, (high - low) / 2
        for level in (contract.lower, contract.upper) if contract.is_continuous else ():
            if level is not None:
                low, high = xp.minimum(low, level), xp.maximum(high, level)
        start, end = reach(dynamics, low, high, self.maturity, min(odds or tol, 1e-2))
        if problem.maturities is not None:
            # The forward equation's paths run the other way.
            farthest = xp.maximum(low - start, end - high)
            start, end = low - farthest, high + farthest
        if problem.dividends is not None:
            start, end = self._with_dividends(start, end)
        self.low, self.high = low - widening * (low - start), high + widening * (end - high)
        extra = (widening - 1) * self.half_span
        self.low, self.high = self.low - extra, self.high + extra

    @classmethod
    def of(cls, contract: Contract, plan: Plan) -> Layout:
        """Width is dear on a uniform grid, so it starts narrower than the bound and widens with its nodes.

        Its error estimate comes from wider grids, so a grid that is too narrow does not pass.
        """
        narrow = plan.method == "fft" and contract.dynamics.heston is None
        return cls(contract, plan.tol, plan.tol * min(30, 8192 / plan.nodes) if narrow else None)

    def _with_dividends(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Dividends push the spot down, at worst to zero: there the grid stops at a negligible spot."""
        xp, (times, cash) = self.xp, (self.problem.dividends[:, column] for column in (0, 1))
        due = xp.where((times > 0) & (times <= 1.001 * self.maturity), cash, 0.0)
        total = xp.sum(due, axis=-1, keepdims=True) / self.contract.dynamics.unit
        negligible = xp.minimum(xp.exp(start), 0.1 * self.tol * xp.exp(self.middle))
        return xp.log(xp.maximum(xp.exp(start) - total, negligible)), xp.log(xp.exp(end) + total)

    def _variance(self) -> Array:
        return typical_variance(self.contract.dynamics, self.middle, self.maturity)

    def blur(self, time: Array) -> Array:
        return blur(self.contract.dynamics, self._variance(), time)

    def shortest_time(self) -> Array:
        """About how long a kink has to smooth out before the next one is made, or the price is read."""
        if self.problem.maturities is not None:
            return self.xp.min(self.problem.maturities) + self.xp.zeros_like(self.maturity)
        return self.maturity / segment_count(self.problem)

    def uniform(self, nodes: int) -> UniformGrid:
        return UniformGrid(self.low, self.high, nodes)

    def variances(self, spot_nodes: int) -> VarianceGrid:
        assert self.contract.dynamics.heston is not None
        return VarianceGrid(
            self.contract.dynamics.heston, self.maturity, self.tol, variance_nodes(spot_nodes)
        )

    def graded(self, nodes: int, order: int) -> GradedGrid:
        xp, contract, dynamics = self.xp, self.contract, self.contract.dynamics
        zero = xp.zeros_like(self.low)
        rates = dynamics.stage(xp.zeros_like(self.maturity), self.maturity, 1)
        carry = rates.rate - rates.dividend_yield
        travel = xp.abs(carry + dynamics.jump_drift) * self.maturity
        # Laws of finite activity leave a kink sharp, and the drift carries it along.
        least = 0.002 * (self.high - self.low) * xp.sqrt(self.maturity / (1 + self.maturity)) + 0.1 * travel
        width = xp.maximum(self.blur(self.maturity), least)
        at_strike = (
            width if self.problem.maturities is None else self.blur(self.shortest_time()) + 0.1 * least
        )
        centres = [Centre(zero, at_strike), Centre(self.middle, width + self.half_span)]
        levels = [level for level in (contract.lower, contract.upper) if level is not None]
        low, high = self.low - travel / 2, self.high + travel / 2  # a drift rings where it leaves the grid
        if not contract.is_continuous:
            sharpness = self.blur(self.shortest_time()) + 1e-4 * width
            return GradedGrid(low, high, nodes, centres + [Centre(x, sharpness) for x in levels])
        # A price behaves like a power of the distance to the barrier, down to the diffusive layer. Wide
        # stencils feel the cut, and so misplace the barrier by part of a cell, even inside that layer.
        sharpness = width * max(self.tol * ((256 / nodes) ** 3 if order > 2 else 1.0), _SHARPEST)
        if order == 2:
            sharpness = sharpness + xp.minimum(
                0.1 * diffusive_layer(dynamics, self._variance(), carry), width
            )
        resolution = 4 * nodes * float(xp.finfo(width.dtype).eps)
        centres += [Centre(x, sharpness + resolution * (xp.abs(x) + 0.01), 0.7) for x in levels]
        if contract.lower is not None and self.problem.dividends is not None:
            # Just before a dividend, the barrier acts that much higher.
            cash = self.problem.dividends[:_MOST_DIVIDEND_CENTRES, 1]
            raised = xp.log(xp.exp(contract.lower) + cash / contract.unit)
            count = cash.shape[0]
            centres += [Centre(raised[..., i : i + 1], 0.003 * width, 0.7 / count) for i in range(count)]
        lower, upper = (
            None if laid_out is None else Wall(laid_out, x)
            for laid_out, x in ((contract.lower, self.actual.lower), (contract.upper, self.actual.upper))
        )
        return GradedGrid(low, high, nodes, centres, lower, upper)
