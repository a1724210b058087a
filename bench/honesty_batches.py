"""Is the error estimate honest in batches? Seeded random chains, and lean plans, against finer solves.

    python bench/honesty_batches.py chains [--cases 40] [--seed 0]
    python bench/honesty_batches.py plans [--cases 60]

A chain is Americans of both kinds, five strikes and two maturities, on a stock with regular dividends. Its
reference takes every step, skipping no quiet stretch, on a wider and finer grid. A plan is made for 20 models
and then prices them. Exits 1 on any miss that its estimate did not flag.
"""

import argparse
import sys
import warnings
from collections import Counter

import numpy as np
from honesty import draw_law, draw_option, log_uniform

import jdgpu as jd


class Unskipped(jd.American):
    """A state, though it has one value, keeps the solver from assuming that exercise is idle anywhere."""

    def state(self):
        return jd.Layers(1)


def chain(rng):
    law = draw_law(rng) if rng.uniform() < 0.5 else None
    model = jd.Model(law, rng.uniform(0.08, 0.3 if law else 0.7))
    rate, gap = rng.uniform(-0.01, 0.08), rng.choice([1 / 12, 0.25, 0.25, 0.5, 1.0])
    if rng.uniform() < 0.3:
        rate = jd.Curve([0.25, 1, 5], rate + rng.uniform(-0.015, 0.015, 3))
    cash, longest = gap * log_uniform(rng, 0.2, 10), log_uniform(rng, 0.1, min(3.0, 12 * gap))
    dividends = [
        (time, cash * rng.uniform(0.9, 1.1)) for time in np.arange(gap * rng.uniform(), longest, gap)
    ]
    market = jd.Market(100.0, rate, rng.choice([0.0, 0.0, rng.uniform(-0.01, 0.02)]), dividends)
    strikes, maturities = (
        100 * np.exp(rng.uniform(-0.35, 0.35, 5)),
        longest * np.array([rng.uniform(0.2, 1), 1]),
    )
    kinds = np.array(["call", "put"])[:, None, None]
    got = jd.solve(jd.American(kinds, strikes, maturities[:, None]), model, market)
    # The reference is dear, so it takes the member with the largest estimate, and one put.
    worst = np.unravel_index(np.argmax(got.error), got.error.shape)
    members = tuple(np.array(pair) for pair in zip(worst, (1, 1, rng.integers(5)), strict=True))
    option = Unskipped(kinds[members[0], 0, 0], strikes[members[2]], maturities[members[1]])
    truth = jd.solve(option, model, market, method=jd.Plan("fft", 1e-8, max(2 * got.plan.nodes, 2048), 32))
    return got.value[members], got.error[members], truth, (option, model, market)


def plan(rng):
    law, option = draw_law(rng), draw_option(rng, log_uniform(rng, 0.05, 3))
    while isinstance(option, jd.Digital):  # its tolerance is on another scale
        option = draw_option(rng, option.maturity)
    model = jd.Model(law, rng.uniform(0.08, 0.3) * rng.uniform(0.85, 1.15, 20))
    case = option, model, jd.Market(100.0, rng.uniform(0, 0.08), rng.uniform(0, 0.04))
    got = jd.solve(*case, method=jd.plan(*case))
    return got.value, got.error, jd.solve(*case, tol=4e-7), case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["chains", "plans"])
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args, verdicts, allowed = parser.parse_args(), Counter(), 1e-4
    warnings.simplefilter("ignore", jd.AccuracyWarning)
    for index in range(args.cases):
        draw = {"chains": chain, "plans": plan}[args.kind]
        value, error, truth, case = draw(np.random.default_rng([args.seed, index]))
        miss = np.where(error <= allowed, np.abs(value - truth.value), 0.0)
        verdict = "warned" if (error > allowed).any() else "met"
        if (miss > allowed).any():
            is_doubtful = np.all(
                (miss <= allowed) | ((truth.error > allowed) & (miss <= allowed + truth.error))
            )
            verdict = "reference too coarse" if is_doubtful else "silent miss"
        verdicts[verdict] += 1
        if verdict != "met":
            print(
                f"{index}: {verdict}, off by {miss.max():.1e}, estimate {error.max():.1e}\n    {case}",
                flush=True,
            )
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    return verdicts["silent miss"] > 0


if __name__ == "__main__":
    sys.exit(main())
