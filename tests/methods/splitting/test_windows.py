"""Americans with cash dividends, whose quiet stretches are crossed in one step; and lean plans."""

from unittest import mock

import jax
import numpy as np
import pytest
import QuantLib as ql
import quantlib_prices as quantlib
from cases import MARKET, NIG

import jdgpu as jd
from jdgpu.methods.splitting import timeline

DIVIDENDS = [(day / 365, 0.8) for day in (37, 128, 219, 310)]
LISTED, BLACK_SCHOLES = jd.Market(100.0, 0.04, 0.0, DIVIDENDS), jd.Model(vol=0.25)


class Unskipped(jd.American):
    """A state keeps the solver from assuming that exercise is idle anywhere."""

    def state(self):
        return jd.Layers(1)


def test_members_of_a_chain_match_quantlib():
    kinds, strikes, days = np.array(["call", "put"]), np.array([80.0, 100.0, 125.0]), np.array([30, 91, 365])
    chain = jd.price(jd.American(kinds[:, None, None], strikes, days[:, None] / 365), BLACK_SCHOLES, LISTED)
    process, dividends = quantlib.black_scholes(LISTED, 0.25), quantlib.dividends(LISTED)
    for kind, day, strike in [(0, 2, 0), (0, 1, 1), (1, 0, 1), (1, 1, 1), (1, 2, 1), (1, 2, 2)]:
        option = jd.American(str(kinds[kind]), float(strikes[strike]), int(days[day]) / 365)

        def value(steps, nodes, option=option):
            return quantlib.value(option, ql.FdBlackScholesVanillaEngine(process, dividends, steps, nodes))

        coarse = value(1460, 600)  # its errors are of first order in time and second in space
        want = coarse + 2 * (value(2920, 600) - coarse) + 4 / 3 * (value(1460, 1200) - coarse)
        assert chain[kind, day, strike] == pytest.approx(want, abs=1e-4)


def test_a_call_with_no_yield_is_a_bermudan_on_the_dividends():
    model, strikes = jd.Model(NIG, 0.15), [70, 95, 110]
    bermudan = jd.price(jd.Bermudan("call", strikes, 1.0, [time for time, _ in DIVIDENDS]), model, LISTED)
    np.testing.assert_allclose(
        jd.price(jd.American("call", strikes, 1.0), model, LISTED), bermudan, atol=1e-5
    )


@pytest.mark.parametrize(
    ("kind", "model", "market"),
    [
        (
            "put",
            jd.Model(NIG, 0.15),
            jd.Market(100, jd.Curve([0.2, 0.45, 1], [0.08, 0.03, 0.06]), 0.0, DIVIDENDS),
        ),
        ("call", BLACK_SCHOLES, jd.Market(100, jd.Curve([0.2, 0.45], [0.03, -0.02]), 0.0, DIVIDENDS)),
        ("put", BLACK_SCHOLES, jd.Market(100, 0.04, -0.08, DIVIDENDS)),
        ("put", BLACK_SCHOLES, jd.Market(100, 0.06, 0.0, [(0.6, 1.0), (0.2, 0.5), (0.2, 0.1)])),
        ("put", jd.Model(jd.Merton(0.5, -2.5, 1.0), 0.2), jd.Market(100, 0.06, 0.0, [(0.5, 6.0)])),
    ],
    ids=["curve", "negative forwards", "negative yield", "unsorted, on one day, at maturity", "ruin"],
)
def test_skipping_changes_no_price(kind, model, market):
    strike = 125 if kind == "put" else 80
    got, want = (jd.price(style(kind, strike, 0.6), model, market) for style in (jd.American, Unskipped))
    assert got == pytest.approx(want, abs=1e-4)


def test_quiet_stretches_take_one_step_each():
    def steps(kind):
        with mock.patch.object(timeline, "Moment", wraps=timeline.Moment) as step:
            jd.price(jd.American(kind, 100, 1.0), BLACK_SCHOLES, LISTED, method=jd.Plan("fft", 1e-3, 256, 4))
        return step.call_count

    # The ladder in time has 4, 2 and 1 steps a segment. A put has four quiet stretches, and eight segments
    # in the windows between them.
    assert steps("call") == 3 * 5
    assert steps("put") == 3 * 4 + (4 + 2 + 1) * 8


def test_gradients_pass_through_the_windows():
    option, market = jd.American("put", 115.0, 0.5), jd.Market(100.0, 0.04, 0.0, DIVIDENDS[:2])
    plan = jd.Plan("fft", 1e-6, 512, 16)

    def price(rate, time, cash):
        return jd.price(
            option,
            BLACK_SCHOLES,
            jd.Market(100.0, rate, 0.0, [market.dividends[0], (time, cash)]),
            method=plan,
        )

    point = np.array([0.04, 0.35, 0.8])
    slopes = jax.jit(jax.jacfwd(lambda x: price(*x)))(point)
    differences = [
        (price(*(point + step)) - price(*(point - step))) / (2 * step.sum())
        for step in np.diag([1e-3, 5e-3, 1e-2])
    ]
    np.testing.assert_allclose(slopes, differences, rtol=3e-3)


@pytest.mark.parametrize(
    "option",
    [
        jd.Barrier("call", 100, 1, lower=80, dates=12),
        jd.Bermudan("put", 100, 1, 12),
        jd.American("put", 100, 0.5),
    ],
)
def test_a_plan_for_many_models_is_lean_and_still_sees_its_error(option):
    models = jd.Model(jd.NIG(15, -5, np.linspace(0.4, 0.6, 17)))
    plan, ample = jd.plan(option, models, MARKET), jd.solve(option, models, MARKET)
    lean = jd.solve(option, models, MARKET, method=plan)
    assert plan.is_lean and plan.nodes < ample.plan.nodes
    assert np.all(np.abs(lean.value - ample.value) <= np.minimum(lean.error + ample.error, 1e-4))
    with pytest.warns(jd.AccuracyWarning, match="Make a new plan"):
        jd.price(option, jd.Model(jd.NIG(4, -2, 0.03)), MARKET, method=plan)
