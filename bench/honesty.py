"""Is the error estimate honest? Price seeded random cases at default settings, and compare with finer solves.

python bench/honesty.py [--cases 500] [--seed 0] [--heston] [--paths]

A European without dividends or local volatility is checked against a grid. Any other case is checked on a
wider grid, with up to four times the nodes and the steps. Exits 1 on any miss that came with no warning.
With --paths the contracts are Asians, lookbacks, touches, forward-starts and autocallables.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

import jdgpu as jd


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_law(rng):
    uniform = rng.uniform
    alpha = log_uniform(rng, 3, 30)
    beta = alpha * uniform(-0.99, 0.4)  # near -alpha, the left tail is almost a power law
    laws = [
        jd.NIG(alpha, beta, uniform(0.1, 0.7)),
        jd.GH(uniform(-2.5, 2), alpha + 2, beta, uniform(0.1, 0.7)),
        jd.Meixner(uniform(0.1, 0.6), uniform(-2.2, 0.5), log_uniform(rng, 0.3, 3)),
        jd.Merton(log_uniform(rng, 0.1, 3), uniform(-0.4, 0.1), uniform(0.05, 0.4)),
        jd.Kou(log_uniform(rng, 0.1, 5), uniform(0.1, 0.6), uniform(4, 40), uniform(2, 25)),
        jd.VG(uniform(0.1, 0.35), uniform(-0.35, 0.1), log_uniform(rng, 0.05, 0.8)),
        jd.CGMY(log_uniform(rng, 0.02, 0.6), log_uniform(rng, 0.3, 10), uniform(4, 20), uniform(0.2, 1.7)),
        None,
    ]
    return laws[rng.choice(8, p=[0.2, 0.14, 0.14, 0.1, 0.1, 0.12, 0.14, 0.06])]


def draw_vol(rng, has_jumps, heston):
    if heston:
        uniform = rng.uniform
        levels = log_uniform(rng, 0.01, 0.2), log_uniform(rng, 0.01, 0.2)
        return jd.Heston(levels[0], uniform(0.3, 5), levels[1], uniform(0.05, 1), uniform(-0.95, 0.5))
    floor, height, kind = rng.uniform(0.08, 0.2), rng.uniform(0.05, 0.3), rng.uniform()
    if kind < 0.12:
        return jd.LocalVol(lambda spot, t: floor + height / (1 + (spot / 100) ** 4) / (1 + t))
    return 0.0 if kind < 0.55 and has_jumps else rng.uniform(0.05, 0.4)


def draw_levels(rng, width):
    near, far = (0.001 if rng.uniform() < 0.3 else width * rng.uniform(0.1, 2)), width * rng.uniform(0.5, 2)
    down, up = rng.permutation([near, far])
    lower, upper = 100 * float(np.exp(-down)), 100 * float(np.exp(up))
    return [{"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper}][rng.integers(3)]


def draw_option(rng, maturity):
    width = 0.25 * np.sqrt(maturity)
    terms = str(rng.choice(["call", "put"])), 100 * float(np.exp(width * rng.normal())), maturity
    dates = int(rng.choice([2, 4, 12, 52, 252]))
    dates = min(dates, max(1, round(252 * maturity)))
    style = rng.choice(["european", "digital", "american", "bermudan", "dated", "continuous"])
    if style in ("european", "digital", "american"):
        return {"european": jd.European, "digital": jd.Digital, "american": jd.American}[style](*terms)
    if style == "bermudan":
        return jd.Bermudan(*terms, dates)
    levels = draw_levels(rng, width)
    knock, rebate = str(rng.choice(["out", "out", "in"])), float(rng.choice([0, 0, 2]))
    return jd.Barrier(*terms, **levels, knock=knock, rebate=rebate, dates=dates if style == "dated" else None)


def draw_path_option(rng, maturity):
    width, kind = 0.25 * np.sqrt(maturity), str(rng.choice(["call", "put"]))

    def level(mean=0.0, spread=0.6):
        return 100 * float(np.exp(width * rng.normal(mean, spread)))

    def sometimes(value, odds=0.3):
        return value if rng.uniform() < odds else None

    dates = min(int(rng.choice([2, 4, 12, 12, 52, 252])), max(1, round(252 * maturity)))
    dates = sometimes(np.sort(maturity * rng.uniform(0.02, 1, min(dates, 6))).tolist(), 0.2) or dates
    watched, strike = sometimes(dates, 0.75), sometimes(level(), 0.6)
    style = rng.choice(["asian", "asian", "lookback", "lookback", "touch", "forward", "note"])
    if style == "asian":
        average = str(rng.choice(["arithmetic", "arithmetic", "geometric"]))
        past = sometimes((maturity * rng.uniform(0, 2) if watched is None else rng.integers(1, 9), level()))
        return jd.Asian(kind, strike, maturity, watched, average, *(past or ()))
    if style == "lookback":
        return jd.Lookback(kind, strike, maturity, watched, sometimes(level()))
    if style == "forward":
        return jd.ForwardStart(kind, level() / 100, maturity * rng.uniform(0, 0.98), maturity)
    if style == "touch":
        terms = {**draw_levels(rng, width), "dates": sometimes(dates, 0.5)}
        pay_at = sometimes(str(rng.choice(["hit", "maturity"])), 0.67)
        return jd.OneTouch(maturity, **terms, pay_at=pay_at) if pay_at else jd.NoTouch(maturity, **terms)
    calls = dates if isinstance(dates, list) else min(dates, 12)
    return jd.Autocallable(
        *(
            level(0, 0.2),
            maturity,
            calls,
            level(0.1, 0.2),
            rng.uniform(0, 0.03),
            sometimes(level(-0.7, 0.3), 0.6),
        ),
        protection=level(-1.3, 0.3),
        protection_dates=[1, calls, dates, None][rng.integers(4)],
        memory=bool(rng.integers(2)),
        step_down=sometimes(3 * width) or 0.0,
        first_call=int(rng.integers(1, 4)),
    )


def draw_case(seed, index, heston=False, paths=False):
    rng = np.random.default_rng([seed, index])
    law, maturity = draw_law(rng), log_uniform(rng, 1 / 365, 10)
    rate, dividend_yield = rng.uniform(-0.02, 0.08), rng.uniform(0, 0.05)
    if rng.uniform() < 0.1:
        rate = jd.Curve([0.25, 1, 5], rate + rng.uniform(-0.01, 0.01, 3))
    dividends = [(maturity * rng.uniform(0.1, 1), rng.uniform(0.5, 5))] if rng.uniform() < 0.15 else ()
    model = jd.Model(law, draw_vol(rng, law is not None, heston))
    option = (draw_path_option if paths else draw_option)(rng, maturity)
    return option, model, jd.Market(100.0, rate, dividend_yield, dividends)


def finer(plan, heston, paths):
    if plan.method == "fourier":
        return replace(plan, nodes=4 * plan.nodes)
    if plan.method == "returns":
        nodes, steps = 4 * plan.nodes, plan.steps * (1 if plan.steps == 1 else 4)
    elif paths and plan.tol > 1e-6:  # a state's axis grows with the nodes too
        nodes, steps = 3 * plan.nodes // 2, plan.steps * (1 if plan.steps == 1 else 2)
    elif heston:
        nodes, steps = 3 * plan.nodes // 2, 2 * plan.steps
    else:
        nodes = 4 * plan.nodes if plan.method == "fft" else 3 * plan.nodes // 2
        steps = plan.steps * (1 if plan.steps == 1 else 4 if plan.method == "fft" else 2)
    vanilla = plan.vanilla and finer(plan.vanilla, heston, paths)
    return replace(plan, nodes=nodes, steps=steps, tol=plan.tol / 100, vanilla=vanilla)


def judge(case, heston, paths):
    """Return the verdict, the seconds taken, and a description."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        got = jd.solve(*case)
        seconds = time.process_time() - start
        warned = any(issubclass(warning.category, jd.AccuracyWarning) for warning in caught)
        if warned:
            return "warned", seconds, f"estimate {float(got.error):.1e} {got.plan}"
        if got.plan.method == "fourier":
            truth = jd.solve(*case, method="adi" if heston else "graded", tol=None if heston else 2e-7)
        else:
            try:
                truth = jd.solve(*case, method=finer(got.plan, heston, paths))
            except jd.InputError as refusal:
                return "reference too large", seconds, str(refusal)
    allowed = got.plan.tol * float(case[0].tol_scale(case[2].spot))
    miss, doubt = abs(float(got.value - truth.value)), float(truth.error)
    detail = f"off by {miss:.1e}, estimate {float(got.error):.1e}, reference's {doubt:.1e} {got.plan}"
    if miss <= allowed:
        return "met", seconds, detail
    return (
        ("reference too coarse" if miss <= allowed + doubt and doubt > allowed else "silent miss"),
        seconds,
        detail,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--heston", action="store_true", help="draw Heston models")
    parser.add_argument("--paths", action="store_true", help="draw path-dependent contracts")
    args = parser.parse_args()
    verdicts, times = Counter(), []
    for index in range(args.first, args.first + args.cases):
        case = draw_case(args.seed, index, args.heston, args.paths)
        verdict, seconds, detail = judge(case, args.heston, args.paths)
        verdicts[verdict] += 1
        times.append(seconds)
        if verdict != "met" or seconds > 3:
            print(f"{index}: {verdict} in {seconds:.1f} s, {detail}\n    {case}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    print(
        "CPU seconds a case: median {:.3f}, 95th percentile {:.2f}, most {:.1f}".format(
            *np.percentile(times, [50, 95, 100])
        )
    )
    return verdicts["silent miss"] > 0


if __name__ == "__main__":
    sys.exit(main())
