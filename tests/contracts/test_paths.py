"""Asians, lookbacks, touches, forward-starts and autocallables: known prices, relations, edges and Greeks."""

import math
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from cases import HESTON, LAWS, MARKET, NIG, skew

import jdgpu as jd

JUMPS, LOCAL = jd.Model(NIG), jd.Model(NIG, jd.LocalVol(skew))
NOTE = jd.Autocallable(100, 2, 8, 100, 0.02, protection=70, memory=True, notional=100)
STEPPING = jd.Autocallable(100, 3, 12, 98.43, 0.012, 81.863, 64.023, 12, False, 1.0, 3, 1000)
KNOWN = {
    "Haug, at the hit": (
        jd.OneTouch(0.5, upper=100, cash=15),
        jd.Model(vol=0.2),
        jd.Market(95, 0.1),
        11.6552597,
    ),
    "Haug, at maturity": (
        jd.OneTouch(0.5, 100, cash=15, pay_at="maturity"),
        jd.Model(vol=0.2),
        jd.Market(105, 0.1),
        9.3603559,
    ),
    "Haug, double": (jd.NoTouch(0.25, 80, 120, 10), jd.Model(vol=0.2), MARKET, 8.9307346),
    "dated no-touch": (jd.NoTouch(1, 80, dates=12), JUMPS, MARKET, 0.7825594),
    "Broadie, Glasserman and Kou": (
        jd.Lookback("put", None, 0.5, None, 110),
        jd.Model(vol=0.3),
        jd.Market(100, 0.1),
        16.8467727,
    ),
    "Haug, lookback": (jd.Lookback("call", 105, 1), jd.Model(vol=0.2), jd.Market(100, 0.1), 17.2964797),
    "Wiener and Hopf": (jd.Lookback("put", None, 1), JUMPS, MARKET, 12.4029221),
    "memory": (NOTE, JUMPS, MARKET, 97.6330012),
    "step-down": (STEPPING, jd.Model(jd.NIG(9, -4, 0.3)), jd.Market(95.384, 0.03, 0.015), 947.7146307),
}


def price(option, model=JUMPS, market=MARKET, **settings):
    return jd.price(option, model, market, **settings)


@pytest.mark.parametrize("name", KNOWN)
def test_known_prices(name):
    option, model, market, known = KNOWN[name]
    assert price(option, model, market) == pytest.approx(known, abs=1e-6 * option.tol_scale(market.spot))


@pytest.mark.parametrize(
    "option", [NOTE, jd.Lookback(["call", "put"], None, 0.5), jd.Asian("put", 99, 0.5, 3)]
)
def test_every_backend_on_a_grid(option, xp):
    def with_a_dividend(spot):
        dividends = [(0.3, 1.0)] if option.dates else []
        return price(option, JUMPS, jd.Market(spot, 0.05, dividends=dividends), tol=1e-4)

    xp.assert_close(with_a_dividend(xp.asarray(97.0)), with_a_dividend(97.0), atol=1e-5)


def simulate(model, market, maturity, steps, count=120_000):
    """The spot after each of the equal steps: NIG jumps exactly, and the diffusion by Euler's rule."""
    rng, law, dt = np.random.default_rng(7), model.jumps, maturity / steps
    gamma = math.sqrt(law.alpha**2 - law.beta**2)
    drift = market.rate - law.delta * (gamma - math.sqrt(law.alpha**2 - (law.beta + 1) ** 2))
    spots, cash = (
        [np.full(count, market.spot)],
        {round(time / dt): amount for time, amount in market.dividends},
    )
    for step in range(steps):
        vol = model.vol(spots[-1], (step + 0.5) * dt) if callable(model.vol) else model.vol
        clock = rng.wald(law.delta * dt / gamma, (law.delta * dt) ** 2, count)
        noise = np.sqrt(clock + vol**2 * dt) * rng.standard_normal(count)
        spots.append(
            spots[-1] * np.exp((drift - vol**2 / 2) * dt + law.beta * clock + noise) - cash.get(step + 1, 0)
        )
    return np.array(spots)


