"""A call struck at 0 is the share, and a put is nothing. Their neighbours in a batch are not disturbed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jdgpu as jd

KINDS, STRIKES = np.array(["call", "put"])[:, None], np.array([0, 95, 0, 110.0])
MARKET, NIG = jd.Market(100, 0.05, 0.02), jd.Model(jd.NIG(15, -5, 0.5), 0.1)
SHARE, DISCOUNT = 100 * np.exp(-0.02), np.exp(-0.05)
LOCAL = jd.Model(vol=jd.LocalVol(lambda spot, t: 0.15 + 5 / (spot + 50)))
HESTON = jd.Model(vol=jd.Heston(0.04, 2, 0.04, 0.3, -0.6))
PAYING = jd.Market(100, 0.05, dividends=[(0.5, 3)])


class Geared(jd.Option):
    """Its price scales with the strike, but no method knows its payoff."""

    scale_free = True

    def payoff(self, at):
        return 2 * at.vanilla(self.strike)


def european(strike):
    return jd.European(KINDS, strike, 1.0)


def american(strike):
    return jd.American(KINDS, strike, 1.0)


def bermudan(strike):
    return jd.Bermudan(KINDS, strike, 1.0, dates=4)


def digital(strike):
    return jd.Digital(KINDS, strike, 1.0, cash=3.0)


CASES = {
    "black": (european, jd.Model(vol=0.2), MARKET, "auto", SHARE),
    "merton": (european, jd.Model(jd.Merton(1, -0.1, 0.1), 0.2), MARKET, "auto", SHARE),
    "heston": (european, HESTON, MARKET, "auto", SHARE),
    **{name: (european, NIG, MARKET, name, SHARE) for name in ("fourier", "fft", "graded", "matrix")},
    "banded": (european, jd.Model(jd.Meixner(0.3, -0.5, 1), 0.1), MARKET, "banded", SHARE),
    "forward equation": (european, LOCAL, PAYING, "auto", 100 - 3 * np.exp(-0.025)),
    "dividend": (european, NIG, PAYING, "auto", 100 - 3 * np.exp(-0.025)),
    "digital": (digital, NIG, MARKET, "auto", 3 * DISCOUNT),
    "digital on a grid": (digital, NIG, MARKET, "fft", 3 * DISCOUNT),
    "digital with a dividend": (digital, NIG, PAYING, "auto", 3 * DISCOUNT),
    "boundary": (american, jd.Model(vol=0.2), MARKET, "boundary", 100),
    "american": (american, NIG, jd.Market(100, 0.05, -0.01), "auto", 100 * np.exp(0.01)),
    "american on a curve": (
        american,
        NIG,
        jd.Market(100, 0.05, jd.Curve([0.5, 1], [-0.04, 0])),
        "auto",
        100 * np.exp(0.02),
    ),
    "american with a dividend": (american, jd.Model(vol=0.2), PAYING, "auto", 100),
    "bermudan": (bermudan, NIG, MARKET, "auto", 100 * np.exp(-0.005)),
    "bermudan under local vol": (bermudan, LOCAL, MARKET, "auto", 100 * np.exp(-0.005)),
    "own contract": (lambda strike: Geared(KINDS, strike, 1.0), NIG, MARKET, "auto", 2 * SHARE),
}


@pytest.mark.parametrize("case", CASES)
def test_alone_and_among_other_strikes(case):
    option, model, market, method, call = CASES[case]
    alone, mixed, others = (
        jd.price(option(strike), model, market, method=method, tol=1e-5)
        for strike in (0, STRIKES, STRIKES[1::2])
    )
    np.testing.assert_allclose(np.hstack([alone, mixed[:, ::2]]), [[call] * 3, [0] * 3], atol=1e-3)
    np.testing.assert_allclose(mixed[:, 1::2], others, atol=2e-3)


def test_a_knock_out_call_is_the_share_while_it_lives():
    drift, depth = 0.03 + 0.2**2 / 2, np.log(0.8)  # with the share as numeraire
    lives = norm.cdf((drift - depth) / 0.2) - np.exp(2 * drift * depth / 0.04) * norm.cdf(
        (drift + depth) / 0.2
    )
    for knock, share in (("out", lives), ("in", 1 - lives)):
        got = jd.price(jd.Barrier(KINDS, [0, 100], 1.0, lower=80, knock=knock), jd.Model(vol=0.2), MARKET)
        np.testing.assert_allclose(got[:, 0], [SHARE * share, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("style", "terms", "market"),
    [
        (jd.Asian, {"dates": 4}, MARKET),
        (jd.Asian, {"dates": 4}, PAYING),
        (jd.Asian, {"dates": 4, "average": "geometric"}, MARKET),
        (jd.Lookback, {"dates": 4}, MARKET),
        (jd.Lookback, {"dates": 4}, PAYING),
        (jd.Lookback, {}, MARKET),
    ],
)
def test_a_call_on_a_path_is_worth_the_discounted_strike_more_than_one_deep_in_the_money(
    style, terms, market
):
    got = jd.price(style(KINDS, [0, 40], 0.6, **terms), jd.Model(vol=0.2), market, tol=1e-4)
    np.testing.assert_allclose(got[:, 0], [got[0, 1] + 40 * np.exp(-0.03), 0], atol=1e-2)


@pytest.mark.parametrize(("option", "call"), [(european, SHARE), (bermudan, 100 * np.exp(-0.005))])
def test_on_every_backend(xp, option, call):
    plan = jd.plan(option(STRIKES), NIG, MARKET)
    got = xp.run(lambda strike: jd.price(option(strike), NIG, MARKET, method=plan), xp.asarray(STRIKES))
    xp.assert_close(got[:, ::2], np.array([[call] * 2, [0] * 2]), atol=1e-9)


@pytest.mark.parametrize(
    ("style", "model", "market", "method"),
    [
        (jd.European, jd.Model(vol=0.2), MARKET, "auto"),
        (jd.European, NIG, MARKET, "auto"),
        (jd.European, NIG, PAYING, "fft"),
        (jd.American, jd.Model(vol=0.2), jd.Market(100, 0.05), "boundary"),
    ],
)
def test_the_derivative_in_the_strike_is_the_discount(style, model, market, method):
    plan = jd.plan(style("call", STRIKES, 1.0), model, market, method=method)

    def total(strike):
        return jd.price(style("call", strike, 1.0), model, market, method=plan).sum()

    slope = jax.jit(jax.grad(total))(jnp.asarray(STRIKES))
    np.testing.assert_allclose(slope[::2], -DISCOUNT, atol=1e-5)
    assert -DISCOUNT < slope[1] < slope[3] < 0


@pytest.mark.parametrize("method", ["fourier", "fft"])
def test_greeks(method):
    greeks = jd.greeks(jd.European("call", [0, 100], 1.0), NIG, MARKET, method=method)
    got = [getattr(greeks, name)[0] for name in ("delta", "gamma", "vega", "theta", "rho")]
    np.testing.assert_allclose(got, [SHARE / 100, 0, 0, 0.02 * SHARE, 0], atol=1e-5)


def test_in_a_book_and_at_expiry():
    book = {"kind": ["call", "put", "call"], "strike": [0, 0, 0], "maturity": [1, 1, 0]}
    np.testing.assert_allclose(
        jd.price_book(pd.DataFrame(book), NIG, MARKET)["price"], [SHARE, 0, 100], atol=1e-9
    )
