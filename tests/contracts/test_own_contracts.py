"""Contracts written against the public interface alone work with every model, backend and batch."""

import math
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import HESTON, MARKET, NIG, skew
from scipy.stats import norm

import jdgpu as jd

EXAMPLES = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "contracts.py"))
Step, FadeIn, Parisian = (EXAMPLES[name] for name in ("Step", "FadeIn", "Parisian"))
JUMPS, BAND = jd.Model(NIG), (100 * math.exp(-0.1), 100 * math.exp(0.1))
KNOWN = {
    "step": (Step("call", 100, 1.0, 90, math.exp(-5 / 52), 52), 8.732653),
    "fade-in": (FadeIn("call", 100, 1.0, *BAND, 12), 3.975411),
    "parisian": (Parisian("call", 100, 1.0, 90, 52, window=4), 8.646071),
}
MODELS = {
    "jumps": JUMPS,
    "local": jd.Model(NIG, jd.LocalVol(skew)),
    "heston": jd.Model(None, HESTON),
    "bates": jd.Model(jd.Merton(0.8, -0.1, 0.15), HESTON),
}


class _Geometric(jd.Option):
    """On the geometric mean of its dates: a level of the spot, on an axis."""

    dates: int = jd.schedule()

    def state(self):
        return jd.Axis(self.strike)

    def on_date(self, at):
        return at.held(at.state * (at.spot / at.state) ** (1 / at.date))

    def payoff(self, at):
        return at.larger(at.sign * (at.state - self.strike), 0.0)


class Accrual(jd.Contract):
    """Pays the square of the share of its dates above a level. It has no kind and no strike."""

    level: float = jd.number(above=0)
    maturity: float = jd.number(at_least=0)
    dates: int = jd.schedule()
    on_an_axis: bool = jd.setting(default=False)

    def levels(self):
        return [self.level]

    def state(self):
        return jd.Axis(0.0, 0.0, float(self.dates)) if self.on_an_axis else jd.Layers(self.dates + 1)

    def on_date(self, at):
        return at.where(at.above(self.level), at.held(at.state + 1), at.held())

    def payoff(self, at):
        return (at.state / self.dates) ** 2


class Chooser(jd.Contract):
    """On a date of each member's own, it becomes the dearer of a call and a put."""

    strike: float = jd.number(above=0)
    choice: float = jd.number(at_least=0)
    maturity: float = jd.number(at_least=0)

    def state(self):
        return jd.Layers(2)

    def events(self):
        return [jd.Event(self.choice, lambda at: at.larger(at.held(0), at.held(1)))]

    def payoff(self, at):
        return (at.above(self.strike) - at.state) * (at.spot - self.strike)


class TwoSchedules(jd.Option):
    lower: float = jd.number(above=0)
    upper: float = jd.number(above=0)
    down_dates: int = jd.schedule()
    up_dates: int = jd.schedule()

    def levels(self):
        return [self.lower, self.upper]

    def events(self):
        return [
            jd.Event(self.down_dates, lambda at: at.above(self.lower) * at.held()),
            jd.Event(self.up_dates, lambda at: at.below(self.upper) * at.held()),
        ]

    def payoff(self, at):
        return at.vanilla(self.strike)


@pytest.mark.parametrize("name", KNOWN)
def test_the_examples_meet_their_known_prices(name, xp):
    contract, known = KNOWN[name]
    solution = jd.solve(contract, JUMPS, jd.Market(xp.asarray(100.0), 0.05, 0.02))
    xp.assert_close(solution.value, np.float64(known), atol=1e-5)
    assert 0 < float(solution.error) <= 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_layers_under_every_model_with_curves_and_dividends(name):
    market = jd.Market([96, 103], jd.Curve([0.3, 1], [0.03, 0.05]), dividends=[(0.25, 1.5)])
    allowed = 2e-3 if name in ("heston", "bates") else 2e-4

    def price(contract):
        return jd.price(contract, MODELS[name], market)

    barrier = price(jd.Barrier("call", 100, 0.5, lower=90, dates=4))
    np.testing.assert_allclose(price(Parisian("call", 100, 0.5, 90, 4, window=1)), barrier, atol=allowed)
    european = price(jd.European("put", 100, 0.5))
    np.testing.assert_allclose(price(FadeIn("put", 100, 0.5, 1e-3, 1e4, 2)), european, atol=allowed)


