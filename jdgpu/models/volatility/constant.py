"""A volatility that is a number."""

from __future__ import annotations

from typing import Any

from jdgpu.core.records import Number, number
from jdgpu.models.volatility.interface import Volatility
from jdgpu_backends import Array


class ConstantVol(Volatility):
    """What `Model.volatility` makes of a plain number."""

    vol: Number = number(at_least=0)

    label = "vol"

    def __post_init__(self) -> None:
        """The model has checked the number."""

    @property
    def constant(self) -> Array:
        return self.vol

    def exponent(self, z: Array, time: Array, xp: Any, *, real: bool = False) -> Array:
        return (self.vol * self.vol * time / 2) * (z * (z - 1))

    def shifted(self, shift: Array, xp: Any) -> Array:
        return self.vol + shift

    def starting_points(self, vol: float) -> list[Any]:
        return [vol]
