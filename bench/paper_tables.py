"""Print the paper's convergence tables beside the true prices, and the banded method's time against N.

    python bench/paper_tables.py [--stencil central] [--rows 5] [--largest 51201]

The contract is the paper's: a call with S = K = 100, r = 0.05, vol = 0.15 and T = 0.01. Each row is one
solve, with no extrapolation. The paper's grids are uniform and these are graded, so only limits compare.
"""

from __future__ import annotations

import argparse
import math
import time
import timeit
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jdgpu as jd
from jdgpu.methods.plans import Plan
from jdgpu.models.jumps import JumpLaw

CALL = jd.European("call", strike=100, maturity=0.01)
MARKET = jd.Market(spot=100, rate=0.05)
MEIXNER = jd.Meixner(a=0.04, b=-0.32754, d=52)


class Table(NamedTuple):
    title: str
    law: JumpLaw
    published: tuple[float, ...]
    """The paper's prices at N = 51, 101, 201, ..."""
    method: str = "matrix"
    jump_step: str = "expm"
    steps: int = 32


TABLES = (
    Table("NIG, beta = -5.7", jd.NIG(10, -5.7, 0.2), (4.0657, 2.1239, 1.1914, 0.8171, 0.7597, 0.7565)),
    Table("NIG, beta = 5.7", jd.NIG(10, 5.7, 0.2), (4.0127, 2.1896, 1.1627, 0.8393, 0.7710, 0.7685)),
    Table("GH, lam = -1", jd.GH(-1, 10, -5.7, 0.2), (4.0492, 2.1145, 1.1701, 0.7979, 0.7389, 0.7357)),
    Table("GH, lam = 1", jd.GH(1, 10, -5.7, 0.2), (4.1444, 2.1657, 1.2827, 0.8978, 0.8475, 0.8443)),
    Table("Meixner, matrix product", MEIXNER, (4.1791, 2.1771, 1.3661, 1.0328, 1.0060, 1.0058)),
    Table(
        "Meixner, banded, interpolation in kappa (one step, p = 10)",
        MEIXNER,
        (4.1779, 2.1765, 1.3657, 1.0327, 1.0060, 1.0058, 1.0068),
        "banded",
        "interpolation",
        steps=1,
    ),
    Table("Meixner, banded, sum of resolvents", MEIXNER, (), "banded"),
)


def one_solve(law: JumpLaw, plan: Plan) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.AccuracyWarning)  # coarse grids are the point
        return float(jd.price(CALL, jd.Model(law, vol=0.15), MARKET, method=plan))


def print_table(table: Table, stencil: str, rows: int) -> None:
    true = float(jd.price(CALL, jd.Model(table.law, vol=0.15), MARKET, method="fourier", tol=1e-10))
    plan = Plan(table.method, 1e-6, 51, table.steps, fixed=("nodes", "steps"))
    plan = replace(plan, stencil=stencil, jump_step=table.jump_step)
    print(f"\n{table.title}: the true price is {true:.6f}")
    print(f"{'N':>6} {'paper':>8} {'jdgpu':>10} {'error':>9} {'order':>6}")
    before = None
    for row in range(rows):
        nodes = 50 * 2**row + 1
        value = one_solve(table.law, replace(plan, nodes=nodes))
        paper = f"{table.published[row]:.4f}" if row < len(table.published) else ""
        order = "" if before is None else f"{math.log2(abs((before - true) / (value - true))):.2f}"
        print(f"{nodes:>6} {paper:>8} {value:>10.6f} {value - true:>9.1e} {order:>6}", flush=True)
        before = value


def print_growth(stencil: str, largest: int) -> None:
    print("\nThe banded method: four steps and their error estimate. A growth of 1 is linear in N.")
    print(f"{'N':>6} {'CPU ms':>9} {'growth':>7}")
    nodes, before = 101, None
    while nodes <= largest:
        plan = Plan("banded", 1e-6, nodes, 4, stencil=stencil)
        seconds = min(
            timeit.repeat(partial(one_solve, MEIXNER, plan), timer=time.process_time, number=1, repeat=3)
        )
        growth = "" if before is None else f"{math.log2(seconds / before):.2f}"
        print(f"{nodes:>6} {1e3 * seconds:>9.1f} {growth:>7}", flush=True)
        nodes, before = 2 * nodes - 1, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stencil", choices=["one-sided", "central"], default="one-sided")
    parser.add_argument("--rows", type=int, choices=range(1, 8), default=4, help="6 reaches N = 1601")
    parser.add_argument("--largest", type=int, default=12_801, help="the largest N that is timed")
    arguments = parser.parse_args()
    for table in TABLES:
        print_table(table, arguments.stencil, arguments.rows)
    print_growth(arguments.stencil, arguments.largest)


if __name__ == "__main__":
    main()
