"""What the pricer may ask of a method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, Results
from jdgpu_backends import Array

DEFAULT_TOL = 1e-6


class Request(NamedTuple):
    """What sizes are wanted for. `nodes` and `steps` are the caller's own, if any.

    `headroom` asks for a plan that is to be reused, and `plan_only` says that no price is wanted.
    If the batch `spans_many_models`, the sizes of the hardest have that room already.
    Sizes that are `for_greeks` will be raised until those meet their tolerance too.
    """

    tol: float = DEFAULT_TOL
    nodes: int | None = None
    steps: int | None = None
    headroom: bool = False
    plan_only: bool = False
    spans_many_models: bool = False
    for_greeks: bool = False

    @property
    def is_lean(self) -> bool:
        """Whether a plan is wanted that just meets the tolerance of the prices."""
        return self.plan_only and self.spans_many_models and not self.for_greeks


class Found(NamedTuple):
    """What a search returns. If rows ended on different plans, `choice` holds each row's index in them."""

    plans: tuple[Plan, ...]
    value: Array
    error: Array
    choice: np.ndarray | None = None


class Ladder(NamedTuple):
    """Solves of one problem at several sizes.

    `combine` turns them into a value and its errors in space and in time. It works element by element, so
    it does the same for a Greek, given that Greek of each solve. `again` repeats the `cheapest` solve on
    another problem.
    """

    solves: Sequence[Array]
    combine: Callable[[Sequence[Array]], Results]
    cheapest: int
    again: Callable[[Problem], Array]


def _first_against_last(solves: Sequence[Array]) -> Results:
    """The estimate holds unless the other solve has between 0.5 and 1.5 times the first one's error."""
    gap = abs(solves[0] - solves[-1])
    return solves[0], 2 * gap, 0 * gap


class Method:
    """One way to price. It reads the descriptions of a contract and a volatility, and never their classes.

    `search` and `evaluate` take a folded problem. The others look at its structure alone, unless they say so.

    Attributes
    ----------
    name : str
    is_last_resort : bool
        Whether "auto" tries no other method after this one has missed.
    failure : str
        If valid values can defeat it, and give NaN, the reason. "auto" then keeps it for one-off prices.
    most_host_rows : int
        Up to this many solves, a search on the host takes less time than compiling one.
    fewest_shared : int
        From this many solves on, looking for equal ones takes less time than it can save.
    fewest_graded : float
        From this many prices on, a batch gains more from being parted by `grades` than the parting costs.
    marches : bool
        Whether each date, dividend and knot adds to its work.
    """

    name: str
    is_last_resort = False
    failure = ""
    most_host_rows = 16
    fewest_shared = 2
    fewest_graded: float = math.inf
    marches = False

    def __repr__(self) -> str:
        return f"<method {self.name}>"

    def obstacle(self, problem: Problem) -> str | None:
        """What keeps it from pricing the problem, to follow the words "cannot price"."""
        raise NotImplementedError

    def rank(self, problem: Problem, request: Request) -> int | None:
        """Its place in the order in which "auto" tries the able methods, or None to stay out of it."""
        return None

    def sharing(self, problem: Problem) -> tuple[tuple[str, ...], ...]:
        """Each set of fields that one solve can serve: "spot", or the contract's. The first wins a tie.

        If "maturity" is among them, the problem must list its `maturities`.
        """
        raise NotImplementedError

    def default_tol(self, problem: Problem) -> float:
        return DEFAULT_TOL

    def unseen(self, problem: Problem, request: Request) -> Plan:
        """Sizes for values that cannot be looked at: the caller's, and generous ones for the rest."""
        raise NotImplementedError

    def needs_search(self, request: Request) -> bool:
        """Whether the caller's own sizes leave something for `search` to find."""
        return True

    def grades(self, problem: Problem, request: Request) -> Sequence[np.ndarray]:
        """Measures of how hard each row of a folded problem on the host is. Rows 1 apart are sized apart."""
        return ()

    def search(self, problem: Problem, request: Request) -> Found:
        """Sizes that meet the tolerance, or else the best that were tried. `refine` finds them row by row."""
        raise NotImplementedError

    def cover(self, problem: Problem, plans: Sequence[Plan]) -> Plan:
        """One plan that serves whatever any of these did."""
        nodes, steps = max(p.nodes for p in plans), max(p.steps for p in plans)
        # Members of other maturities were in other groups, and never tried on one grid.
        shares = all(p.shares_grid for p in plans) and np.size(problem.option.maturity) == 1
        return replace(plans[0], nodes=nodes, steps=steps, shares_grid=shares)

    def evaluate(self, problem: Problem, plan: Plan, with_error: bool, traced: bool) -> tuple[Array, Array]:
        """The values of holding on past today, and their errors, which mean nothing without `with_error`."""
        raise NotImplementedError

    def finer(self, problem: Problem, plan: Plan, in_space: float, in_time: float) -> Plan:
        """The next sizes to try, given each error over what is allowed. At a limit, `plan` itself."""
        return plan

    def coarser(self, problem: Problem, plan: Plan) -> Plan:
        """Where the Greeks of many rows start, given their price's plan. Most need less than a price does."""
        return plan

    def ladder(self, problem: Problem, plan: Plan, traced: bool) -> Ladder:
        """The solves from which Greeks are taken. By default, the plan's and one that checks it."""
        other = self.finer(problem, plan, 2.0, 0.0)
        if other == plan:
            other = replace(plan, nodes=max(1, plan.nodes * 2 // 3))
        else:  # what is laid out from tol must be checked too
            other = replace(other, tol=other.tol / 10)
        solves = [self.evaluate(problem, each, False, traced)[0] for each in dict.fromkeys((plan, other))]
        return Ladder(solves, _first_against_last, 0, lambda p: self.evaluate(p, plan, False, traced)[0])

    def is_one_program(self, problem: Problem, plan: Plan) -> bool:
        """Whether `evaluate` is so short that it should be compiled together with what surrounds it."""
        return True

    def second_opinion(self, problem: Problem, plan: Plan) -> Plan | None:
        """Larger sizes that can clear a row whose estimate is a little over, if that estimate is cautious."""
        return None

    def standby(self, tol: float) -> Plan | None:
        """Modest sizes that serve whatever a method with a `failure` was chosen for."""
        return None

    def cost(self, problem: Problem, plan: Plan) -> float:
        """The work of one solve, in units that compare this method's plans with each other."""
        return plan.nodes * plan.steps

    def row_bytes(self, problem: Problem, plan: Plan) -> int:
        """About how much memory one solve of a folded problem needs."""
        raise NotImplementedError
