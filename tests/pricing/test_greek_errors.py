"""Greeks meet their tolerance or say that they may not, beside barriers, boundaries, dates and expiry."""

import dataclasses
import operator
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import HESTON, MARKET, NIG
from scipy.stats import norm

import jdgpu as jd

sys.path.append(str(Path(__file__).parents[2] / "bench"))
import greek_cases
import greek_truth

BLACK = jd.Model(vol=0.2)
QUICK = [family for family in greek_cases.FAMILIES if family is not greek_cases.exercise_boundary_on_a_grid]


def assert_within_tolerance(case, **settings):
    found, truth = jd.greeks(*case.inputs, **settings), case.true_greeks()
    for label, allowed in greek_cases.tolerances(case, truth, found.plan).items():
        read = operator.attrgetter(label)
        assert read(found) == pytest.approx(truth[label], abs=allowed), label
        assert 0 <= read(found.errors) <= 1.01 * allowed, label


@pytest.mark.parametrize("number", range(2))
@pytest.mark.parametrize("family", QUICK)
def test_seeded_cases_against_the_truth(family, number):
    assert_within_tolerance(greek_cases.case(family, 0, number))


@pytest.mark.parametrize(("spot", "minutes"), [(100, 15), (95.02, 5)])
def test_minutes_before_a_barriers_date(spot, minutes):
    date = minutes * greek_cases.MINUTE
    inputs = jd.Barrier("put", 100, 1.0, lower=95, dates=[date]), BLACK, jd.Market(spot, 0.05)
    assert_within_tolerance(greek_cases.Case(greek_truth.barrier_on_one_date, *inputs, 0.2 * date**0.5, date))


def test_a_rung_on_the_wall_is_right_and_spoils_no_other():
    market = jd.Market([90.00000000000001, 100.0], 0.05, 0.02)
    found = jd.greeks(jd.Barrier("call", 100, 1.0, lower=90), jd.Model(vol=0.25), market)
    np.testing.assert_allclose(found.gamma, [-0.00896233, 0.00034065], rtol=1e-3, atol=5e-6)


def test_a_digital_in_its_last_second():
    found = jd.greeks(jd.Digital("call", 100, 1 / 31_536_000), jd.Model(vol=0.1), jd.Market(100, 0.05))
    assert found.delta == pytest.approx(224.0337, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_at_rates_of_zero_an_americans_rhos_are_the_europeans(method):
    terms, market = (["call", "put"], 100, 1.0), jd.Market(100)
    found = jd.greeks(jd.American(*terms), BLACK, market, method=method)
    european = jd.greeks(jd.European(*terms), BLACK, market)
    np.testing.assert_allclose(
        [found.rho, found.dividend_rho], [european.rho, european.dividend_rho], rtol=1e-3
    )


def test_on_both_sides_of_an_exercise_boundary():
    found = jd.greeks(jd.American("put", 100, 1.0), BLACK, jd.Market([80.85, 80.9], 0.05))
    # At the boundary, the equation leaves 2 rate strike / (vol spot)² for gamma.
    np.testing.assert_allclose(found.gamma, [0, 10 / (0.2 * 80.875) ** 2], rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(found.vega, [0, 0.115], atol=1e-3)


def test_a_warning_names_the_greeks_that_fixed_sizes_miss():
    case = jd.Barrier("put", 100, 1.0, lower=95, dates=[3e-5]), BLACK, jd.Market(100, 0.05)
    with pytest.warns(jd.AccuracyWarning, match="gamma.* may miss the tolerance"):
        found = jd.greeks(*case, method=jd.Plan("fft", 1e-2, 256))
    assert found.errors.gamma > abs(found.gamma - 0.018762) > 1e-3 * 0.018762


def test_a_plan_for_greeks_serves_them_and_a_gradient():
    jax = pytest.importorskip("jax")
    option, market = jd.Barrier("put", 100, 1.0, lower=95, dates=[3e-5]), jd.Market(100.0, 0.05)
    plan = jd.plan(option, BLACK, market, greeks=True)
    assert jd.greeks(option, BLACK, market, method=plan).gamma == pytest.approx(0.018762, rel=1e-3)
    slopes = jax.jit(jax.grad(lambda market: jd.price(option, BLACK, market, method=plan)))(market)
    assert slopes.spot == pytest.approx(-0.363169, rel=1e-3)


def test_each_node_of_a_flat_grid_has_its_share_of_the_gamma():
    spots, times = np.array([70, 90, 110, 140.0]), np.array([0.0, 1.0])
    grid = jd.LocalVol.from_grid(spots, times, np.full((4, 2), 0.2))
    found = jd.greeks(jd.European("call", 100, 1.0), jd.Model(vol=grid), jd.Market(100))
    # Weighted by gamma, the log of the spot is a Brownian bridge from today's to the strike's.
    t, z = (np.arange(400)[:, None] + 0.5) / 400, norm.ppf((np.arange(4000) + 0.5) / 4000)
    paths = 100 * np.exp(0.2 * np.sqrt(t * (1 - t)) * z)
    shares = [[np.mean(np.interp(paths, spots, hat) * w) for w in (1 - t, t)] for hat in np.eye(4)]
    np.testing.assert_allclose(found.vol.vols, 100 * norm.pdf(0.1) * np.array(shares), rtol=1e-3, atol=1e-3)
    assert found.errors.vol.vols.shape == (4, 2)


def test_vol_has_the_form_of_the_models():
    option = jd.European("call", [90, 110], 1.0)
    plain, heston = (jd.greeks(option, jd.Model(NIG, vol), MARKET) for vol in (0.2, HESTON))
    np.testing.assert_array_equal(plain.vol, plain.vega)
    np.testing.assert_allclose(2 * HESTON.v0**0.5 * heston.vol.v0, heston.vega, rtol=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(heston)).vol.xi, heston.vol.xi)


def test_a_correlation_at_its_limit_is_bumped_inwards():
    def model(rho):
        return jd.Model(vol=dataclasses.replace(HESTON, xi=0.1, rho=rho))

    at_limit, inside = (jd.greeks(jd.European("put", 90, 1.0), model(rho), MARKET) for rho in (1.0, 0.999))
    assert at_limit.vol.rho == pytest.approx(inside.vol.rho, rel=2e-3)


@pytest.mark.parametrize(("spot", "rebate", "allowed"), [(1.1, 1e6, 1.0), (100.0, 1.0, 1e-5)])
def test_tol_follows_the_rebate(spot, rebate, allowed):
    option = jd.Barrier("call", 2 * spot, 1.0, upper=1.2 * spot, rebate=rebate)
    inputs = option, BLACK, jd.Market(spot, 0.03)
    assert 1e-6 * option.tol_scale(spot) == pytest.approx(allowed)
    assert jd.price(*inputs) == pytest.approx(greek_truth.continuous_barrier(*inputs, 0.0), abs=allowed)
