"""A grid whose ends are joined is about half as wide, and gives the prices of one that no path leaves."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import LAWS, MARKET, NIG

import jdgpu as jd
from jdgpu.methods.splitting.grids.ring import RingGrid
from jdgpu.methods.splitting.layout import Layout
from jdgpu.methods.splitting.operators.convolution import Convolution
from jdgpu.methods.splitting.operators.dynamics import Dynamics, Stage
from jdgpu.methods.splitting.ring_layout import RingLayout

HEAVY_LEFT, HEAVY_RIGHT = jd.NIG(4.14, -4.07, 0.26), jd.NIG(6, 4.5, 0.3)
QUARTERLY = [(0.1 + 0.25 * quarter, 1.5) for quarter in range(4)]


def on_a_wide_grid(option):
    """A subclass that defines what is paid loses the shortcut."""
    style = type(option)
    wide = type("_Wide", (style,), {"payoff": lambda self, at: style.payoff(self, at)})
    assert style.affine_beyond_levels and not wide.affine_beyond_levels
    return wide(**{field.name: getattr(option, field.name) for field in dataclasses.fields(option)})


@pytest.mark.parametrize("tilt", [0.5, 3.0, -2.0])
def test_a_step_carries_two_asymptotes_to_the_very_ends(tilt):
    one = np.ones((1, 1, 1))
    grid = RingGrid(-0.8 * one, 0.8 * one, 256, tilt * one, one > 0)
    dynamics = Dynamics(jd.Model(vol=0.1 * one), 0.05 * one, 0.02 * one, one)

    def straddle(time):
        option = jd.European([["call"], ["put"]], 1.0, time)
        return jd.price(option, jd.Model(vol=0.1), jd.Market(grid.spots[0], 0.05, 0.02), tol=1e-12).sum(
            axis=0
        )

    step = Convolution(grid, dynamics).prepare(Stage(0.3 * one, dynamics.rate, dynamics.dividend_yield))
    np.testing.assert_allclose(step(straddle(0.2) * one)[0, 0], straddle(0.5), atol=1e-10, rtol=0)


@pytest.mark.parametrize("law", [*LAWS.values(), HEAVY_LEFT, HEAVY_RIGHT, None])
@pytest.mark.parametrize("maturity", [0.02, 3.0])
def test_europeans_match_the_transform(law, maturity):
    case = jd.European([["call"], ["put"]], [80, 100, 125], maturity), jd.Model(law, 0.15), MARKET
    np.testing.assert_allclose(jd.price(*case, method="fft"), jd.price(*case, tol=1e-9), atol=1e-4, rtol=0)


CASES = {
    "a put that is exercised far below": (jd.Bermudan("put", 100, 2, 24), NIG, jd.Market(100, 0.02, 0.05)),
    "a call that is exercised far above": (jd.Bermudan("call", 100, 2, 24), NIG, jd.Market(100, 0.06, 0.03)),
    "negative rates": (jd.Bermudan("put", 100, 2, 8), NIG, jd.Market(100, -0.01, -0.02)),
    "a tail near a power law": (jd.Bermudan("put", 95, 0.05, 8), HEAVY_LEFT, MARKET),
    "a heavy right tail": (jd.Bermudan("call", 105, 0.5, 4), HEAVY_RIGHT, MARKET),
    "dividends": (jd.Bermudan("call", 100, 1, 8), NIG, jd.Market(100, 0.05, dividends=QUARTERLY)),
    "dividends and a yield": (jd.Bermudan("put", 100, 1, 8), NIG, jd.Market(100, 0.05, 0.03, QUARTERLY)),
    "a dividend that may ruin": (jd.European("put", 60, 1), NIG, jd.Market(100, dividends=[(0.9, 45.0)])),
    "dividends after a crash": (
        jd.European("call", 100, 0.5),
        jd.Merton(1.5, -2.0, 0.1),
        jd.Market(100, 0.02, dividends=[(0.1 * month, 5.0) for month in range(1, 5)]),
    ),
    "a curve of yields": (
        jd.Bermudan("put", 100, 2, 8),
        NIG,
        jd.Market(100, 0.03, jd.Curve([1, 2], [0.07, 0.04])),
    ),
    "a far barrier": (jd.Barrier("put", 100, 1, lower=45, dates=12, rebate=3), NIG, MARKET),
    "a touch": (jd.OneTouch(1, upper=140, cash=10, dates=12), NIG, MARKET),
}


@pytest.mark.parametrize("name", CASES)
def test_a_ring_is_wide_enough_whatever_bends_the_value(name):
    option, law, market = CASES[name]
    model = jd.Model(law, 0.15)
    truth = jd.price(on_a_wide_grid(option), model, market, method="fft", tol=1e-8)
    got = jd.solve(option, model, market, method=jd.Plan("fft", 1e-6, 2048))
    assert abs(got.value - truth) <= 2e-5


@pytest.mark.parametrize(("model", "share"), [(jd.Model(vol=0.2), 0.6), (jd.Model(HEAVY_LEFT), 0.3)])
def test_it_is_much_narrower(model, share, monkeypatch):
    widths = []
    for layout in (RingLayout, Layout):

        def spy(self, nodes, uniform=layout.uniform):
            widths.append((self.high - self.low).min())
            return uniform(self, nodes)

        monkeypatch.setattr(layout, "uniform", spy)
    option = jd.Bermudan("put", 100, 0.5, 2)
    for each in (option, on_a_wide_grid(option)):
        jd.price(each, model, MARKET, method=jd.Plan("fft", 1e-4, 2048))
    assert widths[0] < share * widths[-1]


def test_a_gradient_passes_through_the_joined_ends():
    option, plan = jd.Bermudan("put", 100, 1, 4), jd.Plan("fft", 1e-6, 512)

    def price(delta, option=option):
        return jd.price(option, jd.Model(jd.NIG(5, -4, delta)), MARKET, method=plan)

    wide = [
        jd.price(on_a_wide_grid(option), jd.Model(jd.NIG(5, -4, delta)), MARKET, tol=1e-9)
        for delta in (0.299, 0.301)
    ]
    assert jax.grad(price)(0.3) == pytest.approx((wide[1] - wide[0]) / 0.002, rel=1e-4)