def note_pays(note, fixings, is_breached, rate):
    alive, owed, paid = np.ones(fixings.shape[1]), note.missed_coupons, 0.0
    for date, spot in enumerate(fixings, start=1):
        level, discount = (
            note.call_level - (date - 1) * note.step_down,
            math.exp(-rate * note.maturity * date / len(fixings)),
        )
        earned, called = spot >= note.coupon_level, (spot >= level) & (date >= note.first_call)
        paid += discount * alive * (earned * note.coupon * (1 + owed) + called)
        alive, owed = alive * ~called, note.memory * ~earned * (owed + 1)
    return paid + discount * alive * np.where(is_breached, np.minimum(1, spot / note.strike), 1)


@pytest.mark.parametrize(
    ("model", "dividends"),
    [(LOCAL, []), (jd.Model(NIG, 0.15), [(0.125, 2.0), (0.3125, 3.0)])],
    ids=["local", "dividends"],
)
def test_monte_carlo_agrees(model, dividends):
    market = jd.Market(100.0, 0.05, dividends=dividends)
    path, discount = simulate(model, market, 0.5, 48), math.exp(-0.025)
    dated, last = path[12::12], path[-1]
    note = jd.Autocallable(100, 0.5, 4, 104, 0.05, 95, 85, 8, True, 4.0, 2, missed_coupons=2)
    hit = np.cumsum(dated <= 90, axis=0) > 0
    continuous = (path[1:] + path[:-1]).mean(axis=0) / 2 + sum(cash for _, cash in dividends) / 96
    for option, paid in [
        (
            jd.Asian("call", 98, 0.5, 4, "arithmetic", 1, 105),
            discount * ((dated.sum(0) + 105) / 5 - 98).clip(0),
        ),
        (
            jd.Asian("put", None, 0.5, 4, "geometric"),
            discount * (np.exp(np.log(dated).mean(0)) - last).clip(0),
        ),
        (jd.Asian("put", 100, 0.5), discount * (100 - continuous).clip(0)),
        (jd.Lookback("put", None, 0.5, 4, 103), discount * (dated.max(0).clip(103) - last)),
        (jd.Lookback("put", 95, 0.5, 4), discount * (95 - dated.min(0)).clip(0)),
        (jd.ForwardStart("call", 1.02, 0.25, 0.5), discount * (last - 1.02 * dated[1]).clip(0)),
        (jd.OneTouch(0.5, 90, dates=4), hit[-1] * np.exp(-0.05 * (5 - hit.sum(0)) / 8)),
        (note, note_pays(note, dated, (path[6::6] <= 85).any(axis=0), 0.05)),
    ]:
        assert price(option, model, market) == pytest.approx(
            paid.mean(), abs=3.5 * paid.std() / math.sqrt(paid.size)
        ), option


@pytest.mark.parametrize("seed", range(len(LAWS)))
def test_relations_between_contracts(seed):
    rng = np.random.default_rng(seed)
    model = jd.Model(list(LAWS.values())[seed], rng.uniform(0.05, 0.3))
    strike, maturity, dates = rng.uniform(85, 115), rng.uniform(0.2, 2), int(rng.integers(2, 9))
    kinds, discount = ["call", "put"], math.exp(-0.05 * maturity)

    def value(option):
        return price(option, model)

    call, put = value(jd.Asian(kinds, strike, maturity, dates))
    mean = 100 * np.exp(0.03 * maturity * np.arange(1, dates + 1) / dates).mean()
    assert call - put == pytest.approx(discount * (mean - strike), abs=2e-4)
    assert value(jd.Asian("call", strike, maturity, dates, "geometric")) <= call

    european = value(jd.European(kinds, strike, maturity))
    np.testing.assert_allclose(value(jd.Asian(kinds, strike, maturity, 1)), european, atol=2e-4)
    np.testing.assert_allclose(value(jd.Lookback(kinds, strike, maturity, 1, strike)), european, atol=2e-4)
    for own in (strike, None):
        rising = [value(jd.Lookback(kinds, own, maturity, count)) for count in (dates, 3 * dates, None)]
        assert np.all(np.diff(rising, axis=0) > 0)

    levels = {"lower": 0.8 * strike, "upper": 130, "cash": 3, "dates": [dates, None][seed % 2]}
    late = value(jd.OneTouch(maturity, **levels, pay_at="maturity"))
    assert late + value(jd.NoTouch(maturity, **levels)) == pytest.approx(3 * discount, abs=6e-5)
    assert late < value(jd.OneTouch(maturity, **levels)) < late / discount


