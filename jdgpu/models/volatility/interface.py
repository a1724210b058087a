"""What a method may ask of a volatility."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from jdgpu.models.coefficient import Coefficient
from jdgpu_backends import Array

if TYPE_CHECKING:
    from jdgpu.models.volatility.local import LocalVol


class Volatility(Coefficient):
    """The spot's diffusion coefficient: a `constant`, or a `local` function times the root of a `factor`."""

    label: ClassVar[str]
    """Its name in a plot's title."""

    @property
    def constant(self) -> Array | None:
        """The volatility, if it is one number for each member and for all time."""
        return None

    @property
    def is_deterministic(self) -> bool:
        """Whether it depends on time at most. It is then `constant` once `averaged`, or `at_time`."""
        return self.local is None and self.factor is None

    @property
    def local(self) -> LocalVol | None:
        """The part that depends on the spot. With none, prices scale with the spot, and `exponent` exists."""
        return None

    @property
    def factor(self) -> StochasticVol | None:
        """The stochastic variance, which takes a second axis on a grid."""
        return None

    def with_local(self, local: LocalVol) -> Volatility:
        """A copy with another `local`."""
        raise NotImplementedError

    def exponent(self, z: Array, time: Array, xp: Any, *, real: bool = False) -> Array:
        """log E[(S / F)^z]. With `real`, the z are real, and an exploded moment is infinite."""
        raise NotImplementedError

    def shifted(self, shift: Array, xp: Any) -> Any:
        """What `Model.vol` becomes under the move of which vega is the slope."""
        raise NotImplementedError

    def fitted_fields(self) -> list[str]:
        """The fields that a calibration moves."""
        return list(self._own_numbers())

    def starting_points(self, vol: float) -> list[Any]:
        """Values of `Model.vol` from which a calibration may start, with about this vol at the money."""
        return [self]


class StochasticVol(Volatility):
    """A variance v >= 0 with its own diffusion. The spot's volatility is ``local * sqrt(v)``."""

    @property
    def factor(self) -> StochasticVol:
        return self

    @property
    def initial(self) -> Array:
        """Today's v."""
        raise NotImplementedError

    def joint_exponent(self, z: Array, loading: Array, time: Array, xp: Any) -> tuple[Array, Array]:
        """a and b, where log E[(S / F)^z exp(loading v)] after `time` is a + b v now. It needs no `local`."""
        raise NotImplementedError

    def coefficients(self, v: Array) -> tuple[Array, Array, Array]:
        """Per year: the drift of v, half its variance, and its covariance with the log of the spot."""
        raise NotImplementedError

    def typical(self, maturity: Array) -> Array:
        """About the mean of v over a life."""
        raise NotImplementedError

    def extent(self, maturity: Array, odds: float, xp: Any) -> tuple[Array, Array]:
        """A usual level of sqrt(v), and one that it passes only with the given odds."""
        raise NotImplementedError

    def tails(self, leverage: Array, maturity: Array, odds: float, sides: Array, xp: Any) -> Array:
        """How much farther than at its `typical` variance the log of the spot may fall (-1) or rise (+1)."""
        raise NotImplementedError
