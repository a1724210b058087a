"""`jdgpu backends`."""

from __future__ import annotations

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any

import click
import numpy as np

from jdgpu.cli.device_checks import TIMED, Check, checks
from jdgpu.cli.output import FORMATS, write_columns
from jdgpu.core.errors import AccuracyWarning, InputError
from jdgpu_backends import Backend, BackendError, backend_named

_AGREEMENT = {64: 1e-8, 32: 1e-3}
"""By the bits of a float: the largest relative difference from NumPy that rounding can explain."""
_CHECKED = ("backend", "version", "device", "status", "difference", "advice")
_TIMES = ("backend", "device", "bits", "task", "first_call_s", "next_call_s", "numpy_s", "gain", "difference")
Row = tuple[Any, ...]


def _using(name: str, device: int) -> Any:
    """A context in which new arrays go to one of a library's devices."""
    library = import_module(name)
    if name == "jax":
        return library.default_device(library.devices()[device])
    return library.cuda.Device(device) if name == "cupy" else contextlib.nullcontext()


def _bits(backend: Backend) -> int:
    return int(backend.xp.finfo(backend.widest_float()).bits)


def _run(backend: Backend, check: Check) -> tuple[np.ndarray, float]:
    """The result, and the seconds until it was on the host."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = backend.to_numpy(check(backend, lambda x: backend.asarray(x, backend.widest_float())))
    return result, time.perf_counter() - began


@cache
def _on_numpy(check: Check) -> np.ndarray:
    return _run(backend_named("numpy"), check)[0]


def _difference(found: np.ndarray, check: Check) -> float:
    expected = _on_numpy(check)
    return float(np.max(np.abs(found - expected)) / np.max(np.abs(expected)))


def _check(backend: Backend) -> tuple[str, float | None, str | None]:
    """The current device's status, its largest difference, and what failed."""
    gaps, faults = [], []
    for name, check in checks(backend).items():
        try:
            gaps.append(_difference(_run(backend, check)[0], check))
        except Exception as error:  # drivers fail in many ways, and finding that out is this command's job
            faults.append(f"{name} raised {error!r:.200}")
            continue
        if not gaps[-1] <= _AGREEMENT[_bits(backend)]:
            faults.append(f"{name} differed from NumPy by {gaps[-1]:.1g}")
    gap = float(np.max(gaps)) if gaps else None
    if faults:
        return "failed", gap, f"{'; '.join(faults)}. Check the driver, and that the library matches it"
    reason = backend.lacks_float64()
    return "ok", gap, reason and f"{reason}, so it prices in float32"


def _checked(name: str) -> Iterator[Row]:
    try:
        backend = backend_named(name)
    except BackendError as error:
        yield name, None, None, "unavailable", None, " ".join(str(error).split())
        return
    for index, device in enumerate(backend.devices()):
        with _using(name, index):
            yield name, import_module(name).__version__, device, *_check(backend)


def _timed(names: list[str]) -> Iterator[Row]:
    """Plain calls with default settings, on each backend's first device."""
    for task, check in TIMED.items():
        _on_numpy(check)
        reference = _run(backend_named("numpy"), check)[1]
        for backend in map(backend_named, names):
            with _using(backend.name, 0):
                (_, first), (found, warm) = _run(backend, check), _run(backend, check)
                figures = (float(f"{x:.3g}") for x in (first, warm, reference, reference / warm))
                yield (
                    backend.name,
                    backend.devices()[0],
                    _bits(backend),
                    task,
                    *figures,
                    _difference(found, check),
                )


def _columns(names: tuple[str, ...], rows: list[Row]) -> dict[str, list[Any]]:
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}


@click.command()
@click.option("--format", "form", type=click.Choice(FORMATS), default="table", help="Default: table.")
@click.option("--time", "timed", is_flag=True, help="Then time four batches against NumPy, for a report.")
def backends(form: str, timed: bool) -> None:
    """List the devices, and check each routine that a price can reach on them against NumPy.

    The exit status is 1 if a device that is present fails its check. With --time, csv and json hold the
    timings alone.
    """
    columns = _columns(_CHECKED, [row for name in ("numpy", "jax", "cupy") for row in _checked(name)])
    advice = columns.pop("advice") if form == "table" else []
    if form == "table" or not timed:
        write_columns(columns, 1, form, None)
    for name, text in zip(columns["backend"], advice, strict=False):
        if text:
            sys.stdout.buffer.write(f"\n{name}: {text}\n".encode())
    if timed:
        unfit = {
            name for name, status in zip(columns["backend"], columns["status"], strict=True) if status != "ok"
        }
        names = [name for name in ("jax", "cupy") if name not in unfit]
        if not names:
            raise InputError("--time needs JAX or CuPy, with a device that passes its check")
        sys.stdout.buffer.write(b"\n" if form == "table" else b"")
        sys.stdout.flush()
        write_columns(_columns(_TIMES, list(_timed(names))), 1, form, None)
    if "failed" in columns["status"]:
        sys.exit(1)
