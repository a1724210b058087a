"""Meixner's jump step by banded solves alone. It is B^kappa, where kappa = 2 d dt and B is a secant."""

from __future__ import annotations

import math
from collections.abc import Callable

from jdgpu.methods.splitting.operators.quadratic import Quadratic
from jdgpu.methods.splitting.operators.resolvents import ResolventSums
from jdgpu.models.jumps.elementary import expm1
from jdgpu_backends import Array, backend_of

Apply = Callable[[Array], Array]

_MOST_POWERS = 1024
"""A step with a larger kappa is cut short. The error in time shows that, and so the steps are refined."""


def _repeated(apply: Apply, count: Array) -> Apply:
    """Apply it as many times as each row's `count` says."""
    backend = backend_of(count)
    xp = backend.xp

    def once(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, left = state
        return xp.where(left > 0, apply(values), values), left - 1

    run = backend.countdown(once, count, _MOST_POWERS)
    return lambda values: run(values)[0]


def by_resolvents(quadratic: Quadratic, dt: Array) -> Apply:
    """The whole product, raised to kappa in equal powers of at most 1. Each is one sum of resolvents."""
    xp, sums = quadratic.xp, ResolventSums(quadratic.excess)
    whole = xp.ceil(backend_of(dt).stop_gradient(2 * quadratic.parameters.d * dt))
    count = xp.where(whole > 1, whole, 1.0)
    change = sums.operator(expm1((dt / count) * quadratic.symbol(sums.points), xp))
    power, growth = _repeated(lambda values: values + change(values), count), xp.exp(dt * quadratic.level)
    return lambda values: growth * power(values)


def by_interpolation(quadratic: Quadratic, dt: Array, factors: int) -> Apply:
    """The paper's step: a parabola through B⁰, B¹ and B², after as many whole powers as bring kappa under 2.

    As dt shrinks its generator tends to the first two terms of the series of log B, and not to log B.
    """
    xp, kappa = quadratic.xp, 2 * quadratic.parameters.d * dt
    scales = [quadratic.meixner_scale(number) for number in range(1, factors + 1)]
    # The factors left out are close to I, so together they are one more implicit drift and diffusion.
    tilt = xp.sqrt((quadratic.skew * (math.pi / 2) / quadratic.alpha) ** 2 + 1e-20)
    every_scale = (math.pi**2 / 8) * quadratic.least / quadratic.alpha**2 * xp.tan(tilt) / tilt
    solves = [quadratic.excess.affine(scale, 1.0).solver() for scale in (*scales, every_scale - sum(scales))]

    def product(values: Array) -> Array:
        for solve in solves:
            values = solve(values)
        return values

    whole = xp.ceil(backend_of(dt).stop_gradient(kappa)) - 2
    whole = xp.where(whole > 0, whole, 0.0)
    power, rest, growth = _repeated(product, whole), kappa - whole, xp.exp(dt * quadratic.level)

    def step(values: Array) -> Array:
        start = power(values)
        rise = product(start) - start
        return growth * (start + rest * rise + (rest * (rest - 1) / 2) * (product(rise) - rise))

    return step
