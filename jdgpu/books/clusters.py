"""Where batches run: in this process, on a local Dask cluster, or on one that is running already."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jdgpu.books.batches import Batch
from jdgpu.books.dealing import Dealer, Task
from jdgpu.books.rows import Indices
from jdgpu.books.solving import Outcome
from jdgpu.core.errors import InputError
from jdgpu.core.limits import DEFAULT_MEMORY, memory_budget
from jdgpu_backends import backend_named, gpus

Work = Callable[[int], Iterable[tuple[Batch, Indices]]]
"""Cuts the batches, given the bytes that a solver may use where they will run."""
Runner = Callable[[Task, Work], Iterator[tuple[Outcome, Indices]]]

MAX_WORKERS = 256
_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


def _budget(backend: str | None) -> int:
    return memory_budget(backend_named(backend or "numpy"))


def _least_budget(client: Any, backend: str | None) -> int:
    """A worker that cannot say will fail on its first batch too, and be dealt with there."""
    answers = client.run(_budget, backend, on_error="ignore")
    return min(answers.values(), default=DEFAULT_MEMORY)


def _local_cluster(distributed: Any, workers: int) -> Any:
    devices = gpus.visible()

    class WithOneGpu(distributed.Nanny):
        def __init__(self, *arguments: Any, name: int, **options: Any) -> None:
            super().__init__(*arguments, name=name, env=gpus.environment(name, workers, devices), **options)

    try:
        return distributed.LocalCluster(
            worker_class=WithOneGpu,
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler opens an HTTP port, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # Ctrl-C reaches the workers too. The client stops them, and they print no traceback.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise InputError(
            f"the local cluster did not start ({error}); a script that starts one needs the guard "
            'if __name__ == "__main__"'
        ) from error


@contextlib.contextmanager
def runner(workers: int | None, scheduler: Any, backend: str | None) -> Iterator[Runner]:
    """Start or join the cluster, if one is asked for. `scheduler` is an address or a `distributed.Client`."""
    if workers is None and scheduler is None:
        yield lambda task, work: ((task(batch), positions) for batch, positions in work(_budget(backend)))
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
        dealer, budget = Dealer(client), _least_budget(client, backend)
        try:
            yield lambda task, work: dealer.run(task, work(budget))
        except FutureCancelledError as error:
            raise InputError("the Dask scheduler went away, or cancelled the work") from error
