"""The benchmarks that have no peer: laws, matrix rate, growth, gradients, memory and start-up.

python bench/scaling.py [--backend jax] [--only laws]
"""

import subprocess
import sys
import time
from dataclasses import replace
from unittest import mock

import numpy as np
from measuring import (
    compiled,
    milliseconds,
    on_device,
    parser,
    seconds,
    show,
    start,
)

import jdgpu as jd
from jdgpu.pricing.choice import Settings
from jdgpu.pricing.inputs import Inputs
from jdgpu.pricing.scheduler import run
from jdgpu_backends import backend_named

MARKET = jd.Market(100.0, 0.05, 0.02)
CALLS = jd.European("call", np.linspace(50, 150, 101), 1.0)
STEPPED = {
    "Barrier, 12 dates": jd.Barrier("call", 100, 1, lower=80, dates=12),
    "Barrier, 252 dates": jd.Barrier("call", 100, 1, lower=80, dates=252),
    "Bermudan, 12 dates": jd.Bermudan("put", 100, 1, 12),
    "Bermudan, 252 dates": jd.Bermudan("put", 100, 1, 252),
    "American": jd.American("put", 100, 1),
}
CONTINUOUS = jd.Barrier("put", 100, 1, lower=80)
SKEW = jd.LocalVol(lambda spot, t: 0.1 + 0.25 / (1 + (spot / 80) ** 4))
# Each law has about NIG's tails and variance.
LAWS = {
    "NIG": lambda scale: jd.Model(jd.NIG(15, -5, 0.5 * scale)),
    "GH": lambda scale: jd.Model(jd.GH(1.0, 15, -5, 0.4 * scale)),
    "Meixner": lambda scale: jd.Model(jd.Meixner(0.25, -0.7, 1.15 * scale)),
}


def scales(sets):
    return np.linspace(0.8, 1.2, sets)[:, None]


def plan_of(option, model, sets):
    return jd.plan(option, model(scales(sets)), MARKET)


def per_set(option, model, plan, sets, backend):
    columns = on_device(scales(sets), backend)
    price = compiled(lambda scale: jd.price(option, model(scale), MARKET, method=plan), backend)
    return seconds(lambda: price(*columns), 0.3) / sets


def laws(backend):
    rows = []
    for name, option in STEPPED.items():
        sets = 256 if "12" in name else 32
        nig, *others = (
            per_set(option, law, plan_of(option, law, sets), sets, backend) for law in LAWS.values()
        )
        rows.append([name, milliseconds(nig), *(f"{other / nig:.1f}" for other in others)])
    show(["Task, to 1e-4", "NIG, ms a set", "GH / NIG", "Meixner / NIG"], rows)


def unrivalled(backend):
    cases = {
        "Continuous barrier": (CONTINUOUS, LAWS["NIG"]),
        "101 calls, local volatility": (CALLS, lambda scale: jd.Model(jd.NIG(15, -5, 0.5 * scale), SKEW)),
    }
    rows = []
    for name, (option, model) in cases.items():
        plan = plan_of(option, model, 32)
        rows.append(
            [
                name,
                f"{plan.method}, {plan.nodes} nodes",
                milliseconds(per_set(option, model, plan, 32, backend)),
            ]
        )
    show(["Task, to 1e-4", "Plan", "ms a set"], rows)


def cubic_flops(option, model, plan):
    """The operations in one solve's matrix products and inverses, 2 n³ each, counted as NumPy runs it."""
    per_trip = {"improve": 2, "polish": 4, "square": 1}
    outside_the_loop = {"improve": 1, "polish": 3, "square": 4}
    backend, total = backend_named("numpy"), 0.0

    def counting(step, carry, unfinished, limit):
        nonlocal total
        each = 2 * carry[0].size * carry[0].shape[-1]
        total += each * outside_the_loop[step.__name__]

        def counted(carry):
            nonlocal total
            total += each * per_trip[step.__name__]
            return step(carry)

        return type(backend).iterate(backend, counted, carry, unfinished, limit)

    def counting_down(step, counts, limit):
        return lambda *carry: counting(step, (*carry, counts), lambda state: state[-1].max() > 0, limit)

    with mock.patch.multiple(backend, iterate=counting, countdown=counting_down):
        run(Inputs(option, model, MARKET, None), Settings(plan, with_error=False))
    return total


