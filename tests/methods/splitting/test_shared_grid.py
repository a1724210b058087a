"""One graded grid for a batch of like models."""

from unittest import mock

import jax
import numpy as np
import pytest
from cases import MARKET

import jdgpu as jd
from jdgpu.methods.splitting import solver

DELTAS = np.linspace(0.45, 0.55, 20)
BARRIERS = {
    "daily": jd.Barrier("call", 100, 1, lower=80, dates=252),
    "continuous": jd.Barrier("put", 100, 1, upper=115),
}


def nig(delta):
    return jd.Model(jd.NIG(15, -5, delta), 0.05)


@pytest.mark.parametrize("option", BARRIERS.values(), ids=BARRIERS)
def test_a_row_has_the_price_that_it_has_alone(option):
    together = jd.solve(option, nig(DELTAS), MARKET)
    assert together.plan.shares_grid
    for row in (0, 19):
        assert together.value[row] == pytest.approx(
            jd.price(option, nig(DELTAS[row]), MARKET, tol=1e-7), abs=1e-4
        )


def test_rows_with_barriers_of_their_own_have_grids_of_their_own():
    option = jd.Barrier("call", 100, 1, lower=np.linspace(80, 82, 20), dates=252)
    assert not jd.solve(option, nig(DELTAS), MARKET, tol=1e-4).plan.shares_grid


def test_under_jit_a_bad_row_spoils_no_other():
    option, deltas = BARRIERS["daily"], np.where(np.arange(20) == 3, -1.0, DELTAS)
    plan = jd.plan(option, nig(DELTAS), MARKET)
    assert plan.shares_grid
    got = np.asarray(jax.jit(lambda delta: jd.price(option, nig(delta), MARKET, method=plan))(deltas))
    np.testing.assert_allclose(
        got, np.where(deltas > 0, jd.price(option, nig(DELTAS), MARKET), np.nan), atol=1e-4
    )


def test_a_plan_serves_rows_that_are_less_alike():
    option, deltas = BARRIERS["daily"], np.geomspace(0.1, 3, 6)
    got = jd.price(option, nig(deltas), MARKET, method=jd.plan(option, nig(DELTAS), MARKET))
    np.testing.assert_allclose(got, jd.price(option, nig(deltas), MARKET, tol=1e-7), atol=1e-4, rtol=0)


def test_jax_runs_solves_side_by_side_only_if_their_grid_is_one():
    """Two of its LAPACK calls on stacks of matrices can deadlock."""
    plan, model = jd.Plan("graded", 1e-3, 48, shares_grid=True), nig(DELTAS)
    for lower, is_one in ((80, True), (np.linspace(80, 82, 20), False)):
        option = jd.Barrier("call", 100, 1, lower=lower, dates=252)
        with mock.patch.object(solver, "run_jobs", wraps=solver.run_jobs) as run_jobs:
            got = jd.price(option, model, MARKET, method=plan, backend="jax")
        assert {call.args[2] for call in run_jobs.call_args_list} == {is_one}
        np.testing.assert_allclose(got, jd.price(option, model, MARKET, method=plan), atol=1e-7, rtol=0)
