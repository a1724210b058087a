"""The choice of a contour and its size, for concrete parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jdgpu.methods.fourier import bent
from jdgpu.methods.fourier.evaluation import evaluate, within_budget
from jdgpu.methods.fourier.line import along_line, period
from jdgpu.methods.fourier.mixture import is_mixture, terms_for
from jdgpu.methods.fourier.terminal import Terminal, cone_of
from jdgpu.methods.method import Request
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import FEW_ROWS, Problem, Results, map_batched, on_host, pick_rows, spread
from jdgpu.methods.refinement import needs_no_sample
from jdgpu.models.jumps import Merton
from jdgpu_backends import Array, backend_of

_LADDER = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024, 2048, 4096, 2**14, 2**16, 2**18)
_MOST_NODES = {"shared": 2**14, "flat": 2**14, "sinh": 4096, "series": 2**14, "filtered": 2**18}
_HEADROOM = {"shared": 1.5, "flat": 3.0, "sinh": 1.3, "series": 2.0, "filtered": 4.0}
_LEAN = 0.7
"""The share of the nodes that resolve a density which usually serves a price: its transform falls faster."""
_FIRST_TRY = 32
_MOST_SURVEYED_ON_HOST = 2_000_000  # below this, a survey takes less time than compiling it would
_SURVEYED_ROWS = 128  # of a large batch, for its first try. If a row then misses, all are surveyed
_HEIGHTS = 2.0 ** np.concatenate([np.arange(1, 9, 1 / 3), np.arange(9, 19)])[None, :]


def search(
    problem: Problem, tol: float, allowed: Array, margin: bool = False, is_lean: bool = False
) -> tuple[Plan, Array, Array]:
    """Find the cheapest plan whose error is at most `allowed` everywhere, or else the most accurate.

    A plan also resolves the density, so that second derivatives are accurate. With `margin` it has
    headroom for parameters that move, and if it `is_lean` it has neither. Returns it, with values and errors.
    """
    backend = problem.backend
    run, is_within = backend.jit(evaluate, 1), backend.jit(_is_within)
    if not (margin or backend.compiles or is_mixture(problem)) and _is_one_smile(problem):
        value, error, cut = backend.jit(_first_try, 1)(problem, tol)
        if is_within(error, allowed) and float(cut[0, 0]) <= 2 * tol:
            return Plan("fourier", tol, _FIRST_TRY, contour="shared"), value, error
    is_small = problem.shape[0] <= FEW_ROWS
    best: tuple[float, Plan, Array, Array] | None = None
    for contour, wanted, tries in _trials(problem, tol, every_row=margin):
        if is_lean and contour in ("shared", "flat"):
            wanted *= _LEAN
        elif margin:  # in a small batch, spare nodes on the line cost next to nothing
            wanted *= 3 if contour in ("shared", "flat") and is_small else _HEADROOM[contour]
        elif backend.compiles and is_small and wanted > 1:  # and each new size is a compilation
            wanted = 128 * 4 ** max(0, math.ceil(math.log(wanted / 128, 4)))
        wanted = min(wanted, _MOST_NODES[contour])
        previous = math.inf
        for nodes in itertools.islice(_rungs(wanted, _MOST_NODES[contour]), tries):
            plan = Plan("fourier", tol, nodes, contour=contour)
            value, error = run(problem, plan)
            if is_within(error, allowed):
                return plan, value, error
            excess = float(backend.jit(_excess)(error, allowed))
            if best is None or excess < best[0]:
                best = excess, plan, value, error
            if excess > 0.95 * previous and contour != "filtered":  # more nodes have stopped helping
                break
            previous = excess
    assert best is not None
    return best[1:]


def _is_within(error: Array, allowed: Array) -> Array:
    return backend_of(error).xp.all(error <= allowed)


def _excess(error: Array, allowed: Array) -> Array:
    """How far a batch is from its tolerance, as the sum of the logs of the misses."""
    xp, ratio = backend_of(error).xp, error / allowed
    return xp.sum(xp.log(xp.where(ratio < 1e30, xp.clip(ratio, 1.0, None), 1e30)))


def decay(host: Problem) -> np.ndarray:
    """How far the log of each row's integrand has fallen at a typical height. The less, the more nodes."""
    terminal = Terminal(map_batched(host, lambda value: value[:, :1]))
    return np.clip(-np.real(terminal.exponent(0.5 + 1j * terminal.array([[32.0]])))[:, 0], 1e-3, 16.0)


def _is_one_smile(problem: Problem) -> bool:
    rows, columns = problem.shape
    return rows == 1 and columns == problem.option.strike.shape[1] <= 256


