"""Nodes packed around strikes and barriers, and spreading geometrically into the tails."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jdgpu.methods.splitting.grids.grid import Grid, counting
from jdgpu_backends import Array, backend_of

_OUTSIDE_SHARE = {1: 5 / 16, 2: 3 / 16}
"""The share of the nodes that lies beyond each barrier, by the number of barriers."""


class Centre(NamedTuple):
    """A point around which nodes are packed: evenly within `scale`, geometrically beyond it."""

    x: Array
    scale: Array
    weight: float = 1.0


class Wall(NamedTuple):
    """A continuous barrier: where it was when the grid was laid out, and where it is."""

    laid_out: Array
    x: Array


class GradedGrid(Grid):
    """The diffusion grid, which ends at any wall, inside the wider jump grid.

    Nodes are equally spaced in a sum of asinh((x - centre) / scale). A wall is always a node, and the
    whole grid is shifted and stretched with the walls, so prices are differentiable in them.

    Attributes
    ----------
    layout : array
        The jump grid as it was laid out. It carries no derivative.
    stretch : array or float
        The ratio of the actual spacing to the layout's.
    jump_x : array
        The jump grid's nodes.
    live : slice
        The diffusion grid within the jump grid, walls included.
    """

    def __init__(
        self,
        low: Array,
        high: Array,
        nodes: int,
        centres: Sequence[Centre],
        lower: Wall | None = None,
        upper: Wall | None = None,
    ) -> None:
        self.backend = backend_of(low)
        self.xp = self.backend.xp
        self.has_wall = bool(lower or upper)
        # One formula serves all the centres, and all the landmarks, so that it is compiled once.
        places = self.xp.stack(self.xp.broadcast_arrays(*(number for c in centres for number in c[:2])))
        self._centres, self._sharpness = places[0::2, ...], 1 / places[1::2, ...]
        weights = self.backend.asarray([c.weight for c in centres], low.dtype, self.backend.device_of(low))
        self._weights = weights[:, None, None, None]
        walls = [wall for wall in (lower, upper) if wall is not None]
        outside = round(_OUTSIDE_SHARE.get(len(walls), 0) * (nodes - 1))
        first, last = outside if lower else 0, nodes - 1 - (outside if upper else 0)
        self.live = slice(first, last + 1)
        landmarks = [low, high, *([wall.laid_out for wall in walls] or [self.xp.zeros_like(low)])]
        known = self._coordinate(self.xp.concat(list(self.xp.broadcast_arrays(*landmarks)), axis=-1))
        begin, end, *inside = (known[..., i : i + 1] for i in range(len(landmarks)))
        if not walls:
            begin, end = self._through_zero(begin, end, inside.pop(), nodes - 1)
        on_walls = [n for n, wall in ((first, lower), (last, upper)) if wall]
        knots = {0: begin, nodes - 1: end} | dict(zip(on_walls, inside, strict=True))
        self._origin, self._step = knots[first], (knots[last] - knots[first]) / (last - first)
        self.layout = self._lay_out(
            [(n, knots[n]) for n in sorted(knots)], 5 * low - 4 * high, 5 * high - 4 * low
        )
        self.stretch: Any = 1.0
        self._shift: Any = 0.0
        if lower and upper:
            self.stretch = (upper.x - lower.x) / (upper.laid_out - lower.laid_out)
        if walls:
            self._shift = walls[0].x - self.stretch * walls[0].laid_out
        self.jump_x = self._shift + self.stretch * self.layout
        super().__init__(self.jump_x[..., self.live])
        self.on_wall = ((self.numbers == 0) & bool(lower)) | ((self.numbers == self.size - 1) & bool(upper))

    def position(self, x: Array) -> Array:
        return (self._coordinate((x - self._shift) / self.stretch) - self._origin) / self._step

    def _coordinate(self, x: Array) -> Array:
        return self.xp.sum(self._weights * self.xp.asinh((x - self._centres) * self._sharpness), axis=0)

    def _through_zero(self, begin: Array, end: Array, zero: Array, cells: int) -> tuple[Array, Array]:
        """Widen a range of the coordinate until x = 0 is a node, on this grid and on those half as fine."""
        xp, parts = self.xp, cells if cells % 16 else 16
        share = (zero - begin) / (end - begin)
        below = xp.clip(xp.round(parts * share), 1.0, parts - 1.0)
        part = xp.maximum((zero - begin) / below, (end - zero) / (parts - below))
        central = (share > 0.2) & (share < 0.8)
        return xp.where(central, zero - below * part, begin), xp.where(
            central, zero + (parts - below) * part, end
        )

    def _lay_out(self, knots: list[tuple[int, Array]], low: Array, high: Array) -> Array:
        """Invert the coordinate by bisection, at points spaced equally between the knots."""
        xp, pieces = self.xp, []
        for (start, begin), (end, finish) in pairwise(knots):
            pieces.append(begin + (finish - begin) * counting(end - start, low) / (end - start))
        rows = xp.broadcast_arrays(finish, *(piece[..., :1] for piece in pieces))[0]
        targets = xp.concat([piece + xp.zeros_like(rows) for piece in (*pieces, finish)], axis=-1)

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            short = self._coordinate(middle) < targets
            return xp.where(short, middle, bracket[0]), xp.where(short, bracket[1], middle)

        zero = xp.zeros_like(targets)
        halvings = 48 if self.has_wall else 32  # enough to get well inside the finest cell
        left, right = self.backend.stop_gradient(
            self.backend.repeat(halvings, halve, (low + zero, high + zero))
        )
        ends = self._coordinate(xp.concat([left, right], axis=-2))
        under, over = targets - ends[:, :1, :], ends[:, 1:, :] - targets
        return left + (right - left) * xp.where(
            under > 0, under / xp.where(over > 0, under + over, under + 1e-30), 0.0
        )