@pytest.mark.parametrize("method", ["fft", "graded", "matrix", "banded"])
def test_layers_by_every_grid_method(method):
    model, contract = jd.Model(jd.Meixner(0.3, -1.0, 1.2), 0.15), Parisian("put", 100, 0.5, 92, 4, window=2)
    got = jd.price(contract, model, MARKET, method=method, tol=1e-5)
    assert got == pytest.approx(jd.price(contract, model, MARKET, tol=1e-7), abs=1e-3)


def geometric(strike, maturity, dates, vol):
    times = maturity * np.arange(1, dates + 1) / dates
    deviation = vol * np.sqrt(np.minimum.outer(times, times).mean())
    forward = 100 * np.exp((0.03 - vol**2 / 2) * times.mean() + deviation**2 / 2)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-0.05 * maturity) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - deviation))


@pytest.mark.parametrize(
    ("vol", "method", "tol"),
    [
        (0.25, "fft", 1e-5),
        (0.25, "graded", 1e-5),
        (jd.LocalVol(lambda spot, t: 0.25 + 0 * spot), "auto", 1e-5),
        (jd.Heston(0.0625, 1.0, 0.0625, 0.0, 0.0), "auto", 1e-4),
    ],
)
def test_an_axis_meets_the_closed_form(vol, method, tol):
    solution = jd.solve(_Geometric("call", 104, 1.0, 4), jd.Model(vol=vol), MARKET, method=method)
    assert solution.plan.tol == tol
    assert solution.value == pytest.approx(geometric(104, 1.0, 4, 0.25), abs=100 * tol)


def test_an_axis_with_bounds_agrees_with_layers():
    levels = np.array([95.0, 104.0])
    layers, axis = (
        jd.price(Accrual(levels, 1.0, 3, flag), JUMPS, MARKET, tol=1e-7) for flag in (False, True)
    )
    np.testing.assert_allclose(axis, layers, atol=2e-5)
    once = jd.price(Accrual(levels, 1.0, 1), JUMPS, MARKET, tol=1e-7)
    np.testing.assert_allclose(once, jd.price(jd.Digital("call", levels, 1.0), JUMPS, MARKET), atol=2e-5)


def test_a_date_for_each_member_today_and_at_maturity_too():
    choice, market = np.array([0.0, 0.3, 1.0]), jd.Market(100, 0.05)
    call = jd.price(jd.European("call", 105, 1.0), JUMPS, market)
    put = jd.price(jd.European("put", 105 * np.exp(-0.05 * (1 - choice)), choice), JUMPS, market)
    np.testing.assert_allclose(jd.price(Chooser(105, choice, 1.0), JUMPS, market), call + put, atol=1e-4)


def test_two_schedules_that_coincide_are_one():
    both = jd.price(TwoSchedules("call", 100, 1.0, 85, 130, 4, [0.25, 0.5, 0.75, 1.0]), JUMPS, MARKET)
    assert both == pytest.approx(
        jd.price(jd.Barrier("call", 100, 1.0, 85, 130, dates=4), JUMPS, MARKET), abs=1e-4
    )


@pytest.mark.parametrize("dates", [None, 12])
def test_exercise_beside_a_barrier(dates):
    class Knockable(jd.Barrier):
        exercisable = "any time"

    model, market = jd.Model(vol=0.2), jd.Market(100, 0.05)
    # With no yield a call is never exercised early, and a put is exercised long before it falls to 60.
    for kind, twin in (
        ("call", jd.Barrier("call", 100, 1.0, 60, dates=dates)),
        ("put", jd.American("put", 100, 1.0)),
    ):
        got = jd.price(Knockable(kind, 100, 1.0, 60, dates=dates), model, market, tol=1e-5)
        assert got == pytest.approx(jd.price(twin, model, market), abs=1e-3)


