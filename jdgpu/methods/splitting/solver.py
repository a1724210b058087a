"""The value and the error estimate under a plan, from its ladders of solves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jdgpu.core.limits import memory_budget
from jdgpu.methods.blocks import Job, run_jobs
from jdgpu.methods.method import Ladder
from jdgpu.methods.plans import Plan
from jdgpu.methods.problem import Problem, Results, map_batched, on_host, over_rows
from jdgpu.methods.refinement import Memory
from jdgpu.methods.splitting.backward import solve_backward
from jdgpu.methods.splitting.discretisation import Discretiser, Orders
from jdgpu.methods.splitting.extrapolation import (
    ladder_error,
    richardson,
    richardson_error,
    widened_ladder_error,
)
from jdgpu.methods.splitting.forward import solve_forward
from jdgpu.methods.splitting.frame import segment_count
from jdgpu.methods.splitting.shared_layout import has_one_grid, laid_out
from jdgpu.methods.splitting.timeline import Steps
from jdgpu_backends import Array, backend_of

HOST_ROWS = 4
"""So few rows are solved on the host in less time than it takes to compile."""
_COARSER = (1.0, 4 / 3, 16 / 9)
_FINER = ((1.5, 1.15), (2.25, 1.3))
"""For a lean plan: the factors on its nodes and, where width is dear, on its width. Each is a third finer."""
_FEWEST_CELLS = 16
_THREADED_COST = 5e4
"""Nodes times steps. A compiled solve of less is over before a thread has started."""
_THREADED_NODES = 2**13
"""With fewer in a step, NumPy's threads would spend their time in waiting for Python's lock."""


class Estimate(NamedTuple):
    value: Array
    space_error: Array
    time_error: Array

    @property
    def error(self) -> Array:
        return self.space_error + self.time_error


class Rung(NamedTuple):
    """The sizes of one solve. A `widening` stretches its grid."""

    nodes: int
    steps: int
    widening: float = 1.0


class _Ladders(NamedTuple):
    """The sizes of a plan's solves, from fine to coarse. A ladder that is not needed is empty."""

    cells: tuple[int, ...]
    steps: tuple[int, ...]
    orders: Orders
    fixed: tuple[str, ...]
    widens: bool = False


def _solve(
    method: Discretiser,
    problem: Problem,
    plan: Plan,
    number: Any,
    widenings: Array,
    budget: int,
    bound: int | None = None,
) -> Results:
    """One solve for each widening, all in one batch."""
    solve = solve_backward if problem.maturities is None else solve_forward
    xp, rows, count = problem.backend.xp, problem.shape[0], widenings.shape[0]
    steps, widening = Steps(1 if number is None else number, bound), problem.array(widenings)[:, None]
    if count > 1 and rows > 1:
        problem = map_batched(problem, lambda x: xp.tile(x, (count, 1)) if x.shape[0] > 1 else x)
        widening = xp.reshape(xp.broadcast_to(widening, (count, rows)), (-1, 1))
    most = min(budget, problem.backend.working_set()) // method.row_bytes(problem, plan)
    values = over_rows(
        lambda part: (solve(method, part, plan, steps),), problem._with(widening=widening), most
    )[0]
    return tuple(values[i * rows : (i + 1) * rows, :] for i in range(count))


def _solve_in_turn(
    method: Discretiser, problem: Problem, plan: Plan, counts: tuple[int, ...], budget: int
) -> list[Array]:
    """A time ladder as one loop that can be reversed, which compiles in a third of the time of three."""
    backend = problem.backend

    def solve(nothing: None, count: tuple[Array]) -> tuple[None, Array]:
        return None, _solve(method, problem, plan, count[0], np.ones(1), budget, max(counts))[0]

    values = backend.scan(solve, None, (backend.xp.asarray(counts),))[1]
    return [values[i, ...] for i in range(len(counts))]


def _halving(size: int, count: int, least: int) -> tuple[int, ...]:
    """`count` sizes that halve, starting from `size` or, if that would end under `least`, above it."""
    while size >> (count - 1) < least:
        size *= 2
    return tuple(size >> level for level in range(count))


def _combine(top: Array, in_space: list[Array], in_time: list[Array], ladders: _Ladders) -> Estimate:
    xp, value, errors = backend_of(top).xp, top, []
    for name, solves, sizes, orders in (
        ("nodes", in_space, ladders.cells, ladders.orders.space),
        ("steps", in_time, ladders.steps, ladders.orders.time),
    ):
        if not solves:
            errors.append(xp.zeros_like(top))
        elif not orders:
            error_of = widened_ladder_error if ladders.widens else ladder_error
            errors.append(error_of(solves, xp) * ladders.orders.doubt_in_space)
        else:
            correction, error = (
                richardson(solves, sizes, orders) - top,
                richardson_error(solves, sizes, orders, ladders.orders.steady, xp, name == "nodes"),
            )
            if name in ladders.fixed:
                error = error + xp.abs(correction)
            else:
                value = value + correction
            errors.append(error)
    return Estimate(value, *errors)


