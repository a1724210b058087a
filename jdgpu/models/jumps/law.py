"""The base class of jump laws."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from jdgpu.core.domains import Condition
from jdgpu.models.coefficient import Coefficient
from jdgpu_backends import Array


class JumpLaw(Coefficient):
    """A pure-jump Lévy process X, added to the log of the spot.

    A law lists its parameters as annotated fields and defines `cumulant` and `strip`. Every method,
    contract and backend then works with it. The pricer adds the drift that makes the discounted spot
    a martingale, so a law's own drift does not matter. ``law + law`` is a law too.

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

    def __add__(self, other: JumpLaw) -> JumpLaw:
        from jdgpu.models.jumps.sum import Sum

        return Sum((self, other)) if isinstance(other, JumpLaw) else NotImplemented

    def __radd__(self, other: int) -> JumpLaw:
        """So that `sum` takes a list of laws."""
        return self if type(other) is int and other == 0 else NotImplemented

    @property
    def title(self) -> str:
        return " + ".join(part.title for part in self._parts()) or type(self).__name__

    def summands(self) -> Sequence[JumpLaw]:
        """The independent laws whose sum it is."""
        return (self,)

    def rounding(self, xp: Any) -> Array | float:
        """The rounding error of the cumulant, over that of a plain formula."""
        return sum(part.rounding(xp) for part in self._parts()) if self._parts() else 1.0

    def with_rare_jumps(self) -> JumpLaw:
        """A law with the tails of this one's derivatives, which it lacks itself if it never jumps."""
        return self._map_parts(lambda part: part.with_rare_jumps())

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
