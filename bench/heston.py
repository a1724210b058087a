"""The grid in spot and variance, at default settings.

python bench/heston.py [--part cases|bates] [--backend jax]

"cases" prices ordinary contracts on NumPy, by "auto" and by the second-order grid of "graded" (which takes
minutes, so only with --second-order). "bates" times an American against foureng's CTMC at 1e-3.
"""

import time
import warnings
from functools import partial

import numpy as np
from measuring import compiled, milliseconds, parser, seconds, show, start
from tasks import ctmc_american

import jdgpu as jd

MARKET = jd.Market(100.0, 0.05)
WILD, USUAL = jd.Heston(0.04, 0.5, 0.04, 1.0, -0.9), jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
LEVERAGE = jd.LocalVol(lambda spot, t: 0.7 + 0.6 / (1 + (spot / 100) ** 4))
NIG = jd.NIG(15, -5, 0.15)
CASES = {
    "Two-year American put, xi 1": (jd.American("put", 100, 2), jd.Model(vol=WILD), MARKET),
    "Up-and-out call, 252 dates": (
        jd.Barrier("call", 100, 1, upper=120, dates=252),
        jd.Model(vol=USUAL),
        MARKET,
    ),
    "Up-and-out call, continuous": (jd.Barrier("call", 100, 1, upper=120), jd.Model(vol=USUAL), MARKET),
    "Down-and-out put, continuous, NIG": (jd.Barrier("put", 100, 1, lower=85), jd.Model(NIG, USUAL), MARKET),
    "American call, two dividends": (
        jd.American("call", 95, 1),
        jd.Model(vol=USUAL),
        jd.Market(100.0, 0.05, dividends=[(0.3, 2), (0.8, 2)]),
    ),
    "Bermudan put, leverage, NIG": (
        jd.Bermudan("put", 100, 1, 12),
        jd.Model(NIG, jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7, LEVERAGE)),
        MARKET,
    ),
}


def once(case, method):
    """The price, its estimate, and the CPU seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        got = jd.solve(*case, method=method)
        took = time.process_time() - began
    return [f"{float(got.value):.4f}", f"{float(got.error):.0e}" + ", warned" * bool(caught), f"{took:.2g}"]


def cases(second_order):
    methods = ["auto", "graded"][: 1 + second_order]
    jd.price(*CASES["American call, two dividends"])  # imports SciPy
    header = [f"{method}: {column}" for method in methods for column in ("price", "estimate", "CPU s")]
    rows = [
        [name, *(cell for method in methods for cell in once(case, method))] for name, case in CASES.items()
    ]
    show(["Case", *header], rows)


def bates(backend):
    def model(v0):
        return jd.Model(jd.Merton(0.2, -0.1, 0.15), jd.Heston(v0, 2.0, 0.04, 0.3, -0.7))

    def price(v0, method="auto"):
        return jd.price(option, model(v0), MARKET, method=method, backend=backend)

    option = jd.American("put", 100, 1)
    planned = compiled(partial(price, method=jd.plan(option, model(0.04), MARKET)), backend)
    runs = {
        "foureng CTMC": lambda: np.asarray(ctmc_american([0.04], 8, 24, 256)),
        "With the plan": lambda: planned(0.04),
        "Plain call": lambda: price(0.04),
    }
    times = {name: seconds(run, budget=1.5) for name, run in runs.items()}
    rows = [
        [name, f"{float(runs[name]()):.4f}", milliseconds(took), f"{times['foureng CTMC'] / took:.1f}"]
        for name, took in times.items()
    ]
    show(["Bates American put", "Price", "ms", "Times faster"], rows)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--part", choices=["cases", "bates"])
    arguments.add_argument("--second-order", action="store_true")
    args = arguments.parse_args()
    start(args.backend, quiet=False)
    if args.part != "bates":
        cases(args.second_order)
    if args.part != "cases":
        bates(args.backend)


if __name__ == "__main__":
    main()
