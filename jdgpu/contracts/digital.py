"""The cash-or-nothing option."""

from __future__ import annotations

from jdgpu.contracts.observation import Observation
from jdgpu.contracts.option import Option
from jdgpu.core.records import Number, number
from jdgpu_backends import Array

CASH_TOLS = 10
"""What a tolerance allows per unit of cash. A step is about that much harder than a kink on a unit spot."""


class Digital(Option):
    """Pays `cash` at maturity if the spot is above the strike (call) or below it (put)."""

    cash: Number = number(default=1.0, at_least=0, unit="currency", help="What it pays.")

    standard_payoff = "digital"
    scale_free = True
    affine_beyond_levels = True
    proportional_to = "cash"
    lowest_value = 0.0

    def payoff(self, at: Observation) -> Array:
        return self.cash * at.in_the_money(self.strike)

    def tol_scale(self, spot: Array) -> Array:
        return CASH_TOLS * self.cash
