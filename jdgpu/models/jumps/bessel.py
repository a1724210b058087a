"""The Bessel function K of real order and complex argument, from two polynomials and a few logarithms.

Orders up to 16 use Temme's series for |w| < 2, and a rational form of the large-argument series beyond.
Higher orders use Debye's expansion. For |arg w| <= pi/4 the relative error is about 1e-11, and at worst
2e-9 near order 16.
"""

from __future__ import annotations

import math
from typing import Any

from jdgpu.models.jumps.bessel_tables import LONG, SHORT, WHOLE_ORDERS, coefficient_table
from jdgpu.models.jumps.elementary import exprel, log, log1p
from jdgpu_backends import Array, backend_of


def log_bessel_k(order: Array, w: Array, log_half: Array, xp: Any) -> Array:
    """log(w^order exp(w) K(w)), up to a term that depends on the order only.

    The order is not negative, |arg w| is at most about pi/3, and `log_half` is log(w / 2). The result is
    continuous in w, and finite at w = 0, where `log_half` may be any finite number.
    """
    whole = xp.round(order)
    high, fraction = whole >= WHOLE_ORDERS, order - whole
    nu = xp.where(order < 1, 1.0, order)
    plain, powered, bottom, top = _coefficients(
        xp.where(high, float(WHOLE_ORDERS), whole), xp.where(high, 1 / nu, fraction), xp
    )

    radius = xp.sqrt(nu * nu + w * w)
    excess = w * (w / (radius + nu))
    debye = nu * (log1p(excess / (2 * nu), xp) + (excess + w) / (radius + w))

    small = (xp.abs(w) < 2) & ~high
    twice_log = xp.where(small, 2 * log_half, 0.0)
    at_zero = -1 / xp.where(fraction == 0, 1.0, fraction)
    power = xp.where(w == 0, at_zero, twice_log * exprel(fraction * twice_log, xp))

    x = xp.where(small, w * w / 4, xp.where(high, nu, 2.0) / xp.where(high | small, radius, w))
    head = [xp.where(small, a, b) for a, b in zip(plain, top, strict=False)]
    first = _polynomial(head + top[SHORT:], x, xp.astype(~small, nu.dtype), xp)
    second = _polynomial([xp.where(small, a, b) for a, b in zip(powered, bottom, strict=True)], x, 1.0, xp)
    # Debye's series is squared, so that one logarithm serves for its factor sqrt(x) too.
    ratio = first / xp.where(small, 1.0, second)
    logarithm = log(xp.where(small, first + power * second, xp.where(high, ratio * ratio * x, ratio)), xp)
    low = logarithm + xp.where(small, w, (order - 0.5) * log_half + math.log(math.pi / 4) / 2)
    # Debye's leading term tells which branch of the logarithm continues from the real axis.
    turns = xp.round((xp.imag(debye - low) - xp.imag(log_half) / 4) / (2 * math.pi))
    return xp.where(high, debye + logarithm / 2, low + 2j * math.pi * turns)


def _coefficients(row: Array, x: Array, xp: Any) -> tuple[list[Array], ...]:
    """The four polynomials in a row of the table, whose coefficients are polynomials in x."""
    backend = backend_of(x)
    table = backend.asarray(coefficient_table(), x.dtype, backend.device_of(x))
    x_column = xp.reshape(x, (-1, 1))
    repeated = xp.broadcast_to(x_column, (x_column.shape[0], table.shape[2] - 1))
    powers = xp.cumulative_prod(xp.concat([xp.ones_like(x_column), repeated], axis=1), axis=1)
    index = xp.astype(xp.reshape(xp.where(row > 0, row, 0.0), (-1,)), xp.int32)
    values = xp.reshape(xp.take(table, index, axis=0) @ powers[..., None], (*x.shape, -1))
    columns = [values[..., j] for j in range(3 * SHORT + LONG)]
    return columns[:SHORT], columns[SHORT : 2 * SHORT], columns[2 * SHORT : 3 * SHORT], columns[3 * SHORT :]


def _polynomial(coefficients: list[Array], x: Array, keep_tail: Array, xp: Any) -> Array:
    """Real coefficients at a complex x, in real arithmetic. Those past SHORT are scaled by `keep_tail`."""
    trace, norm = 2 * xp.real(x), xp.real(x) ** 2 + xp.imag(x) ** 2
    current, previous = coefficients[-1], 0.0
    for k in range(len(coefficients) - 2, 0, -1):
        current, previous = coefficients[k] + trace * current - norm * previous, current
        if k == SHORT:
            current, previous = keep_tail * current, keep_tail * previous
    return x * current + (coefficients[0] - norm * previous)