def test_a_flat_local_vol_gives_the_constant_ones_prices():
    flat = jd.Model(vol=jd.LocalVol(lambda spot, t: 0.25 + 0 * spot))
    for option in (
        jd.Asian("call", None, 0.5, None, "geometric", 0.2, 96),
        jd.Lookback("call", None, 0.5, None, 97),
    ):
        assert price(option, flat, tol=1e-4) == pytest.approx(price(option, jd.Model(vol=0.25)), abs=2e-3)


def test_under_heston():
    still = jd.Model(vol=jd.Heston(0.0625, 1, 0.0625, 0, 0))
    for option in (
        jd.Asian("call", 98, 0.5, 3),
        jd.Lookback("call", 104, 0.5, 3),
        jd.Lookback("put", None, 0.5),
        NOTE,
    ):
        solution = jd.solve(option, still, MARKET)
        allowed = solution.plan.tol * option.tol_scale(100)
        assert solution.value == pytest.approx(price(option, jd.Model(vol=0.25)), abs=allowed), option
    simulated = 9.019  # to 0.004
    model = jd.Model(vol=jd.Heston(0.04, 1.5, 0.04, 0.5, -0.6))
    assert price(jd.Lookback("put", None, 1, 12), model, tol=1e-4) == pytest.approx(simulated, abs=0.014)


def test_a_continuous_minimum_across_a_dividend_meets_brownian_bridges():
    rng, spot, lowest, variance = np.random.default_rng(3), 100.0, 100.0, 0.25**2 / 4
    for cash in (4.0, 0.0):
        change = rng.normal(0.05 / 4 - variance / 2, math.sqrt(variance), 1_000_000)
        dip = (change - np.sqrt(change**2 + 2 * variance * rng.exponential(size=change.size))) / 2
        lowest, spot = np.minimum(lowest, spot * np.exp(dip)), spot * np.exp(change) - cash
    paid, market = math.exp(-0.025) * (spot - lowest), jd.Market(100, 0.05, dividends=[(0.25, 4.0)])
    got = price(jd.Lookback("call", None, 0.5), jd.Model(vol=0.25), market, tol=1e-4)
    assert got == pytest.approx(paid.mean(), abs=3.5e-3 * paid.std())


@pytest.mark.parametrize(
    ("option", "dividends"),
    [
        (replace(NOTE, maturity=1.0, dates=3, coupon_level=90.0, protection_dates=3, step_down=2.0), []),
        (jd.Lookback("call", 101.0, 0.5, 2, 104.0), [(0.3, 1.0)]),
        (jd.Lookback("put", None, 0.5, None, 106.0), []),
    ],
    ids=["note", "axis", "levels"],
)
def test_a_gradient_on_a_grid(option, dividends):
    case = option, jd.Model(vol=0.25), jd.Market(98.0, 0.05, dividends=dividends)
    plan, (leaves, structure) = jd.plan(*case), jax.tree.flatten(case)
    moves = 1e-3 * np.array(leaves) * np.random.default_rng(0).uniform(0.2, 1, len(leaves))

    def moved(share):
        return price(
            *structure.unflatten([x + share * move for x, move in zip(leaves, moves, strict=True)]),
            method=plan,
        )

    assert jax.jit(jax.grad(moved))(0.0) == pytest.approx((moved(1.0) - moved(-1.0)) / 2, rel=2e-3)


@pytest.mark.parametrize("model", [JUMPS, LOCAL], ids=["returns", "axis"])
def test_edges_of_means_and_extremes(model):
    def close(option, want):
        np.testing.assert_allclose(price(option, model), want, atol=1e-4 if model is JUMPS else 1.1e-3)

    kinds, discount = ["call", "put"], math.exp(-0.025)
    mean = (8 * 150 + 100 * math.exp(0.0075) + 100 * math.exp(0.015)) / 10
    close(jd.Asian(kinds, 100, 0.5, 2, "arithmetic", 8, 150), [discount * (mean - 100), 0])
    close(jd.Asian(kinds, 100, 0.5, [0.9], "geometric", 3, 110), [discount * 10, 0])
    early = price(jd.European(kinds, 103, 0.3), model) * math.exp(-0.01)
    close(jd.Asian(kinds, 103, 0.5, [0.3]), early)
    close(jd.Lookback(kinds, 103, 0.5, [0.3], 103), early)
    close(jd.Lookback("call", 95, 0.5, [0.0], 90), discount * 5)
    european = price(jd.European(kinds, 105, 0.5), model)
    close(jd.ForwardStart(kinds, 1.05, 0.0, 0.5), european)
    close(jd.Lookback("put", None, 0.5, [0.9], 105), european[1])
    close(jd.ForwardStart(kinds, 0.9, 0.5, 0.5), [10 * math.exp(-0.01), 0])


