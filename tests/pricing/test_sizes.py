"""Plans for large batches, second opinions, and how seldom JAX compiles."""

import warnings

import jax
import numpy as np
import pytest
from cases import MARKET

import jdgpu as jd

BARRIER, TRUE_BARRIER = jd.Barrier("put", 100, 1, lower=80, dates=12), 2.139931117  # Fang and Oosterlee
BERMUDAN = jd.Bermudan("put", 100, 1, 12)


def nig(delta=0.5, alpha=15.0):
    return jd.Model(jd.NIG(alpha, -5, delta))


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_finer_solve_clears_a_right_price_whose_estimate_is_too_high(backend):
    plan, model = jd.Plan("fft", 1e-6, 96), nig(np.array([[0.5], [0.9]]))
    cautious = jax.jit(lambda m: jd.solve(BARRIER, m, MARKET, method=plan).error)(model)
    assert cautious[0, 0] > 1e-4
    got = jd.solve(BARRIER, model, MARKET, method=plan, backend=backend)
    assert abs(got.value[0, 0] - TRUE_BARRIER) <= got.error[0, 0] <= 1e-4


def test_a_second_opinion_never_clears_a_wrong_price():
    model, cleared = nig(np.linspace(0.3, 0.7, 5)), 0
    truth = jd.price(BERMUDAN, model, MARKET, tol=1e-8)
    for nodes in range(96, 208, 8):
        with warnings.catch_warnings(action="ignore"):
            got = jd.solve(BERMUDAN, model, MARKET, method=jd.Plan("fft", 1e-6, nodes))
        assert np.all(np.abs(got.value - truth) <= np.maximum(got.error, 1e-4))
        cleared += np.all(got.error <= 1e-4)
    assert 0 < cleared < 14


@pytest.mark.parametrize("option", [BARRIER, BERMUDAN])
def test_the_plan_of_many_models_serves_their_neighbours(option):
    rng = np.random.default_rng(0)
    plan = jd.plan(option, nig(rng.uniform(0.4, 0.6, 64), rng.uniform(12, 18, 64)), MARKET)
    moved = nig(rng.uniform(0.35, 0.7, 64), rng.uniform(11, 20, 64))
    np.testing.assert_allclose(
        jd.price(option, moved, MARKET, method=plan), jd.price(option, moved, MARKET, tol=1e-7), atol=1e-4
    )


@pytest.mark.parametrize("option", [jd.European("call", [80, 100, 120], 1.0), BARRIER, BERMUDAN])
def test_new_values_compile_nothing_even_with_no_plan(option, compilations):
    jd.price(option, nig(), MARKET, backend="jax")
    compilations.clear()
    for delta, alpha in [(0.3, 12.0), (0.4, 18.0), (0.8, 12.0), (1.0, 25.0)]:
        jd.price(option, nig(delta, alpha), jd.Market(90 + alpha, delta / 10, 0.01), backend="jax")
    assert not compilations