def _first_try(problem: Problem, tol: float) -> Results:
    """A few nodes serve most smiles, and trying them takes no longer than a survey."""
    terminal = Terminal(problem)
    share, error, cut = along_line(terminal, _FIRST_TRY, tol, "shared")
    return (*terminal.prices(share, error), cut)


def _rungs(wanted: float, most: int) -> Iterator[int]:
    """Sizes from the first that is large enough, each at least twice the last."""
    if wanted <= 1:
        yield 1
        return
    for nodes in _LADDER:
        if wanted <= nodes <= most:
            yield nodes
            wanted = 2 * nodes


def _trials(problem: Problem, tol: float, every_row: bool) -> Iterator[tuple[str, float, int | None]]:
    """Each candidate, with the most sizes to try on it."""
    rows = problem.shape[0]
    if not every_row and rows > 2 * _SURVEYED_ROWS and not needs_no_sample(problem, Request()):
        sample = pick_rows(on_host(problem), spread(rows, _SURVEYED_ROWS))
        yield *next(_candidates(sample, tol, rows)), 1
    yield from ((*candidate, None) for candidate in _candidates(problem, tol, rows))


def _candidates(problem: Problem, tol: float, rows: int) -> Iterator[tuple[str, float]]:
    """The contours to try on so many rows like these, the cheapest first, with the nodes that each needs."""
    if is_mixture(problem) and problem.model.jumps is None:
        yield "series", 0
        return
    if problem.backend.compiles and math.prod(problem.shape) <= _MOST_SURVEYED_ON_HOST:
        problem = on_host(problem)
    columns = problem.option.strike.shape[1]
    backend, jumps = problem.backend, problem.model.jumps
    shared, flat, highest = (float(x) for x in backend.to_numpy(backend.jit(_survey, 1)(problem, tol)))
    # Rough nanoseconds on a CPU, from the cost of a cumulant, a wave and a term of a matrix product.
    laws = 1 if jumps is None else len(jumps.summands()) * (1 + jumps.piece_count // 2)
    options = [
        (rows * (flat * (80 * laws + 0.5 * columns) + columns * (20 * flat**0.5 + 100)) + 3e4, "flat", flat)
    ]
    if problem.option.strike.shape[0] == 1 and columns > 1 and shared <= _MOST_NODES["shared"]:
        options.append((shared * (rows * (80 * laws + 0.15 * columns) + 8 * columns), "shared", shared))
    options = [min(options)] if flat <= _MOST_NODES["flat"] else []
    if isinstance(jumps, Merton) and is_mixture(problem):
        expected = backend.to_numpy(jumps.intensity) * backend.to_numpy(problem.option.maturity)
        terms = terms_for(float(expected.max()), tol)
        options.append((rows * columns * terms * 50, "series", terms))
    elif (cone := cone_of(problem)) > 0:
        nodes = bent.nodes_for(cone, 2 * highest, tol)
        options.append((rows * (nodes + 24) * (200 * laws + 30 * columns) + 5e4, "sinh", nodes))
    yield from (option[1:] for option in sorted(options))
    if not is_mixture(problem) and cone_of(problem) < math.pi / 8:
        yield "filtered", 4096


def _survey(problem: Problem, tol: float) -> Array:
    """The nodes that a shared step needs, those that a step for each row needs, and the highest node."""
    xp = problem.backend.xp

    def extremes(strike: Array) -> Array:
        return xp.stack([xp.min(strike, axis=1), xp.max(strike, axis=1)], axis=1)

    def measure(part: Problem) -> Results:
        terminal = Terminal(part)
        heights = terminal.array(_HEIGHTS)
        level = xp.real(terminal.exponent(0.5 + 1j * heights))
        level = level + xp.max(xp.abs(terminal.moneyness), axis=1, keepdims=True) / 2
        last = xp.max(xp.where(level > math.log(2 * tol), heights, 1.0), axis=1, keepdims=True)
        end = xp.min(xp.where(heights > last, heights, math.inf), axis=1, keepdims=True)
        return end, period(terminal, tol)[0] / (2 * math.pi)

    if problem.shape[0] == 1:
        end, density = measure(problem)
    else:  # of the columns, only the outermost strikes matter
        narrow = map_batched(problem, lambda value: value[:, :1])
        narrow = narrow._with(option=narrow.option._with(strike=extremes(problem.option.strike)))
        end, density = within_budget(measure, narrow, 0, 64)
    highest = xp.max(end)
    return xp.stack([highest * xp.max(density), xp.max(end * density), highest])