def test_at_a_maturity_of_zero():
    for option, want in [
        (jd.Asian("call", 95, 0, 3, "arithmetic", 1, 120), 10),
        (jd.Asian("put", None, 0, 1, "geometric", 1, 121), 10),
        (jd.Asian("call", 95, 0, None, "arithmetic", [0, 0.5], 120), [5, 25]),
        (jd.Lookback(["call", "put"], None, 0, None, 104), [0, 4]),
        (jd.Lookback(["call", "put"], 102, 0, 5, 104), [2, 2]),
        (jd.ForwardStart("call", 0.9, 0, 0), 10),
        (jd.OneTouch(0, [90, 100], dates=2), [0, 1]),
        (jd.NoTouch(0, [90, 100]), [1, 0]),
        (jd.Autocallable(125, 0, 1, [100, 110], 0.02, 90, 100, memory=True, missed_coupons=2), [1.06, 0.86]),
        (jd.Autocallable(125, 0, 1, 110, 0.02, None, [95, 100], None), [1, 0.8]),
    ]:
        np.testing.assert_allclose(price(option), want, atol=1e-12, err_msg=repr(option))


def test_a_level_already_touched():
    assert price(jd.OneTouch(1, upper=100, cash=3)) == 3
    assert price(jd.OneTouch(1, 101, cash=3, pay_at="maturity")) == pytest.approx(
        3 * math.exp(-0.05), abs=1e-9
    )
    assert price(jd.NoTouch(1, 101)) == 0 < price(jd.NoTouch(1, 101, dates=4))
    lost = price(replace(NOTE, breached=True))
    assert price(replace(NOTE, protection=100, protection_dates=None)) == pytest.approx(lost, abs=1e-3)


def test_a_notes_protection_is_worth_less_the_more_it_is_watched():
    watched = [replace(NOTE, protection_dates=dates) for dates in (1, [2.0], 8, 24, None)]
    never, at_maturity, listed, *others = map(
        price, [replace(NOTE, protection=None), *watched, replace(NOTE, breached=True)]
    )
    assert listed == pytest.approx(at_maturity, abs=1e-3)
    assert np.all(np.diff([never, at_maturity, *others]) < -0.01)


def test_a_note_that_is_never_called_is_a_bond_less_a_knock_in_put():
    note = jd.Autocallable(100, 1, 4, 100, 0.03, 0, 75, None, first_call=5, notional=100)
    bond = 100 * math.exp(-0.05) + 3 * np.exp(-0.05 * np.arange(1, 5) / 4).sum()
    assert price(note) == pytest.approx(bond - price(jd.Barrier("put", 100, 1, 75, knock="in")), abs=1e-3)


def spot_greeks(option, model, spot=100.0, step=0.25):
    down, middle, up = price(option, model, jd.Market([spot - step, spot, spot + step], 0.05, 0.02))
    return (up - down) / (2 * step), (up - 2 * middle + down) / step**2


@pytest.mark.parametrize("model", [JUMPS, LOCAL], ids=["returns", "axis"])
def test_a_level_taken_from_todays_spot_is_held_in_the_greeks(model):
    def greeks(option):
        found = jd.greeks(option, model, MARKET)
        return found.delta, found.gamma, found.theta

    started, european = greeks(jd.ForwardStart("call", 1.05, 0, 0.5)), greeks(jd.European("call", 105, 0.5))
    np.testing.assert_allclose(started, european, rtol=3e-3)
    held = spot_greeks(jd.Lookback("put", None, 0.5, 3, 100), model)
    np.testing.assert_allclose(greeks(jd.Lookback("put", None, 0.5, 3))[:2], held, rtol=3e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["returns", "fft"])
