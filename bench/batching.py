"""What a batch costs against its parts priced apart, and flat arrays against axes.

    python bench/batching.py --backend numpy [--only Americans] [--quick]

Each figure is the least CPU time of a warm `price` with default settings.
"""

import time
from functools import partial

import numpy as np
from measuring import host, parser, start

import jdgpu as jd

MARKET, STRIKES = jd.Market(100, 0.05, 0.02), np.linspace(80, 120, 21)
PAYING = jd.Market(100, 0.05, dividends=[(0.3 + quarter / 4, 0.5) for quarter in range(8)])
TIMES, LEVELS = [1 / 52, 1 / 12, 0.25, 1.0, 3.0], [50, 70, 85, 95, 99.5]


def nig(delta=0.5, vol=0.0, sets=1):
    """With several `sets`, they lie along a first axis of their own."""
    return jd.Model(jd.NIG(np.linspace(14, 16, sets)[:, None, None] if sets > 1 else 15, -5, delta), vol)


MIXED = {
    "Americans, 5 maturities": (lambda t: (jd.American("put", STRIKES, t), nig(), MARKET), TIMES),
    "Americans, 5 vols": (
        lambda vol: (jd.American("put", STRIKES, 1.0), nig(vol=vol), MARKET),
        [0.0, 0.03, 0.1, 0.2, 0.5],
    ),
    "Black-Scholes Americans, dividends, 5 maturities": (
        lambda t: (jd.American("put", STRIKES[::10], t), jd.Model(vol=0.25), PAYING),
        [1 / 52, 1 / 12, 0.25, 0.5, 1.0],
    ),
    "Bermudans, 5 maturities x 100 models": (
        lambda t: (jd.Bermudan("put", STRIKES, t, 12), nig(sets=100), MARKET),
        TIMES,
    ),
    "Bermudans, 5 deltas x 100 models": (
        lambda delta: (jd.Bermudan("put", STRIKES, 1.0, 12), nig(delta, sets=100), MARKET),
        [0.03, 0.1, 0.3, 1.0, 3.0],
    ),
    "Dated barriers, 5 levels x 100 models": (
        lambda level: (jd.Barrier("call", 100, 1.0, lower=level, dates=12), nig(sets=100), MARKET),
        LEVELS,
    ),
    "Continuous barriers, 5 levels": (
        lambda level: (jd.Barrier("call", 100, 1.0, lower=level), nig(vol=0.15), MARKET),
        LEVELS,
    ),
    "Europeans, 5 maturities x 1,000 models": (
        lambda t: (jd.European("put", STRIKES, t), nig(sets=1000), MARKET),
        TIMES,
    ),
}
FLAT = {
    "Europeans, 1,000 models x 101 strikes": (partial(jd.European, "call"), 1000, 101),
    "Bermudans, 100 models x 21 strikes": (partial(jd.Bermudan, "put", dates=12), 100, 21),
    "Americans, 5 models x 21 strikes": (partial(jd.American, "put"), 5, 21),
}


def cpu_seconds(calls, backend, rounds):
    """The sets of calls take turns, so that a change in the machine's load falls on each."""
    times = np.empty((1 + rounds, len(calls)))
    for turn, place in np.ndindex(times.shape):
        began = time.process_time()
        for case in calls[place]:
            host(jd.price(*case, backend=backend))
        times[turn, place] = time.process_time() - began
    return times[1:].min(axis=0)


def comparisons():
    """Each name, with the calls to time and those to compare them with."""
    for name, (case, values) in MIXED.items():
        yield f"Mixed: {name}", [case(np.array(values)[:, None])], [case(value) for value in values]
    for name, (style, models, strikes) in FLAT.items():
        axes = np.ix_(np.linspace(0.4, 0.6, models), np.linspace(80, 120, strikes))
        flat = [field.ravel() for field in np.broadcast_arrays(*axes)]
        calls = ([(style(strike, 1.0), nig(delta), MARKET)] for delta, strike in (flat, axes))
        yield f"Flat: {name}", *calls


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the lines whose names hold this text")
    arguments.add_argument("--quick", action="store_true", help="time each call once")
    given = arguments.parse_args()
    start(given.backend)
    print(f"{'':<58}{'ms':>9}{'apart, or on axes':>19}{'ratio':>7}")
    for name, *calls in comparisons():
        if given.only in name:
            ours, theirs = cpu_seconds(calls, given.backend, 1 if given.quick else 4)
            print(f"{name:<58}{1e3 * ours:>9.1f}{1e3 * theirs:>19.1f}{ours / theirs:>7.2f}", flush=True)


if __name__ == "__main__":
    main()
