"""The one-touch and the no-touch, with one level or two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jdgpu.contracts.contract import Contract
from jdgpu.contracts.corridor import Corridor, lower_level, upper_level
from jdgpu.contracts.digital import CASH_TOLS
from jdgpu.contracts.observation import Observation
from jdgpu.core.records import Number, number, schedule, setting
from jdgpu_backends import Array


class _Cash(Contract):
    """Pays `cash` at maturity."""

    maturity: Number = number(at_least=0, unit="years")
    cash: Number = number(at_least=0)

    proportional_to = "cash"

    def payoff(self, at: Observation) -> Array:
        return self.cash + 0 * at.spot

    def tol_scale(self, spot: Array) -> Array:
        return CASH_TOLS * self.cash


class _Touch(Corridor):
    maturity: Number = number(at_least=0, unit="years")
    lower: Number = lower_level()
    upper: Number = upper_level()
    cash: Number = number(default=1.0, at_least=0, unit="currency", help="What it pays.")
    dates: Any = schedule(default=None, continuous=True, help="When the barrier is watched.")

    def tol_scale(self, spot: Array) -> Array:
        return CASH_TOLS * self.cash


class NoTouch(_Touch):
    """Pays `cash` at maturity, unless the spot has been at or beyond `lower` or `upper`.

    `dates` is as for a `Barrier`: a count, a sequence of times, or None for continuously.
    """

    proportional_to = "cash"
    lowest_value = 0.0
    affine_beyond_levels = True

    def payoff(self, at: Observation) -> Array:
        return self.cash + 0 * at.spot


class OneTouch(_Touch):
    """Pays `cash` if the spot is at or beyond `lower` or `upper`: at the "hit", or at "maturity".

    `dates` is as for a `Barrier`: a count, a sequence of times, or None for continuously.
    """

    pay_at: str = setting(default="hit", choices=("hit", "maturity"), help="When a one-touch pays.")

    proportional_to = "cash"
    lowest_value = 0.0
    affine_beyond_levels = True

    def payoff(self, at: Observation) -> Array:
        return 0 * at.spot

    def at_wall(self, at: Observation) -> Array:
        return self.cash

    def legs(self) -> Sequence[tuple[float, Contract]]:
        if self.pay_at == "hit":
            return ()
        never = NoTouch(self.maturity, self.lower, self.upper, self.cash, self.dates)
        return (-1.0, never), (1.0, _Cash(self.maturity, self.cash))
