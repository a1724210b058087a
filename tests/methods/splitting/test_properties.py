"""Relations that hold under every model, on seeded random cases."""

import numpy as np
import pytest
from cases import CONTRACTS, LAWS, MARKET, NIG

import jdgpu as jd


def draw(seed):
    rng = np.random.default_rng(seed)
    law = list(LAWS.values())[seed % len(LAWS)]
    maturity = float(np.exp(rng.uniform(np.log(1 / 365), np.log(10))))
    model = jd.Model(law, rng.choice([0.0, 0.1, 0.3]))
    dividends = [(maturity / 3, 2.0)] if seed % 3 == 0 else ()
    market = jd.Market(100, rng.uniform(-0.02, 0.08), rng.uniform(0, 0.06), dividends)
    return (
        model,
        market,
        np.array(["call", "put"]),
        100 * np.exp(0.2 * np.sqrt(maturity) * rng.normal()),
        maturity,
    )


@pytest.mark.parametrize("seed", range(14))
def test_more_exercise_rights_are_worth_more(seed):
    model, market, *terms = draw(seed)
    european, bermudan, american = (
        jd.price(option, model, market)
        for option in (jd.European(*terms), jd.Bermudan(*terms, 6), jd.American(*terms))
    )
    assert np.all(european >= 0)
    assert np.all(european <= bermudan + 1e-4)
    assert np.all(bermudan <= american + 1e-4)
    assert np.all(american >= np.array([1, -1]) * (100 - terms[1]))


@pytest.mark.parametrize("seed", range(20, 34))
def test_in_and_out_make_the_european(seed):
    model, market, *terms = draw(seed)
    width = 0.3 * np.sqrt(terms[2])
    barrier = {"lower": 100 * np.exp(-width), "upper": 100 * np.exp(width) if seed % 4 < 2 else None}
    knock_in, knock_out = (
        jd.price(jd.Barrier(*terms, **barrier, knock=knock, dates=12 if seed % 2 else None), model, market)
        for knock in ("in", "out")
    )
    assert np.all(knock_in >= 0) and np.all(knock_out >= 0)
    np.testing.assert_allclose(
        knock_in + knock_out, jd.price(jd.European(*terms), model, market), atol=1e-4, rtol=0
    )


def test_watching_more_often_knocks_out_more():
    prices = [
        jd.price(jd.Barrier("put", 100, 1.0, lower=85, dates=dates), jd.Model(NIG), MARKET)
        for dates in (1, 4, 24, 240, None)
    ]
    assert np.all(np.diff(prices) < 0)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_a_batch_equals_its_members_priced_alone(contract):
    def priced(kind, strike, maturity, shift, delta, spot):
        fields = {**CONTRACTS[contract].__dict__, "kind": kind, "strike": strike, "maturity": maturity}
        fields = {
            k: v + shift if k in ("lower", "upper") and v else v for k, v in fields.items() if k[0] != "_"
        }
        market = jd.Market(spot, 0.05, 0.02, [(0.3, 1.5)] if contract in ("bermudan", "dated") else ())
        return jd.price(type(CONTRACTS[contract])(**fields), jd.Model(jd.NIG(15, -5, delta), 0.1), market)

    fields = (
        np.array(["call", "put"])[:, None],
        np.array([95, 108.0]),
        np.array([[0.0, 1.2], [0.25, 0.3]]),
        np.array([-3, 2.0])[:, None],
        np.array([0.3, 0.6])[:, None],
        np.array([98, 104.0])[:, None, None],
    )
    batch = priced(*fields)
    assert batch.shape == (2, 2, 2)
    for index, got in np.ndenumerate(batch):
        assert got == pytest.approx(
            priced(*(np.broadcast_to(f, batch.shape)[index] for f in fields)), abs=1e-4
        )


def test_a_small_memory_budget_changes_nothing(monkeypatch):
    option, model = (
        jd.Bermudan("put", [95, 105], 1.0, 4),
        jd.Model(jd.NIG(np.linspace(12, 18, 37)[:, None], -5, 0.5)),
    )
    whole = jd.solve(option, model, MARKET)
    monkeypatch.setenv("JDGPU_MEMORY_MB", "1")
    np.testing.assert_allclose(
        jd.price(option, model, MARKET, method=whole.plan), whole.value, atol=1e-11, rtol=0
    )
