import json
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm, poisson
from transform_truth import problem_of, random_model, true_prices

import jdgpu as jd
from jdgpu.methods import fourier
from jdgpu.methods.plans import Plan

MARKET = jd.Market(100, 0.05, 0.02)
STRIKES = np.array([60, 90, 99.5, 100, 101, 115, 170.0])
NIG = jd.Model(jd.NIG(15, -5, 0.5))
REFERENCE = Path(__file__).parents[4] / "shared" / "reference" / "prices.json"


class OwnVG(jd.JumpLaw):
    """A user's law: plain formulas, and no cone."""

    rate: float = jd.number(above=1)

    def cumulant(self, z, xp):
        return -5 * (xp.log(1 - z / self.rate) + xp.log(1 + z / self.rate))

    def strip(self, xp):
        return -self.rate, self.rate


@pytest.mark.parametrize("law", [None, jd.NIG, jd.GH, jd.Meixner, jd.Merton, jd.Kou, jd.VG, jd.CGMY])
def test_wide_sweep_meets_tol_and_no_plan_misses_in_silence(law):
    rng = np.random.default_rng(7)
    for case in range(24):
        model, time = random_model(rng, law), rng.choice([1 / 365, 30, *np.exp(rng.uniform(-6, 3.4, 2))])
        style, allowed = [(jd.European, 1e-4), (jd.Digital, 1e-5)][case % 2]
        strikes = 100 * np.exp(np.array([-1.5, -0.2, 0, 0.03, 1.2]) * min(1, time**0.5))
        option = style(rng.choice(["call", "put"], 5), strikes, float(time))
        want = true_prices(option, model, MARKET)
        got = jd.price(option, model, MARKET, method="fourier")
        assert (got >= 0).all() and abs(got - want).max() <= allowed, (model, option)
        problem = problem_of(option, model, MARKET)
        for plan in fourier.fixed(problem, 1e-6, 48), Plan("fourier", 1e-6, 24, contour="flat"):
            value, error = problem.backend.jit(fourier.evaluate, 1)(problem, plan)
            assert ((abs(value - want) <= allowed) | (error > allowed)).all(), (plan, model, option)


@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference prices are not here")
def test_reference_prices():
    def build(spec):
        return next(getattr(jd, k)(**v) for k, v in spec.items()) if isinstance(spec, dict) else spec

    checked = 0
    for case in json.loads(REFERENCE.read_text()):
        style = next(iter(case["option"]))
        if (
            style in ("European", "Digital")
            and "LocalVol" not in str(case)
            and "dividends" not in case["market"]
        ):
            model, market = jd.Model(build(case["jumps"]), build(case["vol"])), jd.Market(**case["market"])
            got = jd.price(build(case["option"]), model, market, method="fourier")
            allowed = 1e-6 * market.spot if style == "European" else 1e-5
            assert abs(got - case["value"]) <= allowed + case["uncertainty"], case
            checked += 1
    assert checked > 50


@pytest.mark.parametrize(
    ("contour", "nodes", "model"),
    [
        ("shared", 512, NIG),
        ("flat", 200, jd.Model(jd.Kou(1, 0.3, 20, 8), jd.Heston(0.04, 1.5, 0.04, 0.5, -0.7))),
        ("filtered", 1024, jd.Model(OwnVG(20), 0.1)),
        ("sinh", 256, jd.Model(jd.VG(0.12, -0.14, 0.2))),
        ("series", 24, jd.Model(jd.Merton(1, -0.1, 0.2), 0.1)),
    ],
)
@pytest.mark.parametrize(("style", "dtype"), [(jd.European, np.float64), (jd.Digital, np.float32)])
def test_every_contour_on_every_backend(xp, contour, nodes, model, style, dtype):
    if xp.name == "jax" and (dtype is np.float32) != (contour in ("shared", "sinh")):
        pytest.skip("one precision for each contour is enough to compile")
    times, kinds = [0.2, 1.0, 3.0], ["put"] * 3 + ["call"] * 4
    problem = problem_of(style(kinds, STRIKES, np.c_[times]), model, MARKET, lambda x: xp.asarray(x, dtype))
    tol, allowed = (1e-6, 1e-4) if dtype is np.float64 else (1e-4, 1e-3)
    value, error = xp.backend.jit(fourier.evaluate, 1)(problem, Plan("fourier", tol, nodes, contour=contour))
    want = np.array([true_prices(style(kinds, STRIKES, time), model, MARKET) for time in times])
    xp.assert_close(value, want, atol=allowed, dtype=dtype)
    xp.assert_close(error, 0 * want, atol=allowed, dtype=dtype)


