"""What every grid offers. Values on it have shape (rows, layers, nodes)."""

from __future__ import annotations

from jdgpu.methods.splitting.grids.kernels import STENCIL, lagrange_polynomials, smooth_step
from jdgpu_backends import Array, Backend, backend_of


def counting(count: int, like: Array) -> Array:
    """0, 1, ..., count - 1 in the dtype, and on the device, of `like`."""
    backend = backend_of(like)
    return backend.xp.arange(count, dtype=like.dtype, device=backend.device_of(like))


def _horner(coefficients: Array, x: Array) -> Array:
    total = coefficients[-1, ...]
    for power in range(STENCIL - 2, -1, -1):
        total = total * x + coefficients[power, ...]
    return total


def interpolate(
    values: Array, position: Array, polynomials: Array, backend: Backend, by_taps: bool = False
) -> Array:
    """Interpolate along the last axis at fractional node numbers. Near an end the stencil is one-sided.

    A compiler fuses one `by_taps` into a single pass, at twice the speed. But it copies what feeds the values
    into each tap, so that two in a row with no FFT between them take minutes to compile.
    """
    xp, width = backend.xp, polynomials.shape[1]
    first, last = xp.floor(backend.stop_gradient(position)) - (width // 2 - 1), values.shape[-1] - width
    first = xp.where(first > 0, xp.where(first < last, first, float(last)), 0.0)
    distance = (position - first - (width - 1) / 2)[..., None, :]
    if backend.compiles and by_taps:
        index = xp.astype(first, xp.int32)
        return sum(
            _horner(polynomials[:, tap], distance[..., 0, :]) * backend.take_last(values, index + tap)
            for tap in range(width)
        )
    if backend.compiles:
        weights = _horner(polynomials[:, :, None], distance)
    else:  # one product takes fewer passes
        powers = [xp.ones_like(distance), distance]
        for _ in range(STENCIL - 2):
            powers.append(powers[-1] * distance)
        weights = polynomials.T @ xp.concat(powers, axis=-2)
    nodes = xp.astype(first, xp.int32)[..., None, :] + xp.astype(counting(width, values), xp.int32)[:, None]
    near = backend.take_last(values, xp.reshape(nodes, (*nodes.shape[:-2], -1)))
    return xp.sum(weights * xp.reshape(near, (*near.shape[:-1], width, -1)), axis=-2)


class Grid:
    """Nodes x = log(spot / unit), of shape (rows, 1, nodes).

    Far from the money a price is affine in the spot, and every model carries affine functions exactly.
    So operators act on the remainder after the affine function through the two end nodes is taken away.
    Divided by sqrt(spot) the remainder decays on both sides, however heavy the tails are.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        self.backend = backend_of(x)
        self.xp = self.backend.xp
        self.spots = self.xp.exp(x)
        self.size: int = x.shape[-1]
        self.numbers = counting(self.size, x)
        self.interior = (self.numbers > 0) & (self.numbers < self.size - 1)
        self.on_wall = self.numbers < 0
        self._polynomials = self._price_polynomials = self.backend.asarray(
            lagrange_polynomials(STENCIL), x.dtype, self.backend.device_of(x)
        )

    def position(self, x: Array) -> Array:
        """The fractional node number of `x`."""
        raise NotImplementedError

    def above(self, x: Array) -> Array:
        """The smoothed indicator of the nodes above x."""
        return smooth_step(self.numbers - self.position(x), self.xp)

    def right_share(self, spots: Array) -> Array:
        """The affine function of the spot that is 0 at the first node and 1 at the last."""
        return (spots - self.spots[..., :1]) / (self.spots[..., -1:] - self.spots[..., :1])

    def clamp(self, x: Array) -> Array:
        low, high = self.x[..., :1], self.x[..., -1:]
        return self.xp.where(x < low, low, self.xp.where(x > high, high, x))

    def read(self, values: Array, x: Array, by_taps: bool = False) -> Array:
        """The values at points `x` near the money. Past an end, the value at that end."""
        return interpolate(values, self.position(self.clamp(x)), self._polynomials, self.backend, by_taps)

    def read_prices(self, values: Array, x: Array) -> Array:
        """The last `read`, of which derivatives in x are wanted too."""
        return interpolate(values, self.position(self.clamp(x)), self._price_polynomials, self.backend)

    def resample(self, values: Array, spots: Array) -> Array:
        """The values at `spots`, which may lie in the coarse far field or past the ends."""
        lowest = self.spots[..., :1]
        return self.extend(values, self.xp.where(spots > lowest, spots, lowest))

    def extend(self, values: Array, spots: Array) -> Array:
        """As `resample`, but affine below the first node too."""
        xp, lowest = self.xp, self.spots[..., :1]
        left, rise = values[..., :1], values[..., -1:] - values[..., :1]
        remainder = values - left - rise * self.right_share(self.spots)
        return (
            self.read(remainder, xp.log(xp.where(spots > lowest, spots, lowest)))
            + left
            + rise * self.right_share(spots)
        )
