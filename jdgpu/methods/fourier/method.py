"""The method "fourier"."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jdgpu.methods.fourier.evaluation import evaluate, fixed, generous, node_bytes
from jdgpu.methods.fourier.planning import decay, search
from jdgpu.methods.method import Found, Method, Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, allowed_error
from jdgpu_backends import Array

_MOST_DOUBLED = 2**15


class Fourier(Method):
    name = "fourier"
    is_last_resort = True  # where it misses, a grid would miss by more
    most_host_rows = 1024
    fewest_shared = 32
    fewest_graded = 8192

    def obstacle(self, problem: Problem) -> str | None:
        option = problem.option
        if option.standard_payoff is None or option.exercisable:
            name = type(option).__name__
            return f"{'an' if name[0] in 'AEIOU' else 'a'} {name} option"
        if problem.model.volatility.local is not None:
            return "local volatility or leverage"
        return None if problem.dividends is None else "cash dividends"

    def rank(self, problem: Problem, request: Request) -> int | None:
        return 0 if request.steps is None else None

    def sharing(self, problem: Problem) -> tuple[tuple[str, ...], ...]:
        return (("kind", "strike", *filter(None, [problem.option.proportional_to])),)

    def unseen(self, problem: Problem, request: Request) -> Plan:
        return (
            generous(problem, request.tol)
            if request.nodes is None
            else fixed(problem, request.tol, request.nodes)
        )

    def needs_search(self, request: Request) -> bool:
        return request.nodes is None

    def grades(self, problem: Problem, request: Request) -> Sequence[np.ndarray]:
        """A plan for reuse is found for all rows at once, because two contours have no common size."""
        return () if request.headroom else (np.log2(decay(problem)) / 2,)

    def search(self, problem: Problem, request: Request) -> Found:
        plan, value, error = search(
            problem, request.tol, allowed_error(problem, request.tol), request.headroom, request.is_lean
        )
        return Found((plan,), value, error)

    def cover(self, problem: Problem, plans: Sequence[Plan]) -> Plan:
        """A step that rows share suits only those rows, but each can take its own with as many nodes."""
        contours = {"flat" if plan.contour == "shared" else plan.contour for plan in plans}
        if len(contours) > 1:
            return generous(problem, plans[0].tol)
        return replace(super().cover(problem, plans), contour=contours.pop())

    def evaluate(self, problem: Problem, plan: Plan, with_error: bool, traced: bool) -> tuple[Array, Array]:
        return problem.backend.jit(evaluate, 1)(problem, plan)

    def finer(self, problem: Problem, plan: Plan, in_space: float, in_time: float) -> Plan:
        """One node is Black's formula."""
        return replace(plan, nodes=2 * plan.nodes) if 1 < plan.nodes <= _MOST_DOUBLED else plan

    def row_bytes(self, problem: Problem, plan: Plan) -> int:
        return plan.nodes * (node_bytes(problem) + 64 * problem.shape[1])


FOURIER = Fourier()
