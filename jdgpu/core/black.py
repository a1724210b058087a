"""Black's formula, its vega and its inverse, accurate in relative terms far into the wings.

Every function takes arrays that broadcast. `forward` and `strike` are both discounted or both not, and
so is the price. `deviation` is the volatility times the square root of the maturity, and `sign` is +1
for a call and -1 for a put.
"""

from __future__ import annotations

import math
from typing import Any

from jdgpu_backends import Array, backend_of

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FRACTION_FROM, _FRACTION_DEPTH = 8.0, 14
_HALLEY_STEPS, _QUANTILE_STEPS = 4, 4
_NO_TIME_VALUE = 50.0  # deviations from the money, past which the time value underflows


def normal_cdf(x: Array) -> Array:
    return backend_of(x).erfc(x * -math.sqrt(0.5)) / 2


def black_price(forward: Array, strike: Array, deviation: Array, sign: Array, xp: Any) -> Array:
    """The price of a European option. A deviation or a strike of 0 gives the intrinsic value."""
    distance, intrinsic, ceiling = _out_of_the_money(forward, strike, sign, xp)
    flat = (deviation * _NO_TIME_VALUE <= distance) | (strike == 0)
    deviation = xp.where(flat, 1.0, deviation)
    from_top = deviation / 2 - distance / deviation > 1
    log_vega, ratio = _over_vega(distance, deviation, from_top, xp)
    part = xp.exp(log_vega + xp.log(xp.where(flat, 1.0, forward * strike)) / 2) * ratio
    return intrinsic + xp.where(flat, 0.0, xp.where(from_top, ceiling - part, part))


def plain_put(forward: Array, strike: Array, deviation: Array, xp: Any) -> Array:
    """The put in a fifth of `black_price`'s array calls, but to a share of the strike, not of itself."""
    below = xp.log(strike / forward) / deviation
    return strike * normal_cdf(below + deviation / 2) - forward * normal_cdf(below - deviation / 2)


def black_vega(forward: Array, strike: Array, deviation: Array, xp: Any) -> Array:
    """The derivative of the price in `deviation`. Multiply by the root of the maturity for that in vol."""
    moneyness = xp.log(forward / strike)
    flat = deviation * _NO_TIME_VALUE < xp.abs(moneyness)
    d1 = moneyness / xp.where(flat | (deviation == 0), 1.0, deviation) + deviation / 2
    return xp.where(flat, 0.0, forward * xp.exp(-d1 * d1 / 2 - _LOG_ROOT_TWO_PI))


def black_deviation(price: Array, forward: Array, strike: Array, sign: Array, xp: Any) -> Array:
    """Invert `black_price`: 0 at or below the intrinsic value, and inf at or above the upper bound.

    Derivatives are those of the exact inverse, to third order.
    """
    backend = backend_of(price, forward, strike)
    distance, intrinsic, ceiling = _out_of_the_money(forward, strike, sign, xp)
    time_value, headroom = price - intrinsic, xp.where(sign > 0, forward, strike) - price
    outside = (time_value <= 0) | (headroom <= 0)
    from_top = (headroom < time_value) & ~outside
    part = xp.where(outside, ceiling / 4, xp.where(from_top, headroom, time_value))
    target = xp.log(part) - xp.log(forward * strike) / 2

    def newton(deviation: Array, distance: Array, target: Array) -> tuple[Array, Array]:
        log_vega, ratio = _over_vega(distance, deviation, from_top, xp)
        inverse_slope = xp.where(from_top, -ratio, ratio)
        return (target - log_vega - xp.log(ratio)) * inverse_slope, inverse_slope

    fixed_distance, fixed_target = backend.stop_gradient((distance, target))

    def halley(_: Any, deviation: Array) -> Array:
        """One step in the logarithm of the deviation."""
        step, inverse_slope = newton(deviation, fixed_distance, fixed_target)
        bend = 1 + (fixed_distance / deviation) ** 2 - deviation**2 / 4 - deviation / inverse_slope
        step = step / deviation
        return deviation * xp.exp(step / xp.clip(1 + step * bend / 2, 0.5, 2.0))

    deviation = backend.repeat(
        _HALLEY_STEPS, halley, _first_guess(fixed_distance, fixed_target, from_top, xp)
    )
    for _ in range(2):  # from the root, each Newton step doubles the number of exact Taylor terms
        deviation = deviation + newton(deviation, distance, target)[0]
    return xp.where(time_value <= 0, 0.0, xp.where(headroom <= 0, math.inf, deviation))


