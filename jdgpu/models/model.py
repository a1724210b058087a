"""A model: a jump law and a volatility."""

from __future__ import annotations

from typing import ClassVar

from jdgpu.core.errors import InputError
from jdgpu.core.records import Number, Record, number
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.volatility import ConstantVol, Volatility


class Model(Record):
    """The dynamics of the spot under the pricing measure.

    Parameters
    ----------
    jumps : JumpLaw, optional
    vol : array_like, LocalVol or Heston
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
        if callable(self.vol) and not isinstance(self.vol, Volatility):
            raise InputError("Model: vol is a function; wrap it as LocalVol(fn)")
        super().__post_init__()

    @property
    def volatility(self) -> Volatility:
        """`vol`, behind the interface that the methods use."""
        return self.vol if isinstance(self.vol, Volatility) else ConstantVol(self.vol)
