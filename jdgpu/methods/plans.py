"""A plan: the method and sizes with which a batch is priced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

from jdgpu.core.errors import InputError
from jdgpu_backends import register_tree

_CHOICES = {
    "stencil": {"central": (), "one-sided": ("matrix", "banded")},
    "jump_step": {"expm": (), "pade": ("matrix",), "interpolation": ("banded",)},
}
"""The values of each field, with the methods that they are limited to."""
_MOST_FACTORS = 100


class Part(NamedTuple):
    """The plan of the members with maturities in a range."""

    shortest: float
    longest: float
    plan: Plan


@dataclass(frozen=True, eq=False)
class Plan:
    """Returned by `plan` and passed back as ``method=``. It is hashable, and fixes sizes only.

    Attributes
    ----------
    method : str
    tol : float
        The tolerance that the sizes were chosen for.
    nodes : int
        Nodes of the grid in the spot, of the transform's quadrature, or along the exercise boundary.
    steps : int
        Time steps between neighbouring dates, on the finest grid. For "boundary", Newton's steps.
    contour : str
        The transform's path of integration.
    fixed : tuple of str
        Which of "nodes" and "steps" the caller set. The result is not extrapolated in those.
    vanilla : Plan or None
        For a knock-in, the plan of the European that it becomes.
    stencil : {"central", "one-sided"}
        The first difference in the NIG, GH and Meixner operators of "matrix" and "banded".
    jump_step : {"expm", "pade", "interpolation"}
        The exponential, its (1,1) Padé form ("matrix" only), or the paper's interpolation in kappa
        ("banded" only), which keeps an error however small the steps are.
    factors : int or None
        How many factors of Meixner's product are taken one by one; the rest are put in together. The
        default is 10 with "interpolation", and 0 with "matrix".
    fallback : Plan or None
        Where "auto" chose "boundary", the grid for traced inputs, whose rates may turn negative.
    is_lean : bool
        Whether the error is estimated from finer solves, and not coarser ones. That estimate is nearer the
        error, so the sizes can be smaller.
    shares_grid : bool
        Whether one grid of "graded" serves all the models of a batch. They should be about as alike as those
        that the plan was made for, because an odd one makes it coarser for all.
    parts : tuple of (shortest, longest, plan)
        For a batch of mixed maturities, the cheaper plans of some ranges of them. The fields above serve
        any maturity of the batch. It is not an argument, and a copy with other fields has none.
    """

    method: str
    tol: float
    nodes: int
    steps: int = 1
    contour: str = ""
    fixed: tuple[str, ...] = ()
    vanilla: Plan | None = None
    stencil: str = "central"
    jump_step: str = "expm"
    factors: int | None = None
    fallback: Plan | None = None
    is_lean: bool = False
    shares_grid: bool = False
    parts: ClassVar[tuple[Part, ...]] = ()

    def __eq__(self, other: object) -> bool:
        return vars(self) == vars(other) if isinstance(other, Plan) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.method, self.tol, self.nodes, self.steps, self.contour, self.fixed, self.parts))

    def with_parts(self, parts: tuple[Part, ...]) -> Plan:
        plan = replace(self)
        if parts:
            vars(plan)["parts"] = parts
        return plan

    def amended(self, **changes: Any) -> Plan:
        """A copy with some fields changed, which keeps its parts."""
        return replace(self, **changes).with_parts(self.parts)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str) or value not in choices:
                raise InputError(f"Plan: {name} = {value!r:.80} must be one of: {', '.join(choices)}")
            if choices[value] and self.method not in choices[value]:
                methods = " or ".join(f'"{method}"' for method in choices[value])
                raise InputError(f'Plan: {name} = "{value}" needs method {methods}, not "{self.method}"')
        if (factors := self.factors) is None:
            return
        if (
            isinstance(factors, bool)
            or not isinstance(factors, Integral)
            or not 0 <= factors <= _MOST_FACTORS
        ):
            raise InputError(
                f"Plan: factors = {factors!r:.80} must be a whole number in [0, {_MOST_FACTORS}]"
            )
        if self.method != "matrix" and self.jump_step != "interpolation":
            raise InputError('Plan: factors needs method "matrix", or jump_step = "interpolation"')


register_tree(Plan, lambda plan: ((), plan), lambda plan, _: plan)
