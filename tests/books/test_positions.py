"""Values, totals, and a model for each underlying."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import main

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*could not be priced")

MODELS = {"ACME": jd.Model(jd.NIG(15, -5, 0.5), 0.1), "BRK/B": jd.Model(vol=0.3)}
MARKETS = {"ACME": jd.Market(100, 0.05, 0.01), "BRK/B": jd.Market(48, 0.02, dividends=[(0.5, 1.0)])}
PAIRS = {name: (MODELS[name], MARKETS[name]) for name in MODELS}
BOOK = pd.DataFrame(
    {
        "Underlying": ["ACME", "BRK/B", "acme"],
        "B/S": ["Buy", "Sell", "Sell"],
        "Qty": [10, 5, 2],
        "Contract Size": [100, 10, 100],
        "kind": ["call", "put", "put"],
        "strike": [100, 50, 90],
        "maturity": 1.0,
    }
)
SIZES = np.array([1000, -50, -200])


def alone(function=jd.price, factor=1.0):
    for row in BOOK.itertuples():
        model, market = PAIRS[row.Underlying.upper()]
        moved = jd.Market(market.spot * factor, market.rate, market.dividend_yield, market.dividends)
        yield function(jd.European(row.kind, row.strike, 1), model, moved)


PRICES = np.array(list(alone()))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fits").mkdir()
    for name, file in (("ACME", "ACME"), ("BRK/B", "BRK%2FB")):
        jd.save_model(f"fits/{file}.json", *PAIRS[name])
    BOOK.to_csv("book.csv", index=False)


def run(command):
    return CliRunner().invoke(main, ["price", *shlex.split(command)], catch_exceptions=False)


def test_each_underlying_has_its_model_market_and_dividends(folder):
    files = {"ACME": jd.load_model("fits/ACME.json"), "brk.b": "fits/BRK%2FB.json"}
    for given in ((MODELS, MARKETS), (PAIRS,), (files,), ("fits",), (PAIRS, jd.Market(7))):
        np.testing.assert_allclose(jd.price_book(BOOK, *given)["price"], PRICES, atol=1e-4)
    for flags in ("--model fits", "--model ACME=fits/ACME.json --model BRK/B=fits/BRK%2FB.json"):
        priced = pd.read_csv(io.StringIO(run(f"book.csv {flags}").stdout))
        np.testing.assert_allclose(priced["price"], PRICES, atol=1e-4)


def test_cells_and_flags_come_before_an_underlyings_own():
    book = BOOK.rename(columns={"Underlying": "Basis"}).assign(spot=[110, None, None])[::2]
    options = jd.European(["call", "put"], [100, 90], 1)
    expected = jd.price(options, MODELS["ACME"], jd.Market([110, 100], 0.0, 0.01))
    np.testing.assert_allclose(jd.price_book(book, PAIRS, rate=0.0)["price"], expected, atol=1e-4)


def test_each_underlying_keeps_its_leverage():
    def leveraged(size):
        flat = jd.LocalVol.from_grid([100], [0], [[size]])
        return jd.Model(vol=jd.Heston(0.01, 1, 0.01, 0.01, 0, leverage=flat))

    book = pd.DataFrame({"underlying": ["A", "B"], "kind": "call", "strike": 100, "maturity": 1})
    with pytest.warns(UserWarning, match="one spot"):
        priced = jd.price_book(book, {"A": leveraged(1), "B": leveraged(2)}, jd.Market(100), tol=1e-3)
    assert priced["price"].tolist() == pytest.approx([3.9878, 7.9656], abs=0.1)


def test_a_row_with_no_model_is_an_error(folder):
    priced = jd.price_book(BOOK.assign(vol=0.1, spot=100), {"ACME": PAIRS["ACME"]})
    assert priced["price"].notna().tolist() == [True, False, True]
    assert "no model for the underlying 'BRK/B'" in priced["error"][1]
    result = run("book.csv --model ACME=fits/ACME.json --totals --format csv")
    totals = pd.read_csv(io.StringIO(result.stdout))
    assert result.exit_code == 1 and totals["left_out"].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("book.csv --model OTHER=fits/ACME.json", "no model for the underlying 'ACME'"),
        ("book.csv --model ACME=absent.json", "no file absent.json"),
        ("book.csv --model .", "no model file"),
        ("book.csv --model fits --model fits/ACME.json", "needs its underlying"),
        ("book.csv --model fits --keep Underlying", "--column underlying=HEADER"),
        ("book.csv --model fits --totals --keep Qty", "need a quantity"),
        ("book.csv --model fits --multiplier -1", "multiplier = -1"),
        ("book.csv --model fits --column spot", "NAME=VALUE"),
        ("--model fits --strike 100 --maturity 1", "needs a book"),
    ],
)
def test_bad_flags(command, message, folder):
    result = run(command)
    assert result.exit_code == 2 and message in result.stderr


def test_a_positions_value_and_greeks_follow_the_released_columns():
    priced = jd.price_book(BOOK, PAIRS, greeks=True)
    names = list(priced)
    assert names.index("value") > names.index("d_delta") > names.index("price")
    np.testing.assert_allclose(priced["value"], SIZES * PRICES, atol=0.1)
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        np.testing.assert_allclose(priced[f"position_{name}"], SIZES * priced[name])
    assert priced["position_delta"][0] > 0 and priced["position_vega"][1] < 0


@pytest.mark.parametrize(
    ("columns", "options", "sizes"),
    [
        ({"Position": [3, -2, 0]}, {}, [3, -2, 0]),
        ({"Net Qty": ["1,000", "(2)", "1.5"]}, {"multiplier": 100}, [1e5, -200, 150]),
        ({"Lots": [3, 2, 1], "L/S": ["L", "S", "S"]}, {}, [3, -2, -1]),
        ({"Contracts": [3, -2, -1], "Action": ["Bought", "Sold", "Sold"]}, {}, [3, -2, -1]),
        ({"Size": [3, 2, 1], "Position": ["Long", "Short", "Long"]}, {}, [3, -2, 1]),
        ({"Qty": [3, 2, 1], "Mult": [10, None, 1]}, {"multiplier": 100}, [30, 200, 1]),
        ({"Qty": [3, -2, 1], "side": ["B", "B", "S"]}, {}, [3, np.nan, np.nan]),
        ({"Qty": [3, "many", 1], "side": ["B", "B", "?"]}, {}, [3, np.nan, np.nan]),
    ],
)
def test_sizes(columns, options, sizes):
    book = pd.DataFrame(columns | {"kind": "call", "strike": 100, "maturity": 1})
    with pytest.warns(UserWarning, match="2 of 3 trades") if np.isnan(sizes).any() else np.errstate():
        priced = jd.price_book(book, *PAIRS["ACME"], **options)
    np.testing.assert_allclose(priced["price"], PRICES[0], atol=1e-4)
    np.testing.assert_allclose(priced["value"] / priced["price"], sizes)


@pytest.mark.parametrize("factors", [{"down": 0.9, "up": 1.1}, {"up": 1.1, "flat": 1.0}])
def test_totals_by_scenario_and_underlying_with_the_change_from_the_base(factors):
    scenarios = pd.DataFrame({"name": list(factors), "spot_factor": factors.values()})
    totals = jd.price_book(BOOK, PAIRS, scenarios=scenarios, totals=True)
    assert totals["underlying"].tolist() == ["ACME", "BRK/B", "all"] * 2
    assert totals["trades"].tolist() == [2, 1, 3] * 2
    members = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 1]]) * SIZES
    for name, factor in factors.items():
        own, moved = totals[totals["scenario"] == name], np.array(list(alone(factor=factor)))
        np.testing.assert_allclose(own["value"], members @ moved, atol=0.2)
        np.testing.assert_allclose(own["value_change"], members @ (moved - PRICES), atol=0.2)


def test_shares_and_currencies_are_not_added_together():
    book = BOOK.assign(Underlying=["A", "B", "C"], Ccy=["USD", "USD", "EUR"], spot=[100, 48, 100])
    totals = jd.price_book(book, MODELS["BRK/B"], greeks=True, totals=True).set_index(
        ["currency", "underlying"]
    )
    usd = totals.loc["USD"]
    assert usd.loc["all", "position_vega"] == pytest.approx(usd["position_vega"][["A", "B"]].sum())
    assert np.isnan(usd.loc["all", "position_delta"]) and len(totals) == 5


def test_the_command_prints_totals_and_writes_the_rows(folder):
    header, *rows = run("book.csv --model fits --totals -o priced.csv").stdout.splitlines()
    assert header.split() == ["underlying", "trades", "value"]
    assert float(rows[-1].split()[-1]) == pytest.approx(pd.read_csv("priced.csv")["value"].sum())
    assert float(rows[-1].split()[-1]) == pytest.approx(SIZES @ PRICES, abs=0.2)
