"""What the host must do for a GPU: launches, transfers, and its own time, beside NumPy's whole time.

    python bench/devices.py [--only WORD] [--scale 4] [--first-call]

No GPU is used. The CuPy backend runs over the tests' stand-in, which reports 16 GB free, and the time of the
stand-in's arithmetic and copies is taken off. What is left is the library's Python, its search for sizes on
NumPy, and the stand-in's own few microseconds a call. NumPy's time over that bounds what any device could
gain. It is no GPU timing. Times are CPU seconds on one thread.

Each task is also run at a quarter of its size. The last column is the host's share of what the other three
quarters add, which is where the share tends as a batch grows.
"""

import argparse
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
SETS = {
    "101 calls": 65_536,
    "Barrier, 12 dates": 4096,
    "Barrier, 252 dates": 256,
    "Bermudan, 12 dates": 4096,
    "Bermudan, 252 dates": 512,
    "American": 256,
    "American, Black-Scholes": 2048,
    "American, Bates": 8,
}
"""NumPy takes a second or two for each."""


class Work(NamedTuple):
    """`prepare(size)` returns what is timed, a function of the backend's name."""

    name: str
    size: int
    prepare: Callable[[int], Callable[[str], object]]


def _of_task(task):
    def prepare(sets):
        model = task.model(*task.draw(sets).T[..., None])
        return lambda backend: jd.price(task.option, model, task.market, backend=backend)

    return prepare


def _continuous(sets):
    model = jd.Model(jd.NIG(*TASKS[0].draw(sets).T))
    return lambda backend: jd.price(jd.Barrier("call", 100, 1, lower=85), model, MARKET, backend=backend)


def _chain(scenarios):
    model = jd.Model(vol=np.linspace(0.23, 0.27, scenarios)[:, None, None, None])
    return lambda backend: jd.price(chain.CHAIN, model, chain.MARKET, backend=backend)


def _book(rows):
    """One underlying, so that a larger book is a larger batch. Reading the file is the host's work."""
    folder = tempfile.TemporaryDirectory()
    shares = {style: float(share) for style, share in (part.split("=") for part in books.MIX.split(","))}
    books.write_book(Path(folder.name), rows, shares, rows, True)
    return lambda backend: jd.price_book(
        Path(folder.name, "book.csv"), Path(folder.name, "models"), date=str(books.TODAY), backend=backend
    )


def works() -> Iterator[Work]:
    yield from (Work(task.name, SETS[task.name], _of_task(task)) for task in TASKS if task.name in SETS)
    yield Work("Continuous barrier", 64, _continuous)
    yield Work("The listed chain, by vols", 1, _chain)
    yield Work("The desk's book, by rows", 400, _book)


def timed(run: Callable[[str], object], backend: str) -> float:
    mock_cupy.counts.clear()
    mock_cupy.spent.clear()
    began = time.thread_time()
    run(backend)
    return time.thread_time() - began - mock_cupy.spent["seconds"]


def measure(work: Work, scale: float) -> list[str]:
    size = max(4, round(scale * work.size))
    small, large = work.prepare(size // 4), work.prepare(size)
    small("cupy")  # imports and tables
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
        f"{host:.3f}",
        f"{whole:.2f}",
        f"{host / whole:.1%}",
        f"{max(host - host_small, 0) / (whole - timed(small, 'numpy')):.1%}",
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
    arguments.add_argument("--only", default="", help="the tasks whose names hold this")
    arguments.add_argument("--scale", type=float, default=1.0, help="a factor on every batch's size")
    arguments.add_argument("--first-call", action="store_true", help="count the kernels of a first call")
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    mock_cupy.memory["free"] = FREE_MEMORY
    with mock_cupy.installed():
        if args.first_call:
            return first_calls()
        header = ["Task", "Size", "Launches (at a quarter)", "Uploads + waits", "MB moved", "Host, s"]
        rows = (measure(work, args.scale) for work in works() if args.only in work.name)
        show([*header, "NumPy, s", "Host's share", "Of added work"], rows)


if __name__ == "__main__":
    main()
