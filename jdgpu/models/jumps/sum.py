"""A sum of laws."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jdgpu.core.domains import common_shape
from jdgpu.core.errors import InputError
from jdgpu.models.coefficient import Change
from jdgpu.models.jumps.law import JumpLaw
from jdgpu_backends import Array


class Sum(JumpLaw):
    """Laws that jump independently: what ``law + law`` returns.

    Attributes
    ----------
    laws : tuple of JumpLaw
    """

    laws: tuple[JumpLaw, ...]

    _nested: ClassVar = {"laws": (tuple,)}

    def __post_init__(self) -> None:
        laws = tuple(self.laws) if isinstance(self.laws, Iterable) else ()
        if not laws or not all(isinstance(law, JumpLaw) for law in laws):
            raise InputError(f"Sum: laws must be one or more jump laws; got {self.laws!r:.80}")
        self.__dict__["laws"] = tuple(term for law in laws for term in law.summands())
        super().__post_init__()
        common_shape(
            {
                f"laws[{place}].{name}": np.shape(value)
                for place, law in enumerate(self.laws)
                for name, value in law._own_numbers().items()
                if name not in law._shared
            }
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.laws))

    @property
    def cone(self) -> float:  # type: ignore[override]
        return min(law.cone for law in self.laws)

    def cumulant(self, z: Array, xp: Any) -> Array:
        return sum(law.cumulant(z, xp) for law in self.laws)

    def strip(self, xp: Any) -> tuple[Array, Array]:
        lows, highs = zip(*(law.strip(xp) for law in self.laws), strict=True)
        return functools.reduce(xp.maximum, lows), functools.reduce(xp.minimum, highs)

    def summands(self) -> Sequence[JumpLaw]:
        return [term for law in self.laws for term in law.summands()]

    def _parts(self) -> Sequence[JumpLaw]:
        return self.laws

    def _with_parts(self, parts: Sequence[JumpLaw]) -> Self:
        return self._with(laws=tuple(parts))

    def map_parameters(self, change: Change, prefix: str = "") -> Self:
        return self._with_parts(
            [law.map_parameters(change, f"{prefix}laws[{place}].") for place, law in enumerate(self.laws)]
        )
