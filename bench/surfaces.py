"""Fit real volatility surfaces, and measure how well, how fast and how steadily.

Run `python bench/surfaces.py FOLDER [PART...]`, where FOLDER holds spx_iv_2023-02-15.csv (from GitHub's
jgatheral/QuadraticRoughHeston) and cboe_spx_2011-01-24.csv (from enthought/pyql). The parts are pieces, cboe,
holdout, recovery and barrier, which run by default, and local. Times are the processor's.
"""

import argparse
import dataclasses
import functools
import time
from pathlib import Path
from typing import Any

import numpy as np

import jdgpu as jd

TWO_NIGS = jd.NIG, jd.NIG
DRAWS = 6


def fitted(title: str, quotes: jd.Quotes, start: Any, *market: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    fit = jd.calibrate(quotes, start, *market, **options)
    taken = time.process_time() - began
    errors = f"{100 * fit.vol_rmse:7.3f} points{fit.inside:7.1%} inside"
    print(
        f"{title:40}{fit.used.sum():6} quotes{errors}{taken:7.2f} s",
        "" if fit.converged else fit.message,
        flush=True,
    )
    return fit, taken


def moved(quotes: jd.Quotes, rng: np.random.Generator) -> jd.Quotes:
    """Each vol anywhere in its spread, which moves with it. Half of the move is the whole expiry's."""
    slot = np.unique(quotes.maturity, return_inverse=True)[1]
    places = (rng.uniform(-1, 1, slot.max() + 1)[slot] + rng.uniform(-1, 1, slot.size)) / 2
    move = places * (quotes.ask_vol - quotes.bid_vol) / 2
    vols = {name: getattr(quotes, name) + move for name in ("vol", "bid_vol", "ask_vol")}
    return dataclasses.replace(quotes, **vols)


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder, self.spx = folder, jd.read_quotes(folder / "spx_iv_2023-02-15.csv")

    @functools.cached_property
    def heston_time(self) -> float:
        return fitted("Heston + NIG, with its compilation", self.spx, (jd.Heston, jd.NIG))[1]

    @functools.cached_property
    def in_spreads(self) -> Any:
        return fitted(
            "NIG + NIG in pieces, spread", self.spx, TWO_NIGS, knots="expiries", objective="spread"
        )[0]

    def pieces(self) -> None:
        fitted("NIG in pieces", self.spx, jd.NIG, knots="expiries")
        fit, cold = fitted("NIG + NIG in pieces", self.spx, TWO_NIGS, knots="expiries")
        warm = fitted("  refitted to moved quotes", moved(self.spx, np.random.default_rng(0)), fit)[1]
        assert self.in_spreads.converged
        print(f"cold: {cold / self.heston_time:.2f} of Heston's time (target 1.5)")
        print(f"warm: {warm / self.heston_time:.2f} of Heston's time (target 0.3), {warm / cold:.2f} of cold")

    def local(self) -> None:
        start = jd.LocalVol, *TWO_NIGS
        taken = fitted("Local vol on those, spread", self.spx, start, knots="expiries", objective="spread")[1]
        print(f"{taken / self.heston_time:.2f} of Heston's time (target 6)")

    def cboe(self) -> None:
        quotes = jd.read_quotes(self.folder / "cboe_spx_2011-01-24.csv")
        fitted("2011: NIG + NIG in pieces, spread", quotes, TWO_NIGS, knots="expiries", objective="spread")

    def holdout(self) -> None:
        slot = np.unique(self.spx.maturity, return_inverse=True)[1]
        seen = (slot % 2 == 0) | (slot == slot.max())
        table = fitted("Every other expiry", self.spx, TWO_NIGS, knots="expiries", weights=1.0 * seen)[
            0
        ].table()
        errors = 100 * table.vol_error[~seen]
        inside = table.model_price.between(table.bid, table.ask)[~seen].mean()
        print(
            f"  the other {errors.size} quotes: {np.sqrt(np.mean(errors**2)):.3f} points, {inside:.1%} inside"
        )

    def recovery(self) -> None:
        times, market = np.array([1 / 12, 0.25, 0.5, 1.0, 2.0]), jd.Market(100.0, 0.04, 0.01)
        laws = [
            jd.NIG(25 / t**0.3, -9 / t**0.3, 0.3 / t**0.3) + jd.NIG(5 / t**0.2, -3.5, 0.05) for t in times
        ]
        truth = jd.Piecewise(times, laws)
        strikes = 100 * np.exp(0.2 * np.sqrt(times)[:, None] * np.linspace(-4, 2, 30))
        terms = (
            np.where(strikes > 100 * np.exp(0.03 * times[:, None]), "call", "put"),
            strikes,
            times[:, None],
        )
        quotes = jd.Quotes(*terms, jd.price(jd.European(*terms), jd.Model(truth), market, tol=1e-10))
        found = fitted("Made-up quotes", quotes, TWO_NIGS, market, knots="expiries")[0].model.jumps
        got, want = (np.array([*law.labelled_parameters().values()]) for law in (found, truth))
        print(
            f"  the worst of {want.size} parameters is off by {np.max(np.abs(got / want - 1)):.1e} of itself"
        )

    def barrier(self) -> None:
        fit, rng = self.in_spreads, np.random.default_rng(0)
        spot = fit.market.spot
        options = jd.Barrier("put", spot, 1.0, lower=0.8 * spot, dates=12), jd.European("put", spot, 1.0)
        refits = [jd.calibrate(moved(self.spx, rng), fit, objective="spread") for _ in range(DRAWS)]
        for option in options:
            first, *others = (jd.price(option, x.model, x.market, tol=1e-5) for x in (fit, *refits))
            worst = np.max(np.abs(others - first))
            print(
                f"  {type(option).__name__}: {first:.2f}, moved by at most {worst:.2f} ({worst / first:.2%})"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["pieces", "cboe", "holdout", "recovery", "barrier"])
    arguments = parser.parse_args()
    bench = Bench(arguments.folder)
    for part in arguments.parts:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
