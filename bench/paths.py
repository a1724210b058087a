"""Asians and lookbacks beside their peer, and what an autocallable costs beside a barrier.

python bench/paths.py [--backend jax] [--only Asian]

The races are run as in speed.py. The note lasts three years, with quarterly dates and memory.
"""

import numpy as np
from foureng.pricers import arithmetic_asian, hilbert_exotics
from measuring import compiled, milliseconds, on_device, parser, seconds, show, start
from speed import Race
from tasks import FORWARD, MARKET, Task, peer_nig

import jdgpu as jd

NOTE = jd.Autocallable(100, 3, 12, 100, 0.02, coupon_level=75, protection=60, memory=True)
BARRIER = jd.Barrier("call", 100, 1, lower=80, dates=12)
MOST_BARRIERS = 5
NOTE_SETS = 256


def asian(dates, target):
    def peer(parameters, terms=32, nodes=40, width=5.0):
        with np.errstate(all="ignore"):  # too few terms overflow
            found = arithmetic_asian.levy_arithmetic_asian_price(
                "nig",
                FORWARD,
                peer_nig(*parameters),
                strike=100.0,
                monitoring_times=np.arange(1, dates + 1) / dates,
                n_cos=terms,
                n_quad=nodes,
                L=width,
            )
        return np.nan_to_num(found)

    sizes = [(32, 40), (32, 48), (40, 48), (40, 56), (48, 72)] if dates < 50 else [(64, 96), (72, 112)]
    sizes += [(80, 128), (96, 144), (112, 176), (160, 256)]
    settings = [(*size, width) for size in sizes for width in (5.0, 6.0, 7.0, 8.0)]
    option = jd.Asian("call", 100, 1, dates)
    return Task(f"Asian, {dates} dates", option, "foureng", peer, settings, target, 256 if dates < 50 else 64)


def lookback(dates, target):
    def peer(parameters, nodes=256, step=1.75):
        return hilbert_exotics.hilbert_lookback_price(
            "nig", FORWARD, peer_nig(*parameters), maturity=1.0, n_monitor=dates, h=step, N=nodes
        )

    sizes = sorted(size << doublings for size in (128, 192) for doublings in range(7))
    settings = [(size, step) for size in sizes if size > 6 * dates for step in (1.75, 1.5, 1.25)]
    option, sets = jd.Lookback("put", None, 1, dates), 512 if dates < 50 else 64
    return Task(f"Lookback, {dates} dates", option, "foureng Hilbert", peer, settings, target, sets)


TASKS = [asian(12, 40), asian(252, 120), lookback(12, 20), lookback(252, 100)]
VOLS = {
    "NIG": 0.0,
    "NIG and local vol": jd.LocalVol(lambda spot, t: 0.1 + 0.2 / (1 + (spot / 100) ** 4)),
    "Heston": jd.Heston(0.04, 1.5, 0.04, 0.5, -0.6),
}


def note_row(name, backend):
    """One plain call on NumPy; and, under jumps alone, a batch of laws under jit with a plan."""
    vol, laws = VOLS[name], on_device(TASKS[0].draw(NOTE_SETS), backend)
    one = jd.Model(jd.NIG(15, -5, 0.5) if "NIG" in name else None, vol)

    def alone(option):
        return seconds(lambda: jd.price(option, one, MARKET), 0.3)

    def in_a_batch(option):
        plan = jd.plan(option, jd.Model(jd.NIG(*laws), vol), MARKET)
        run = compiled(
            lambda *law: jd.price(option, jd.Model(jd.NIG(*law), vol), MARKET, method=plan), backend
        )
        return seconds(lambda: run(*laws), 0.3) / NOTE_SETS

    row = [f"Autocallable, {name}"]
    for measure in (alone, in_a_batch) if name == "NIG" else (alone,):
        note, barrier = measure(NOTE), measure(BARRIER)
        row += [milliseconds(note), f"{note / barrier:.1f}×" + " (missed)" * (note > MOST_BARRIERS * barrier)]
    return row + [""] * (5 - len(row))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the rows whose names contain this")
    args = arguments.parse_args()
    start(args.backend)
    if races := [Race(task, args.backend).rows()[0] for task in TASKS if args.only in task.name]:
        print("\nIn a batch, against the peer's milliseconds a parameter set\n")
        show(
            ["Task", "Peer", "Target", "Plan, under jit", "Its error", "Plain call", "Plain call, NumPy"],
            races,
        )
    if notes := [note_row(name, args.backend) for name in VOLS if args.only in f"Autocallable, {name}"]:
        print("Milliseconds, and the multiple of a one-year barrier with 12 dates\n")
        show(["Task", "One plain call, NumPy", "Barriers", "In a batch, under jit", "Barriers"], notes)


if __name__ == "__main__":
    main()
