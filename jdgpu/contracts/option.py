"""The terms that most contracts share."""

from __future__ import annotations

from typing import Any

from jdgpu.contracts.contract import Contract
from jdgpu.contracts.observation import Observation
from jdgpu.core.records import Number, number, setting
from jdgpu_backends import Array


class Option(Contract):
    """A contract with a kind and a strike. `kind` is "call" or "put", or an array of them."""

    kind: Any = setting(choices=("call", "put"))
    strike: Number = number(at_least=0, unit="currency")
    maturity: Number = number(at_least=0, unit="years")

    def on_exercise(self, at: Observation) -> tuple[Array, Array]:
        return at.sign, -at.sign * self.strike


class Vanilla(Option):
    """A call or a put, however it may be exercised."""

    _is_base = True
    standard_payoff = "vanilla"
    scale_free = True
    affine_beyond_levels = True
    lowest_value = 0.0

    def payoff(self, at: Observation) -> Array:
        return at.vanilla(self.strike)
