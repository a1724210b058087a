"""A contract's state on a grid. Its values lie along the layers, each repeated for every variance."""

from __future__ import annotations

from jdgpu.contracts import Axis, Contract, Layers
from jdgpu.methods.splitting.grids.graded import Centre, GradedGrid
from jdgpu.methods.splitting.grids.grid import counting
from jdgpu.methods.splitting.grids.kernels import STENCIL
from jdgpu.methods.splitting.layout import Layout
from jdgpu_backends import Array, backend_of


def has_axis(option: Contract) -> bool:
    return isinstance(option.state(), Axis)


def state_count(option: Contract, axis_cells: int) -> int:
    """An axis grows with the grid, so that a ladder of grids sees its error too."""
    state = option.state()
    return 1 if state is None else state.count if isinstance(state, Layers) else STENCIL + axis_cells


class States:
    """`nodes` has shape (rows or 1, count, 1)."""

    def __init__(self, nodes: Array) -> None:
        self.nodes, self.count, self.backend = nodes, nodes.shape[1], backend_of(nodes)

    def on_layers(self, variances: int) -> Array:
        """The state of each layer."""
        xp, rows = self.backend.xp, self.nodes.shape[0]
        return xp.reshape(xp.broadcast_to(self.nodes, (rows, self.count, variances)), (rows, -1, 1))

    def pick(self, values: Array, state: Array) -> Array:
        """The values in other states. `state` has a layer for each that is wanted, at each variance."""
        xp, (rows, layers, spots) = self.backend.xp, values.shape
        variances = layers // self.count

        def states_last(table: Array) -> Array:
            table = xp.broadcast_to(table, (*table.shape[:2], spots))
            return xp.matrix_transpose(xp.reshape(table, (table.shape[0], -1, variances * spots)))

        picked = self._along_last(states_last(values), states_last(state))
        return xp.reshape(xp.matrix_transpose(picked), (max(rows, state.shape[0]), -1, spots))

    def _along_last(self, values: Array, state: Array) -> Array:
        return self.backend.take_last(values, self._index(state))

    def _index(self, state: Array) -> Array:
        xp, state = self.backend.xp, self.backend.stop_gradient(state)
        return xp.astype(xp.where(state > 0, xp.clip(xp.round(state), 0.0, self.count - 1.0), 0.0), xp.int32)


class _Layers(States):
    def pick(self, values: Array, state: Array) -> Array:
        if state.shape[0] > 1 or state.shape[2] > 1:
            return super().pick(values, state)
        xp, variances = self.backend.xp, values.shape[1] // self.count
        within = xp.astype(counting(state.shape[1], values) % variances, xp.int32)
        return xp.take(values, self._index(state[0, :, 0]) * variances + within, axis=1)


class _Axis(States):
    """The state is `origin` + `scale` exp(x) on a grid of its own. Values are affine past its ends."""

    def __init__(self, grid: GradedGrid, origin: Array, scale: Array) -> None:
        self.grid, self.origin, self.scale = grid, origin, scale
        super().__init__(grid.xp.matrix_transpose(origin + scale * grid.spots))

    def _along_last(self, values: Array, state: Array) -> Array:
        return self.grid.extend(values, (state - self.origin) / self.scale)


def states_of(layout: Layout, axis_cells: int) -> States | None:
    frame, xp = layout.frame, layout.xp
    state, count = frame.option.state(), state_count(frame.option, axis_cells)
    if state is None:
        return None
    if isinstance(state, Layers):
        return _Layers(counting(count, frame.sign)[None, :, None])
    zero = xp.zeros_like(layout.low)
    if state.low is not None:
        span = state.high - state.low + zero
        span = xp.where(span > 0, span, 1.0)
        # Over one doubling, equal steps in the logarithm are nearly equal.
        return _Axis(
            GradedGrid(zero, xp.log(zero + 2), count, [Centre(zero, zero + 10)]), state.low - span, span
        )
    start = layout.middle if state.start is None else frame.x_of(state.start)
    width = layout.width()
    centres = [Centre(x, width + layout.half_span) for x in (zero, layout.middle, start)]
    grid = GradedGrid(xp.minimum(layout.low, start), xp.maximum(layout.high, start), count, centres)
    return _Axis(grid, zero, frame.currency)