def test_a_continuous_means_theta_takes_in_todays_spot(method):
    def after(days):
        count = 0.5 + days
        return jd.Asian("call", 98, 0.5 - days, None, "arithmetic", count, (0.5 * 94 + days * 100) / count)

    want = (price(after(0.005), tol=1e-8) - price(after(-0.005), tol=1e-8)) / 0.01
    assert jd.greeks(after(0), JUMPS, MARKET, method=method).theta == pytest.approx(want, rel=2e-3)


def test_the_theta_of_many_dates_leaves_them_where_they_are():
    dates = np.arange(1, 101) / 100
    later, sooner = (
        price(jd.Asian("call", 100, 1 - days, dates - days), tol=1e-7) for days in (0.004, -0.004)
    )
    assert jd.greeks(jd.Asian("call", 100, 1, 100), JUMPS, MARKET).theta == pytest.approx(
        (later - sooner) / 0.008, rel=2e-3
    )


def test_a_continuous_lookbacks_greeks():
    model = jd.Model(vol=0.25)
    behind = jd.greeks(option := jd.Lookback("put", None, 1, None, 108), model, MARKET)
    np.testing.assert_allclose((behind.delta, behind.gamma), spot_greeks(option, model), rtol=2e-3, atol=1e-4)
    fresh = jd.greeks(jd.Lookback("put", None, 1), model, MARKET)
    assert (fresh.delta, fresh.gamma) == pytest.approx((fresh.price / 100, 0), abs=1e-5)


def test_a_book_of_them_in_a_scenario():
    book = pd.DataFrame(
        [
            {"style": "asian", "kind": "put", "maturity": 1, "dates": 4},
            {"style": "lookback", "kind": "call", "strike": 105, "maturity": 1, "dates": 4, "extreme": 103},
            {"style": "onetouch", "maturity": 1, "lower": 80, "dates": 4, "pay_at": "maturity"},
            {"style": "forwardstart", "kind": "call", "moneyness": 1.1, "start": 0.5, "maturity": 1},
            {
                "style": "autocallable",
                "strike": 100,
                "maturity": 1,
                "dates": 4,
                "call_level": 100,
                "coupon": 0.02,
                "memory": True,
            },
        ]
    )
    options = [
        jd.Asian("put", None, 1, 4),
        jd.Lookback("call", 105, 1, 4, 103),
        jd.OneTouch(1, 80, dates=4, pay_at="maturity"),
        jd.ForwardStart("call", 1.1, 0.5, 1),
        jd.Autocallable(100, 1, 4, 100, 0.02, memory=True),
    ]
    got = jd.price_book(book, JUMPS, MARKET, scenarios=pd.DataFrame({"spot": [90.0]}))
    want = [price(option, market=replace(MARKET, spot=90)) for option in options]
    np.testing.assert_allclose(got["price"], want, atol=2e-4)


def test_mistakes_are_named():
    for make, message in [
        (lambda: jd.Asian("call", 100, 1, 12, past_count=3), "unless past_average is given"),
        (lambda: jd.Asian("call", 100, 1, [2.0]), "there is no fixing"),
        (lambda: jd.Asian("call", 100, 1, average="harmonic"), '"arithmetic" or "geometric"'),
        (lambda: jd.NoTouch(1), "NoTouch needs lower, upper or both"),
        (lambda: jd.OneTouch(1, 110, 90), "below upper"),
        (lambda: jd.ForwardStart("call", 1, 2, 1), "at most maturity"),
        (lambda: replace(NOTE, first_call=0), "first_call = 0"),
        (lambda: replace(NOTE, memory=False, missed_coupons=1), "no memory"),
        (lambda: replace(NOTE, memory="no"), "True or False"),
    ]:
        with pytest.raises(jd.InputError, match=message):
            make()


def test_an_axis_that_is_too_large_is_refused(monkeypatch):
    with pytest.raises(jd.InputError, match=r"more than the limit of 5e\+08"):
        price(jd.Asian("call", 100, 10, 2520), jd.Model(vol=HESTON))
    monkeypatch.setenv("JDGPU_MEMORY_MB", "1")
    with pytest.raises(jd.InputError, match="more than the limit of 1 MB"):
        price(jd.Asian("call", 100, 1, 4), LOCAL)
