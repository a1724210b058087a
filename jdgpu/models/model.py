"""A model: a jump law and a volatility."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, number
from jdgpu.models.coefficient import merged
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.volatility import ConstantVol, Volatility
from jdgpu_backends import Array, is_traced


class Model(Record):
    """The dynamics of the spot under the pricing measure.

    Parameters
    ----------
    jumps : JumpLaw, optional
        One law, a sum of laws, or a `Piecewise` of either.
    vol : array_like, Piecewise, LocalVol or Heston
        The volatility of the diffusion, which may be zero.
    """

    jumps: JumpLaw | None = None
    vol: Number = number(default=0.0, at_least=0)

    _nested: ClassVar = {"jumps": (JumpLaw, type(None)), "vol": (Volatility,)}

    def __post_init__(self) -> None:
        if not isinstance(self.jumps, JumpLaw | None):
            raise InputError(
                f"Model: jumps must be a jump law, such as NIG(15, -5, 0.5), or None; got {self.jumps!r:.80}"
            )
        if isinstance(self.vol, JumpLaw):
            raise InputError(f"Model: vol is a jump law ({self.vol.title}); give it as jumps")
        if callable(self.vol) and not isinstance(self.vol, Volatility):
            raise InputError("Model: vol is a function; wrap it as LocalVol(fn)")
        super().__post_init__()

    @property
    def volatility(self) -> Volatility:
        """`vol`, behind the interface that the methods use."""
        return self.vol if isinstance(self.vol, Volatility) else ConstantVol(self.vol)

    @property
    def piece_count(self) -> int:
        """How many pieces its jumps and its volatility have. It is 0 if neither is `Piecewise`."""
        jumps = 0 if self.jumps is None else self.jumps.piece_count
        return jumps + (self.vol.piece_count if isinstance(self.vol, Volatility) else 0)

    def break_times(self) -> Array | None:
        """The times that no step should straddle."""
        return merged([self.jumps and self.jumps.break_times(), self.volatility.break_times()])

    def _map_pieces(self, change: Callable[[Any], Any]) -> Model:
        if not self.piece_count:
            return self
        vol = change(self.vol) if isinstance(self.vol, Volatility) else self.vol
        return self._with(jumps=self.jumps and change(self.jumps), vol=vol)

    def at_time(self, time: Array) -> Model:
        """The model with the pieces that hold at `time`, as if they held for ever."""
        return self._map_pieces(lambda part: part.at_time(time))

    def averaged(self, start: Array, end: Array) -> Model:
        """A model with no pieces, under which the return between two times has the same law."""
        return self._map_pieces(lambda part: part.averaged(start, end))

    def up_to(self, horizon: float) -> Model:
        """The model without the pieces that begin after `horizon`."""
        return self._map_pieces(lambda part: part.up_to(horizon))

    def tabulated(self) -> Model:
        """The form that the methods take, in which all the pieces are one array."""
        return self.__dict__.get("_tabulated") or self._tabulate()

    def _tabulate(self) -> Model:
        made = self._map_pieces(lambda part: part.tabulated())
        # A loop passes one model again and again. Only numbers that cannot change or be traced are kept.
        if made is not self and all("_checked" in record.__dict__ for record in self._records()):
            numbers = (value for record in made._records() for value in record._own_numbers().values())
            if not any(map(is_traced, numbers)):
                self.__dict__["_tabulated"] = made
        return made
