"""The spot-by-variance solver."""

import warnings

import numpy as np
import pytest
from cases import HESTON, LAWS, MARKET, NIG, skew

import jdgpu as jd

OPTION = jd.European("call", 105, 1.0)


@pytest.mark.parametrize("law", ["nig", "gh", "meixner"])
def test_europeans_match_the_transform_and_converge_at_second_order(law):
    model = jd.Model(LAWS[law], HESTON)
    exact = jd.price(OPTION, model, MARKET, tol=1e-9)
    assert jd.price(OPTION, model, MARKET, method="graded") == pytest.approx(exact, abs=1e-3)
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        errors = [
            jd.price(OPTION, model, MARKET, method="graded", nodes=4 * n + 1, steps=n) - exact
            for n in (16, 32)
        ]
    assert np.log2(errors[0] / errors[1]) >= 1.8


@pytest.mark.parametrize("method", ["matrix", "fft"])
def test_the_other_jump_steps_act_on_all_variances(method):
    model = jd.Model(NIG, HESTON)
    assert jd.price(OPTION, model, MARKET, method=method) == pytest.approx(
        jd.price(OPTION, model, MARKET), abs=1e-3
    )


@pytest.mark.parametrize(
    "vol",
    [
        jd.Heston(0.04, 0.5, 0.04, 1.0, -0.5),  # 2 kappa theta / xi² is 0.04
        jd.Heston(0.04, 2.0, 0.04, 0.3, -0.999),
        jd.Heston(0.04, 2.0, 0.04, 0.3, 0.999),
        jd.Heston(0.0, 2.0, 0.04, 0.3, 0.0),
        jd.Heston(0.09, 0.0, 0.04, 0.0, 0.0),
    ],
)
@pytest.mark.parametrize("method", ["graded", "adi"])
def test_the_edges_of_the_parameters(vol, method):
    model = jd.Model(vol=vol)
    assert jd.price(OPTION, model, MARKET, method=method) == pytest.approx(
        jd.price(OPTION, model, MARKET), abs=1e-3
    )


@pytest.mark.parametrize(("spot", "expected"), [(8, 2.0), (9, 1.10763), (11, 0.213681), (12, 0.082046)])
def test_american_puts(spot, expected):
    # Ikonen and Toivanen, report B12/2005, whose own error is about 1e-4
    model = jd.Model(vol=jd.Heston(0.0625, 5, 0.16, 0.9, 0.1))
    assert jd.price(jd.American("put", 10, 0.25), model, jd.Market(spot, 0.1)) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    "option",
    [
        jd.Bermudan("put", 100, 0.5, 4),
        jd.Barrier("call", 100, 0.5, lower=90),
        jd.Barrier("put", 100, 0.5, upper=110, dates=4),
    ],
)
def test_a_variance_that_barely_moves_gives_local_volatility(option):
    market = jd.Market(100, jd.Curve([0.25, 1], [0.03, 0.05]), 0.01, [(0.3, 1.5)])
    stochastic = jd.Model(NIG, jd.Heston(1.0, 1.0, 1.0, 1e-4, -0.5, jd.LocalVol(skew)))
    local = jd.Model(NIG, jd.LocalVol(skew))
    assert jd.price(option, stochastic, market) == pytest.approx(
        jd.price(option, local, market, tol=3e-6), abs=1e-3
    )


def solved(option, vol, jumps=None, market=MARKET):
    """With default settings, which must give no warning."""
    with warnings.catch_warnings(action="error", category=jd.AccuracyWarning):
        return jd.solve(option, jd.Model(jumps, vol), market)


@pytest.mark.parametrize(
    ("option", "vol", "expected"),
    [
        (jd.American("put", 100, 2.0), jd.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 4.6493),
        (jd.Barrier("call", 100, 1.0, upper=120, dates=252), jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7), 3.5951),
    ],
)
def test_a_failed_feller_condition_and_a_strong_correlation_need_few_nodes(option, vol, expected):
    # The second-order grid gives 4.64933 on 513 nodes and 3.59529 on 257, each with an estimate of 1.1e-3.
    got = solved(option, vol, market=jd.Market(100, 0.05))
    assert got.value == pytest.approx(expected, abs=1e-3)
    assert got.plan.nodes <= 128


@pytest.mark.parametrize("seed", range(8))
def test_random_europeans_on_the_high_order_grid_match_the_transform(seed):
    uniform = np.random.default_rng(seed).uniform
    vol = jd.Heston(
        uniform(0.01, 0.1), uniform(0.3, 4), uniform(0.01, 0.1), uniform(0.1, 1), uniform(-0.95, 0.7)
    )
    case = jd.European("put", uniform(85, 115), uniform(0.1, 3)), jd.Model([None, NIG][seed % 2], vol), MARKET
    assert jd.price(*case, method="adi") == pytest.approx(jd.price(*case), abs=1e-3)


def test_the_high_order_grid_converges_at_fourth_order_in_space():
    model = jd.Model(NIG, jd.Heston(0.04, 0.5, 0.04, 1.0, -0.9))
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        coarse, middle, fine = (
            jd.price(OPTION, model, MARKET, method="adi", nodes=n, steps=16) for n in (33, 65, 129)
        )
    assert np.log2(abs((coarse - middle) / (middle - fine))) >= 3.5


def test_a_continuous_barrier_with_no_carry_or_correlation_is_a_reflection():
    vol, market = jd.Heston(0.04, 0.5, 0.04, 1.0, 0.0), jd.Market(100)
    call, put = jd.price(jd.European(["call", "put"], [100, 95**2 / 100], 1.0), jd.Model(vol=vol), market)
    got = solved(jd.Barrier("call", 100, 1.0, lower=95), vol, market=market)
    assert got.value == pytest.approx(call - 100 / 95 * put, abs=1e-3)


def test_a_payoff_that_jumps_at_a_wall_is_not_frozen_by_finer_cells():
    case = jd.Barrier("put", 100, 1.0, lower=85), jd.Model(NIG, HESTON), MARKET
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        coarse, fine = (jd.price(*case, method="adi", nodes=n, steps=16) for n in (64, 160))
    assert coarse == pytest.approx(fine, abs=1e-3)


def test_an_american_call_with_no_yield_has_the_europeans_delta_and_gamma():
    model, market = jd.Model(vol=jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7)), jd.Market(100, 0.03)
    got, expected = (
        jd.greeks(style("call", 100, 1.0), model, market) for style in (jd.American, jd.European)
    )
    assert got.delta == pytest.approx(expected.delta, rel=1e-3)
    assert got.gamma == pytest.approx(expected.gamma, rel=5e-3)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_an_american_under_a_still_variance_is_the_one_factor_price(kind):
    market = jd.Market(100, jd.Curve([0.25, 1], [0.03, 0.06]), 0.02, [(0.3, 1.5), (0.75, 2.0)])
    option = jd.American(kind, 100, 0.75)
    got = solved(option, jd.Heston(0.04, 1.0, 0.04, 0.0, 0.0), NIG, market)
    assert got.value == pytest.approx(jd.price(option, jd.Model(NIG, 0.2), market), abs=1e-3)


def test_the_high_order_grid_needs_a_stochastic_variance():
    with pytest.raises(jd.InputError, match='"adi" cannot price a volatility that is not stochastic'):
        jd.price(OPTION, jd.Model(vol=0.2), MARKET, method="adi")
