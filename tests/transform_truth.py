"""Random European problems, and their prices by a quadrature that shares nothing with the product's."""

import numpy as np
from scipy.special import spherical_jn

from jdgpu.contracts import Digital, payoff_sign
from jdgpu.methods.problem import Problem
from jdgpu.models.jumps import CGMY, GH, NIG, VG, Kou, Meixner, Merton
from jdgpu.models.model import Model
from jdgpu.models.volatility import Heston
from jdgpu.models.volatility.heston import heston_exponent

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_ORDERS = np.arange(12)
_TO_LEGENDRE = np.polynomial.legendre.legvander(_POINTS, 11) * _WEIGHTS[:, None] * (_ORDERS + 0.5)


def problem_of(option, model, market, asarray=np.asarray):
    """A Problem from fields that are scalars, rows of columns, or already two-dimensional."""

    def convert(owner, name, value):
        return asarray(value if name in owner._shared else np.atleast_2d(value))

    parts = (record._map(convert) for record in (option, model, market))
    return Problem(*parts, asarray(np.atleast_2d(payoff_sign(option))))


def true_prices(option, model, market):
    """Filon's rule on Re z = 1/2 out to 1e15, for one parameter set, one maturity and any strikes."""
    time, strike = option.maturity, np.atleast_1d(option.strike)
    edges = np.append(0, np.geomspace(0.05, 1e15, 3000 if isinstance(model.jumps, Merton) else 500))
    centre, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    z = 0.5 + 1j * (centre[:, None] + half[:, None] * _POINTS)
    with np.errstate(all="ignore"):
        if isinstance(model.vol, Heston):
            exponent = heston_exponent(model.vol, z, time, np)
        else:
            exponent = model.vol**2 * time / 2 * z * (z - 1)
        drift = 0.0
        if model.jumps is not None:
            exponent = exponent + time * model.jumps.cumulant(z, np)
            drift = -time * model.jumps.cumulant(np.array([1 + 0j]), np).real[0]
    live = exponent.real.max(axis=1) + drift / 2 > -45
    z, exponent, centre, half = z[live], exponent[live], centre[live], half[live]
    slope = (exponent[:, -1] - exponent[:, 0]).imag / (2 * half * _POINTS[-1])
    digital = isinstance(option, Digital)
    smooth = np.exp(exponent + drift / 2 - 1j * (slope * half)[:, None] * _POINTS) / (
        z if digital else z - z * z
    )
    forward = market.spot * np.exp((market.rate - market.dividend_yield) * time)
    k = np.log(strike / forward)[:, None]
    moments = 2 * 1j**_ORDERS * spherical_jn(_ORDERS, ((slope + drift - k) * half)[..., None])
    panels = half * np.exp(1j * centre * (drift - k)) * (moments * (smooth @ _TO_LEGENDRE)).sum(axis=-1)
    share, is_call = np.exp(-k[:, 0] / 2) * panels.real.sum(axis=1) / np.pi, payoff_sign(option) > 0
    if digital:
        return np.exp(-market.rate * time) * option.cash * np.where(is_call, share, 1 - share)
    return np.exp(-market.rate * time) * (np.where(is_call, forward, strike) - strike * share)


def random_model(rng, law):
    """Wide parameters, often on an edge, with no diffusion, a constant one or Heston's."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(edge, usual):
        return edge if rng.random() < 0.15 else usual

    alpha, lam, a = spread(1.5, 200), rng.choice([3, 30]) * rng.uniform(-1, 1), spread(0.02, 2)
    beta, index = rng.uniform(-alpha, alpha - 1), sometimes(rng.choice([0.0, 1.0]), rng.uniform(-1, 1.95))
    jumps = {
        None: lambda: None,
        NIG: lambda: NIG(alpha, sometimes(-alpha, beta), spread(0.02, 2)),
        GH: lambda: GH(lam, alpha, sometimes(-alpha, beta) if lam < 0 else beta, spread(0.02, 2)),
        Meixner: lambda: Meixner(a, rng.uniform(-3.1, 3.1 - a), spread(0.003, 0.5) / a**2),
        Merton: lambda: Merton(spread(0.05, 30), rng.uniform(-0.4, 0.2), spread(0.01, 0.4)),
        Kou: lambda: Kou(spread(0.05, 50), rng.random(), 1 + spread(0.5, 60), spread(0.5, 60)),
        VG: lambda: VG(spread(0.03, 0.6), rng.uniform(-0.5, 0.2), sometimes(1e-9, spread(0.005, 2))),
        CGMY: lambda: CGMY(
            spread(0.005, 3) / (1 + 9 * (index > 1)),
            sometimes(0.0 if index > 0 else 1.0, spread(0.3, 40)),
            1 + spread(0.5, 40),
            index,
        ),
    }[law]()
    heston = Heston(
        sometimes(0.0, spread(0.003, 0.5)),
        sometimes(0.0, spread(0.1, 10)),
        spread(0.01, 0.3),
        sometimes(0.0, spread(0.05, 4)),
        sometimes(rng.choice([-1.0, 1.0]), rng.uniform(-1, 1)),
    )
    return Model(jumps, [0.0, spread(0.01, 0.6), heston][rng.integers(2 * (law is None), 3)])