def test_at_a_maturity_of_zero_every_date_is_today():
    def price(contract):
        return jd.price(contract, JUMPS, jd.Market([85.0, 105.0]))

    np.testing.assert_allclose(price(Step("put", 110, 0.0, 90, 0.5, 3)), [25 / 8, 5])
    np.testing.assert_allclose(price(FadeIn("put", 110, 0.0, *BAND, 12)), [0, 5])
    np.testing.assert_allclose(price(Parisian("put", 110, 0.0, 90, 3, window=4)), [25, 5])
    np.testing.assert_allclose(price(Parisian("put", 110, 0.0, 90, 4, window=4)), [0, 5])
    np.testing.assert_allclose(price(_Geometric("put", 110, 0.0, 4)), [25, 5])


def test_a_listed_date_today_moves_the_state():
    market = jd.Market([85.0, 95.0], 0.05)
    got = jd.price(Parisian("put", 100, 1.0, 90, [0.0, 0.5], window=2), JUMPS, market)
    knockable, safe = (
        jd.price(x, JUMPS, market)
        for x in (jd.Barrier("put", 100, 1.0, 90, dates=[0.5]), jd.European("put", 100, 1.0))
    )
    np.testing.assert_allclose(got, [knockable[0], safe[1]], atol=1e-4)


def test_a_batch_is_its_members():
    kinds, levels, maturities = ["call", "put"], [[88.0], [93.0]], [[[0.25]], [[1.0]]]
    batch = jd.price(Parisian(kinds, 100, maturities, levels, 6, window=2), JUMPS, MARKET)
    assert batch.shape == (2, 2, 2)
    assert batch[1, 0, 1] == pytest.approx(
        jd.price(Parisian("put", 100, 1.0, 88, 6, 2), JUMPS, MARKET), abs=1e-4
    )


@pytest.mark.parametrize(
    "contract", [Parisian("call", 100.0, 1.0, 90.0, 6, 2), _Geometric("call", 100.0, 1.0, 3)]
)
def test_gradients_in_the_terms_and_the_model(contract):
    plan = jd.plan(contract, JUMPS, MARKET)

    def price(contract, model):
        return jd.price(contract, model, MARKET, method=plan)

    slopes = jax.jit(jax.grad(price, (0, 1)))(contract, JUMPS)
    leaves, structure = jax.tree.flatten((contract, JUMPS))
    for index, slope in enumerate(jax.tree.leaves(slopes)[:-1]):  # the last is a vol of 0
        step = 1e-3 * abs(leaves[index])
        up, down = (
            price(*structure.unflatten([x + move * (i == index) for i, x in enumerate(leaves)]))
            for move in (step, -step)
        )
        assert slope == pytest.approx((up - down) / (2 * step), rel=2e-3)


def test_a_subclass_that_pays_otherwise_loses_the_shortcuts():
    class _Short(jd.European):
        def payoff(self, at):
            return 2.0 - at.vanilla(self.strike)

    strikes = np.array([90.0, 110.0])
    want = 2 * math.exp(-0.05) - jd.price(jd.European("call", strikes, 1.0), JUMPS, MARKET)
    np.testing.assert_allclose(jd.price(_Short("call", strikes, 1.0), JUMPS, MARKET), want, atol=1e-4)


def test_mistakes_in_a_description_are_named():
    class Endless(jd.Contract):
        strike: float = jd.number()

    with pytest.raises(jd.InputError, match="Endless needs a field named maturity"):
        Endless(1.0)
    with pytest.raises(jd.InputError, match="Layers: count = 0"):
        jd.price(Parisian("call", 100, 1.0, 90, 4, window=0), JUMPS, MARKET)
    with pytest.raises(jd.InputError, match="give low and high"):
        jd.Axis(0.0)
    with pytest.raises(jd.InputError, match="up_dates must be a whole number"):
        TwoSchedules("call", 100, 1.0, 85, 130, 4, None)
    with pytest.raises(jd.InputError, match="cannot price a Step option"):
        jd.price(KNOWN["step"][0], JUMPS, MARKET, method="fourier")
