"""Dealing batches to a Dask cluster's workers, around those that die and those whose device fails."""

from __future__ import annotations

import dataclasses
import itertools
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jdgpu.books.batches import Batch
from jdgpu.books.rows import Indices
from jdgpu.books.solving import Outcome

Task = Callable[[Batch], Outcome]

_TASKS_PER_THREAD = 4
_DEATHS = 2
"""Dask gives up on a task when several workers have died holding it. It may have been innocent."""
_MOST_MOVES = 8
"""An error that so many workers raise is the batch's own."""
_WATCH_SECONDS = 1.0


class _Fault(NamedTuple):
    worker: str
    error: str


@dataclasses.dataclass
class _Deal:
    """A batch on its way. `allowed` holds the workers that may take it, or is None if any may."""

    batch: Batch
    positions: Indices
    faults: dict[str, str] = dataclasses.field(default_factory=dict)
    deaths: int = 0
    allowed: set[str] | None = None


def _on_worker(task: Task, batch: Batch) -> Outcome | _Fault:
    from distributed import get_worker

    try:
        return task(batch)
    except Exception as error:  # whose fault it is shows when another worker tries
        if not batch.can_move:
            raise
        return _Fault(get_worker().address, f"{error!r:.200}")


class Dealer:
    """A worker that raises gets no work until another has tried its batch, and no more if that succeeds."""

    def __init__(self, client: Any) -> None:
        self.client, self.broken = client, set[str]()

    def _submit(self, task: Task, deal: _Deal, workers: set[str], suspects: set[str]) -> Any:
        untried = workers - deal.faults.keys()
        sound = untried - self.broken
        allowed = sound - suspects or sound or untried or workers
        deal.allowed = None if allowed == workers else allowed
        batch = dataclasses.replace(deal.batch, can_move=len(sound) > 1 and len(deal.faults) < _MOST_MOVES)
        return self.client.submit(_on_worker, task, batch, pure=False, workers=deal.allowed)

    def _outcome(self, future: Any, deal: _Deal) -> Outcome | None:
        """None if the batch is to be dealt again."""
        from distributed import KilledWorker

        try:
            result = future.result()
        except KilledWorker:
            deal.deaths += 1
            reason = "every worker that took this row's batch died; they may need more memory"
            return (
                None if deal.deaths < _DEATHS else Outcome({}, np.full(len(deal.positions), reason, object))
            )
        if isinstance(result, _Fault):
            deal.faults[result.worker] = result.error
            return None
        for worker in sorted(deal.faults.keys() - self.broken) if result.is_clean else ():
            self.broken.add(worker)
            warnings.warn(
                f"the worker at {worker} failed with {deal.faults[worker]} where another did not, so the "
                "others price the rest of the book. Run `jdgpu backends` on its machine",
                stacklevel=2,
            )
        return result

    def run(self, task: Task, work: Iterable[tuple[Batch, Indices]]) -> Iterator[tuple[Outcome, Indices]]:
        """Keep a few batches in flight for each worker, so that neither side holds the whole book."""
        fresh, again = itertools.starmap(_Deal, work), list[_Deal]()
        running, finished = dict[Any, _Deal](), queue.SimpleQueue[Any]()
        try:
            while True:
                threads = self.client.nthreads()
                for future, deal in list(running.items()):
                    if (
                        deal.allowed is not None and not deal.allowed & threads.keys()
                    ):  # it would wait for ever
                        again.append(running.pop(future))
                        future.release()
                suspects = {worker for deal in (*running.values(), *again) for worker in deal.faults}
                room = _TASKS_PER_THREAD * max(sum(threads.values()), 1) - len(running) - len(again)
                for deal in itertools.chain(again, itertools.islice(fresh, max(room, 0))):
                    future = self._submit(task, deal, set(threads), suspects)
                    running[future] = deal
                    future.add_done_callback(finished.put)
                again = []
                if not running:
                    return
                try:
                    future = finished.get(timeout=_WATCH_SECONDS)
                except queue.Empty:
                    continue
                if (done := running.pop(future, None)) is None:
                    continue
                if (outcome := self._outcome(future, done)) is None:
                    again.append(done)
                else:
                    yield outcome, done.positions
        finally:
            for future in running:
                future.release()
