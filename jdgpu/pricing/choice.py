"""Which method prices a case, and to what tolerance."""

from __future__ import annotations

import math
from numbers import Integral, Real

from jdgpu.core.errors import InputError
from jdgpu.methods.method import Method, Request
from jdgpu.methods.problem import Problem
from jdgpu.methods.registry import METHODS

FLOAT32_TOL = 1e-4


def _ranked(problem: Problem, request: Request) -> list[Method]:
    able = (method for method in METHODS.values() if method.obstacle(problem) is None)
    ranks = {method: rank for method in able if (rank := method.rank(problem, request)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def candidates(name: str, problem: Problem, request: Request) -> list[Method]:
    """The methods to try, fastest first. A later one is tried only if those before it miss the tolerance."""
    if name == "auto":
        return _ranked(problem, request)
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method = {name!r:.80} must be a plan or one of: auto, {', '.join(METHODS)}")
    if (obstacle := METHODS[name].obstacle(problem)) is not None:
        raise InputError(f'method "{name}" cannot price {obstacle}; {alternatives(problem)}')
    return [METHODS[name]]


def alternatives(problem: Problem) -> str:
    able = [f'"{m.name}"' for m in METHODS.values() if m.obstacle(problem) is None and not m.failure]
    return f'{" or ".join(able)} can, and "auto" chooses for you'


def tolerance(tol: float | None, method: Method, problem: Problem, single: bool) -> float:
    if tol is None:
        return FLOAT32_TOL if single else method.default_tol(problem)
    return as_tolerance(tol)


def as_tolerance(tol: float) -> float:
    if isinstance(tol, bool) or not isinstance(tol, Real) or not (math.isfinite(tol) and 0 < tol < 1):
        raise InputError(f"tol = {tol!r:.80} must be a number in (0, 1): the absolute error per unit of spot")
    return float(tol)


def as_size(name: str, size: int | None) -> int | None:
    if size is not None and (isinstance(size, bool) or not isinstance(size, Integral) or size < 1):
        raise InputError(f"{name} = {size!r:.80} must be a whole number, at least 1")
    return None if size is None else int(size)