def digital_peak(moneyness: Array, xp: Any) -> tuple[Array, Array]:
    """For log(forward / strike) < 0: the best deviation for ending above the strike, and the chance at it."""
    deviation = xp.sqrt(-2 * moneyness)
    return deviation, normal_cdf(-deviation)


def digital_deviation(above: Array, below: Array, moneyness: Array, higher: bool, xp: Any) -> Array:
    """The deviation at which the spot ends above and below the strike with these chances, which sum to 1.

    `moneyness` is log(forward / strike). Where it is negative, two deviations give each chance under the
    peak, and their product is -2 moneyness. Past the peak the result is the peak's.
    """
    likely, is_certain = above > below, (above <= 0) | (below <= 0)
    depth = _tail_quantile(xp.where(is_certain, 0.25, xp.where(likely, below, above)), xp)
    # d2 = moneyness / deviation - deviation / 2 is a quadratic, whose roots have sizes wide and narrow.
    square = depth * depth + 2 * moneyness
    is_real = square > 0
    wide = xp.where(is_real, depth, 0.0) + xp.sqrt(xp.where(is_real, square, 2 * xp.abs(moneyness)))
    narrow = 2 * xp.abs(moneyness) / xp.where(wide > 0, wide, 1.0)
    is_wide = xp.where(moneyness < 0, xp.full_like(likely, higher), ~likely)
    return xp.where(is_wide, xp.where(is_certain, math.inf, wide), xp.where(is_certain, 0.0, narrow))


def _tail_quantile(tail: Array, xp: Any) -> Array:
    """The x >= 0 beyond which the normal law has a `tail` of at most 1/2, by Newton's method on its log."""
    backend = backend_of(tail)

    def newton(x: Array, target: Array) -> Array:
        ratio = _mills(x, xp)
        return x + (xp.log(ratio) - x * x / 2 - _LOG_ROOT_TWO_PI - target) * ratio

    target = xp.log(tail)
    fixed = backend.stop_gradient(target)
    start = xp.sqrt(xp.abs(2 * (fixed + math.log(2))))
    return newton(
        newton(backend.repeat(_QUANTILE_STEPS, lambda _, x: newton(x, fixed), start), target), target
    )


def _out_of_the_money(forward: Array, strike: Array, sign: Array, xp: Any) -> tuple[Array, Array, Array]:
    """|log(forward / strike)|, the intrinsic value and the largest time value, with no kink between them."""
    above = forward > strike
    ceiling = xp.where(above, strike, forward)
    gap = xp.where(above, forward - strike, strike - forward)
    return (
        xp.log1p(gap / xp.where(ceiling == 0, forward, ceiling)),
        xp.where(above == (sign > 0), gap, 0.0),
        ceiling,
    )


def _first_guess(distance: Array, target: Array, from_top: Array, xp: Any) -> Array:
    """Match the Gaussian factor of the price, which bounds the deviation."""
    wide = -2 * target + xp.sqrt(xp.clip(4 * target * target - distance * distance, 0.0, None))
    low = xp.maximum(distance * xp.sqrt(2 / wide), xp.exp(target + _LOG_ROOT_TWO_PI))
    return xp.where(from_top, xp.sqrt(2 * wide), low)


def _over_vega(distance: Array, deviation: Array, from_top: Array, xp: Any) -> tuple[Array, Array]:
    """The log of the vega per sqrt(forward strike), and over the vega the time value or what it lacks."""
    h, t = distance / deviation, deviation / 2
    narrow = t < (0.01 if xp.finfo(h.dtype).bits == 64 else 0.1)
    first = _mills(xp.where(narrow, h, xp.where(from_top, t - h, h - t)), xp)
    second = _mills(h + t, xp)
    # Two close Mills ratios cancel, so their difference comes from the Taylor series about h.
    moments = [first, 1 - h * first]
    for n in range(1, 5):
        moments.append(n * moments[n - 1] - h * moments[n])
    series = 2 * t * (moments[1] + t * t * (moments[3] / 6 + t * t * moments[5] / 120))
    ratio = xp.where(narrow, series, xp.where(from_top, first + second, first - second))
    return -(h * h + t * t) / 2 - _LOG_ROOT_TWO_PI, ratio


def _mills(x: Array, xp: Any) -> Array:
    """The normal tail beyond x over the density at x."""
    far = x > _FRACTION_FROM
    near_x, far_x = xp.where(far, 0.0, x), xp.where(far, x, _FRACTION_FROM)
    fraction = far_x
    for k in range(_FRACTION_DEPTH, 0, -1):
        fraction = far_x + k / fraction
    return xp.where(far, 1 / fraction, normal_cdf(-near_x) * xp.exp(near_x * near_x / 2 + _LOG_ROOT_TWO_PI))