def _against_finer(value: Array, in_space: list[Array], in_time: list[Array], ladders: _Ladders) -> Estimate:
    """The distance to the finer solves, and their own errors. The time ladder is on the middle grid."""
    xp, (own, finer, finest), orders = backend_of(value).xp, in_space, ladders.orders
    time_error = xp.zeros_like(value)
    if in_time:
        rungs = len(orders.time) + 1 + orders.has_spare_rung
        better, as_many = (richardson(in_time[i:], ladders.steps[i:], orders.time) for i in range(2))
        its_error = richardson_error(in_time[:rungs], ladders.steps[:rungs], orders.time, orders.steady, xp)
        time_error = xp.abs(better - as_many) + its_error
    apart = xp.maximum(xp.abs(own - finest), xp.abs(value - (as_many if in_time else finer)))
    return Estimate(value, 1.1 * apart + 1.5 * xp.abs(finer - finest), time_error)


def quick_size(nodes: float) -> int:
    """The least multiple of 8 from `nodes` on with no factor above 5, whose FFT is quick."""
    size = 8 * math.ceil(nodes / 8)
    while pow(30, size.bit_length(), size):
        size += 8
    return size


def _bare(plan: Plan, nodes: int) -> Plan:
    """Only what one solve depends on, so that equal solves share a compiled program."""
    return replace(plan, nodes=nodes, steps=1, fixed=(), vanilla=None, is_lean=False)


