"""A book's prices are those of its rows priced alone, and nothing of the user's is lost."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jdgpu as jd
from jdgpu.books import book as book_module
from jdgpu.books import price_book, solving
from jdgpu.pricing import scheduler

pytestmark = pytest.mark.filterwarnings("ignore:(column|the input|there is no kind|.*could not be priced)")

EXAMPLES = Path(__file__).parents[2] / "examples"
NIG = jd.NIG(15, -5, 0.5)
MODEL, MARKET = jd.Model(NIG, 0.15), jd.Market(100, 0.05, 0.01)
HESTON = {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "xi": 0.4, "rho": -0.6}
GOOD = {"kind": "call", "strike": 100.0, "maturity": 1.0}
CALL = jd.European(**GOOD)


def black_scholes(kind, strike, maturity, spot, rate, vol):
    sign, deviation = np.where(kind == "call", 1, -1), vol * np.sqrt(maturity)
    d = (np.log(spot / strike) + rate * maturity) / deviation + deviation / 2
    discounted = strike * np.exp(-rate * maturity)
    return sign * (spot * norm.cdf(sign * d) - discounted * norm.cdf(sign * (d - deviation)))


def one(model=None, market=MARKET, **columns):
    return price_book(pd.DataFrame([GOOD | columns]), model, market).iloc[0]


@pytest.fixture
def calls(monkeypatch):
    """The shape, the plan and the backend of each group that is solved."""
    seen, solve_group = [], scheduler.solve_group

    def spy(inputs, *arguments):
        solved = solve_group(inputs, *arguments)
        seen.extend((inputs.shape, plan, inputs.backend.name) for plan in solved.assignment.plans)
        return solved

    monkeypatch.setattr(scheduler, "solve_group", spy)
    return seen


def test_the_example_has_every_style_and_matches_the_rows_alone():
    options = [
        jd.European("call", 100, 1),
        jd.European("put", 90, 0.5),
        jd.American("put", 105, 1),
        jd.Bermudan("put", 100, 1, 12),
        jd.Digital("call", 110, 0.5, 10),
        jd.Barrier("call", 100, 1, lower=85),
        jd.Barrier("put", 100, 0.5, lower=80, knock="in", dates=26),
        jd.Barrier("call", 95, 0.25, lower=85, upper=120, dates=13, rebate=0.5),
    ]
    priced = price_book(EXAMPLES / "book.csv", MODEL, MARKET, tol=1e-5)
    assert list(priced) == [*pd.read_csv(EXAMPLES / "book.csv"), "price", "value"]
    np.testing.assert_allclose(priced["price"], [jd.price(o, MODEL, MARKET) for o in options], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_come_back_in_order_across_blocks(seed, monkeypatch):
    monkeypatch.setattr(book_module, "_BLOCK_ROWS", 700)
    rng, count = np.random.default_rng(seed), 2000
    fields = {
        "kind": rng.choice(["call", "put"], count),
        "strike": rng.uniform(20, 400, count),
        "maturity": np.where(rng.random(count) < 0.5, 1.0, rng.uniform(0.01, 5, count)),
        "spot": rng.choice([90.0, 120.0], count),
        "rate": 0.03,
        "vol": rng.choice([0.1, 0.4], count),
    }
    book = pd.DataFrame(fields | {"id": rng.permutation(count)}, index=rng.integers(50, size=count))
    before, priced = book.copy(), price_book(book)
    pd.testing.assert_frame_equal(book, before)
    pd.testing.assert_frame_equal(priced.drop(columns="price"), before)
    np.testing.assert_allclose(priced["price"], black_scholes(**fields), atol=9e-5)


def test_borrowed_plans_meet_the_tolerance():
    rng, count = np.random.default_rng(1), 40
    book = pd.DataFrame({"strike": rng.uniform(70, 130, count), "maturity": np.geomspace(0.02, 3, count)})
    book["lower"] = rng.uniform(70, 99, count)
    priced = price_book(book, MODEL, MARKET, kind="put", dates=4)
    option = jd.Barrier("put", book.strike, book.maturity, lower=book.lower, dates=4)
    np.testing.assert_allclose(priced["price"], jd.price(option, MODEL, MARKET, tol=1e-8), atol=1e-4, rtol=0)


def test_strikes_of_one_model_and_maturity_share_a_solve(calls):
    book = pd.DataFrame({"strike": np.linspace(80, 120, 300), "maturity": np.tile([0.5, 1.0], 150)})
    price_book(book, MODEL, MARKET, style="bermudan", kind="put", dates=3)
    assert {shape[1] for shape, *_ in calls} == {150} and sum(shape[0] for shape, *_ in calls) == 2


@pytest.mark.parametrize("place", [5, 15, 20])
def test_a_hard_row_pays_for_its_own_grid(calls, place):
    book = pd.DataFrame({"strike": 100.0, "maturity": np.linspace(1, 1.1, 30), "jumps_delta": 2.0})
    settings = {"kind": "put", "dates": 12, "lower": 95}
    easy = price_book(book, jd.Model(NIG), MARKET, **settings)["price"]
    usual = max(plan.nodes for _, plan, _ in calls)
    book.loc[place, "jumps_delta"] = 0.1
    mixed = price_book(book, jd.Model(NIG), MARKET, **settings)["price"]
    assert {shape for shape, plan, _ in calls if plan.nodes > usual} == {(1, 1)}
    np.testing.assert_allclose(mixed.drop(place), easy.drop(place), atol=1e-4)


def test_jax_sees_one_shape_for_near_counts_of_rows_and_never_a_few(calls):
    for count in (5, 35, 60):
        book = pd.DataFrame({"strike": 100.0, "maturity": np.linspace(1, 1.01, count), "kind": "put"})
        expected = jd.price(jd.European("put", 100, book.maturity), MODEL, MARKET)
        np.testing.assert_allclose(
            price_book(book, MODEL, MARKET, backend="jax")["price"], expected, atol=1e-4
        )
    assert len({(shape, plan) for shape, plan, backend in calls if backend == "jax"}) == 1


@pytest.mark.parametrize(
    ("columns", "model"),
    [
        ({"jumps": "nig:alpha=15,beta=-5,delta=0.5"}, jd.Model(NIG)),
        ({"jumps": NIG, "vol": 0.2}, jd.Model(NIG, 0.2)),
        ({"jumps": "NIG", "alpha": 15, "beta": -5, "delta": 0.5}, jd.Model(NIG)),
        ({"alpha": 15, "beta": -5, "delta": 0.5}, jd.Model(NIG)),
        ({"lam": 1, "alpha": 15, "beta": -5, "delta": 0.5}, jd.Model(jd.GH(1, 15, -5, 0.5))),
        ({"jumps": "nig:alpha=15,beta=-5", "jumps_delta": 0.5, "delta": 0.9}, jd.Model(NIG)),
        ({"jumps": "cgmy", "C": 1, "G": 5, "M": 10, "Y": 0.5}, jd.Model(jd.CGMY(1, 5, 10, 0.5))),
        ({"jumps": "none", "sigma": "20%"}, jd.Model(vol=0.2)),
        (HESTON, jd.Model(vol=jd.Heston(**HESTON))),
        ({"vol": jd.Heston(**HESTON), "jumps": NIG}, jd.Model(NIG, jd.Heston(**HESTON))),
        (
            HESTON | {"jumps": "vg", "sigma": 0.1, "nu": 0.2, "vg_theta": -0.1},
            jd.Model(jd.VG(0.1, -0.1, 0.2), jd.Heston(**HESTON)),
        ),
    ],
)
def test_a_row_can_hold_its_model(columns, model):
    assert one(**columns)["price"] == pytest.approx(jd.price(CALL, model, MARKET), abs=1e-4)


def test_a_row_can_hold_curves_and_schedules():
    market = jd.Market(100, jd.Curve([0.5, 2], [0.01, 0.04]), dividends=[(0.3, 1.0), (1.5, 2.0)])
    expected = jd.price(jd.Bermudan("call", 100, 1, [0.25, 0.6]), MODEL, market)
    for dates, dividends in [("0.25;0.6", "0.3:1 1.5:2"), (np.array([0.25, 0.6]), [(0.3, 1), (1.5, 2)])]:
        row = one(
            MODEL, jd.Market(100), style="bermudan", dates=dates, dividends=dividends, rate="6m:1%;2:4%"
        )
        assert row["price"] == pytest.approx(expected, abs=2e-4)


def test_the_users_delta_is_not_nigs_and_is_not_overwritten():
    book = pd.DataFrame([GOOD | {"price": 1.5, "delta": 0.9, "error": "mine"}, GOOD | {"strike": -1}])
    with pytest.warns(UserWarning, match="'delta' is taken to be your own"):
        priced = price_book(book, MODEL, MARKET, greeks=True)
    pd.testing.assert_frame_equal(priced[list(book)], book)
    expected = jd.greeks(CALL, MODEL, MARKET)
    found = priced.loc[0, ["price_jdgpu", "delta_jdgpu", "gamma", "d_delta"]].tolist()
    assert found == pytest.approx(
        [float(expected.price), expected.delta, expected.gamma, expected.jumps.delta], abs=1e-4
    )
    assert "strike" in priced.loc[1, "error_jdgpu"]


@pytest.mark.parametrize("columns", [{}, {"alpha": 20, "beta": -4}, {"alpha": 20, "beta": -4, "delta": 0.3}])
def test_a_priced_book_prices_the_same_again(columns):
    first = price_book(pd.DataFrame([GOOD | columns]), MODEL, MARKET, greeks=True)
    again = price_book(first, MODEL, MARKET)
    assert again.loc[0, "price_jdgpu"] == pytest.approx(first.loc[0, "price"], abs=1e-4)


def test_a_book_marks_the_rows_whose_greeks_are_in_doubt_and_new_columns_come_last():
    # With no volatility, the gamma of an option at the money is infinite.
    book = pd.DataFrame({"kind": "call", "strike": [100, 100], "maturity": 1.0, "vol": [0.2, 0.0]})
    with pytest.warns(jd.AccuracyWarning, match="1 of 2 rows"):
        priced = price_book(book, market=jd.Market(100), greeks=True)
    assert pd.isna(priced.loc[0, "warning"]) and "gamma" in priced.loc[1, "warning"]
    assert list(priced)[-3:] == ["rho", "warning", "dividend_rho"]


def test_hestons_sensitivities_are_columns_that_no_later_reading_takes_for_terms():
    model = jd.Model(jd.VG(0.1, -0.1, 0.2), jd.Heston(0.04, 1.5, 0.05, 0.5, -0.7))
    first = price_book(pd.DataFrame([GOOD]), model, MARKET, greeks=True)
    alone = jd.greeks(jd.European(GOOD["kind"], GOOD["strike"], GOOD["maturity"]), model, MARKET)
    assert first.loc[0, "d_vol_theta"] == pytest.approx(alone.vol.theta, rel=1e-4)
    assert first.loc[0, "d_theta"] == pytest.approx(alone.jumps.theta, rel=1e-4)
    assert price_book(first, model, MARKET).loc[0, "price_jdgpu"] == pytest.approx(alone.price, abs=1e-4)


BAD_ROWS = [
    ({"strike": -5}, "strike = -5 must be finite and >= 0"),
    ({"strike": "abc"}, "'abc' is not"),
    ({"strike": "95%"}, "'95%' is not an amount"),
    ({"strike": None}, "strike is blank"),
    ({"rate": None}, "rate is blank"),
    ({"maturity": -1}, "maturity = -1"),
    ({"maturity": "soon"}, "'soon' is not"),
    ({"maturity": "2027-01-15"}, "valuation date"),
    ({"kind": "straddle"}, "must be one of call, put"),
    ({"kind": None}, "kind is blank"),
    ({"style": "exotic"}, "'exotic' must be one of european"),
    ({"style": "barrier"}, "needs lower, upper or both"),
    ({"style": "bermudan"}, "needs dates"),
    ({"style": "bermudan", "dates": 10**9}, "number of dates"),
    ({"style": "american", "lower": 80}, "style is not barrier"),
    ({"lower": 120, "upper": 110}, "lower = 120 must be below upper"),
    ({"lower": 80, "knock": "down"}, "must be one of in, out"),
    ({"dates": 4}, "style is blank"),
    ({"vol": -0.1}, "vol = -0.1"),
    ({"vol": None}, "no model"),
    ({"jumps": "levy"}, "not a jump law"),
    ({"jumps": "nig:alpha=15"}, "NIG needs beta"),
    ({"jumps": "nig:alpha=5,beta=4.5,delta=1"}, "the spot has no mean"),
    (HESTON, "both a vol and Heston's v0"),
    (HESTON | {"vol": None, "rho": -2}, "Heston: rho = -2"),
    (HESTON | {"vol": None, "jumps": "vg:sigma=0.1,nu=0.2"}, "could be VG's or Heston's"),
    ({"dividends": "0.5:-1"}, "cash = -1"),
]


def test_each_bad_row_gets_its_reason_and_the_rest_are_priced():
    good = GOOD | {"spot": 100, "rate": 0.05, "vol": 0.2}
    with pytest.warns(UserWarning, match=f"{len(BAD_ROWS)} of {len(BAD_ROWS) + 2} rows"):
        priced = price_book(pd.DataFrame([good, *(good | change for change, _ in BAD_ROWS), good]))
    for (_, reason), found in zip(BAD_ROWS, priced["error"][1:-1], strict=True):
        assert reason in found
    assert priced["price"][1:-1].isna().all() and priced["error"].iloc[[0, -1]].isna().all()
    assert priced["price"].iloc[[0, -1]].tolist() == pytest.approx([10.450584] * 2, abs=1e-4)


@pytest.mark.parametrize("law", [jd.NIG, jd.GH, jd.Meixner, jd.Merton, jd.Kou, jd.VG, jd.CGMY])
def test_a_row_is_refused_exactly_when_its_law_is(law):
    names = [field.name for field in dataclasses.fields(law)]
    values = np.random.default_rng(0).choice([-2, 0, 0.5, 1, 1.5, 4], (60, len(names)))

    def is_valid(row):
        try:
            return bool(law(*row))
        except jd.InputError:
            return False

    book = pd.DataFrame(values, columns=names).assign(**GOOD, jumps=law.__name__, vol=0.3)
    with warnings.catch_warnings(action="ignore"):
        assert price_book(book, market=MARKET)["error"].isna().tolist() == list(map(is_valid, values))


def test_a_method_that_cannot_price_a_row_fails_that_row_only():
    book = pd.DataFrame([GOOD, GOOD | {"style": "american"}])
    priced = price_book(book, MODEL, MARKET, method="fourier")
    assert priced["price"].notna().tolist() == [True, False] and "cannot price" in priced["error"][1]


def test_a_crash_on_one_row_spares_its_batch(monkeypatch):
    results_of = solving.results_of
    monkeypatch.setattr(
        solving, "results_of", lambda t, *a: 1 / 0 if 7 in t["maturity"] else results_of(t, *a)
    )
    priced = price_book(pd.DataFrame(GOOD | {"maturity": np.arange(1, 21)}), MODEL, MARKET)
    assert priced["maturity"][priced["price"].isna()].tolist() == [7]


def test_a_row_that_misses_tol_is_marked():
    book = pd.DataFrame(GOOD | {"maturity": [1.0, 0.0]})
    with pytest.warns(jd.AccuracyWarning, match="1 of 2 rows"):
        priced = price_book(book, MODEL, MARKET, method="fft", nodes=17)
    assert priced["warning"].notna().tolist() == [True, False] and priced["price"].notna().all()


def test_scenarios_replace_and_move_fields():
    book = pd.DataFrame({"kind": ["call", "put"], "strike": [100, 90], "maturity": 1, "vol": [0.2, 0.3]})
    scenarios = pd.DataFrame(
        {"spot_shift": [None, "-10%", 5], "vol": [None, 0.4, None], "rate_shift": [0, 0, 0.01]}
    )
    priced = price_book(book, market=jd.Market(100, jd.Curve([1, 2], [0.03, 0.05])), scenarios=scenarios)
    assert priced["scenario"].tolist() == [1, 2, 3] * 2 and priced.index.tolist() == [0, 0, 0, 1, 1, 1]
    assert priced["vol"].tolist() == [0.2] * 3 + [0.3] * 3 and "vol_scenario" in priced
    spot, rate = np.tile([100, 90, 105], 2), np.tile([0.03, 0.03, 0.04], 2)
    vol = np.array([0.2, 0.4, 0.2, 0.3, 0.4, 0.3])
    np.testing.assert_allclose(
        priced["price"], black_scholes(priced.kind, priced.strike, 1, spot, rate, vol), atol=1e-4
    )


def test_scenarios_can_be_parameter_sets():
    priced = price_book(
        pd.DataFrame([GOOD]), MODEL, MARKET, scenarios=pd.DataFrame({"delta": [0.2, -1, 0.7]})
    )
    expected = jd.price(CALL, jd.Model(jd.NIG(15, -5, [0.2, 0.7]), 0.15), MARKET)
    np.testing.assert_allclose(priced["price"], [expected[0], np.nan, expected[1]], atol=1e-4)


def test_local_volatility_prices_a_book():
    book = pd.DataFrame(GOOD | {"strike": [90.0, 110.0]})
    priced = price_book(book, jd.Model(vol=jd.LocalVol(lambda s, t: 0.2 + 0 * s)), jd.Market(100), tol=1e-5)
    np.testing.assert_allclose(priced["price"], black_scholes("call", book.strike, 1, 100, 0, 0.2), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"market": None}, "no spot"),
        ({"model": None}, "no model"),
        ({"market": jd.Market([90, 100])}, "spot has 2 values"),
        ({"model": NIG}, "must be a Model"),
        ({"tol": 5}, "tol = 5"),
        ({"method": "magic"}, "method"),
        ({"backend": "torch"}, "backend"),
        ({"strikes": 3}, "strikes"),
        ({"workers": 0}, "workers"),
        ({"scenarios": pd.DataFrame({"name": ["up"]})}, "scenarios need"),
    ],
)
def test_what_is_wrong_for_every_row_is_refused(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        price_book(pd.DataFrame([GOOD]), **{"model": MODEL, "market": MARKET} | arguments)


def test_too_many_rows_are_refused_before_they_are_made():
    book, scenarios = pd.DataFrame([GOOD] * 5000), pd.DataFrame({"spot": np.arange(1, 5001)})
    with pytest.raises(jd.InputError, match="25,000,000 rows"):
        price_book(book, MODEL, scenarios=scenarios)


def test_an_empty_book_gets_its_column():
    assert list(price_book(pd.DataFrame(columns=list(GOOD)), MODEL, MARKET)) == [*GOOD, "price"]
