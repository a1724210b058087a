"""Price made-up mixed books from file to file, and report rows a second, memory and compilations.

    python bench/books.py --rows 100000 1000000

A book has an underlying for each --rows-per-underlying rows, so its distinct solves grow with its rows.
Each underlying has its own spot, rate, vol and jump law (NIG, Merton, Kou or VG). Each trade has its own
strike, a call or put, and one of --maturities listed expiries from a month to two years; with
--maturities 0 each has its own expiry too, and nothing is shared. Barriers are down-and-out on 12 dates,
each with its own level, and Bermudans have 4 dates.

A few underlyings can be easy or hard by chance, so a smaller size is the mean of up to ten books.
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

from jdgpu.books import price_book
from jdgpu.tables.writing import write_table

MIX = "european=0.6,digital=0.15,american=0.1,bermudan=0.13,barrier=0.02"


def _law(index: int, size: float) -> str:
    return (
        f"nig:alpha=15,beta=-5,delta={0.5 * size:.4f}",
        f"merton:intensity={size:.4f},mean=-0.1,std=0.15",
        f"kou:intensity={2 * size:.4f},p_up=0.3,eta_up=25,eta_down=10",
        f"vg:sigma={0.15 * size:.4f},theta=-0.14,nu=0.2",
    )[index % 4]


def make_book(
    rows: int, mix: dict[str, float], per_underlying: int, maturities: int, seed: int
) -> pd.DataFrame:
    rng, count = np.random.default_rng(seed), max(rows // per_underlying, 1)
    name, shares = rng.integers(count, size=rows), np.array(list(mix.values()))
    style = rng.choice(list(mix), rows, p=shares / shares.sum())
    spot = rng.uniform(20, 500, count).round(2)[name]
    listed = (
        rng.choice(np.geomspace(1 / 12, 2, maturities), rows) if maturities else rng.uniform(1 / 12, 2, rows)
    )
    laws = [_law(index, size) for index, size in enumerate(rng.uniform(0.5, 1.5, count))]
    return pd.DataFrame(
        {
            "trade": np.arange(rows),
            "style": style,
            "kind": rng.choice(["call", "put"], rows),
            "strike": (spot * rng.uniform(0.7, 1.3, rows)).round(2),
            "maturity": listed.round(6),
            "lower": np.where(style == "barrier", (spot * rng.uniform(0.6, 0.9, rows)).round(2), np.nan),
            "dates": np.select([style == "barrier", style == "bermudan"], ["12", "4"], ""),
            "spot": spot,
            "rate": rng.uniform(0.01, 0.05, count).round(4)[name],
            "vol": rng.uniform(0.1, 0.3, count).round(4)[name],
            "jumps": pd.Categorical(laws).take(name),
        }
    )


def write_book(path: Path, *recipe: Any) -> str:
    book = make_book(*recipe)
    book.to_csv(path, index=False)
    # Strikes share a solve, except those of barriers; on a grid, calls and puts do not.
    on_grid = ~book["style"].isin(["european", "digital"])
    keys = book.assign(kind=book["kind"].where(on_grid, ""), trade=book["trade"].where(book["lower"] > 0, -1))
    solves = ~keys.drop(columns="strike").duplicated()
    return f"{(solves & ~on_grid).sum():,} transforms and {(solves & on_grid).sum():,} grid solves"


def measure(path: Path, options: dict[str, Any]) -> tuple[float, int, float, int, int]:
    compilations = []
    if options["backend"] == "jax":
        from jax import monitoring

        monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
        )
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    priced = price_book(path, progress=sys.stderr.isatty(), **options)
    write_table(priced, path.with_name("priced.csv"))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    failed, missed = (
        int(priced[name].notna().sum()) if name in priced else 0 for name in ("error", "warning")
    )
    return seconds, sum(compilations), peak / 1e9, failed, missed


def _in_fresh_process(function: Any, *arguments: Any) -> Any:
    """Peak memory and compilations are counted for a whole process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--mix", default=MIX, help="the share of each style (default: %(default)s)")
    parser.add_argument("--rows-per-underlying", type=int, default=25_000)
    parser.add_argument("--maturities", type=int, default=8)
    parser.add_argument("--backend", choices=["numpy", "jax", "cupy"], default="numpy")
    parser.add_argument("--tol", type=float)
    parser.add_argument("--workers", type=int, help="their memory and compilations are not counted")
    given = parser.parse_args()
    mix = {style: float(share) for style, share in (part.split("=") for part in given.mix.split(","))}
    options = {"backend": given.backend, "tol": given.tol, "workers": given.workers}
    print(f"{given.backend}, CSV to CSV; {given.mix}")
    print("      rows  seconds   rows/s compiled  peak GB failed missed  work")
    for rows in given.rows:
        runs = []
        for seed in range(min(10, max(given.rows) // rows)):
            with tempfile.TemporaryDirectory() as folder:
                path, recipe = (
                    Path(folder, "book.csv"),
                    (rows, mix, given.rows_per_underlying, given.maturities),
                )
                work = _in_fresh_process(write_book, path, *recipe, seed)
                runs.append(_in_fresh_process(measure, path, options))
        seconds, peak = np.mean(runs, axis=0)[0], np.max(runs, axis=0)[2]
        _, compiled, _, failed, missed = np.max(runs, axis=0).astype(int)
        print(
            f"{rows:>10,} {seconds:>8.1f} {rows / seconds:>8,.0f} {compiled:>8} {peak:>8.2f} {failed:>6} "
            f"{missed:>6}  {work}",
            flush=True,
        )


if __name__ == "__main__":
    main()
