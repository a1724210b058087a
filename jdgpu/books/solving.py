"""Pricing one batch, so that a row that fails costs no other. It runs in-process or on a worker."""

from __future__ import annotations

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jdgpu.books.batches import Batch
from jdgpu.books.layers import Floats
from jdgpu.books.terms import results_of
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu.core.records import on_host
from jdgpu.pricing.inputs import in_float32
from jdgpu_backends import Backend, BackendError, backend_named

ESTIMATE, ALLOWED = "estimated error", "allowed error"


class Outcome(NamedTuple):
    """For each row: the results, `ESTIMATE` and `ALLOWED`; why it failed; and the Greeks in doubt.

    It `is_clean` if nothing but bad input went wrong on the way. `notes` are for the user.
    """

    columns: dict[str, Floats]
    reasons: NDArray[np.object_]
    doubts: Any = None
    is_clean: bool = True
    notes: tuple[str, ...] = ()


def require_backend(name: str | None) -> Backend:
    try:
        return backend_named(name or "numpy")
    except BackendError as error:
        raise InputError(str(error)) from error


def _doubts(names: list[str], excess: Floats) -> NDArray[np.object_]:
    """For each row, the Greeks that may miss their tolerance, or None."""
    missed = ~(excess <= 1).reshape(len(names), -1)
    doubts = np.full(missed.shape[1], None)
    for row in np.flatnonzero(missed.any(axis=0)):
        doubts[row] = ", ".join(itertools.compress(names, missed[:, row]))
    return doubts


def _price(batch: Batch, settings: dict[str, Any], with_greeks: bool) -> Outcome:
    """Halve what fails, until the solve at fault stands alone."""
    count = len(batch.solves)
    outcome, waiting = Outcome({}, np.full(count, None), np.full(count, None)), [slice(0, count)]
    while waiting:
        rows = waiting.pop()
        try:
            columns, priced = results_of(batch.terms(rows), settings | {"is_one_of_many": True}, with_greeks)
        except Exception as error:  # one row must not cost the book
            if not isinstance(error, InputError):
                if batch.can_move:
                    raise
                outcome = outcome._replace(is_clean=False)
            first, last = batch.solves[rows][[0, -1]]
            if first < last:
                middle = int(np.searchsorted(batch.solves, (first + last) // 2, "right"))
                waiting += [slice(rows.start, middle), slice(middle, rows.stop)]
            elif isinstance(error, InputError):
                outcome.reasons[rows] = str(error)
            else:
                outcome.reasons[rows] = f"the pricer failed with {error!r:.200}"
            continue
        for name, values in (columns | {ESTIMATE: priced.error, ALLOWED: priced.allowed}).items():
            if name not in outcome.columns:
                outcome.columns[name] = np.full(count, np.nan)
            outcome.columns[name][rows] = on_host(values)
        if priced.greeks is not None:
            outcome.doubts[rows] = _doubts(list(columns)[1:], on_host(priced.greeks.excess))
    return outcome


def price_batch(batch: Batch, settings: dict[str, Any], with_greeks: bool) -> Outcome:
    """Price in float64 if the device has it, whatever JAX's own setting is."""
    backend = require_backend(settings["backend"])
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        np.errstate(all="ignore"),
        backend.at_widest(),
    ):
        notes = (in_float32(reason, "the book"),) if (reason := backend.lacks_float64()) else ()
        return _price(batch, settings, with_greeks)._replace(notes=notes)
