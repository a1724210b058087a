"""The coefficients of the series in `bessel`, as polynomials in the order. They are built on first use."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

SHORT, LONG = 11, 31
WHOLE_ORDERS = 17
_POWERS = 22


@functools.cache
def coefficient_table() -> Any:
    """Indexed by (nearest whole order, coefficient, power of the order's remainder).

    The coefficients are those of Temme's two polynomials, a denominator (SHORT each) and a numerator
    (LONG). One more row holds Debye's series as its numerator, by powers of 1 / order.
    """
    remainders = np.cos(np.pi * (np.arange(_POWERS) + 0.5) / _POWERS) / 2
    samples = np.zeros((WHOLE_ORDERS, _POWERS, 3 * SHORT + LONG))
    for column, mu in enumerate(remainders):
        current, following = _temme(mu)
        for whole in range(WHOLE_ORDERS):
            top, bottom = _weniger(whole + mu, max(whole - 1, 0))
            size = math.factorial(max(whole - 1, 0))  # keeps the logarithm small near w = 0
            row = np.concatenate([*current / size, bottom, top / size])
            samples[whole, column, : row.size] = row
            raised = np.concatenate([np.zeros((2, 1)), current[:, :-1]], axis=1)
            current, following = following, (mu + whole + 1) * following + raised
    fitted = np.linalg.solve(np.vander(2 * remainders, increasing=True), samples)
    return np.concatenate([fitted.swapaxes(1, 2) * 2.0 ** np.arange(_POWERS), _debye()[None]])


def _temme(mu: float) -> tuple[Any, Any]:
    """(w/2)^nu K(w) = A + B ((w/2)^(2 mu) - 1) / mu: A and B in powers of (w/2)², for nu = mu, mu + 1."""
    p, q = np.array([math.gamma(1 + mu) / 2, 0]), np.array([1, mu]) * math.gamma(1 - mu) / 2
    f = (p - q) / mu
    lower, upper = [f], [p]
    for k in range(1, SHORT):
        f, p, q = (k * f + p + q) / (k * k - mu * mu), p / (k - mu), q / (k + mu)
        lower.append(f / math.factorial(k))
        upper.append((p - k * f) / math.factorial(k))
    return np.transpose(lower), np.transpose(upper)


def _weniger(order: float, kept: int) -> tuple[Any, Any]:
    """sqrt(2 w / pi) exp(w) K(w) as a ratio of polynomials in 2 / w.

    This is Weniger's delta transformation of the divergent series, after its first `kept` terms.
    """
    n = SHORT - 1
    j = np.arange(1, kept + n + 2)
    ratios = (4 * order**2 - (2 * j - 1) ** 2) / (16 * j)
    weights = [
        (-1) ** k * math.comb(n, k) * float(math.perm(kept + n + k - 1, n - 1)) for k in range(n, -1, -1)
    ]
    bottom = np.array(weights) / weights[0] * np.cumprod(np.append(1, ratios[:kept:-1]))
    return np.convolve(bottom, np.cumprod(np.append(1, ratios)))[: kept + n + 1], bottom


def _debye() -> Any:
    """The sum of u_k(p) / (-order)^k, over a denominator of 1."""
    p = np.polynomial.Polynomial([0, 1])
    term = p**0
    table = np.zeros((3 * SHORT + LONG, _POWERS))
    table[2 * SHORT, 0] = 1
    for k in range(LONG // 3 + 1):
        table[3 * SHORT : 3 * (SHORT + k) + 1, k] = (-1) ** k * term.coef
        term = p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8
    return table
