"""The method "returns"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jdgpu.core.errors import InputError
from jdgpu.core.limits import MAX_NODES, MAX_STEPS
from jdgpu.methods.method import Found, Ladder, Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, on_host, pick_rows, scales_with_spot
from jdgpu.methods.refinement import needs_no_sample, refine
from jdgpu.methods.returns.periods import period_count
from jdgpu.methods.returns.solver import NODE_BYTES, dates_of, estimate, kernel_of, ladder, samples
from jdgpu.methods.splitting.sizes import FEWEST_NODES
from jdgpu.methods.splitting.solver import HOST_ROWS, quick_size
from jdgpu_backends import Array

_FIRST_NODES, _FIRST_STEPS = 64, 16
_SPARE_NODES = 256
"""What a few prices get anyway, because fewer would save them no time."""
_GENEROUS_STEPS = 128
_MOST_NODES, _MOST_STEPS = 2**16, 2**12
_MOST_WORK = 3e7
"""Nodes times periods of one row, past which the search gives up."""


class Returns(Method):
    name = "returns"
    is_last_resort = True  # where it misses, an axis would miss by more
    marches = True

    def obstacle(self, problem: Problem) -> str | None:
        option = problem.option
        if (
            option.exercisable
            or option._watches_extreme()
            or not (option.on_average() or option.on_extreme())
        ):
            return "any option but one on a mean, or on an extreme over dates"
        if not scales_with_spot(problem):
            return "local volatility or cash dividends"
        if problem.model.volatility.factor is not None and not kernel_of(problem).takes_a_variance:
            return "an arithmetic mean or an extreme under a stochastic variance"
        return None

    def rank(self, problem: Problem, request: Request) -> int | None:
        return 0

    def sharing(self, problem: Problem) -> tuple[tuple[str, ...], ...]:
        return (kernel_of(problem).shared,)

    def _plan(self, problem: Problem, request: Request, nodes: int, steps: int) -> Plan:
        """With the caller's sizes, if any, in place of these. A caller's steps cannot stand for dates."""
        fixed = tuple(name for name in ("nodes", "steps") if getattr(request, name) is not None)
        if request.steps is not None:
            steps = request.steps if dates_of(problem) is None else 1
        steps = steps if samples(problem, steps) else 1
        return _within_limits(Plan(self.name, request.tol, request.nodes or nodes, steps, fixed=fixed))

    def unseen(self, problem: Problem, request: Request) -> Plan:
        return self._plan(problem, request, kernel_of(problem).generous_nodes, _GENEROUS_STEPS)

    def finer(self, problem: Problem, plan: Plan, in_space: float, in_time: float) -> Plan:
        nodes, steps, share = plan.nodes, plan.steps, 0.5 if in_time > 0.5 else 1 - in_time
        if in_space > share and "nodes" not in plan.fixed and nodes < _MOST_NODES:
            growth = (in_space / share) ** (0.15 if plan.is_lean else 0.2)
            nodes = min(quick_size(nodes * min(growth, 4.0) + 1), _MOST_NODES)
        if in_time > max(0.5, in_space / 4) and "steps" not in plan.fixed and steps < _MOST_STEPS:
            steps *= 4 if in_time > 8 else 2
        if nodes * period_count(problem, dates_of(problem), steps) > _MOST_WORK:
            return plan
        return replace(plan, nodes=nodes, steps=steps)

    def _refined(self, problem: Problem, first: Plan) -> Found:
        return refine(
            problem,
            first,
            first.tol,
            lambda part, plan, _: estimate(part, plan),
            lambda plan, in_space, in_time: self.finer(problem, plan, in_space, in_time),
        )

    def search(self, problem: Problem, request: Request) -> Found:
        """First on the host, for a few rows, so that a compiler sees few sizes."""
        rows, columns = problem.shape
        nodes = _SPARE_NODES if rows * columns <= HOST_ROWS and not request.plan_only else _FIRST_NODES
        plan = self._plan(problem, request, nodes, _FIRST_STEPS)
        plan = replace(plan, is_lean=request.plan_only and request.spans_many_models and not plan.fixed)
        if needs_no_sample(problem, request):
            return self._refined(problem, plan)
        host = on_host(problem)
        if rows > HOST_ROWS:
            sample = pick_rows(host, np.linspace(0, rows - 1, HOST_ROWS).astype(int))
            found = self._refined(problem, self.cover(problem, self._refined(sample, plan).plans))
        else:
            found = self._refined(host, plan)
            value = found.value
            if host is not problem and found.choice is None:  # the host has estimated the errors
                value = estimate(problem, found.plans[0], with_error=False)[0]
            found = found._replace(value=problem.array(value), error=problem.array(found.error))
        if not request.plan_only or request.spans_many_models or "nodes" in plan.fixed:
            return found
        return found._replace(plans=tuple(replace(p, nodes=quick_size(1.2 * p.nodes)) for p in found.plans))

    def evaluate(self, problem: Problem, plan: Plan, with_error: bool, traced: bool) -> tuple[Array, Array]:
        value, in_space, in_time = estimate(problem, _within_limits(plan), with_error)
        return value, in_space + in_time

    def ladder(self, problem: Problem, plan: Plan, traced: bool) -> Ladder:
        return ladder(problem, plan)

    def cost(self, problem: Problem, plan: Plan) -> float:
        return plan.nodes * period_count(problem, dates_of(problem), plan.steps)

    def row_bytes(self, problem: Problem, plan: Plan) -> int:
        return NODE_BYTES * plan.nodes * problem.shape[1]


def _within_limits(plan: Plan) -> Plan:
    for name, least, most in (("nodes", FEWEST_NODES, MAX_NODES), ("steps", 1, MAX_STEPS)):
        if not least <= (size := getattr(plan, name)) <= most:
            raise InputError(f'{name} = {size} must be in [{least}, {most}] for method "{plan.method}"')
    return plan


RETURNS = Returns()
