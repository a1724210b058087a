"""The base class of jump laws."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.core.records import Record
from jdgpu_backends import Array


class JumpLaw(Record):
    """A pure-jump Lévy process X, added to the log of the spot.

    A law lists its parameters as annotated fields and defines `cumulant` and `strip`. Every method,
    contract and backend then works with it. The pricer adds the drift that makes the discounted spot
    a martingale, so a law's own drift does not matter.

    Attributes
    ----------
    cone : float
        The angle from the imaginary axis, in radians, within which `cumulant` continues analytically
        past the strip and grows no faster than a drift. The transform bends its contour inside it.
    """

    cone: ClassVar[float] = 0.0

    def cumulant(self, z: Array, xp: Any) -> Array:
        """Return log E[exp(z X(1))] for complex `z`, written with the array namespace `xp`.

        The parameters are real arrays that broadcast against `z`. The result is continuous in `z`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define cumulant(self, z, xp)")

    def strip(self, xp: Any) -> tuple[Array, Array]:
        """Return (low, high): E[exp(z X(1))] is finite for real z between them. Either may be infinite.

        The spot has a mean only if low <= 0 and high >= 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define strip(self, xp)")

    def _all_conditions(self, xp: Any) -> Iterable[Condition]:
        yield from self.conditions(xp)
        if not type(self).__module__.startswith("jdgpu."):  # built-in laws say it in their own parameters
            low, high = self.strip(xp)
            for name in list(self._intervals)[:1]:
                yield Condition(
                    name,
                    (low <= 0) & (high >= 1),
                    "such that the strip covers 0 to 1, or the spot has no mean",
                )
