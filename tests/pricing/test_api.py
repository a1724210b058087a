"""What `price`, `solve` and `plan` promise about shapes, errors and warnings."""

import pickle

import numpy as np
import pytest
from cases import CONTRACTS, MARKET, NIG, skew

import jdgpu as jd

MODEL = jd.Model(NIG)
CALL = jd.European("call", 100, 1.0)


def test_all_names_exist():
    assert len(set(jd.__all__)) == len(jd.__all__)
    assert all(getattr(jd, name) is not None for name in jd.__all__)


def test_every_field_broadcasts_and_kind_too():
    option = jd.European([["call"], ["PUT"]], [90, 100, 110], 1.0)
    got = jd.price(option, jd.Model(jd.NIG(np.array([12.0, 18.0])[:, None, None], -5, 0.5)), MARKET)
    assert got.shape == (2, 2, 3)
    parity = 100 * np.exp(-0.02) - option.strike * np.exp(-0.05)
    np.testing.assert_allclose(got[:, 0] - got[:, 1], [parity, parity], atol=1e-9)
    assert jd.price(CALL, MODEL, MARKET).shape == ()
    assert jd.price(jd.American("put", np.empty((0, 3)), 1.0), MODEL, MARKET).shape == (0, 3)


@pytest.mark.parametrize(
    ("option", "spot", "expected"),
    [
        (jd.European("call", 100, 0), 107, 7),
        (jd.Digital("put", 100, 0, cash=3), 93, 3),
        (jd.American("put", 100, 0), 93, 7),
        (jd.Barrier("put", 100, 0, lower=95, rebate=2, dates=4), 93, 2),
        (jd.Barrier("put", 100, 0, lower=90, rebate=2, knock="in"), 93, 2),
        (jd.Barrier("put", 100, 0, lower=95, rebate=2, knock="in"), 93, 7),
        (jd.Barrier("call", 100, 1, upper=120, rebate=2), 125, 2),
        (jd.Barrier("call", 100, 1, lower=80, rebate=2), 80, 2),
        (jd.Barrier("call", 100, 1, lower=80, rebate=2, dates=[0, 1]), 70, 2),
        (jd.Bermudan("put", 100, 1, dates=[0, 0.5]), 50, 50),
    ],
)
def test_what_is_settled_today(option, spot, expected):
    assert jd.price(option, MODEL, jd.Market(spot, 0.05)) == expected


def test_a_breach_today_knocks_in_only_under_continuous_watch():
    market, terms = jd.Market(75, 0.05), ("put", 100, 1.0)
    european = jd.price(jd.European(*terms), MODEL, market)
    assert jd.price(jd.Barrier(*terms, lower=80, knock="in"), MODEL, market) == pytest.approx(
        european, abs=1e-4
    )
    assert jd.price(jd.Barrier(*terms, lower=80, knock="in", dates=2), MODEL, market) < european - 1


@pytest.mark.parametrize("contract", CONTRACTS)
def test_a_plan_is_hashable_and_survives_a_move(contract):
    option = CONTRACTS[contract]
    plan = jd.plan(option, MODEL, MARKET)
    assert {plan: 1}[pickle.loads(pickle.dumps(plan))] == 1
    moved = jd.Model(jd.NIG(13.5, -4, 0.55))
    assert jd.price(option, moved, MARKET, method=plan) == pytest.approx(
        jd.price(option, moved, MARKET), abs=1e-4
    )


@pytest.mark.parametrize("method", ["fft", "graded", "matrix"])
def test_a_grid_that_is_too_coarse_warns(method):
    option = CONTRACTS["dated"]
    with pytest.warns(jd.AccuracyWarning, match="estimated error.*Raise nodes and steps"):
        coarse = jd.solve(option, MODEL, MARKET, method=method, nodes=21, steps=12)
    assert coarse.error > 1e-4
    assert (coarse.plan.method, coarse.plan.nodes, coarse.plan.steps) == (method, 21, 2)


def test_a_plan_that_is_outgrown_warns():
    plan = jd.plan(jd.Barrier("call", 100, 1.0, lower=80, dates=4), MODEL, MARKET)
    with pytest.warns(jd.AccuracyWarning, match="index 1.*new plan"):
        jd.price(
            jd.Barrier("call", 100, [1.0, 0.01], lower=99.5, dates=4),
            MODEL,
            jd.Market([150, 100]),
            method=plan,
        )


@pytest.mark.parametrize(
    ("option", "model", "settings", "message"),
    [
        (CONTRACTS["american"], MODEL, {"method": "fourier"}, 'an American option; "fft"'),
        (CALL, jd.Model(vol=jd.LocalVol(skew)), {"method": "fourier"}, 'local volatility.*"fft"'),
        (CONTRACTS["continuous"], MODEL, {"method": "fft"}, 'continuous barrier; "graded" or "matrix" can'),
        (CALL, MODEL, {"method": "banded"}, "Meixner"),
        (CALL, MODEL, {"method": "cos"}, "one of: auto"),
        (CALL, MODEL, {"tol": 0}, "tol = 0"),
        (CALL, MODEL, {"nodes": 10.5}, "nodes = 10.5"),
        (CALL, MODEL, {"method": "matrix", "nodes": 10**6}, "nodes = 1000000"),
        (CALL, MODEL, {"method": "matrix", "nodes": 65, "steps": 10**9}, "steps = 1000000000"),
        (CALL, MODEL, {"method": jd.Plan("fft", 1e-6, 64), "nodes": 64}, "either a plan"),
        (CALL, NIG, {}, "model must be a Model"),
        (
            jd.European("call", [1, 2, 3], 1),
            jd.Model(vol=[0.1, 0.2]),
            {},
            r"strike has shape \(3,\).*vol has",
        ),
        (jd.European("call", np.ones((10**5, 1)), np.ones(10**5)), MODEL, {}, "limit"),
        (CALL, jd.Model(vol=jd.LocalVol(lambda s, t: None)), {}, "must return a volatility"),
        (CALL, jd.Model(vol=jd.LocalVol(lambda s, t: -0.2)), {}, "finite and >= 0"),
        (CALL, jd.Model(vol=jd.LocalVol(lambda s, t: 0.2 if s > 90 else 0.3)), {}, "element by element"),
        (CALL, jd.Model(vol=jd.LocalVol(lambda s, t: np.sqrt(s - 60) / 15)), {}, "finite at every spot"),
        (CALL, jd.Model(vol=jd.LocalVol(lambda s, t: np.sqrt(4 / s))), {"backend": "jax"}, "on jax arrays"),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(option, model, settings, message):
    with pytest.raises(jd.InputError, match=message):
        jd.price(option, model, MARKET, **settings)


def test_a_volatility_function_that_takes_one_time_a_call():
    put, market = jd.American("put", 100, 1.0), jd.Market(100, 0.05)
    functions = (lambda s, t: 0.2 + 0.1 * np.mean(t) + 0 * s), (lambda s, t: 0.2 + 0.1 * t + 0 * s)
    one, each = (jd.price(put, jd.Model(vol=jd.LocalVol(fn)), market, tol=1e-5) for fn in functions)
    assert one == pytest.approx(each, abs=2e-3)
