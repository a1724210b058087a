"""A contract's state on a grid. Its values lie along the layers, each repeated for every variance."""

from __future__ import annotations

import math

from jdgpu.contracts import Axis, Contract, Layers, Observation, Tally
from jdgpu.contracts.expiry import starting_state
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.frame import Frame
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid
from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu.methods.splitting.grids.kernels import STENCIL
from jdgpu.methods.splitting.layout import Layout, carries_ratio
from jdgpu_backends import Array, backend_of

_SMOOTH_AXIS = 2
"""An axis that follows the spot needs this many times fewer cells for each node in the spot."""
_AMPLE_CELLS = 64
"""Past this many it is the spot that needs nodes, so the cells grow only as their root."""
_KINK_SHARPNESS = 0.03
"""Of the value's width today. The last dates leave a kink in the state sharper still, but move it little."""


def has_axis(problem: Problem) -> bool:
    option = problem.option
    return isinstance(option.state(), Axis) and not option._watches_extreme() and not carries_ratio(problem)


def axis_thinning(option: Contract) -> int:
    return _SMOOTH_AXIS if getattr(option.state(), "follows_spot", False) else 1


def state_count(problem: Problem, axis_cells: int) -> int:
    """An axis grows with the grid, so that a ladder of grids sees its error too."""
    if has_axis(problem):
        cells = min(axis_cells, math.isqrt(_AMPLE_CELLS * axis_cells))
        return STENCIL + cells // axis_thinning(problem.option)
    state = problem.option.state()
    return state.count if isinstance(state, Layers) else 2 if isinstance(state, Tally) else 1


class States:
    """`nodes` has shape (rows or 1, count, 1). Values have shape (rows, count * variances, spots)."""

    def __init__(self, nodes: Array) -> None:
        self.nodes, self.count, self.backend = nodes, nodes.shape[1], backend_of(nodes)
        self.xp = self.backend.xp

    def on_layers(self, variances: int) -> Array:
        """The state of each layer."""
        xp, rows = self.xp, self.nodes.shape[0]
        return xp.reshape(xp.broadcast_to(self.nodes, (rows, self.count, variances)), (rows, -1, 1))

    def pick(self, values: Array, state: Array) -> Array:
        """The values in other states. `state` has a layer for each that is wanted, at each variance."""
        xp, (rows, layers, spots) = self.xp, values.shape
        variances = layers // self.count
        # With the variances first, one set of weights serves them all.
        table = xp.permute_dims(xp.reshape(values, (rows, self.count, variances, spots)), (2, 0, 3, 1))
        picked = self._along_last(table, xp.matrix_transpose(state[:, ::variances, :]))
        return xp.reshape(xp.permute_dims(picked, (1, 3, 0, 2)), (picked.shape[1], -1, spots))

    def from_payoff(self, values: Array) -> Array:
        """What the march starts from."""
        return values

    def at_spot(self, values: Array, grid: Grid, spot: Array) -> Array:
        """The values where the state is the spot."""
        return self.pick(values, spot + self.xp.zeros_like(values[:1, :, :1]))

    def today(self, values: Array, grid: Grid, points: Array, state: Array) -> Array:
        """The value at each column's point in its state. `values` have been read at today's variance."""
        return self.pick(grid.read_prices(values, points), state)

    def _along_last(self, values: Array, state: Array) -> Array:
        raise NotImplementedError


class _Layers(States):
    def pick(self, values: Array, state: Array) -> Array:
        if state.shape[0] > 1 or state.shape[2] > 1:
            return super().pick(values, state)
        xp, variances = self.xp, values.shape[1] // self.count
        within = xp.astype(counting(state.shape[1], values) % variances, xp.int32)
        return xp.take(values, self._index(state[0, :, 0]) * variances + within, axis=1)

    def _along_last(self, values: Array, state: Array) -> Array:
        return self.backend.take_last(values, self._index(state))

    def _index(self, state: Array) -> Array:
        xp, state = self.xp, self.backend.stop_gradient(state)
        return xp.astype(xp.where(state > 0, xp.clip(xp.round(state), 0.0, self.count - 1.0), 0.0), xp.int32)


