"""The jumps as the forward equation sees them."""

from __future__ import annotations

from typing import Any, ClassVar

from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class Dual(JumpLaw):
    """The jumps of -X, with the share as numeraire."""

    law: JumpLaw

    _nested: ClassVar = {"law": (JumpLaw,)}

    def cumulant(self, z: Array, xp: Any) -> Array:
        return self.law.cumulant(1 - z, xp) - self.law.cumulant(xp.ones_like(z[..., :1]), xp)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        low, high = self.law.strip(xp)
        return 1 - high, 1 - low
