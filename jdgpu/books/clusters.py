"""Where batches run: in this process, on a local Dask cluster, or on one that is running already."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jdgpu.books.batches import Batch
from jdgpu.books.rows import Indices
from jdgpu.books.solving import Outcome
from jdgpu.core.errors import InputError

Task = Callable[[Batch], Outcome]
Work = Iterable[tuple[Batch, Indices]]
Runner = Callable[[Task, Work], Iterator[tuple[Outcome, Indices]]]

MAX_WORKERS = 256
_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_TASKS_PER_THREAD = 4
_ATTEMPTS = 2
"""Dask gives up on a task when several workers have died holding it. It may have been innocent."""


def in_process(task: Task, work: Work) -> Iterator[tuple[Outcome, Indices]]:
    return ((task(batch), positions) for batch, positions in work)


def _on_cluster(client: Any, task: Task, work: Work) -> Iterator[tuple[Outcome, Indices]]:
    """Keep a few batches in flight for each worker, so that neither side holds the whole book."""
    from distributed import KilledWorker, as_completed

    work, running, finished = iter(work), {}, as_completed(loop=client.loop)

    def submit(batch: Batch, positions: Indices, attempt: int = 1) -> None:
        future = client.submit(task, batch, pure=False)
        running[future] = batch, positions, attempt
        finished.add(future)

    def top_up() -> None:
        room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
        for _, item in zip(range(room), work, strict=False):
            submit(*item)

    try:
        top_up()
        for future in finished:
            batch, positions, attempt = running.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                if attempt < _ATTEMPTS:
                    submit(batch, positions, attempt + 1)
                    continue
                reason = "every worker that took this row's batch died; they may need more memory"
                outcome = Outcome({}, np.full(len(positions), reason, object))
            top_up()
            yield outcome, positions
    finally:
        for future in running:
            future.release()


def _local_cluster(distributed: Any, workers: int) -> Any:
    try:
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler opens an HTTP port, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # Ctrl-C reaches the workers too. The client stops them, and they print no traceback.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            silence_logs=logging.CRITICAL,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # the workers may share a GPU
        )
    except RuntimeError as error:
        raise InputError(
            f"the local cluster did not start ({error}); a script that starts one needs the guard "
            'if __name__ == "__main__"'
        ) from error


@contextlib.contextmanager
def runner(workers: int | None, scheduler: Any) -> Iterator[Runner]:
    """Start or join the cluster, if one is asked for. `scheduler` is an address or a `distributed.Client`."""
    if workers is None and scheduler is None:
        yield in_process
        return
    if workers is not None and scheduler is not None:
        raise InputError("give workers, to start a cluster, or scheduler, to join one, but not both")
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers = {workers!r:.80} must be a whole number in [1, {MAX_WORKERS}]")
    try:
        import distributed
        from distributed.client import FutureCancelledError
    except ImportError as error:
        raise InputError('a cluster needs Dask: install it with `pip install "dask[distributed]"`') from error
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            address = (
                scheduler if workers is None else stack.enter_context(_local_cluster(distributed, workers))
            )
            try:
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
            stack.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(f"no worker joined the Dask scheduler in {_WORKER_SECONDS} s") from error
        try:
            yield lambda task, work: _on_cluster(client, task, work)
        except FutureCancelledError as error:
            raise InputError("the Dask scheduler went away, or cancelled the work") from error
