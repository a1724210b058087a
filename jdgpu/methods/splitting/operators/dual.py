"""The jumps as the forward equation sees them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class Dual(JumpLaw):
    """The jumps of -X, with the share as numeraire."""

    law: JumpLaw

    _nested: ClassVar = {"law": (JumpLaw,)}

    def __post_init__(self) -> None:
        """The law has been checked."""

    def _parts(self) -> Sequence[JumpLaw]:
        return (self.law,)

    def _with_parts(self, parts: Sequence[JumpLaw]) -> Self:
        return self._with(law=parts[0])

    def summands(self) -> Sequence[JumpLaw]:
        return [Dual(term) for term in self.law.summands()]

    def cumulant(self, z: Array, xp: Any) -> Array:
        return self.law.cumulant(1 - z, xp) - self.law.cumulant(xp.ones_like(z[..., :1]), xp)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        low, high = self.law.strip(xp)
        return 1 - high, 1 - low