class _Tally(States):
    """The layers hold the values at 0 and at 1."""

    def pick(self, values: Array, state: Array) -> Array:
        xp, (rows, layers, spots) = self.xp, values.shape
        table = xp.reshape(values, (rows, 2, layers // 2, spots))
        state = xp.reshape(state, (state.shape[0], -1, layers // 2, state.shape[2]))
        picked = table[:, :1, ...] + state * (table[:, 1:, ...] - table[:, :1, ...])
        return xp.reshape(picked, (picked.shape[0], -1, spots))


class _Axis(States):
    """The state is `origin` + `scale` exp(x) on a grid of its own. Values are affine past its ends."""

    def __init__(self, grid: GradedGrid, origin: Array, scale: Array) -> None:
        self.grid, self.origin, self.scale = grid, origin, scale
        super().__init__(grid.xp.matrix_transpose(origin + scale * grid.spots))

    def _along_last(self, values: Array, state: Array) -> Array:
        return self.grid.extend(values, (state - self.origin) / self.scale)


class _Following(_Axis):
    """It interpolates along the lines on which the state is in proportion to the spot."""

    def at_spot(self, values: Array, grid: Grid, spot: Array) -> Array:
        xp, (rows, layers, _) = self.xp, values.shape
        variances = layers // self.count
        diagonal = grid.extend(values, self.on_layers(variances) / self.scale)
        diagonal = xp.matrix_transpose(xp.reshape(diagonal, (rows, self.count, variances)))
        read = self.grid.extend(diagonal, grid.spots)
        return read if variances == 1 else xp.tile(read, (1, self.count, 1))

    def today(self, values: Array, grid: Grid, points: Array, state: Array) -> Array:
        return super().today(values, grid, points + self.xp.log(self.nodes / state), state)


class _Ratio(States):
    """One layer, whose state is the spot at x = 0. But for a constant, any other is that one, scaled."""

    def __init__(self, frame: Frame, grid: Grid) -> None:
        super().__init__(frame.currency + frame.xp.zeros_like(frame.sign))
        self.grid = grid

        def paid(level: Array) -> Array:
            return frame.option.payoff(Observation(level, frame.sign, frame.maturity)._with(state=level))

        self.constant = 2 * paid(self.nodes) - paid(2 * self.nodes)
        life = frame.dynamics.stage(frame.today, frame.maturity, 1)
        self.discount = self.xp.exp(-life.rate * life.dt)

    def from_payoff(self, values: Array) -> Array:
        return values - self.constant

    def pick(self, values: Array, state: Array) -> Array:
        scale = state[:, :1, :] / self.nodes
        return scale * self.grid.extend(values, self.grid.spots / scale)

    def at_spot(self, values: Array, grid: Grid, spot: Array) -> Array:
        return grid.spots * grid.read(values, self.xp.zeros_like(self.nodes))

    def today(self, values: Array, grid: Grid, points: Array, state: Array) -> Array:
        scale = state / self.nodes
        return scale * grid.read_prices(values, points - self.xp.log(scale)) + self.constant * self.discount


def states_of(layout: Layout, spots: Grid, axis_cells: int) -> States | None:
    frame, xp = layout.frame, layout.xp
    state, count = frame.option.state(), state_count(frame.problem, axis_cells)
    if state is None:
        return None
    if carries_ratio(frame.problem):
        return _Ratio(layout.actual, spots)
    if not isinstance(state, Axis):
        return (_Tally if isinstance(state, Tally) else _Layers)(counting(count, frame.sign)[None, :, None])
    zero = xp.zeros_like(layout.low)
    if state.low is not None:
        span = state.high - state.low + zero
        span = xp.where(span > 0, span, 1.0)
        # Over one doubling, equal steps in the logarithm are nearly equal.
        return _Axis(
            GradedGrid(zero, xp.log(zero + 2), count, [Centre(zero, zero + 10)]), state.low - span, span
        )
    middle = Observation(frame.currency * xp.exp(layout.middle), frame.sign, frame.today)
    start, width = frame.x_of(starting_state(frame.option, middle)), layout.width()
    centres = [Centre(x, width + layout.half_span) for x in (layout.middle, start)]
    if state.kink is None:
        centres.append(Centre(zero, width + layout.half_span))
    else:
        centres.append(Centre(frame.x_of(state.kink), _KINK_SHARPNESS * width, 2.0))
    grid = GradedGrid(xp.minimum(layout.low, start), xp.maximum(layout.high, start), count, centres)
    return (_Following if state.follows_spot else _Axis)(grid, zero, layout.actual.currency)
