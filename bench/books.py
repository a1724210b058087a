"""Price a made-up book as a desk has it, from CSV to CSV, and report time, memory and compilations.

    python bench/books.py                  # 1,000 rows
    python bench/books.py --long           # 10,000 and 100,000 rows

There is an underlying for each 500 rows, with a model file of its own: a spot, a rate, a vol, a jump law
(NIG, Merton, Kou or VG) and quarterly cash dividends. 70% of the rows are Americans, and the rest
Europeans, digitals and barriers. Each is a call or a put on one of 8 listed expiries from a week to two
years, with its own strike. The file has a desk's headers and codes, so reading it is timed too.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jdgpu as jd
from jdgpu.tables.writing import write_table

MIX = "american=0.7,european=0.26,digital=0.03,barrier=0.01"
TODAY = np.datetime64("2026-01-05")
DAYS = np.array([7, 14, 30, 61, 91, 182, 365, 730])


def _law(index: int, size: float) -> jd.JumpLaw:
    return (
        jd.NIG(15, -5, 0.3 * size),
        jd.Merton(size, -0.1, 0.15),
        jd.Kou(2 * size, 0.3, 25, 10),
        jd.VG(0.15 * size, -0.14, 0.2),
    )[index % 4]


def write_book(folder: Path, rows: int, mix: dict[str, float], per_underlying: int, has_jumps: bool) -> None:
    """Write book.csv, and a model file for each underlying in models/."""
    rng, count = np.random.default_rng(0), max(rows // per_underlying, 1)
    names, spots = np.array([f"U{n:03}" for n in range(count)]), rng.uniform(20, 500, count).round(2)
    (folder / "models").mkdir()
    for index, (name, spot) in enumerate(zip(names, spots, strict=True)):
        law, vol = _law(index, rng.uniform(0.5, 1.5)), rng.uniform(0.12, 0.35)
        first, cash = rng.integers(1, 91), round(spot * rng.uniform(0.002, 0.01), 2)
        dividends = [((first + 91 * quarter) / 365, cash) for quarter in range(8)]
        market = jd.Market(spot, rng.uniform(0.02, 0.05), dividends=dividends)
        jd.save_model(folder / "models" / f"{name}.json", jd.Model(law if has_jumps else None, vol), market)
    own, shares = rng.integers(count, size=rows), np.array(list(mix.values()))
    style = rng.choice(list(mix), rows, p=shares / shares.sum())
    is_barrier = style == "barrier"
    book = {
        "Trade ID": np.arange(rows),
        "Underlying": names[own],
        "B/S": rng.choice(["B", "S"], rows),
        "Qty": rng.integers(1, 200, rows),
        "Product": np.where(np.isin(style, ["american", "european"]), "Vanilla", np.char.title(style)),
        "Exercise": np.where(style == "american", "A", "E"),
        "C/P": rng.choice(["C", "P"], rows),
        "Strike": (spots[own] * rng.uniform(0.7, 1.3, rows)).round(1),
        "Expiry": TODAY + rng.choice(DAYS, rows),
        "Barrier": np.where(is_barrier, (spots[own] * rng.uniform(0.6, 0.9, rows)).round(1), np.nan),
        "Barrier Type": np.where(is_barrier, "DO", ""),
    }
    pd.DataFrame(book).to_csv(folder / "book.csv", index=False)


def measure(folder: Path, options: dict[str, Any]) -> tuple[float, float, int, float, int, int]:
    compilations = []
    if options["backend"] == "jax":
        from jax import monitoring

        monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
        )
    warnings.simplefilter("ignore")
    start, cpu = time.perf_counter(), time.process_time()
    priced = jd.price_book(
        folder / "book.csv", folder / "models", date=str(TODAY), progress=sys.stderr.isatty(), **options
    )
    write_table(priced, folder / "priced.csv")
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    failed, missed = (
        int(priced[name].notna().sum()) if name in priced else 0 for name in ("error", "warning")
    )
    return seconds, cpu, sum(compilations), peak / 1e9, failed, missed


def _in_fresh_process(function: Any, *arguments: Any) -> Any:
    """Peak memory and compilations are counted for a whole process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000])
    parser.add_argument("--long", dest="rows", action="store_const", const=[10_000, 100_000])
    parser.add_argument("--mix", default=MIX, help="the share of each style (default: %(default)s)")
    parser.add_argument("--rows-per-underlying", type=int, default=500)
    parser.add_argument("--no-jumps", action="store_true", help="give every underlying Black–Scholes")
    parser.add_argument("--backend", choices=["numpy", "jax", "cupy"], default="numpy")
    parser.add_argument("--tol", type=float)
    parser.add_argument("--workers", type=int, help="their CPU, memory and compilations are not counted")
    given = parser.parse_args()
    mix = {style: float(share) for style, share in (part.split("=") for part in given.mix.split(","))}
    options = {"backend": given.backend, "tol": given.tol, "workers": given.workers}
    print(f"{given.backend}, CSV to CSV; {given.mix}")
    print("      rows  seconds      CPU   rows/s compiled  peak GB failed missed")
    for rows in given.rows:
        with tempfile.TemporaryDirectory() as folder:
            write_book(Path(folder), rows, mix, given.rows_per_underlying, not given.no_jumps)
            seconds, cpu, compiled, peak, failed, missed = _in_fresh_process(measure, Path(folder), options)
        print(
            f"{rows:>10,} {seconds:>8.1f} {cpu:>8.1f} {rows / seconds:>8,.0f} {compiled:>8} {peak:>8.2f} "
            f"{failed:>6} {missed:>6}",
            flush=True,
        )


if __name__ == "__main__":
    main()
