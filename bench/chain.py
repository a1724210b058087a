"""A listed chain of Americans with cash dividends, by a plain `jd.price`, beside QuantLib.

    python bench/chain.py [--backend jax] [--all]

QuantLib's finite differences take 1,600 steps and 800 nodes, which is within about 1e-4. Its time does not
depend on the strike, so it prices every tenth one, or with --all the whole chain.
"""

import time

import numpy as np
import QuantLib as ql
from measuring import host, parser, seconds, show, start

import jdgpu as jd

DAYS = np.array([7, 14, 30, 61, 91, 182, 365, 730])
STRIKES = np.linspace(70, 130, 41)
CHAIN = jd.American(np.array(["call", "put"])[:, None, None], STRIKES, DAYS[:, None] / 365)
BLACK_SCHOLES, JUMPS = jd.Model(vol=0.25), jd.Model(jd.NIG(15, -5, 0.3), 0.15)
CURVE = jd.Curve([1 / 12, 0.25, 0.5, 1, 2, 5], [0.045, 0.044, 0.042, 0.04, 0.038, 0.037])


def dividends(count, cash=0.8, gap=0.25):
    """On whole days, as QuantLib needs them."""
    return [(round(365 * (0.1 + gap * number)) / 365, cash) for number in range(count)]


MARKET = jd.Market(100.0, 0.04, dividends=dividends(8))


def quantlib(strikes):
    """The prices, and the seconds that the whole chain would take."""
    today, days = ql.Date(6, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)),
    )
    times, cash = zip(*MARKET.dividends, strict=True)
    schedule = ql.DividendVector([today + round(365 * t) for t in times], cash)
    engine, began = ql.FdBlackScholesVanillaEngine(process, schedule, 1600, 800), time.perf_counter()

    def price(kind, strike, day):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(kind, strike), ql.AmericanExercise(today, today + int(day))
        )
        option.setPricingEngine(engine)
        return option.NPV()

    kinds = ql.Option.Call, ql.Option.Put
    prices = np.array([[[price(kind, k, day) for k in strikes] for day in DAYS] for kind in kinds])
    return prices, (time.perf_counter() - began) * STRIKES.size / len(strikes)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--all", action="store_true", help="have QuantLib price every strike")
    args = arguments.parse_args()
    start(args.backend, quiet=False)
    chosen = slice(None, None, 1 if args.all else 10)
    theirs, peer = quantlib(STRIKES[chosen].tolist())

    def timed(option, model, market):
        return seconds(lambda: jd.price(option, model, market, backend=args.backend), 1.5)

    began = time.perf_counter()
    ours = host(jd.price(CHAIN, BLACK_SCHOLES, MARKET, backend=args.backend))
    first, gaps = time.perf_counter() - began, np.abs(ours[..., chosen] - theirs)
    print(f"QuantLib: {peer:.1f} s. Gaps to it: median {np.median(gaps):.0e}, most {gaps.max():.0e}")
    print(f"Our first call: {first:.1f} s\n")
    rows, curved = [], jd.Market(100.0, CURVE, dividends=MARKET.dividends)
    for name, market in (("Flat rate", MARKET), ("Curve", curved)):
        plain, jumps = (timed(CHAIN, model, market) for model in (BLACK_SCHOLES, JUMPS))
        rows.append([name, f"{plain:.2f}", f"{peer / plain:.0f}×", f"{jumps:.2f}", f"{jumps / plain:.1f}"])
    show(["Market", "Black-Scholes, s", "Against QuantLib", "With jumps, s", "Over Black-Scholes"], rows)

    rows, put = [], jd.American("put", 100.0, 10.0)
    for count in (10, 20, 40):
        market = jd.Market(100.0, 0.04, dividends=dividends(count, 32 / count, 10 / count))
        rows.append([str(count), f"{timed(put, BLACK_SCHOLES, market):.2f}"])
    show(["Dividends of a 10-year put", "Seconds"], rows)


if __name__ == "__main__":
    main()
