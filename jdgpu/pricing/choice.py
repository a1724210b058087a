"""Which method prices a case, and to what tolerance."""

from __future__ import annotations

import math
from numbers import Integral, Real

from jdgpu.contracts.options import American, Barrier, Digital, European
from jdgpu.core.errors import InputError
from jdgpu.methods.problem import Problem
from jdgpu.methods.splitting.contract import is_watched_continuously
from jdgpu.models.jumps import Meixner
from jdgpu.models.market import Curve
from jdgpu.models.model import local_part
from jdgpu.models.volatility import Heston, LocalVol

METHODS = ("fourier", "fft", "graded", "matrix", "banded", "boundary")
FLOAT32_TOL = 1e-4


def _has_plain_market(problem: Problem) -> bool:
    rates = problem.market.rate, problem.market.dividend_yield
    return problem.dividends is None and not any(isinstance(rate, Curve) for rate in rates)


def suits_the_boundary(problem: Problem) -> bool:
    return _obstacle("boundary", problem) is None


def _obstacle(method: str, problem: Problem) -> str | None:
    """What keeps a method from pricing the case."""
    if method == "fourier":
        if not isinstance(problem.option, European | Digital):
            return f"a {type(problem.option).__name__} option".replace("a A", "an A")
        if local_part(problem.model) is not None:
            return "local volatility or leverage"
        return None if problem.dividends is None else "cash dividends"
    if method == "boundary":
        if not isinstance(problem.option, American):
            return "any option but an American"
        if problem.model.jumps is not None or isinstance(problem.model.vol, LocalVol | Heston):
            return "jumps, or a volatility that is not constant"
        return None if _has_plain_market(problem) else "curves or cash dividends"
    if method == "banded" and not isinstance(problem.model.jumps, Meixner):
        return "any jump law but Meixner"
    return (
        "a continuous barrier" if method in ("fft", "banded") and is_watched_continuously(problem) else None
    )


def _has_many_alike_dates(problem: Problem) -> bool:
    """Frequent dates need fine cells at the barrier alone, and one exponential serves them all."""
    dates = problem.option.dates if isinstance(problem.option, Barrier) else None
    is_often = isinstance(dates, int) and dates >= 100
    return is_often and local_part(problem.model) is None and _has_plain_market(problem)


def candidates(method: str, problem: Problem, on_a_grid: bool) -> list[str]:
    """The methods to try, fastest first. A later one is tried only if those before it miss the tolerance."""
    order = ["fourier", "graded"] if isinstance(problem.model.vol, Heston) else ["fourier", "fft", "graded"]
    able = [name for name in order if _obstacle(name, problem) is None]
    if method == "auto":
        able = [name for name in able if not (on_a_grid and name == "fourier")]
        if able[0] == "fft" and _has_many_alike_dates(problem):
            return ["graded", "fft"]
        # Grading helps where the difficulty sits still, at a barrier or at a European's strike.
        graded_helps = able[0] == "fft" and isinstance(problem.option, Barrier | European | Digital)
        return able if graded_helps else able[:1]
    if method not in METHODS:
        raise InputError(f"method = {method!r:.80} must be a plan or one of: auto, {', '.join(METHODS)}")
    if (obstacle := _obstacle(method, problem)) is not None:
        others = '"matrix" or "graded"' if able[0] == "graded" else f'"{able[0]}" or "matrix"'
        raise InputError(
            f'method "{method}" cannot price {obstacle}; {others} can, and "auto" chooses for you'
        )
    return [method]


def tolerance(tol: float | None, method: str, problem: Problem, single: bool) -> float:
    if tol is None:
        is_two_factor = isinstance(problem.model.vol, Heston) and method != "fourier"
        return FLOAT32_TOL if single else 1e-5 if is_two_factor else 1e-6
    return as_tolerance(tol)


def as_tolerance(tol: float) -> float:
    if isinstance(tol, bool) or not isinstance(tol, Real) or not (math.isfinite(tol) and 0 < tol < 1):
        raise InputError(f"tol = {tol!r:.80} must be a number in (0, 1): the absolute error per unit of spot")
    return float(tol)


def as_size(name: str, size: int | None) -> int | None:
    if size is not None and (isinstance(size, bool) or not isinstance(size, Integral) or size < 1):
        raise InputError(f"{name} = {size!r:.80} must be a whole number, at least 1")
    return None if size is None else int(size)
