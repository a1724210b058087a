"""The operations that a fused function may use, besides arithmetic and comparisons."""

from collections.abc import Callable
from typing import Any

Array = Any
Correction = Callable[[Any, Array, Array, Array], Array]


class Elementwise:
    """Each result depends on a few nearby elements, so a whole function of them can be one kernel."""

    def __init__(self, xp: Any) -> None:
        self.xp, self.where, self.abs = xp, xp.where, xp.abs

    def positive(self, x: Array) -> Array:
        """Return max(x, 0), whose slope at zero is 0."""
        return self.where(x > 0, x, 0.0)

    def within(self, x: Array, bound: Array) -> Array:
        """Return x, clipped to [-bound, bound]."""
        return self.where(x > bound, bound, self.where(x < -bound, -bound, x))

    def around(self, x: Array, reach: int, axis: int = -1) -> list[Array]:
        """Return x[i - reach], ..., x[i + reach] along the negative ``axis``. Past an end, that end."""
        size, after = x.shape[axis], (slice(None),) * (-1 - axis)
        if size == 1:
            return [x] * (2 * reach + 1)
        first, last = x[(..., slice(1), *after)], x[(..., slice(-1, None), *after)]
        padded = self.xp.concat([*[first] * reach, x, *[last] * reach], axis=axis)
        return [padded[(..., slice(k, k + size), *after)] for k in range(2 * reach + 1)]

    def beside_zeros(self, correction: Correction, x: Array, noise: float) -> Array:
        """Return a correction at the elements beside a change of sign along the last axis, and 0 elsewhere.

        It is ``correction(ops, value, rise, bend)``: ``rise`` is the change across the zero, seen from that
        element, and ``bend`` is the next change less the last. A rise under ``noise`` does not count.
        """

        def from_one_side(behind: Array, across: Array, beyond: Array) -> Array:
            return _where_it_crosses(self, correction, x, across, (beyond - across) - (x - behind), noise)

        far_left, left, _, right, far_right = self.around(x, 2)
        return from_one_side(left, right, far_right) + from_one_side(right, left, far_left)


def changes_sign(ops: Elementwise, left: Array, right: Array, noise: float) -> Array:
    return ((left > 0) != (right > 0)) & (ops.abs(right - left) > noise)


def _where_it_crosses(
    ops: Elementwise, correction: Correction, value: Array, across: Array, bend: Array, noise: float
) -> Array:
    """Elsewhere the correction sees harmless numbers, so that it puts no NaN in a derivative."""
    crosses = changes_sign(ops, value, across, noise)
    value, rise = ops.where(crosses, value, 0.0), ops.where(crosses, across - value, 1.0)
    return ops.where(crosses, correction(ops, value, rise, ops.where(crosses, bend, 0.0)), 0.0)


def on_both_sides(ops: Elementwise, correction: Correction, four: Array, noise: float) -> Array:
    """The corrections of the middle two of four neighbours, which lie along the last axis."""
    middle, outer = four[..., 1:3], four[..., ::3]
    outward = outer - middle
    bend = outward[..., :1] + outward[..., 1:]
    return _where_it_crosses(ops, correction, middle, ops.xp.flip(middle, axis=-1), bend, noise)
