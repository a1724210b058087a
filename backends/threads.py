"""Independent calls on the host's cores. Array libraries let go of Python's lock while they compute."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_is_worker = threading.local()


def cores() -> int:
    """Count the cores this thread may use, heeding the limit that clusters set through OMP_NUM_THREADS."""
    if getattr(_is_worker, "value", False):
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(available, int(limit))) if limit.isdigit() else available


def side_by_side(calls: Sequence[Callable[[], Result]], most: int) -> list[Result]:
    """Start the calls in order, `most` at a time. No thread outlives them, so a later fork is safe."""
    if (workers := min(most, len(calls), cores())) <= 1:
        return [call() for call in calls]
    pool = ThreadPoolExecutor(workers, "jdgpu", lambda: setattr(_is_worker, "value", True))
    try:
        futures = [pool.submit(contextvars.copy_context().run, call) for call in calls]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
