"""What the host must do for a GPU: launches, transfers, and its own time, beside NumPy's whole time.

    python bench/devices.py [--only PATTERN] [--scale 4] [--first-call]

No GPU is used. The CuPy backend runs over the tests' stand-in, which reports 16 GB free, and the stand-in's
time is taken off. The host's time is what is left, and 10 microseconds for each launch or transfer, which is
assumed. NumPy's time over it bounds what any device could gain. It is no GPU timing. Times are CPU seconds.

Each task is also run at a quarter of its size, in brackets, to show how the host's work grows. The whole
table takes about 45 minutes, half of them for the book.
"""

import argparse
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import books
import chain
import numpy as np
from measuring import show
from tasks import MARKET, TASKS

import jdgpu as jd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import mock_cupy

FREE_MEMORY = 2**34
LAUNCH_SECONDS = 1e-5
SETS = {
    "101 calls": 262_144,
    "Barrier, 12 dates": 65_536,
    "Barrier, 252 dates": 8192,
    "Bermudan, 12 dates": 65_536,
    "Bermudan, 252 dates": 4096,
    "American": 8192,
    "American, Black-Scholes": 16_384,
    "American, Bates": 1024,
}
"""NumPy takes from a few seconds to about a minute for each."""


class Work(NamedTuple):
    """`prepare(size)` returns what is timed, a function of the backend's name."""

    name: str
    size: int
    prepare: Callable[[int], Callable[[str], object]]


def _of_task(task):
    def prepare(sets):
        # No two sets are the same, or they would share a solve.
        model = task.model(*(task.draw(sets).T * np.linspace(1, 1.001, sets))[..., None])
        return lambda backend: jd.price(task.option, model, task.market, backend=backend)

    return prepare


def _continuous(sets):
    model = jd.Model(jd.NIG(*TASKS[0].draw(sets).T))
    return lambda backend: jd.price(jd.Barrier("call", 100, 1, lower=85), model, MARKET, backend=backend)


def _chain(strikes):
    option = jd.American(chain.CHAIN.kind, np.linspace(70, 130, strikes), chain.CHAIN.maturity)
    return lambda backend: jd.price(option, chain.BLACK_SCHOLES, chain.MARKET, backend=backend)


def _book(rows):
    """With an underlying for each 500 rows. Reading the files is the host's work."""
    folder = tempfile.TemporaryDirectory()
    shares = {style: float(share) for style, share in (part.split("=") for part in books.MIX.split(","))}
    books.write_book(Path(folder.name), rows, shares, 500, True)
    return lambda backend: jd.price_book(
        Path(folder.name, "book.csv"), Path(folder.name, "models"), date=str(books.TODAY), backend=backend
    )


def works() -> Iterator[Work]:
    yield from (Work(task.name, SETS[task.name], _of_task(task)) for task in TASKS if task.name in SETS)
    yield Work("Continuous barrier", 2048, _continuous)
    yield Work("The listed chain, by strikes", 1601, _chain)
    yield Work("The desk's book, by rows", 10_000, _book)


def timed(run: Callable[[str], object], backend: str) -> float:
    mock_cupy.counts.clear()
    mock_cupy.spent.clear()
    mock_cupy.spent["seconds"] = 0.0
    began = time.thread_time()
    run(backend)
    return time.thread_time() - began - mock_cupy.spent["seconds"] + LAUNCH_SECONDS * mock_cupy.counts.total()


def measure(work: Work, scale: float) -> list[str]:
    size = max(4, round(scale * work.size))
    small, large = work.prepare(size // 4), work.prepare(size)
    work.prepare(max(1, size // 64))("cupy")  # imports and tables
    host_small, launches_small = timed(small, "cupy"), mock_cupy.counts["calls"]
    host = timed(large, "cupy")
    counts, moved = mock_cupy.counts.copy(), mock_cupy.spent["bytes"]
    whole = timed(large, "numpy")
    return [
        work.name,
        f"{size:,}",
        f"{counts['calls']:,} ({launches_small:,})",
        f"{counts['uploads']:,} + {counts['waits']:,}",
        f"{moved / 1e6:.1f}",
        f"{host:.3f} ({host_small:.3f})",
        f"{whole:.2f}",
        f"{host / whole:.1%}",
    ]


def first_calls() -> None:
    model, rows = jd.Model(jd.NIG(15, -5, 0.5), 0.15), []
    for option in (
        jd.Digital("call", 100, 1),
        jd.Barrier("call", 100, 1, lower=85),
        jd.American("put", 100, 1),
    ):
        mock_cupy.kernels.clear()
        mock_cupy.fused.clear()
        jd.price(option, model, MARKET, backend="cupy")
        rows.append([type(option).__name__, str(len(mock_cupy.kernels) + len(mock_cupy.fused))])
    show(["First call", "Kernels to compile, at least"], rows)


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("--only", default="", help="the tasks whose names match this pattern")
    arguments.add_argument("--scale", type=float, default=1.0, help="a factor on every batch's size")
    arguments.add_argument("--first-call", action="store_true", help="count the kernels of a first call")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    os.environ["OMP_NUM_THREADS"] = "1"  # the clock is this thread's
    mock_cupy.memory["free"] = FREE_MEMORY
    with mock_cupy.installed():
        if args.first_call:
            return first_calls()
        header = ["Task", "Size", "Launches", "Uploads + waits", "MB moved", "Host, s"]
        rows = (measure(work, args.scale) for work in works() if re.search(args.only, work.name))
        show([*header, "NumPy, s", "Host's share"], rows)


if __name__ == "__main__":
    main()
