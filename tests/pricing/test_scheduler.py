"""A member of a batch gets the method, the sizes and the price that it would get alone."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from cases import MARKET, NIG, skew

import jdgpu as jd
from jdgpu.core.limits import DEFAULT_MEMORY, memory_budget
from jdgpu.methods.plans import Part
from jdgpu.methods.splitting.frame import segment_count
from jdgpu.methods.splitting.solver import Solver
from jdgpu.pricing import scheduler
from jdgpu.pricing.inputs import Inputs
from jdgpu_backends import backend_named

MODEL, BLACK = jd.Model(NIG, 0.15), jd.Model(vol=0.2)
STRIKES, TIMES = np.array([90.0, 100.0, 110.0]), np.array([[0.02], [0.25], [1.5]])
PAYING = jd.Market(100, 0.05, dividends=[(0.5, 2.0), (1.0, 2.0)])
BOTH_TOLS = 2e-4


@pytest.fixture
def groups(monkeypatch):
    """The method, the shape and the problem of each group that is solved."""
    seen, solve_group = [], scheduler.solve_group

    def spy(inputs, attempt, *arguments):
        seen.append((attempt.method.name, inputs.shape, inputs.given))
        return solve_group(inputs, attempt, *arguments)

    monkeypatch.setattr(scheduler, "solve_group", spy)
    return seen


@pytest.fixture
def work(monkeypatch):
    """Return `work(f)`: the nodes times the steps of all the grid solves that f takes."""
    total, solves = [0], Solver.solves

    def spy(self, plan, rungs):
        known, values = set(self._solves), solves(self, plan, rungs)
        cells = sum(sized.nodes * steps for sized, steps, _ in set(self._solves) - known)
        total[0] += cells * self.problem.shape[0] * segment_count(self.problem)
        return values

    def measure(price):
        total[0] = 0
        return price(), total[0]

    monkeypatch.setattr(Solver, "solves", spy)
    return measure


MIXTURES = {
    "maturities": (lambda x: (jd.American("put", STRIKES, x), MODEL, MARKET), [0.02, 0.1, 0.3, 1.0]),
    "levels": (
        lambda x: (jd.Barrier("put", 100, 0.1, lower=x, dates=6), jd.Model(NIG), MARKET),
        [30, 80, 99],
    ),
    "models": (
        lambda x: (jd.Bermudan("put", STRIKES, 1.0, 12), jd.Model(jd.NIG(15, -5, x)), MARKET),
        [0.03, 0.1, 0.5, 0.6, 2.0],
    ),
    "listed dates": (
        lambda x: (jd.Bermudan("put", STRIKES, x, np.arange(1, 41) / 20), MODEL, MARKET),
        [0.03, 0.2, 0.52, 2.0],
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixed_batch_takes_the_work_and_gives_the_prices_of_its_parts(name, work):
    case, values = MIXTURES[name]
    apart, least = work(lambda: [jd.price(*case(value)) for value in values])
    together, taken = work(lambda: jd.price(*case(np.array(values)[:, None])))
    np.testing.assert_allclose(together, np.reshape(apart, together.shape), atol=BOTH_TOLS, rtol=0)
    assert 0 < taken <= 1.25 * least


@pytest.mark.parametrize(("style", "method"), [(jd.American, "boundary"), (jd.European, "fourier")])
def test_a_member_that_sees_no_dividend_needs_no_grid(style, method, groups):
    times = np.array([[0.0], [0.25], [0.75], [1.5]])
    got = jd.price(style("put", STRIKES, times), BLACK, PAYING)
    seen = [(name, shape, 0 if p.dividends is None else p.dividends.count) for name, shape, p in groups]
    assert seen[0] == (method, (2, 3), 0)
    assert {(name, count) for name, _, count in seen[1:]} == {("fft", 1), ("fft", 2)}
    alone = [jd.price(style("put", STRIKES, time), BLACK, PAYING, method="fft") for time in times[:, 0]]
    np.testing.assert_allclose(got, alone, atol=BOTH_TOLS, rtol=0)


def test_before_its_first_knot_a_curve_is_a_rate(groups):
    market = jd.Market(100, jd.Curve([0.5, 2], [0.03, 0.05]))
    got = jd.price(jd.American("put", 100, [0.25, 1.0]), BLACK, market)
    assert [name for name, *_ in groups] == ["boundary", "fft"]
    assert got[0] == pytest.approx(jd.price(jd.American("put", 100, 0.25), BLACK, jd.Market(100, 0.03)))


def test_dates_past_the_maturity_change_no_price_and_take_no_step():
    listed, own = (jd.Barrier("call", 100, 0.5, lower=90, dates=np.arange(1, n) / 8) for n in (40, 5))
    assert segment_count(Inputs(listed, MODEL, MARKET, None).given) == 5
    assert jd.price(listed, MODEL, MARKET) == pytest.approx(jd.price(own, MODEL, MARKET), abs=1e-12)


def test_only_the_row_that_defeats_a_method_goes_to_the_next(groups):
    rates, yields = np.array([0.05, -0.01, 0.03]), np.array([0.0, -0.04, 0.0])
    case = jd.American("put", 100, 1.0), BLACK, jd.Market(80.0, rates, yields)
    got = jd.solve(*case)
    assert [(name, shape) for name, shape, _ in groups] == [("boundary", (3,)), ("fft", (1, 1))]
    np.testing.assert_allclose(got.value, jd.price(*case, method="fft"), atol=BOTH_TOLS, rtol=0)
    assert got.error.max() <= 8e-5


@pytest.mark.parametrize(
    ("make", "model", "solves"),
    [
        (jd.European, lambda delta: jd.Model(jd.NIG(15, -5, delta)), 4),
        (lambda *terms: jd.Bermudan(*terms, 4), lambda delta: jd.Model(jd.NIG(15, -5, delta), 0.1), 8),
        (jd.European, lambda delta: jd.Model(jd.NIG(15, -5, delta), jd.LocalVol(skew)), 2),
    ],
)
def test_shuffled_and_ragged_flat_arrays_share_solves_as_axes_do(make, model, solves, groups):
    kind, strike, time, delta = axes = np.ix_(
        ["call", "put"], np.linspace(80, 120, 9), [0.5, 0.6], [0.5, 0.6]
    )
    expected = jd.price(make(kind, strike, time), model(delta), MARKET)
    chosen = np.random.default_rng(0).permutation(expected.size)[:-5]
    kind, strike, time, delta = (field.ravel()[chosen] for field in np.broadcast_arrays(*axes))
    groups.clear()
    got = jd.price(make(kind, strike, time), model(delta), MARKET)
    np.testing.assert_allclose(got, expected.ravel()[chosen], atol=BOTH_TOLS, rtol=0)
    assert sum(shape[0] for _, shape, _ in groups) == solves


def test_equal_traced_numbers_each_keep_their_own_derivative():
    option, vols = jd.European("call", np.tile(STRIKES, 2), np.repeat([0.5, 1.0], 3)), np.full(6, 0.2)
    slopes = jax.grad(lambda vol: jd.price(option, jd.Model(vol=vol), MARKET).sum())
    vega = jd.greeks(option, jd.Model(vol=vols), MARKET).vega
    np.testing.assert_allclose(jax.jit(slopes)(vols), vega, rtol=1e-6)
    in_one_vol = jax.jit(jax.jacfwd(lambda vol: jd.price(option, jd.Model(vol=vol), MARKET)))(0.2)
    np.testing.assert_allclose(in_one_vol, vega, rtol=1e-6)


@pytest.mark.parametrize(
    ("option", "market", "make"),
    [
        (jd.Bermudan("put", STRIKES, TIMES, 12), MARKET, jd.plan),
        (jd.European("put", STRIKES, TIMES), PAYING, lambda *case: jd.solve(*case).plan),
    ],
)
def test_the_plan_of_a_mixed_batch_serves_moved_parameters_under_jit(option, market, make):
    plan, moved = make(option, jd.Model(NIG), market), jd.Model(jd.NIG(14, -5, 0.55))
    assert len(plan.parts) > 1 and {plan: 1}[pickle.loads(pickle.dumps(plan))]
    expected = jd.price(option, moved, market, tol=1e-7)
    by_parts = jax.jit(lambda model: jd.price(option, model, market, method=plan))(moved)
    as_a_whole = jax.jit(lambda option: jd.price(option, moved, market, method=plan))(option)
    np.testing.assert_allclose([by_parts, as_a_whole], [expected, expected], atol=1e-4, rtol=0)
    assert jd.solve(option, moved, market, method=plan).plan == plan


def test_a_part_serves_only_near_maturities_that_it_can_price(groups):
    whole = jd.Plan("fft", 1e-6, 2048)
    plan = whole.with_parts((Part(0.45, 0.45, jd.Plan("fourier", 1e-6, 1, contour="series")),))
    jd.price(jd.European("put", 100, [0.1, 0.44, 0.51]), BLACK, PAYING, method=plan)
    assert [(name, shape) for name, shape, _ in groups] == [("fourier", (1, 1)), ("fft", (2, 1))]
    assert plan != whole == dataclasses.replace(plan) == jd.Plan(**dataclasses.asdict(plan))


def test_greeks_of_a_mixed_knock_in_are_its_members():
    def greeks(time):
        return jd.greeks(jd.Barrier("put", 100, time, lower=92, knock="in", dates=6), jd.Model(NIG), MARKET)

    together, apart = greeks(TIMES[:, 0]), [greeks(time) for time in TIMES[:, 0]]
    for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
        expected = [getattr(each, name) for each in apart]
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pieces_come_back_in_the_callers_library(xp, dtype):
    option = jd.European("put", xp.asarray(STRIKES, dtype), [[0.25], [0.75]])
    expected = jd.price(jd.European("put", STRIKES, [[0.25], [0.75]]), BLACK, PAYING)
    xp.assert_close(
        jd.price(option, BLACK, PAYING), expected, atol=1e-2 if dtype is np.float32 else 1e-4, dtype=dtype
    )


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_large_batch_refines_only_the_rows_that_missed(backend, monkeypatch):
    sizes, estimate = [], Solver.estimate

    def spy(self, plan, *arguments, **keywords):
        sizes.append((plan.nodes, self.problem.shape[0]))
        return estimate(self, plan, *arguments, **keywords)

    class PerSpot(jd.Barrier):
        def tol_scale(self, spot):
            return spot

    # A large rebate makes the error large, and nothing about the grid shows it beforehand.
    rebate = np.where(np.arange(40) == 7, 1e4, np.linspace(0, 1, 40))
    case = PerSpot("put", 100, 1.0, lower=90, dates=4, rebate=rebate), MODEL, MARKET
    expected = jd.price(*case, nodes=4096)
    monkeypatch.setattr(Solver, "estimate", spy)
    np.testing.assert_allclose(jd.price(*case, backend=backend), expected, atol=1e-4, rtol=0)
    assert max(sizes)[1] == 1 and [rows for _, rows in sizes].count(40) == 1


def test_groups_follow_the_devices_free_memory(monkeypatch, groups):
    backend = backend_named("numpy")
    assert memory_budget(backend) == DEFAULT_MEMORY == memory_budget(backend_named("jax"))
    case = jd.European("call", np.tile(np.linspace(80, 120, 100), 80), np.repeat(np.linspace(1, 2, 80), 100))
    expected = jd.price(case, BLACK, MARKET)
    monkeypatch.setattr(type(backend), "free_memory", lambda self: 5 * 2**20)
    np.testing.assert_allclose(jd.price(case, BLACK, MARKET), expected, atol=1e-12)
    assert [shape for _, shape, _ in groups] == [(80, 100), (40, 100), (40, 100)]
    monkeypatch.setenv("JDGPU_MEMORY_MB", "7")
    assert memory_budget(backend) == 7 * 2**20


def test_strikes_share_a_solve_until_the_first_dividend(groups):
    jd.price(jd.Bermudan("put", STRIKES, [[0.25], [0.75]], 4), MODEL, PAYING)
    assert [shape for _, shape, _ in groups] == [(1, 3), (3, 1)]


@pytest.mark.parametrize("seed", range(12))
def test_any_layout_with_repeats_gives_each_member_its_own_price(seed):
    rng, shape = np.random.default_rng(seed), [(12,), (3, 4), (2, 3, 2)][seed % 3]
    choices = ["call", "put"], [95.0, 105.0], [0.0, 0.03, 0.75], [0.2, 1.0], [100.0, 101.0]
    fields = [rng.choice(each, [size if rng.random() < 0.6 else 1 for size in shape]) for each in choices]
    make = [jd.European, jd.Digital, lambda *terms: jd.Barrier(*terms, lower=90, knock="in", dates=2)][
        seed // 4
    ]

    def price(kind, strike, maturity, delta, spot, **settings):
        market = jd.Market(spot, 0.05, dividends=[(0.5, 1.0)])
        return jd.price(
            make(kind, strike, maturity), jd.Model(jd.NIG(15, -5, delta), 0.1), market, **settings
        )

    alone = np.vectorize(price)(*fields)
    np.testing.assert_allclose(price(*fields), alone, atol=BOTH_TOLS, rtol=0)
