"""Solves on a CPU, cut into blocks of rows that each stay in one core's cache and run side by side.

A library's own threads part and join at every operation, which on arrays of this size gains little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jdgpu.core.limits import memory_budget
from jdgpu.methods.problem import Problem, Results, on_host, pick_rows
from jdgpu_backends.portable import CPU_WORKING_SET


class Job(NamedTuple):
    """`solve` returns tables with a line for each row that it is given. It needs `row_bytes` for each.

    A job whose rows share some work `stays_whole`, since each block would repeat it.
    """

    solve: Callable[[Problem], Results]
    row_bytes: int
    stays_whole: bool = False


def _blocks(rows: int, job: Job, pads: bool) -> list[np.ndarray]:
    """A power of two of them, which shares out evenly. The cores have no say, or prices would follow them."""
    count = (
        1 if job.stays_whole else 2 ** max(0, math.ceil(math.log2(rows * job.row_bytes / CPU_WORKING_SET)))
    )
    size = math.ceil(rows / count)
    numbers = np.minimum(np.arange(rows + pads * (-rows % size)), rows - 1)
    return np.split(numbers, range(size, rows, size))


def run_jobs(jobs: Sequence[Job], problem: Problem, in_threads: bool) -> list[Results]:
    """The results of each job on the whole problem. The longest job should come first.

    They may run `in_threads` only on a backend that `is_on_cores`.
    """
    backend, rows = problem.backend, problem.shape[0]
    if not (jobs and in_threads):
        return [job.solve(problem) for job in jobs]
    cuts = [_blocks(rows, job, backend.compiles) for job in jobs]
    host = on_host(problem, calls_device=False) if max(map(len, cuts)) > 1 else problem

    def solve(job: Job, block: np.ndarray) -> Results:
        return job.solve(problem if block.size == rows else pick_rows(host, block))

    calls = [partial(solve, job, block) for job, blocks in zip(jobs, cuts, strict=True) for block in blocks]
    # A solve takes its rows a working set at a time.
    largest = max(backend.working_set(), *(job.row_bytes for job in jobs))
    solved = iter(backend.side_by_side(calls, memory_budget(backend) // largest))

    def joined(parts: list[Results]) -> Results:
        if len(parts) == 1:
            return parts[0]
        tables = (np.concatenate([*map(backend.to_numpy, each)]) for each in zip(*parts, strict=True))
        return tuple(problem.array(table[:rows]) for table in tables)

    return [joined([next(solved) for _ in blocks]) for blocks in cuts]