def test_search_on_a_batch_that_mixes_tails_and_maturities(xp):
    fields, times = np.array([(15, -5, 0.5), (4, -4, 0.1), (80, 3, 2)]), [1 / 365, 30.0, 0.1]
    option, model = jd.European("put", STRIKES, np.c_[times]), jd.Model(jd.NIG(*fields.T[..., None]))
    _, value, _ = fourier.search(problem_of(option, model, MARKET, xp.asarray), 1e-6, xp.asarray(1e-4), False)
    want = [
        true_prices(jd.European("put", STRIKES, time), jd.Model(jd.NIG(*row)), MARKET)
        for row, time in zip(fields, times, strict=True)
    ]
    xp.assert_close(value, np.array(want), atol=1e-4)


@pytest.mark.parametrize("style", [jd.European, jd.Digital])
@pytest.mark.parametrize("time", [1 / 365, 30.0])
def test_generous_plan_needs_no_look_at_the_parameters(style, time):
    option = style("call", STRIKES, time)
    for jumps in jd.VG(0.2, -0.3, 0.5), jd.Kou(2, 0.3, 10, 5), jd.NIG(4, -4, 0.1), jd.Merton(5, -0.1, 0.1):
        problem = problem_of(option, jd.Model(jumps), MARKET)
        value, _ = fourier.evaluate(problem, fourier.generous(problem, 1e-6))
        np.testing.assert_allclose(value[0], true_prices(option, jd.Model(jumps), MARKET), atol=1e-6)


def test_a_plan_survives_large_moves():
    option = jd.European("call", STRIKES, 1.0)
    plan = jd.plan(option, NIG, MARKET)
    for moved in jd.NIG(8, -3, 0.25), jd.NIG(40, -20, 1.5), jd.NIG(10, 5, 0.3):
        got = jd.price(option, jd.Model(moved), MARKET, method=plan)
        np.testing.assert_allclose(got, true_prices(option, jd.Model(moved), MARKET), atol=1e-4)


@pytest.mark.parametrize("style", [jd.European, jd.Digital])
def test_a_users_law_with_no_cone_and_slow_decay(style):
    option, same = style("call", STRIKES[[0, 1, 4, 5]], 0.02), jd.CGMY(5, 20, 20, 0)
    got = jd.price(option, jd.Model(OwnVG(20)), MARKET, method="fourier")
    np.testing.assert_allclose(got, true_prices(option, jd.Model(same), MARKET), atol=1e-5)


def test_jumps_of_one_size_and_no_diffusion():
    counts = np.arange(80)[:, None]
    spots, chance = 100 * np.exp(0.03 - 0.1 * counts - 6 * math.expm1(-0.1)), poisson.pmf(counts, 6)
    model = jd.Model(jd.Merton(6, -0.1, 0))
    for style, payoff in (jd.European, np.maximum(spots - STRIKES, 0)), (jd.Digital, spots > STRIKES):
        got = jd.price(style("call", STRIKES, 1.0), model, MARKET)
        np.testing.assert_allclose(got, math.exp(-0.05) * (chance * payoff).sum(axis=0), atol=1e-7)


