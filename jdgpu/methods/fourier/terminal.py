"""What every contour needs: the law of the spot at maturity, and the way from an integral to a price.

With X = log(S / F) and k = log(K / F), each contour computes a "share" between 0 and 1: P(X > k) for a
digital, and E[min(S, K)] / K for a European. It is the integral of exp(exponent(z) - z k) kernel(z)
dz / (2 pi i), upward through z = 1/2.
"""

from __future__ import annotations

import math

from jdgpu.methods.problem import Problem
from jdgpu.methods.strikes import positive_strikes, with_strikes
from jdgpu.models.market import integrated
from jdgpu_backends import Array

_DIFFUSION_CONE = math.pi / 4


def cone_of(problem: Problem) -> float:
    """The angle from the vertical within which a contour may bend."""
    jumps = problem.model.jumps
    return _DIFFUSION_CONE if jumps is None else min(jumps.cone, _DIFFUSION_CONE)


class Terminal:
    """A problem at its maturity. `forward` and `strike` are discounted, and `moneyness` is k.

    `model` has no pieces: it is their average over the option's life. In `problem` and `moneyness`, a strike
    of 0 has a stand-in.
    """

    def __init__(self, problem: Problem) -> None:
        strike, positive = problem.option.strike, positive_strikes(problem)
        self.problem = problem if positive is strike else with_strikes(problem, positive)
        self.backend = problem.backend
        self.xp = xp = self.backend.xp
        self.dtype, self.device = problem.sign.dtype, self.backend.device_of(problem.sign)
        self.single = self.dtype == xp.float32
        self.epsilon = 2.0**-23 if self.single else 2.0**-52
        self.digital = problem.option.standard_payoff == "digital"
        self.time, market = problem.option.maturity, problem.market
        interest, carry = (
            integrated(market.rate, self.time, xp),
            integrated(market.dividend_yield, self.time, xp),
        )
        elapsed = problem.elapsed
        self.model = problem.model.averaged(0.0 if elapsed is None else elapsed, self.time)
        if elapsed is not None:
            self.time = self.time - elapsed
            interest = interest - integrated(market.rate, elapsed, xp)
            carry = carry - integrated(market.dividend_yield, elapsed, xp)
        self.discount, self.forward = xp.exp(-interest), market.spot * xp.exp(-carry)
        self.strike = strike * self.discount
        self.moneyness = xp.log(positive / market.spot) + (carry - interest)

    def array(self, values: Array) -> Array:
        return self.backend.asarray(values, self.dtype, self.device)

    def count(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.dtype, device=self.device)

    def exponent(self, z: Array, *, real: bool = False) -> Array:
        """log E[exp(z X)] for complex z of shape (rows or 1, points). `real` is as for a volatility's."""
        xp, model = self.xp, self.model
        total = model.volatility.exponent(z, self.time, xp, real=real)
        if model.jumps is None:
            return total
        # The martingale drift rides along, so that a law is traced and compiled once.
        one = xp.ones((z.shape[0], 1), dtype=z.dtype, device=self.device)
        jumps = self.time * model.jumps.cumulant(xp.concat([z, one], axis=1), xp)
        return total + (jumps[:, :-1] - z * xp.real(jumps[:, -1:]))

    def kernel(self, z: Array) -> Array:
        """The transform of the payoff."""
        return 1 / (z if self.digital else z * (1 - z))

    def rounding(self) -> Array:
        """The relative rounding error of a term of the integral."""
        jumps = self.model.jumps
        return (4 * self.epsilon) * (2 + self.time * (1.0 if jumps is None else jumps.rounding(self.xp)))

    def prices(self, share: Array, error: Array) -> tuple[Array, Array]:
        """The value and its error in currency. The value is held within its no-arbitrage bounds."""
        xp, stop, is_call = self.xp, self.backend.stop_gradient, self.problem.sign > 0
        share, error = xp.where(self.strike == 0, 1.0, share), xp.where(self.strike == 0, 0.0, error)
        if self.digital:
            unit = ceiling = self.problem.option.cash * self.discount
            value, floor = unit * xp.where(is_call, share, 1 - share), xp.zeros_like(unit)
        else:
            unit, ceiling = self.strike, xp.where(is_call, self.forward, self.strike)
            value, floor = ceiling - unit * share, ceiling - xp.minimum(self.forward, self.strike)
        fixed = stop(value)
        bounded = xp.minimum(xp.maximum(fixed, stop(floor)), stop(ceiling))
        if fixed is not value:  # the bounds trim rounding, and must not cut the derivatives
            bounded = bounded + (value - fixed)
        return bounded, stop(unit * error + self.epsilon * ceiling)