class Solver:
    """Solves one problem at any sizes, and remembers each solve for the next ladder that needs it."""

    def __init__(
        self, method: Discretiser, problem: Problem, reversible: bool, solves: Memory | None = None
    ) -> None:
        self.method = method
        self.problem, self.backend, self.reversible = problem, problem.backend, reversible
        self._solves = {} if solves is None else solves

    def _job(self, plan: Plan, steps: int, widenings: tuple[float, ...]) -> Job:
        # Reverse mode and a GPU need a known trip count. Otherwise one program serves every count.
        is_fixed, budget = self.reversible or self.backend.waits_to_branch(), memory_budget(self.backend)
        run = self.backend.jit(_solve, (0, 2, 3, 5) if is_fixed else (0, 2, 5))
        number, stretches = None if steps == 1 else steps, np.array(widenings)
        return Job(
            lambda part: run(self.method, part, plan, number, stretches, budget),
            len(widenings) * self.method.row_bytes(self.problem, plan),
            plan.shares_grid,
        )

    def _gains_from_threads(self, problem: Problem, rungs: Sequence[Rung]) -> bool:
        method = self.method
        if not self.backend.is_on_cores():
            return False
        if (local := problem.model.volatility.local) is not None and local.is_function:
            return False  # a user's function need not be safe in threads
        # NumPy's BLAS has threads of its own, and two of JAX's LAPACK calls on stacks can deadlock.
        if method.is_dense and not (self.backend.compiles and has_one_grid(problem)):
            return False
        step = problem.shape[0] * method.step_cost(problem, max(rung.nodes for rung in rungs))
        if self.backend.compiles:
            return step * rungs[0].steps * segment_count(problem) > _THREADED_COST
        return step >= _THREADED_NODES

    def solves(self, plan: Plan, rungs: Sequence[Rung]) -> list[Array]:
        """The value on each rung. Those that differ in their widening alone are one batch."""
        bare = {nodes: _bare(plan, nodes) for nodes in {rung.nodes for rung in rungs}}
        keys = [(bare[nodes], steps, widening) for nodes, steps, widening in rungs]
        # A batch of widenings beside a ladder in time would be a second program.
        apart = self.backend.compiles and len({rung.steps for rung in rungs}) > 1
        batches: dict[tuple[Plan, int, float], tuple[float, ...]] = {}
        for its_plan, steps, widening in dict.fromkeys(key for key in keys if key not in self._solves):
            batch = its_plan, steps, apart * widening
            batches[batch] = (*batches.get(batch, ()), widening)
        jobs = [self._job(its_plan, steps, widenings) for (its_plan, steps, _), widenings in batches.items()]
        problem = laid_out(self.method, self.problem, plan)
        found = run_jobs(jobs, problem, self._gains_from_threads(problem, rungs))
        for ((its_plan, steps, _), widenings), values in zip(batches.items(), found, strict=True):
            self._solves.update({(its_plan, steps, w): x for w, x in zip(widenings, values, strict=True)})
        return [self._solves[key] for key in keys]

    def _check_on_host(self, plan: Plan, rungs: Sequence[Rung]) -> None:
        """Solves that serve the estimate alone. For a few rows, programs of their own may not pay."""
        is_few = self.backend.compiles and not self.reversible and self.problem.shape[0] <= HOST_ROWS
        if not (is_few and self.method.checks_on_host(self.problem)):
            return
        host = Solver(self.method, on_host(self.problem), reversible=False)
        host.solves(plan, rungs)
        self._solves.update({key: self.problem.array(value) for key, value in host._solves.items()})

    def _from_finer(self, plan: Plan) -> Estimate:
        method, steps, orders = self.method, plan.steps, self.method.orders(self.problem, plan)
        widens = method.coarsens_by_widening(self.problem)
        grids = [Rung(plan.nodes, steps)] + [
            Rung(quick_size(plan.nodes * more), steps, wider)
            if widens
            else Rung(round(plan.nodes * more / wider), steps)
            for more, wider in _FINER
        ]
        counts = _halving(steps, len(orders.time) + 1, 1) if orders.time else ()
        counts = (2 * counts[0], *counts) if counts else ()
        # Shorter steps need finer cells.
        solves = self.solves(plan, grids + [grids[1]._replace(steps=count) for count in counts])
        in_space, in_time = solves[: len(grids)], solves[len(grids) :]
        value = self.estimate(plan, with_error=False).value
        return self.backend.jit(_against_finer, 3)(
            value, in_space, in_time, _Ladders((), counts, orders, plan.fixed)
        )

    def estimate(self, plan: Plan, with_error: bool = True, is_exact: bool = False) -> Estimate:
        """Without `with_error`, the solves that only serve the estimate are skipped, and it means nothing.

        If the caller knows that every step `is_exact`, there is no ladder in time.
        """
        if plan.jump_step != "expm" and with_error:
            # A ladder can miss the Padé form's ringing and the interpolation's bias; the exact step cannot.
            value = self.estimate(plan, with_error=False).value
            sound = self.estimate(replace(plan, jump_step="expm", factors=None))
            return Estimate(value, sound.space_error, sound.time_error + abs(value - sound.value))
        if plan.is_lean and with_error and not self.method.orders(self.problem, plan).space:
            return self._from_finer(plan)
        return self.backend.jit(_combine, 3)(*self._rungs(plan, with_error, is_exact))

    def ladder(self, plan: Plan, is_exact: bool) -> Ladder:
        """The solves of `estimate`, for a caller who combines differences of them."""
        top, in_space, in_time, ladders = self._rungs(plan, True, is_exact)
        first_in_time, nodes, steps, cheapest = 1 + len(in_space), plan.nodes, plan.steps, 0
        if ladders.cells:
            nodes, cheapest = ladders.cells[-1] + 1, len(in_space)
        elif in_time:
            steps, cheapest = ladders.steps[-1], len(in_space) + len(in_time)
        own, exact = [top, *in_space, *in_time], None
        if plan.jump_step != "expm":  # as in `estimate`
            exact = self.ladder(replace(plan, jump_step="expm", factors=None), is_exact)

        def combine(solves: Sequence[Array]) -> Estimate:
            in_space, in_time = list(solves[1:first_in_time]), list(solves[first_in_time : len(own)])
            found = _combine(solves[0], in_space, in_time, ladders)
            if exact is None:
                return found
            sound, space_error, time_error = exact.combine(solves[len(own) :])
            return Estimate(found.value, space_error, time_error + abs(found.value - sound))

        def again(problem: Problem) -> Array:
            return Solver(self.method, problem, self.reversible).solves(plan, [Rung(nodes, steps)])[0]

        return Ladder([*own, *(exact.solves if exact else ())], combine, cheapest, again)

    def _rungs(
        self, plan: Plan, with_error: bool, is_exact: bool
    ) -> tuple[Array, list[Array], list[Array], _Ladders]:
        orders, nodes, steps = self.method.orders(self.problem, plan), plan.nodes, plan.steps
        orders = Orders(orders.space, ()) if is_exact else orders
        cells: tuple[int, ...] = ()
        counts: tuple[int, ...] = ()
        grids: list[Rung] = []
        if orders.time and (with_error or "steps" not in plan.fixed):
            counts = _halving(steps, len(orders.time) + 1, 1)
            if with_error and orders.has_spare_rung and counts[-1] > 1:
                counts += (counts[-1] // 2,)
        if counts and self.reversible and not self.backend.waits_to_branch():
            key = _bare(plan, nodes)
            values = self.backend.jit(_solve_in_turn, (0, 2, 3, 4))(
                self.method, self.problem, key, counts, memory_budget(self.backend)
            )
            self._solves.update(
                {(key, count, 1.0): value for count, value in zip(counts, values, strict=True)}
            )
        if orders.space and (with_error or "nodes" not in plan.fixed):
            cells = _halving(nodes - 1, len(orders.space) + 1, _FEWEST_CELLS)
            grids = [Rung(count + 1, steps) for count in cells]
        elif with_error and self.method.coarsens_by_widening(self.problem):
            grids = [Rung(nodes, steps, widening) for widening in _COARSER]
        elif with_error:
            count = counts[1] if orders.halves_steps and counts else steps
            grids = [Rung(max(round(nodes / ratio), _FEWEST_CELLS - 3), count) for ratio in _COARSER]
            self._check_on_host(plan, grids[1:])
        top, *others = self.solves(plan, [Rung(nodes, steps), *grids, *(Rung(nodes, n) for n in counts)])
        ladders = _Ladders(cells, counts, orders, plan.fixed, self.method.coarsens_by_widening(self.problem))
        return top, others[: len(grids)], others[len(grids) :], ladders
