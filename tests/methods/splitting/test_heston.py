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
def test_the_edges_of_the_parameters(vol):
    model = jd.Model(vol=vol)
    assert jd.price(OPTION, model, MARKET, method="graded") == pytest.approx(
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
