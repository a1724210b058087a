"""Which Greeks are wanted, what error each is allowed, and the tables that hold them."""

from __future__ import annotations

from typing import NamedTuple

from jdgpu.methods.method import DEFAULT_TOL, Method
from jdgpu.methods.problem import Problem, allowed_error
from jdgpu_backends import Array, backend_of

IN_THE_SPOT = ("delta", "gamma")

_RELATIVE, _RELATIVE_WITH_AN_AXIS = 1e-3, 5e-3
_FLOOR, _DELTA_FLOOR, _GAMMA_FLOOR = 1e-5, 1e-4, 5e-4
"""In units of what `tol` is per: over the spot for delta, and over its square for gamma."""


class Wanted(NamedTuple):
    """Greeks by label. Those `IN_THE_SPOT` come first, if at all.

    The search aims at `share` of each one's tolerance.
    """

    labels: tuple[str, ...]
    share: float = 1.0


class Sensitivities(NamedTuple):
    """A line for each label. An error may be `relative` times its value, or `floor` if that is more."""

    value: Array
    error: Array
    relative: Array
    floor: Array

    @property
    def allowed(self) -> Array:
        xp = backend_of(self.value).xp
        size = self.relative * xp.abs(self.value)
        return xp.where(size > self.floor, size, self.floor)

    @property
    def excess(self) -> Array:
        """Each error as a multiple of what is allowed, or NaN."""
        return (self.error + 0 * self.value) / self.allowed


def with_tolerances(
    value: Array, error: Array, labels: tuple[str, ...], problem: Problem, method: Method
) -> Sensitivities:
    xp, spot, zero = problem.backend.xp, problem.market.spot, problem.backend.xp.zeros_like(value)
    scale = allowed_error(problem, 1.0) + zero[0, ...]
    floors = {"delta": _DELTA_FLOOR / spot, "gamma": _GAMMA_FLOOR / (spot * spot)}
    harder = method.default_tol(problem) / DEFAULT_TOL
    relative = _RELATIVE_WITH_AN_AXIS if harder > 1 else _RELATIVE
    # A parameter moves by about 1 at most, so its floor keeps in step with what the price is allowed.
    floors |= {label: harder * _FLOOR for label in labels if "." in label}
    floor = xp.stack([scale * floors.get(label, _FLOOR) for label in labels])
    return Sensitivities(value, error, relative + zero, floor)
