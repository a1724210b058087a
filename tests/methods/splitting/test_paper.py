"""The paper's solver, "matrix" and "banded", against the true prices."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest

import jdgpu as jd
from jdgpu.methods.plans import Plan

pytestmark = pytest.mark.filterwarnings("ignore::jdgpu.AccuracyWarning")

MARKET = jd.Market(100, 0.05, 0.02)
PUT = jd.European("put", 100, 0.5)
MEIXNER = jd.Meixner(0.3, -1.2, 2)
PAPER = {
    "nig-left": (jd.NIG(10, -5.7, 0.2), 0.757682),
    "nig-right": (jd.NIG(10, 5.7, 0.2), 0.767629),
    "gh-below": (jd.GH(-1, 10, -5.7, 0.2), 0.737359),
    "gh-above": (jd.GH(1, 10, -5.7, 0.2), 0.846890),
    "meixner": (jd.Meixner(0.04, -0.32754, 52), 1.014507),
}
CASES = [*((name, "matrix") for name in PAPER), ("meixner", "banded")]
STENCILS = ["central", "one-sided"]


def one_grid(method, nodes, steps, **fields):
    return Plan(method, 1e-6, nodes, steps, fixed=("nodes", "steps"), **fields)


def true_price(option, model, market=MARKET):
    return jd.price(option, model, market, method="fourier", tol=1e-9)


def on(xp, option, model, plan, dtype=np.float64):
    def price(spot):
        return jd.price(option, model, jd.Market(spot, 0.05, 0.02), method=plan)

    return xp.run(price, xp.asarray(100.0, dtype))


def order(coarse, middle, fine):
    return np.log2((coarse - middle) / (middle - fine))


@pytest.mark.parametrize(("name", "method"), CASES)
def test_papers_experiments_reach_the_true_prices(name, method):
    law, expected = PAPER[name]
    call, plan = jd.European("call", 100, 0.01), Plan(method, 1e-6, 129, 16)
    assert jd.price(call, jd.Model(law, 0.15), jd.Market(100, 0.05), method=plan) == pytest.approx(
        expected, abs=3e-6
    )


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize(("name", "method"), CASES)
def test_second_order_in_space(name, method, stencil):
    model = jd.Model(PAPER[name][0], 0.15)
    plans = [one_grid(method, nodes, 64, stencil=stencil) for nodes in (65, 129)]
    coarse, fine = (jd.price(PUT, model, MARKET, method=plan) - true_price(PUT, model) for plan in plans)
    assert np.log2(coarse / fine) >= 1.8


@pytest.mark.parametrize(
    ("method", "jump_step", "vol"),
    [("matrix", "pade", 0), ("matrix", "pade", 0.2), ("matrix", "expm", 0.2), ("banded", "expm", 0)],
)
def test_second_order_in_time(method, jump_step, vol):
    plans = [one_grid(method, 49, steps, jump_step=jump_step) for steps in (16, 32, 64)]
    assert 1.8 <= order(*(jd.price(PUT, jd.Model(MEIXNER, vol), MARKET, method=p) for p in plans)) <= 2.2


@pytest.mark.parametrize(
    ("law", "plan"),
    [
        (jd.NIG(10, 5.7, 0.2), one_grid("matrix", 65, 16, stencil="one-sided", jump_step="pade")),
        (MEIXNER, one_grid("banded", 65, 16)),
    ],
)
def test_every_library_solves_alike(xp, law, plan):
    model = jd.Model(law, 0.1)
    expected = jd.price(PUT, model, MARKET, method=plan)
    assert expected == pytest.approx(true_price(PUT, model), abs=0.02)
    xp.assert_close(on(xp, PUT, model, plan), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["matrix", "banded"])
def test_single_precision_meets_its_tolerance(method):
    puts, model = jd.European("put", [80, 100, 120], [[1 / 365], [1]]), jd.Model(jd.Meixner(0.4, -1.5, 0.8))
    value = jd.price(puts, model, jd.Market(np.float32(100), 0.05, 0.02), method=Plan(method, 1e-4, 257, 8))
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, true_price(puts, model), atol=1e-2)


def test_banded_gradient_matches_the_transform():
    model, plan = jd.Model(jd.Meixner(0.3, -1.2, 6), 0.1), one_grid("banded", 129, 4)
    leaves, tree = jax.tree.flatten(model)

    def bumped(shift):
        return true_price(PUT, jax.tree.unflatten(tree, (np.array(leaves) + shift).tolist()))

    expected = [(bumped(shift) - bumped(-shift)) / 2e-4 for shift in 1e-4 * np.eye(len(leaves))]
    gradient = jax.jit(jax.grad(lambda model: jd.price(PUT, model, MARKET, method=plan)))(model)
    np.testing.assert_allclose(jax.tree.leaves(gradient), expected, rtol=5e-3)


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize(
    ("law", "method"), [*((law, "matrix") for law, _ in PAPER.values()), (MEIXNER, "banded")]
)
def test_one_step_of_thirty_years_is_stable(law, method, stencil):
    puts, plan = jd.European("put", [50, 100, 200], 30), one_grid(method, 49, 1, stencil=stencil)
    value = jd.price(puts, jd.Model(law), jd.Market(100), method=plan)
    assert np.all((value > 0) & (value < puts.strike))


def test_banded_step_with_kappa_in_the_thousands_stays_bounded_and_warns():
    put, model = jd.European("put", 100, 30), jd.Model(PAPER["meixner"][0])
    with pytest.warns(jd.AccuracyWarning):
        solution = jd.solve(put, model, jd.Market(100), method="banded", nodes=17, steps=1)
    assert 0 < solution.value < 200


@pytest.mark.parametrize(
    ("method", "jump_step"), [("matrix", "expm"), ("matrix", "pade"), ("banded", "expm")]
)
def test_put_call_parity_and_positivity(method, jump_step):
    strikes = np.linspace(60, 160, 21)
    options, plan = (
        jd.European([["call"], ["put"]], strikes, 0.5),
        one_grid(method, 97, 32, jump_step=jump_step),
    )
    calls, puts = jd.price(options, jd.Model(MEIXNER, 0.1), MARKET, method=plan)
    np.testing.assert_allclose(calls - puts, 100 * np.exp(-0.01) - strikes * np.exp(-0.025), atol=1e-5)
    assert min(calls.min(), puts.min(), np.diff(puts, 2).min()) > 0


@pytest.mark.parametrize("stencil", STENCILS)
def test_gh_at_minus_one_half_is_nig(stencil):
    plan, laws = one_grid("matrix", 65, 4, stencil=stencil), (jd.GH(-0.5, 8, -3, 0.3), jd.NIG(8, -3, 0.3))
    gh, nig = (jd.price(PUT, jd.Model(law), MARKET, method=plan) for law in laws)
    assert gh == pytest.approx(nig, abs=1e-8)


def test_continuous_barrier_without_diffusion():
    barrier, model = jd.Barrier("put", 100, 1, lower=80), jd.Model(jd.NIG(15, -5, 0.5))
    assert jd.price(barrier, model, MARKET, method="matrix") == pytest.approx(
        jd.price(barrier, model, MARKET, method="graded"), abs=1e-4
    )


@pytest.mark.parametrize(
    ("law", "maturity", "plan"),
    [
        (jd.NIG(4, -4, 0.2), 1 / 365, Plan("matrix", 1e-6, 257, 4)),
        (jd.GH(-1.76, 3.8, -3.8, 0.24), 0.7, Plan("matrix", 1e-6, 129, 8, stencil="one-sided")),
        (jd.NIG(18, -18, 0.1), 0.1, Plan("matrix", 1e-6, 129, 8, jump_step="pade")),
        (MEIXNER, 0.1, Plan("banded", 1e-6, 129, 64, jump_step="interpolation")),
    ],
)
def test_estimate_covers_the_error(law, maturity, plan):
    puts, model = jd.European("put", [80, 100, 120], maturity), jd.Model(law)
    solution = jd.solve(puts, model, MARKET, method=plan)
    assert np.all(np.abs(solution.value - true_price(puts, model)) <= solution.error + 1e-6)


def test_banded_meets_the_tolerance_or_warns():
    rng, met = np.random.default_rng(2), 0
    for _ in range(8):
        a, maturity = np.exp(rng.uniform(np.log([0.05, 1 / 365]), np.log([1, 5])))
        model = jd.Model(jd.Meixner(a, rng.uniform(-2, 1.5), 0.1 / a**2), rng.choice([0, 0.1]))
        calls = jd.European("call", 100 * np.exp(rng.normal(0, 0.2 * maturity**0.5, 3)), maturity)
        solution = jd.solve(calls, model, MARKET, method="banded")
        met += solution.error.max() <= 1e-4
        assert np.abs(solution.value - true_price(calls, model)).max() <= max(1e-4, solution.error.max())
    assert met >= 7


def test_forward_equation_under_flat_local_volatility():
    puts = jd.European("put", [90, 110], [[0.25], [1]])
    model = jd.Model(MEIXNER, jd.LocalVol(lambda spot, t: 0.1 + 0 * spot))
    value = jd.price(puts, model, MARKET, method="banded")
    np.testing.assert_allclose(value, true_price(puts, jd.Model(MEIXNER, 0.1)), atol=1e-4)


def test_interpolation_keeps_its_bias_and_says_so():
    model, plan = jd.Model(MEIXNER), one_grid("banded", 129, 64, jump_step="interpolation")
    with pytest.warns(jd.AccuracyWarning):
        values = [jd.price(PUT, model, MARKET, method=replace(plan, steps=steps)) for steps in (64, 128)]
    assert abs(values[1] - true_price(PUT, model)) > 30 * abs(values[1] - values[0])


def test_fixed_sizes_give_one_solve_and_warn_only_on_a_miss():
    model = jd.Model(PAPER["nig-left"][0], 0.15)
    with pytest.warns(jd.AccuracyWarning):
        values = [jd.price(PUT, model, MARKET, method="matrix", nodes=n, steps=64) for n in (33, 65, 129)]
    assert order(*values) == pytest.approx(2, abs=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jd.price(PUT, model, MARKET, method="matrix", nodes=65, steps=64, tol=1e-3)


@pytest.mark.parametrize(
    ("method", "fields", "message"),
    [
        ("matrix", {"stencil": "upwind"}, "central, one-sided"),
        ("matrix", {"jump_step": ["pade"]}, "expm, pade, interpolation"),
        ("fft", {"stencil": "one-sided"}, '"matrix" or "banded"'),
        ("banded", {"jump_step": "pade"}, 'needs method "matrix"'),
        ("matrix", {"jump_step": "interpolation"}, 'needs method "banded"'),
        ("matrix", {"factors": -1}, "whole number"),
        ("banded", {"factors": 5}, "interpolation"),
    ],
)
def test_bad_plan_fields(method, fields, message):
    with pytest.raises(jd.InputError, match=message):
        replace(Plan(method, 1e-6, 65), **fields)


def test_one_sided_stencil_needs_one_of_the_papers_laws():
    plan = one_grid("matrix", 33, 1, stencil="one-sided")
    with pytest.raises(jd.InputError, match="NIG, GH or Meixner"):
        jd.price(PUT, jd.Model(jd.Merton(1, 0, 0.1)), MARKET, method=plan)
