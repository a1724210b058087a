"""Prices by a given plan, within the memory budget."""

from __future__ import annotations

import math
from collections.abc import Callable

from jdgpu.core.limits import memory_budget
from jdgpu.methods.fourier.bent import along_hyperbola
from jdgpu.methods.fourier.line import along_line
from jdgpu.methods.fourier.mixture import by_mixture, is_mixture
from jdgpu.methods.fourier.terminal import Terminal, cone_of
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, Results, in_chunks, over_rows
from jdgpu_backends import Array

_NODE_BYTES = 400  # the temporaries of a cumulant at one point
_PROBES = 64
_CACHED_BYTES = 2**23


def node_bytes(problem: Problem) -> int:
    """Every piece of a law is evaluated at each node."""
    jumps = problem.model.jumps
    return _NODE_BYTES * (1 if jumps is None else 1 + jumps.piece_count // 2)


def evaluate(problem: Problem, plan: Plan) -> tuple[Array, Array]:
    """Price European or digital options. Returns the values and estimates of their errors, in currency."""
    contour, nodes = plan.contour, plan.nodes
    if (contour == "series" and not is_mixture(problem)) or (contour == "sinh" and cone_of(problem) == 0):
        other = generous(problem, plan.tol)  # the plan was made for another kind of model
        contour, nodes = other.contour, other.nodes

    def solve(part: Problem) -> Results:
        terminal = Terminal(part)
        if contour == "series":
            return by_mixture(terminal, nodes)
        if contour == "sinh":
            return terminal.prices(*along_hyperbola(terminal, nodes, plan.tol))
        return terminal.prices(*along_line(terminal, nodes, plan.tol, contour)[:2])

    if contour == "shared" and problem.option.strike.shape[0] == 1:
        sizes = {"per_option": 64, "per_column": 64 * nodes}
    elif contour in ("sinh", "series"):
        sizes = {"per_option": 64 * (nodes + 4)}
    else:
        sizes = {"per_option": 96 * (math.isqrt(nodes) + 1)}
    value, error = within_budget(solve, problem, nodes * (2 if contour == "sinh" else 1), **sizes)
    return value, error


def within_budget(
    solve: Callable[[Problem], Results], problem: Problem, nodes: int, per_option: int, per_column: int = 0
) -> Results:
    """Run `solve` on as much at a time as fits, given its bytes. The results have the problem's shape."""
    backend, (rows, columns), budget = problem.backend, problem.shape, memory_budget(problem.backend)
    per_row = node_bytes(problem) * (nodes + _PROBES)
    most_columns = min(columns, max(1, budget // (2 * (per_option + per_column))))
    if backend.name == "numpy":  # each operation is a pass over memory, which is quickest in the cache
        budget = min(budget, max(_CACHED_BYTES, 8 * per_column * most_columns))
    most_rows = budget // (per_row + per_option * most_columns)

    def broadcast(results: Results, shape: tuple[int, int]) -> Results:
        return tuple(x if x.shape == shape else backend.xp.broadcast_to(x, shape) for x in results)

    if rows == 1 and most_columns == columns:
        return broadcast(solve(problem), (rows, columns))

    def by_columns(part: Problem) -> Results:
        return in_chunks(lambda block: broadcast(solve(block), block.shape), part, most_columns, axis=1)

    return over_rows(by_columns, problem, most_rows)


def generous(problem: Problem, tol: float) -> Plan:
    """A plan for parameters that cannot be read: it serves from one day to 30 years."""
    if is_mixture(problem):
        return Plan("fourier", tol, 1 if problem.model.jumps is None else 384, contour="series")
    if (cone := cone_of(problem)) == 0:
        return Plan("fourier", tol, 16_384, contour="filtered")
    digits = max(math.log10(1 / tol), 6.0) * (1.5 if problem.option.standard_payoff == "digital" else 1)
    return Plan("fourier", tol, min(64 * math.ceil(0.523 * digits / cone), 8_192), contour="sinh")


def fixed(problem: Problem, tol: float, nodes: int) -> Plan:
    """The plan with this many nodes, on a contour that converges for every model of the problem's kind."""
    if is_mixture(problem):
        return Plan("fourier", tol, nodes, contour="series")
    return Plan("fourier", tol, nodes, contour="sinh" if cone_of(problem) > 0 else "filtered")
