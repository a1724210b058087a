"""Are the Greeks honest, and how long do they take?

python bench/greeks.py sweep [--share 1] [--seed 0] [--family NAME]
    Seeded cases against closed forms, quadrature and QuantLib. Exits 1 if a Greek misses in silence, or if
    fewer than 95% of the cases meet the tolerance with no warning.
python bench/greeks.py plans [--share 0.2]
    The same cases at the sizes of `plan`, with and without greeks=True: the errors of a gradient.
python bench/greeks.py chain
    The time of all the Greeks of the listed chain, over that of its prices.
python bench/greeks.py first-calls
    The same for the first call on JAX, each in a new process.
"""

import operator
import os
import subprocess
import sys
import time
import warnings
from collections import Counter

import numpy as np
from greek_cases import FAMILIES, case, tolerances
from measuring import parser, show, start

import jdgpu as jd

HESTON = jd.Model(vol=jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7))
NIG, MARKET = jd.Model(jd.NIG(15, -5, 0.5), 0.15), jd.Market(100.0, 0.05, 0.02)
FIRST_CALLS = {
    "Heston American": (jd.American("put", 100, 1.0), HESTON, MARKET),
    "NIG American": (jd.American("put", 100, 1.0), NIG, MARKET),
    "NIG calls, 101 strikes": (jd.European("call", np.linspace(50, 150, 101), 1.0), NIG, MARKET),
    "NIG barrier, continuous": (jd.Barrier("call", 100, 1.0, lower=85), NIG, MARKET),
    "NIG barrier, 12 dates, 256 models": (
        jd.Barrier("call", 100, 1.0, lower=85, dates=12),
        jd.Model(jd.NIG(np.linspace(12, 18, 256), -5, 0.5), 0.15),
        MARKET,
    ),
}


def cases(args):
    for family, count in FAMILIES.items():
        if args.family in family.__name__:
            numbers = range(max(1, round(count * args.share)))
            yield family.__name__.replace("_", " "), [(n, case(family, args.seed, n)) for n in numbers]


def misses(drawn, truth, method, backend):
    """Each Greek's true error over its tolerance, and the text of any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jd.greeks(*drawn.inputs, method=method, backend=backend)
    allowed = tolerances(drawn, truth, found.plan)
    excess = {x: abs(float(operator.attrgetter(x)(found)) - truth[x]) / allowed[x] for x in truth}
    return excess, " ".join(str(each.message) for each in caught)


def sweep(args):
    rows, total = [], Counter()
    for name, drawn in cases(args):
        counts, worst, began = Counter(), 0.0, time.process_time()
        for number, each in drawn:
            excess, warning = misses(each, each.true_greeks(), each.method, args.backend)
            named = warning.split(" may miss")[0].split(", ")
            silent = {label: x for label, x in excess.items() if not x <= 1 and label not in named}
            verdict = "silent" if silent else "warned" if warning else "met"
            counts[verdict] += 1
            worst = max(worst, *(x for label, x in excess.items() if label not in named), 0.0)
            if verdict != "met":
                shown = {label: round(x, 2) for label, x in excess.items() if not x <= 0.5}
                print(name, number, verdict, shown, warning[:200], *each.inputs, file=sys.stderr, flush=True)
        total += counts
        figures = len(drawn), counts["met"], counts["warned"], counts["silent"], f"{worst:.2f}"
        rows.append([name, *map(str, figures), f"{time.process_time() - began:.0f}"])
    show(
        [
            "Family",
            "Cases",
            "Met",
            "Warned",
            "Missed in silence",
            "Worst unwarned error / tolerance",
            "CPU s",
        ],
        rows,
    )
    print(f"{total.total()} cases: {dict(total)}")
    return total["silent"] > 0 or total["met"] < 0.95 * total.total()


def plans(args):
    warnings.simplefilter("ignore", jd.AccuracyWarning)
    rows = []
    for name, drawn in cases(args):
        worst = {False: [], True: []}
        for _, each in drawn:
            truth = each.true_greeks()
            for for_greeks, found in worst.items():
                plan = jd.plan(*each.inputs, method=each.method, greeks=for_greeks)
                excess = misses(each, truth, plan, args.backend)[0]
                found.append(max(x for label, x in excess.items() if label != "gamma"))
        figures = (f"{measure(found):.2g}" for found in worst.values() for measure in (np.median, max))
        rows.append([name, str(len(drawn)), *figures])
    show(["Family", "Cases", "plan(): median", "worst", "plan(greeks=True): median", "worst"], rows)


def cpu_seconds(run, *inputs, **settings):
    began = time.process_time()
    np.asarray(getattr(result := run(*inputs, **settings), "gamma", result))
    return time.process_time() - began


def compared(name, price, greeks):
    return [name, f"{price:.2f}", f"{greeks:.2f}", f"{greeks / price:.1f}"]


def chain(args):
    import chain as listed

    tasks = {
        "Listed chain, Black-Scholes": (listed.CHAIN, listed.BLACK_SCHOLES, listed.MARKET),
        "Listed chain, NIG and a vol": (listed.CHAIN, listed.JUMPS, listed.MARKET),
        "Black-Scholes American, 30 years": (jd.American("put", 100, 30.0), jd.Model(vol=0.2), MARKET),
    }
    rows = [
        compared(name, *(cpu_seconds(run, *task, backend=args.backend) for run in (jd.price, jd.greeks)))
        for name, task in tasks.items()
        if args.family in name
    ]
    show(["Task", "price, CPU s", "greeks, CPU s", "Ratio"], rows)


def first_calls(args):
    if args.only:
        print(cpu_seconds(getattr(jd, args.only), *FIRST_CALLS[args.family], backend="jax"))
        return
    fresh = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def alone(name, function):
        command = [
            sys.executable,
            __file__,
            "first-calls",
            "--backend=jax",
            "--family",
            name,
            "--only",
            function,
        ]
        return float(subprocess.check_output(command, env=fresh).split()[-1])

    names = [name for name in FIRST_CALLS if args.family in name]
    rows = [compared(name, alone(name, "price"), alone(name, "greeks")) for name in names]
    show(["First call on JAX", "price, CPU s", "greeks, CPU s", "Ratio"], rows)


def main():
    parts = {"sweep": sweep, "plans": plans, "chain": chain, "first-calls": first_calls}
    arguments = parser(__doc__)
    arguments.set_defaults(backend="numpy")
    arguments.add_argument("part", choices=parts)
    arguments.add_argument("--share", type=float, help="the share of each family's cases to take")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--family", default="", help="only the families or tasks whose name has this")
    arguments.add_argument("--only", choices=["price", "greeks"], help="time one first call in this process")
    args = arguments.parse_args()
    args.share = args.share or (0.2 if args.part == "plans" else 1.0)
    start(args.backend, quiet=False)
    return parts[args.part](args)


if __name__ == "__main__":
    sys.exit(main())
