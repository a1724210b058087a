"""American exercise for alternating directions, with part of its premium as a source in the equation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jdgpu.methods.splitting.conditions import Holding
from jdgpu.methods.splitting.exercise import DatedExercise
from jdgpu.methods.splitting.grids.kernels import positive_part
from jdgpu.methods.splitting.operators.dynamics import Stage
from jdgpu.methods.splitting.schemes import Moment, Scheme, Step
from jdgpu.methods.splitting.timeline import Segments
from jdgpu_backends import Array

_UNKNOWN = -1.0
"""Stands for the premium at maturity, and just after a date or a dividend."""
_STIFF = 10.0
"""Half the premium is a source if v's variance over the life is this many times its usual level squared."""


def _paid(
    ops: Any,
    values: Array,
    premium: Array,
    intrinsic: Array,
    carry: Array,
    half_dt: Array,
    share: Array,
    noise: float,
) -> tuple[Array, Array]:
    """The values with which a step starts, and its source."""
    premium = ops.where(premium < 0, ops.where(values < intrinsic + noise, carry, 0.0), premium)
    return values + ((1 - share) * half_dt) * premium, share * premium


def _exercised(
    ops: Any, stepped: Array, source: Array, intrinsic: Array, carry: Array, half_dt: Array, noise: float
) -> tuple[Array, Array]:
    """The values and the premium after a step. Far more than the carry is ringing, and earns nothing."""
    held = stepped - half_dt * source
    gain = ops.within(positive_part(ops, intrinsic - held, noise), (4 * half_dt) * carry)
    return held + gain, ops.where(
        half_dt > 0, ops.positive(gain) / ops.where(half_dt > 0, half_dt, 1.0), _UNKNOWN
    )


class PremiumExercise(DatedExercise):
    """The trapezoid rule, blended with Ikonen and Toivanen's splitting.

    Half a step's premium, added before the step, has a kink. Alternating directions smooth that badly where
    the variance moves fast. As a source it cancels the values' decay instead, which is exact while the
    boundary stands still, but lags it to first order. So the share that is a source grows with that speed.

    The march carries the values and, stacked behind them, the rate at which exercise earns.
    """

    def payoff(self) -> Array:
        values = super().payoff()
        return self.xp.stack([values, self.xp.full_like(values, _UNKNOWN)])

    def _afresh(self, values: Array, carried: Array, where: Array) -> Array:
        return self.xp.stack([values, self.xp.where(where, _UNKNOWN, carried[1, ...])])

    def on_dividend(self, values: Array, segment: Segments) -> Array:
        paid = segment.cash > 0
        return self._afresh(
            self.exercise(Holding.on_dividend(self, values[0, ...], segment), paid), values, paid
        )

    def on_entry(self, values: Array, segment: Segments, flags: Sequence[Any]) -> Array:
        changed = super().on_entry(values[0, ...], segment, flags) if self.events else values[0, ...]
        return self._afresh(changed, values, segment.exercise > 0)

    def _as_source(self) -> Array:
        factor, maturity = self.frame.dynamics.factor, self.frame.maturity
        assert factor is not None
        usual = factor.typical(maturity) + 1e-6
        stiffness = self.grid.backend.stop_gradient(2 * factor.coefficients(usual)[1] * maturity / usual**2)
        return stiffness**2 / (stiffness**2 + _STIFF**2)

    def accruing(self, scheme: Scheme) -> Scheme:
        xp, fused, holding = self.xp, self.grid.backend.fused, super().accruing(scheme)
        share, noise = self._as_source(), self.at.noise

        def exercising(stage: Stage) -> Step:
            carry = stage.dividend_yield * self.in_shares + stage.rate * self.in_cash
            terms = self.intrinsic, xp.where((carry > 0) & ~self.grid.on_wall, carry, 0.0), stage.dt / 2
            hold = holding(stage)

            def step(carried: Array, moment: Moment) -> Array:
                values, source = fused(_paid, carried[0, ...], carried[1, ...], *terms, share, noise)
                return xp.stack(
                    fused(_exercised, hold(values, moment._replace(source=source)), source, *terms, noise)
                )

            return step

        return exercising

    def values_in(self, carried: Array) -> Array:
        return carried[0, ...]
