"""What the grid methods answer alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jdgpu.methods.method import DEFAULT_TOL, Found, Ladder, Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, scales_with_spot
from jdgpu.methods.splitting import guesses, search, sizes
from jdgpu.methods.splitting.discretisation import Discretiser
from jdgpu.methods.splitting.frame import scales_with_strike, segment_count
from jdgpu.methods.splitting.solver import Solver, quick_size
from jdgpu.methods.splitting.states import has_axis
from jdgpu_backends import Array

_FEWEST_STEPS = 8
"""With fewer, a ladder in time lacks a rung."""
_DEFAULT_TOLS = (DEFAULT_TOL, 1e-5, 1e-4)
"""By the number of axes beside the spot's, each of which multiplies the work."""


class GridMethod(Discretiser, Method):
    has_forward_equation = True
    fewest_graded = 2
    marches = True

    def obstacle(self, problem: Problem) -> str | None:
        return "a continuous barrier" if problem.option._has_walls() and not self.is_dense else None

    def sharing(self, problem: Problem) -> tuple[tuple[str, ...], ...]:
        option, volatility = problem.option, problem.model.volatility
        backward = (
            "spot",
            *filter(None, [option.proportional_to, "strike" if scales_with_strike(problem) else None]),
        )
        is_european = option.standard_payoff == "vanilla" and not option.exercisable
        if is_european and volatility.local and not volatility.factor and self.has_forward_equation:
            return backward, ("kind", "strike", "maturity")
        return (backward,)

    def default_tol(self, problem: Problem) -> float:
        has_factor = problem.model.volatility.factor is not None
        # Levels that each take a solve cost what an axis would.
        has_levels = problem.option._watches_extreme() and not scales_with_spot(problem)
        return _DEFAULT_TOLS[has_factor + (has_axis(problem) or has_levels)]

    def unseen(self, problem: Problem, request: Request) -> Plan:
        plan = sizes.generous(self, problem, Plan(self.name, request.tol, 0))
        return sizes.with_fixed_sizes(problem, plan, request.nodes, request.steps)

    def grades(self, problem: Problem, request: Request) -> Sequence[np.ndarray]:
        return search.grades(self, problem, request)

    def search(self, problem: Problem, request: Request) -> Found:
        found = search.search(self, problem, request)
        if not request.headroom:
            return found
        return found._replace(
            plans=tuple(sizes.with_headroom(self, problem, p, request) for p in found.plans)
        )

    def evaluate(self, problem: Problem, plan: Plan, with_error: bool, traced: bool) -> tuple[Array, Array]:
        sizes.require_within_limits(self, problem, plan)
        estimate = Solver(self, problem, reversible=traced).estimate(plan, with_error)
        return estimate.value, estimate.error

    def finer(self, problem: Problem, plan: Plan, in_space: float, in_time: float) -> Plan:
        return sizes.finer(self, problem, plan, in_space, in_time)

    def coarser(self, problem: Problem, plan: Plan) -> Plan:
        orders = self.orders(problem, plan)
        if plan.fixed or orders.space or not orders.time or plan.steps < 2 * _FEWEST_STEPS:
            return plan
        return replace(
            plan, nodes=quick_size(max(plan.nodes * 0.6, min(plan.nodes, 128))), steps=plan.steps // 2
        )

    def ladder(self, problem: Problem, plan: Plan, traced: bool) -> Ladder:
        is_exact = not traced and guesses.has_exact_steps(self, problem.anchor or problem)
        return Solver(self, problem, reversible=traced).ladder(replace(plan, shares_grid=False), is_exact)

    def is_one_program(self, problem: Problem, plan: Plan) -> bool:
        return self.coarsens_by_widening(problem) and not self.orders(problem, plan).time

    def second_opinion(self, problem: Problem, plan: Plan) -> Plan | None:
        """Only a high-order grid has an estimate that is many times its error."""
        orders = self.orders(problem, plan)
        if plan.fixed or orders.space or plan.nodes > self.most_searched_nodes:
            return None
        return replace(plan, nodes=plan.nodes * 3 // 2, steps=plan.steps * (2 if orders.time else 1))

    def cost(self, problem: Problem, plan: Plan) -> float:
        return self.step_cost(problem, plan.nodes) * plan.steps * segment_count(problem)
