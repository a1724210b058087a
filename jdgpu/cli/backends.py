"""`jdgpu backends`."""

from __future__ import annotations

import contextlib
import sys
from importlib import import_module
from typing import Any

import click
import numpy as np

from jdgpu.cli.output import FORMATS, write_columns
from jdgpu.contracts import Bermudan, European
from jdgpu.models.jumps import NIG
from jdgpu.models.market import Market
from jdgpu.models.model import Model
from jdgpu.pricing.api import plan, price
from jdgpu_backends import Backend, BackendError, backend_named

_AGREEMENT = 1e-8
"""The largest difference from NumPy, on a spot of 100, that rounding can explain."""
_STRIKES = np.array([90.0, 100.0, 110.0])
_MODEL, _MARKET = Model(NIG(15, -5, 0.5), 0.2), Market(100.0, 0.05)
_CASES = (  # a transform, and FFTs in a time loop
    lambda strike: European("call", strike, 1.0),
    lambda strike: Bermudan("put", strike, 1.0, dates=4),
)


def _using(name: str, device: int) -> Any:
    """A context in which new arrays go to one of a library's devices."""
    library = import_module(name)
    if name == "jax":
        return library.default_device(library.devices()[device])
    return library.cuda.Device(device) if name == "cupy" else contextlib.nullcontext()


def _linear_algebra(backend: Backend) -> Any:
    """The banded and dense solves of the other methods, whose whole programs take long to compile."""
    bands = np.cos(np.arange(256.0)).reshape(4, 4, 16) + np.array([0, 4, 0, 0])[:, None, None]
    *diagonals, right = map(backend.asarray, bands)
    matrix = backend.asarray(np.cos(np.arange(256.0) ** 2).reshape(16, 16) + 16 * np.eye(16))
    return backend.tridiagonal(*diagonals)(right) @ backend.inverse(matrix)


def _difference(backend: Backend, device: int, references: list[tuple[Any, Any]]) -> float:
    """Price each case on one device with NumPy's plan, and return the largest gap from NumPy's prices."""
    gaps = []
    with _using(backend.name, device):
        strikes = backend.asarray(_STRIKES)
        for case, (sizes, expected) in zip(_CASES, references, strict=True):
            found = price(case(strikes), _MODEL, _MARKET, method=sizes)
            gaps.append(np.max(np.abs(backend.to_numpy(found) - expected)))
        solved = backend.to_numpy(_linear_algebra(backend))
    return float(np.max([*gaps, np.max(np.abs(solved - _linear_algebra(backend_named("numpy"))))]))


def _check(name: str, references: list[tuple[Any, Any]]) -> list[tuple[Any, ...]]:
    try:
        backend = backend_named(name)
    except BackendError as error:
        return [(name, None, None, "unavailable", None, " ".join(str(error).split()))]
    version, rows = import_module(name).__version__, list[tuple[Any, ...]]()
    for index, device in enumerate(backend.devices()):
        try:
            gap = _difference(backend, index, references)
            advice = None if gap <= _AGREEMENT else "prices differ from NumPy's: check float64 support"
        except Exception as error:  # drivers fail in many ways, and finding that out is this command's job
            gap, advice = None, f"{error!r:.200}: check the driver, and that the library matches it"
        rows.append((name, version, device, "failed" if advice else "ok", gap, advice))
    return rows


@click.command()
@click.option("--format", "form", type=click.Choice(FORMATS), default="table", help="Default: table.")
def backends(form: str) -> None:
    """List the devices, and check each against NumPy.

    The exit status is 1 if a device that is present fails its check.
    """
    plans = [plan(case(_STRIKES), _MODEL, _MARKET, tol=1e-4) for case in _CASES]
    references = [
        (sizes, price(case(_STRIKES), _MODEL, _MARKET, method=sizes))
        for case, sizes in zip(_CASES, plans, strict=True)
    ]
    rows = [row for name in ("numpy", "jax", "cupy") for row in _check(name, references)]
    names = ("backend", "version", "device", "status", "difference", "advice")
    columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
    advice = columns.pop("advice") if form == "table" else []
    write_columns(columns, 1, form, None)
    for name, text in zip(columns["backend"], advice, strict=False):
        if text:
            sys.stdout.buffer.write(f"\n{name}: {text}\n".encode())
    if "failed" in columns["status"]:
        sys.exit(1)
