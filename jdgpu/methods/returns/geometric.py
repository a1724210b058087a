"""An option on a geometric mean. Its log is a weighted sum of log-returns, whose transform is a product."""

from __future__ import annotations

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem
from jdgpu.methods.returns.circle import Circle
from jdgpu.methods.returns.periods import Periods, column_numbers
from jdgpu.methods.splitting.frame import row_numbers
from jdgpu.methods.splitting.operators.dynamics import as_complex
from jdgpu_backends import Array


class _Exchange:
    """The logs of the geared mean and of what it is set against: a start, and a share of each log-return."""

    def __init__(self, problem: Problem, steps: int) -> None:
        xp, columns = problem.backend.xp, column_numbers(problem)
        terms, spot = columns.option.on_average(), columns.market.spot
        self.periods = periods = Periods(problem, row_numbers(problem).option.on_average().dates, steps)
        to_come = periods.weights_to_come()
        total = periods.known_weight() + to_come[0, ...]
        self.shares, self.other_share = to_come / total, float(terms.strike is None)
        self.other = spot if terms.strike is None else xp.where(terms.strike == 0, spot, terms.strike)
        mean = (periods.known(terms, columns, xp.log) + to_come[0, ...] * xp.log(spot)) / total
        self.gap = mean + xp.log(terms.gearing / self.other)

    def exponent(self, z: Array) -> Array:
        """The log of E[mean^z other^(1 - z)], less that of their starts."""
        periods, xp, factor = self.periods, self.periods.xp, self.periods.dynamics.factor

        def earlier(
            later: tuple[Array, Array], start: Array, end: Array, share: Array
        ) -> tuple[Array, Array]:
            total, loading = later
            power = self.other_share + z * (share - self.other_share)
            dynamics = periods.dynamics.between(start, end)
            total = total + (end - start) * periods.rate_of_growth(dynamics, power)
            if factor is not None:
                more, loading = factor.joint_exponent(power, loading, end - start, xp)
                total = total + more
            return total + periods.carry(start, end) * power, loading

        zero, fields = periods.in_every_row(xp.zeros_like(z)), (periods.starts, periods.ends, self.shares)
        total, loading = periods.across(earlier, (zero, zero), *fields, backward=True)
        return total if factor is None else total + loading * factor.initial


def solve_geometric(problem: Problem, plan: Plan) -> Array:
    xp, exchange = problem.backend.xp, _Exchange(problem, plan.steps)
    periods = exchange.periods
    still = _Exchange(periods.still(), plan.steps)
    at_risk = xp.abs(still.shares - still.other_share) * (still.periods.ends - still.periods.starts)
    low, high = periods.span(plan.tol, plan.nodes, xp.sum(at_risk, axis=0) + 1e-9)
    circle = Circle(plan.nodes, xp.maximum(-low, high) + xp.max(xp.abs(still.gap), axis=1, keepdims=True))
    zero = as_complex(xp.zeros_like(xp.real(circle.z[..., :1])), xp)
    z = xp.concat([zero, zero + 1, circle.z], axis=-1)
    exponent = exchange.exponent(z) + z * exchange.gap
    other, mean = (xp.exp(xp.real(exponent[..., place : place + 1])) for place in (0, 1))
    transform = xp.exp(exponent[..., 2:] - circle.damping(exponent[..., 2:]))
    is_long_mean = (problem.sign[:, :, None] > 0) != (exchange.other_share == 1)
    value = xp.where(is_long_mean, mean, other) - circle.smaller(transform, mean, other)
    value = exchange.other * value
    if (strike := column_numbers(problem).option.on_average().strike) is not None:
        # The spot stood in for a strike of 0, whose call is sure to pay and whose put never does.
        value = xp.where(strike == 0, xp.where(is_long_mean, exchange.other * mean - strike, 0.0), value)
    return (periods.discount * value)[..., 0]
