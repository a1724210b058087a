"""Knock-out and knock-in options."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jdgpu.contracts.contract import Contract, payoff_sign
from jdgpu.contracts.corridor import Corridor, lower_level, upper_level
from jdgpu.contracts.digital import CASH_TOLS
from jdgpu.contracts.european import European
from jdgpu.contracts.observation import Observation
from jdgpu.contracts.option import Option
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array, backend_of


class Barrier(Corridor, Option):
    """A call or put that is knocked out, or in, when the spot is at or beyond a barrier.

    Parameters
    ----------
    lower, upper : array_like, optional
        The barrier levels: one or both.
    knock : "out" or "in"
    dates : int or sequence of float, optional
        When the barrier is watched, as for `Bermudan`. None means continuously.
    rebate : array_like
        A knock-out pays it at the hit, and a knock-in at maturity if it was never hit.
    """

    lower: Number = lower_level()
    upper: Number = upper_level()
    knock: str = setting(default="out", choices=("out", "in"))
    dates: Any = schedule(default=None, continuous=True, help="When the barrier is watched.")
    rebate: Number = number(default=0.0, at_least=0, unit="currency", help="Paid in place of the option.")

    lowest_value = 0.0
    affine_beyond_levels = True
    _implied_by = ("lower", "upper")  # in flags and books that name no style

    def payoff(self, at: Observation) -> Array:
        return at.vanilla(self.strike)

    def at_wall(self, at: Observation) -> Array:
        return self.rebate

    def tol_scale(self, spot: Array) -> Array:
        """The spot, unless the rebate is more, or it and the option pay so little that it counts as cash."""
        xp, ends_inside = backend_of(spot).xp, not isinstance(self.dates, tuple)
        # A call with no cap is worth ever less as its strike rises.
        call = (
            self.upper - self.strike
            if self.upper is not None and ends_inside
            else spot * spot / (self.strike + 1e-9 * spot)
        )
        put = self.strike - self.lower if self.lower is not None and ends_inside else self.strike
        most = xp.where(payoff_sign(self) > 0, call, put)
        as_cash = CASH_TOLS * (xp.where(most > 0, most, 0.0) + self.rebate)
        return xp.where(self.rebate > 0, xp.maximum(self.rebate, xp.minimum(spot, as_cash)), spot)

    def legs(self) -> Sequence[tuple[float, Contract]]:
        if self.knock == "out":
            return ()
        never_hit = _NeverHit(
            self.kind, self.strike, self.maturity, self.lower, self.upper, "out", self.dates, self.rebate
        )
        return (-1.0, never_hit), (1.0, European(self.kind, self.strike, self.maturity))


class _NeverHit(Barrier):
    """What a knock-in lacks of the European: the payoff less the rebate, if no barrier is hit."""

    affine_beyond_levels = True

    def payoff(self, at: Observation) -> Array:
        return at.vanilla(self.strike) - self.rebate

    def at_wall(self, at: Observation) -> Array:
        return 0.0