def matrix(backend):
    sets, nodes, option, model = 16, 256, jd.European("call", 100, 1.0), LAWS["NIG"]
    plan = jd.Plan("matrix", 1e-6, nodes, 16, fixed=("nodes", "steps"))
    square, peak = compiled(lambda a: a @ a, backend), 0.0
    for count in (1, 2, 4, sets):  # a stack that fits the cache is the quickest
        stack = backend_named(backend).asarray(np.random.default_rng(0).random((count, nodes, nodes)))
        peak = max(peak, 2 * count * nodes**3 / seconds(lambda stack=stack: square(stack), 0.3))
    (column,) = on_device(scales(sets), backend)

    def solve(scale):
        return run(Inputs(option, model(scale), MARKET, None), Settings(plan, with_error=False)).value

    one_solve = compiled(solve, backend)
    elapsed = seconds(lambda: one_solve(column), 2.0)
    rate = cubic_flops(option, model(scales(sets)), plan) / elapsed
    show(
        ["Matrix product, GFLOP/s", '"matrix", GFLOP/s', "Share", "ms a set"],
        [[f"{peak / 1e9:.0f}", f"{rate / 1e9:.0f}", f"{rate / peak:.2f}", milliseconds(elapsed / sets)]],
    )


def growth(backend):
    option, base = STEPPED["Bermudan, 12 dates"], jd.Plan("fft", 1e-6, 256)
    banded = jd.Plan("banded", 1e-6, 256, 2, fixed=("nodes", "steps"))
    series = {
        "Sets, fft": ((256, 1024, 4096), lambda n: n * per_set(option, LAWS["NIG"], base, n, backend)),
        "Nodes, fft": (
            (1024, 4096, 16384),
            lambda n: per_set(option, LAWS["NIG"], replace(base, nodes=n), 16, backend),
        ),
        "Nodes, banded": (
            (257, 1025, 4097),
            lambda n: per_set(option, LAWS["Meixner"], replace(banded, nodes=n), 2, backend),
        ),
    }
    rows = []
    for name, (sizes, measure) in series.items():
        times = [measure(size) for size in sizes]
        power = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        rows.append([name, ", ".join(map(str, sizes)), ", ".join(map(milliseconds, times)), f"{power:.2f}"])
    show(["Growth in", "Sizes", "ms", "Power"], rows)


def gradients(backend):
    if backend != "jax":
        return
    import jax

    rows = []
    for name, option in {"101 calls": CALLS, **STEPPED, "Continuous barrier": CONTINUOUS}.items():
        sets = 256 if "12" in name or option is CALLS else 16
        case = option, jd.Model(jd.NIG(15, -5, 0.5 * scales(sets)), 0.1), MARKET
        plan = jd.plan(*case)

        def total(case, plan=plan):
            return jd.price(*case, method=plan).sum()

        case = jax.device_put(case)
        price, gradient = (
            seconds(lambda f=f, case=case: jax.tree.leaves(f(case))[0], 0.3)
            for f in (jax.jit(total), jax.jit(jax.grad(total)))
        )
        rows.append([name, f"{gradient / price:.1f}"])
    show(["Task", "Gradient in every input / price"], rows)


def _fresh(program):
    return subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    ).stdout.split()


def starting(backend):
    began = time.perf_counter()
    command = (
        "price --jumps nig:alpha=15,beta=-5,delta=0.5 --spot 100 --rate 0.05 --strike 90,100,110 --maturity 1"
    )
    subprocess.run([sys.executable, "-m", "jdgpu", *command.split()], check=True, capture_output=True)
    rows = [["The README's first command", f"{time.perf_counter() - began:.2f}", ""]]
    setup = "import jax; jax.config.update('jax_enable_x64', True); jax.devices()" if backend == "jax" else ""
    for name, option, alpha in [
        (
            "10,000 sets of 101 calls",
            "European('call', np.linspace(50, 150, 101), 1)",
            "np.linspace(12, 18, 10_000)[:, None]",
        ),
        ("101 calls", "European('call', np.linspace(50, 150, 101), 1)", 15),
        ("Barrier, 12 dates", "Barrier('call', 100, 1, lower=80, dates=12)", 15),
        ("American", "American('put', 100, 1)", 15),
        ("Continuous barrier", "Barrier('put', 100, 1, lower=80)", 15),
    ]:
        elapsed, memory = _fresh(f"""
import time, numpy as np, jdgpu as jd
{setup}
began = time.perf_counter()
model = jd.Model(jd.NIG({alpha}, -5, 0.5))
jd.price(jd.{option}, model, jd.Market(100, 0.05, 0.02), backend="{backend}").sum().item()
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
""")
        rows.append([name, f"{float(elapsed):.2f}", f"{int(memory) / 2**20:.2f}"])
    show([f"First call on {backend}", "Seconds", "Peak GB"], rows)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the parts whose names contain this")
    args = arguments.parse_args()
    start(args.backend)
    for part in (starting, laws, unrivalled, matrix, growth, gradients):
        if args.only in part.__name__:
            part(args.backend)


if __name__ == "__main__":
    main()
