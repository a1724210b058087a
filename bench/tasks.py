"""The benchmark's tasks, and the peers' calls that price them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import foureng
import numpy as np
import QuantLib as ql
from foureng.models.nig import ForwardSpec, NigParams, nig_cf, nig_cumulants
from foureng.pricers import cos, cos_bermudan, cos_ctmc, hilbert_exotics, proj
from foureng.products import AmericanOption

import jdgpu as jd

MARKET = jd.Market(100.0, 0.05, 0.02)
FORWARD = ForwardSpec(100.0, 0.05, 0.02, 1.0)
STRIKES = np.linspace(50, 150, 101)
AMERICAN_PUT = AmericanOption(strike=100.0, maturity=1.0, cp=-1)


class Task(NamedTuple):
    """`peer(parameters, *settings)` prices one parameter set, by default with no settings."""

    name: str
    option: Any
    peer_name: str
    peer: Callable[..., Any]
    peer_settings: list[tuple]
    target: float
    sets: int = 256
    model: Callable[..., jd.Model] = lambda *parameters: jd.Model(jd.NIG(*parameters))
    ranges: tuple = ((12, 18), (-6, -4), (0.4, 0.6))
    market: jd.Market = MARKET
    error: float = 1e-4
    method: str = "auto"

    def draw(self, sets: int) -> np.ndarray:
        """Parameters, of shape (sets, count). The first set is the middle of the ranges."""
        low, high = np.transpose(self.ranges)
        drawn = np.random.default_rng(0).uniform(low, high, (sets, len(low)))
        drawn[0] = (low + high) / 2
        return drawn


def peer_nig(alpha: float, beta: float, delta: float) -> NigParams:
    root = math.sqrt(alpha**2 - beta**2)
    return NigParams(math.sqrt(delta / root), 1 / (delta * root), beta * delta / root)


def cos_calls(parameters, terms=None, width=None, forward=FORWARD, strikes=STRIKES):
    law = peer_nig(*parameters)
    if terms is None:
        return foureng.price_strip("nig", "cos", strikes, forward, law)
    grid = cos.cos_auto_grid(nig_cumulants(forward, law), terms, width)
    return cos.cos_prices(lambda u: nig_cf(u, forward, law), forward, strikes, grid).call_prices


def barrier(dates: int, target: float) -> Task:
    def peer(parameters, nodes=None, step=None):
        terms = {
            "strike": 100.0,
            "barrier": 80.0,
            "maturity": 1.0,
            "barrier_type": "down_out",
            "n_monitor": dates,
        }
        return hilbert_exotics.hilbert_barrier_price(
            "nig", FORWARD, peer_nig(*parameters), **terms, h=step, N=nodes
        )

    settings = list(itertools.product([2**k for k in range(8, 16)], (0.2, 0.25, 0.3, 0.35)))
    option = jd.Barrier("call", 100, 1, lower=80, dates=dates)
    return Task(
        f"Barrier, {dates} dates",
        option,
        "foureng Hilbert",
        peer,
        settings,
        target,
        512 if dates < 50 else 64,
    )


def bermudan(dates: int, target: float) -> Task:
    def peer(parameters, nodes=None, width=3.0):
        law, step = peer_nig(*parameters), ForwardSpec(100.0, 0.05, 0.02, 1 / dates)
        sizes = {"alph": width} | (
            {} if nodes is None else {"N": nodes}
        )  # its default width misses the error

        def one_step(u):
            return nig_cf(u, step, law) * np.exp(0.03j * u / dates)

        return proj.proj_bermudan_put(one_step, S0=100.0, r=0.05, T=1.0, W=100.0, M=dates, **sizes)

    settings = list(itertools.product([2**k for k in range(7, 15)], (2.0, 2.5, 3.0, 4.0)))
    option = jd.Bermudan("put", 100, 1, dates)
    return Task(
        f"Bermudan, {dates} dates", option, "foureng PROJ", peer, settings, target, 512 if dates < 50 else 64
    )


def cos_american(parameters, dates=None, terms=None):
    sizes = {} if dates is None else {"base_dates": dates, "N": terms, "L": 8.0}
    return cos_bermudan.cos_american_price("nig", FORWARD, peer_nig(*parameters), AMERICAN_PUT, **sizes)


def _quantlib_put(vol):
    today, days = ql.Date(6, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(vol), days)
        ),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100.0), ql.AmericanExercise(today, today + 365)
    )
    return option, process


def quantlib_american(parameters, *sizes):
    option, process = _quantlib_put(ql.SimpleQuote(parameters[0]))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, *sizes))
    return option.NPV()


@functools.cache
def _fixed_point_engine(*sizes):
    """Set up once, because building the objects takes longer than the price."""
    vol = ql.SimpleQuote(0.2)
    option, process = _quantlib_put(vol)
    scheme = [ql.QdFpLegendreScheme(*sizes)] if sizes else []
    option.setPricingEngine(ql.QdFpAmericanEngine(process, *scheme))
    return option, vol


def quantlib_fixed_point(parameters, *sizes):
    option, vol = _fixed_point_engine(*sizes)
    vol.setValue(parameters[0])
    option.recalculate()
    return option.NPV()


def ctmc_american(parameters, dates=None, states=None, terms=None):
    bates = foureng.BatesParams(2.0, 0.04, 0.3, -0.7, parameters[0], 0.2, -0.1, 0.15)
    sizes = {} if dates is None else {"base_dates": dates, "grid": cos_ctmc.CTMCVarianceGrid(states, N=terms)}
    return cos_ctmc.cos_ctmc_american_price(
        "bates", ForwardSpec(100.0, 0.05, 0.0, 1.0), bates, AMERICAN_PUT, **sizes
    )


def _by_cost(*choices) -> list[tuple]:
    return sorted(itertools.product(*choices), key=math.prod)


TASKS = [
    Task(
        "101 calls",
        jd.European("call", STRIKES, 1),
        "foureng COS",
        cos_calls,
        list(itertools.product((32, 40, 48, 64, 96), (6.0, 7.0, 8.0, 10.0))),
        100,
        4096,
    ),
    barrier(12, 70),
    barrier(252, 200),
    bermudan(12, 20),
    bermudan(252, 30),
    Task(
        "American",
        jd.American("put", 100, 1),
        "foureng COS",
        cos_american,
        _by_cost((2, 4, 8, 16), (128, 256, 512, 1024)),
        25,
        32,
    ),
    Task(
        "American, Black-Scholes",
        jd.American("put", 100, 1),
        "QuantLib FD",
        quantlib_american,
        _by_cost((3200, 6400, 12800, 25600), (400, 800, 1600)),
        500,
        32,
        lambda vol: jd.Model(vol=vol),
        ((0.18, 0.22),),
        jd.Market(100.0, 0.05),
    ),
    Task(
        'The same, by "boundary"',
        jd.American("put", 100, 1),
        "QuantLib QdFp",
        quantlib_fixed_point,
        [(terms, steps, nodes, 27) for terms, steps, nodes in _by_cost((5, 7, 11), (2, 3, 4, 6), (4, 5, 7))],
        1,
        1024,
        lambda vol: jd.Model(vol=vol),
        ((0.18, 0.22),),
        jd.Market(100.0, 0.05),
        method="boundary",
    ),
    Task(
        "American, Bates",
        jd.American("put", 100, 1),
        "foureng CTMC",
        ctmc_american,
        _by_cost((4, 8), (16, 24, 32), (128, 256)),
        15,
        1,
        lambda v0: jd.Model(jd.Merton(0.2, -0.1, 0.15), jd.Heston(v0, 2.0, 0.04, 0.3, -0.7)),
        ((0.04, 0.04),),
        jd.Market(100.0, 0.05),
        1e-3,
    ),
]
