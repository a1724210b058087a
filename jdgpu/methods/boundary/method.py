"""The method "boundary"."""

from __future__ import annotations

from jdgpu.methods.boundary.evaluation import evaluate, finer, row_bytes, search, with_sizes
from jdgpu.methods.method import Found, Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, has_plain_market
from jdgpu_backends import Array


class Boundary(Method):
    name = "boundary"
    failure = "its negative rates give two exercise boundaries, or Newton's method failed"

    def obstacle(self, problem: Problem) -> str | None:
        if problem.option.standard_payoff != "vanilla" or problem.option.exercisable != "any time":
            return "any option but an American"
        if problem.model.jumps is not None or problem.model.volatility.constant is None:
            return "jumps, or a volatility that is not constant"
        return None if has_plain_market(problem) else "curves or cash dividends"

    def rank(self, problem: Problem, request: Request) -> int | None:
        return 0 if self.needs_search(request) else None

    def sharing(self, problem: Problem) -> tuple[tuple[str, ...], ...]:
        return (("spot", "strike"),)

    def unseen(self, problem: Problem, request: Request) -> Plan:
        return with_sizes(request.tol, request.nodes, request.steps)

    def needs_search(self, request: Request) -> bool:
        return request.nodes is None and request.steps is None

    def search(self, problem: Problem, request: Request) -> Found:
        return search(problem, request.tol, request.headroom or request.for_greeks)

    def evaluate(self, problem: Problem, plan: Plan, with_error: bool, traced: bool) -> tuple[Array, Array]:
        return problem.backend.jit(evaluate, 1)(problem, plan)

    def finer(self, problem: Problem, plan: Plan, in_space: float, in_time: float) -> Plan:
        return finer(plan, for_greeks=True)

    def cost(self, problem: Problem, plan: Plan) -> float:
        return plan.nodes**3 * plan.steps

    def row_bytes(self, problem: Problem, plan: Plan) -> int:
        return row_bytes(plan, problem.shape[1])


BOUNDARY = Boundary()