@pytest.mark.parametrize("jumps", [None, jd.NIG(15, -5, 0), jd.Kou(0, 0.5, 5, 5), jd.CGMY(0, 5, 5, 1.5)])
def test_nothing_random_gives_the_discounted_payoff(jumps):
    forward = 100 * math.exp(0.03)
    for style, payoff in (jd.European, np.maximum(STRIKES - forward, 0)), (jd.Digital, forward < STRIKES):
        got = jd.price(style("put", STRIKES, 1.0), jd.Model(jumps), MARKET)
        np.testing.assert_allclose(got, math.exp(-0.05) * payoff, atol=1e-6)


def test_a_small_memory_budget_changes_nothing(monkeypatch):
    option = jd.Digital("call", np.linspace(80, 120, 301), np.c_[[0.01, 0.1, 1, 2, 5]], cash=3)
    problem, plan = problem_of(option, NIG, MARKET), Plan("fourier", 1e-6, 256, contour="sinh")
    whole = fourier.evaluate(problem, plan)
    monkeypatch.setenv("JDGPU_MEMORY_MB", "1")
    np.testing.assert_allclose(fourier.evaluate(problem, plan), whole, atol=1e-13)


@pytest.mark.parametrize("planned", [True, False])
def test_gamma_at_one_day(planned):
    # With no vol of vol and no reversion this is Black-Scholes, priced on a contour.
    time, strikes = 1 / 365, np.array([98, 100, 100.5, 102])
    option, model = jd.European("call", strikes, time), jd.Model(vol=jd.Heston(0.04, 0, 0.04, 0, 0))
    method = jd.solve(option, model, MARKET).plan if planned else "auto"

    def price(spot):
        return jd.price(option, model, jd.Market(spot, 0.05, 0.02), method=method)

    deviation = 0.2 * math.sqrt(time)
    d1 = (np.log(100 / strikes) + 0.03 * time) / deviation + deviation / 2
    want = math.exp(-0.02 * time) * norm.pdf(d1) / (100 * deviation)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(price)))(100.0), want, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "time"),
    [
        (jd.Model(jd.NIG(15, 0, 0.5)), 1.0),
        (jd.Model(jd.VG(0.2, -0.1, 0.3)), 0.02),
        (jd.Model(jd.Merton(0, -0.1, 0.2), 0.1), 1.0),
        (jd.Model(vol=jd.Heston(0.04, 0, 0.09, 0, -0.5)), 1.0),
    ],
)
def test_gradients_match_differences_of_true_prices(model, time):
    option = jd.European("put", 99.0, time)
    plan = jd.plan(jd.European("put", STRIKES, time), model, MARKET)
    got = jax.jit(jax.grad(lambda m: jd.price(option, m, MARKET, method=plan)))(model)
    leaves, tree = jax.tree.flatten(model)
    for index, slope in enumerate(jax.tree.leaves(got)):
        moved = [[x + 1e-5 * k * (i == index) for i, x in enumerate(leaves)] for k in range(3)]
        prices = [true_prices(option, tree.unflatten(fields), MARKET)[0] for fields in moved]
        assert slope == pytest.approx(np.dot([-1.5, 2, -0.5], prices) / 1e-5, rel=1e-4, abs=1e-5)


def test_one_odd_row_among_many_gets_the_contour_that_it_needs():
    deltas = np.random.default_rng(0).uniform(0.07, 0.18, (2000, 1))
    deltas[777] = 0.0005
    option = jd.European("call", [80, 100, 120], 0.25)
    found = jd.solve(option, jd.Model(jd.NIG(15, -5, deltas)), MARKET)
    assert found.plan.contour == "sinh"
    alone = jd.price(option, jd.Model(jd.NIG(15, -5, 0.0005)), MARKET, tol=1e-9)
    np.testing.assert_allclose(found.value[777], alone, atol=1e-4, rtol=0)
