"""Files that read without a fault, and mean something else than they seem to."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jdgpu as jd
from jdgpu import InputError, read_quotes
from jdgpu.core.black import black_price

PERCENTS = np.array([70.0, 80, 90, 95, 100, 105, 110, 120, 130])
HOUR = 1 / (365 * 24)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "quotes.csv").write_text(text.replace(" / ", "\n"))
        return read_quotes(tmp_path / "quotes.csv", **options)

    return read


def chain(spot, kinds=("call", "put"), percents=PERCENTS, vol=0.22, skew=0.3, rate=0.03):
    """Prices with a skew, at strikes that are `percents` of the spot."""
    kind, time, strike = (a.ravel() for a in np.meshgrid(kinds, [0.25, 1.0], spot * percents / 100))
    deviation = vol * (strike / spot) ** (-skew / vol / 2) * np.sqrt(time)
    price = black_price(
        spot + 0 * time, strike * np.exp(-rate * time), deviation, 2.0 * (kind == "call") - 1, np
    )
    return pd.DataFrame({"type": kind, "T": time, "strike": strike, "mid": price, "spot": spot})


def says(quotes, text):
    return any(text in note for note in quotes.notes)


@pytest.mark.parametrize("spot", [45, 120, 180, 5000])
@pytest.mark.parametrize("form", ["pairs", "calls", "puts", "vols"])
@pytest.mark.parametrize(("unit", "par"), [("percent", 100), ("fraction", 1)])
def test_relative_strikes_are_refused_with_their_unit(spot, form, unit, par):
    frame = chain(spot, {"calls": ["call"], "puts": ["put"]}.get(form, ["call", "put"]))
    frame = frame.drop(columns=["mid", "type"]).assign(iv=0.2) if form == "vols" else frame
    written = frame.assign(strike=(frame.strike / spot * par).round(6))
    with pytest.raises(InputError, match=f"strike_unit= .* as {unit}"):
        read_quotes(written)
    assert_allclose(read_quotes(written, strike_unit=unit).strike, frame.strike)


def test_percent_strikes_near_a_spot_of_100_show_in_parity_or_the_kinds():
    frame = chain(110).assign(strike=lambda frame: (frame.strike / 1.1).round(6))
    outside = frame[(frame.strike < 100) == (frame.type == "put")].drop(columns="mid").assign(iv=0.2)
    for written in (frame, outside):
        with pytest.raises(InputError, match="as percent"):
            read_quotes(written)
    assert says(read_quotes(outside.drop(columns="type")), "taken as cash")


@pytest.mark.parametrize("seed", range(18))
def test_cash_strikes_pass_whatever_their_range(seed):
    rng = np.random.default_rng(seed)
    spot = rng.choice([rng.uniform(50, 200), rng.uniform(0.6, 1.8), 10 ** rng.uniform(0, 5)])
    percents = np.linspace(rng.uniform(30, 98), rng.uniform(102, 200), rng.integers(3, 20))
    kinds = [["call"], ["put"], ["call", "put"]][seed % 3]
    frame = chain(spot, kinds, percents, rng.uniform(0.1, 0.7), rng.uniform(-0.1, 0.4), rng.uniform(0, 0.1))
    assert np.isin(read_quotes(frame).strike, frame.strike).all()


@pytest.mark.parametrize("kinds", [["call"], ["put"]])
def test_a_far_wing_alone_passes(kinds):
    assert read_quotes(chain(400, kinds, np.array([20.0, 30, 40]), vol=0.5)).strike.max() == 160


@pytest.mark.parametrize(("unit", "factor"), [("thousandths", 1000), ("hundredths", 100)])
def test_strikes_in_small_units_are_proved_by_parity_or_refused(unit, factor):
    frame = chain(42)
    written = frame.assign(strike=frame.strike * factor)
    assert_allclose((quotes := read_quotes(written)).strike, frame.strike)
    assert says(quotes, unit)
    with pytest.raises(InputError, match=f"as {unit}"):
        read_quotes(written[written.type == "call"])
    assert read_quotes(written[written.type == "call"], strike_unit=unit).strike.max() == pytest.approx(54.6)


def test_thousandths_need_no_spot():
    frame = chain(42).drop(columns="spot")
    assert_allclose(read_quotes(frame.assign(strike=frame.strike * 1000)).strike, frame.strike)


def test_prices_by_the_contract_and_a_wrong_spot_are_refused():
    frame = chain(42)
    with pytest.raises(InputError, match=r"price_scale=.*about 0.01"):
        read_quotes(frame.assign(mid=100 * frame.mid))
    assert_allclose(read_quotes(frame.assign(mid=100 * frame.mid), price_scale=0.01).price, frame.mid)
    for wrong in (frame, frame[frame.type == "put"], frame.drop(columns="mid").assign(iv=0.2)):
        with pytest.raises(InputError, match="go with spot 420"):
            read_quotes(wrong, spot=420)


def test_a_spot_that_comes_only_with_the_fit_is_checked_too():
    frame = pd.DataFrame({"T": 0.5, "K": PERCENTS, "iv": 0.2})
    with pytest.raises(InputError, match="no spot"):
        jd.calibrate(frame, 0.3, backend="numpy")
    with pytest.warns(jd.AccuracyWarning, match="strike_unit="):
        assert not jd.calibrate(frame, 0.3, jd.Market(140), backend="numpy").converged


def test_two_sources_of_one_value_are_not_two_sides(read):
    for header in ("K,T,price,IV,sigma", "K,T,price,IV,IV.1"):
        text = f"{header} / 90,1,14,.25,.26 / 100,1,8,.2,.21"
        with pytest.raises(InputError, match="could both be the vol"):
            read(text, kind="call")
        assert read(text, kind="call", columns={"vol": "IV"}).kind.tolist() == ["call", "call"]


@pytest.mark.parametrize("bid", ["0", ""])
def test_a_mark_with_no_bid_is_dropped(read, bid):
    quotes = read(f"type,K,T,bid,ask,mark / p,50,1,{bid},.1,.05 / p,90,1,3,4,3.5 / p,95,1,0,0,5")
    assert (quotes.price.tolist(), quotes.dropped) == ([3.5, 5], {"no bid": 1})


FIRST, SECOND = "c,90,1,14 / c,100,1,8 / c,110,1,4", "c,18,1,3 / c,20,1,2 / c,22,1,1"


@pytest.mark.parametrize(
    "text",
    [
        f"type,K,T,mid / {FIRST} /  / type,K,T,mid,IV / {SECOND}",
        f"type,K,T,mid,IV / {FIRST} / Second / cp,strike,years,price / {SECOND}",
        f"ABC / type,K,T,mid / {FIRST} / XYZ / type,K,T,mid / {SECOND}",
        "type,K,T,mid / " + "c,90,1,14 / " * 300 + "type,T,K,mid / c,1,18,3",
        "Strike,3M,6M / 90,25,24 / 100,20,21 /  / Strike,1Y,2Y / 18,60,62 / 20,61,63",
        ",3M,6M / 90,25,24 / 100,20,21 /  / ,1Y,2Y / 18,60,62 / 20,61,63",
    ],
    ids=["wider", "renamed", "same header", "far down", "matrices", "no corner"],
)
def test_stacked_tables_are_picked_by_number(read, text):
    with pytest.raises(InputError, match=r"2 tables.*table="):
        read(text)
    first, second = read(text, table=1), read(text, table=2)
    assert (first.strike.min(), second.strike.min(), first.dropped, second.dropped) == (90, 18, {}, {})


def test_a_later_table_has_its_own_title(read):
    text = f"Spot: 100 / type,K,T,mid / {FIRST} / Spot: 20 / type,K,T,mid / {SECOND}"
    assert [read(text, table=number).spot for number in (1, 2)] == [100, 20]


@pytest.mark.parametrize("template", ["{0} /  / {1}", "{1} /  / {0}"])
def test_a_lesser_table_is_noted(read, template):
    quotes = read(template.format("Tenor,Rate / 1Y,3% / 2Y,4%", f"type,K,T,mid / {FIRST}"))
    assert (len(quotes), quotes.dropped) == (3, {}) and says(quotes, "was left out")


def test_rows_under_a_heading_are_no_new_table(read):
    quotes = read("Call Bid,Call Ask,K,T,Put Bid,Put Ask / 6,8,95,1,1,3 / Calls,,,,Puts, / 2,4,105,1,7,9")
    assert len(quotes) == 4


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "quotes.xlsx")
    return path / "quotes.xlsx"


LONG = [["K", "expiry", "iv"], [40, "1Y", 0.3], [44, "1Y", 0.28]]


def test_a_matrix_on_another_sheet_is_a_table_too(tmp_path):
    path = workbook(tmp_path, Grid=[[None, 38, 46], ["6M", 0.3, 0.2], ["1Y", 0.3, 0.2]], Rows=LONG)
    with pytest.raises(InputError, match="sheet="):
        read_quotes(path)
    assert [len(read_quotes(path, sheet=name)) for name in ("Grid", "Rows")] == [4, 2]


@pytest.mark.parametrize(
    "rows",
    [
        [["Spot", 42], ["Rate", 0.04], ["As of", datetime.date(2024, 1, 19)]],
        [["S0", "r", "Valuation date"], ["(USD)", None, None], [42, 0.04, "2024-01-19"]],
    ],
)
def test_the_market_may_have_its_own_sheet(tmp_path, rows):
    quotes = read_quotes(workbook(tmp_path, Inputs=rows, Chain=LONG))
    assert (quotes.spot, quotes.rate[0], str(quotes.date)) == (42, 0.04, "2024-01-19")
    assert says(quotes, "'Inputs'") and says(quotes, "spot is taken as 42")


def test_a_title_does_not_give_its_spot_to_another_underlying(read):
    text = "ABC,Spot: 100 / ticker,K,T,iv / ABC,100,1,.2 / XYZ,95,1,.3"
    assert [read(text, underlying=name).spot for name in ("ABC", "XYZ")] == [100, None]


@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("r", "0.045", {}),
        ("Risk-free rate (%)", "4.5", {}),
        ("Int Rate", "4.5", {}),
        ("DF", f"{np.exp(-0.09):.12f}", {}),
        ("rate", "450", {"rate_unit": "bp"}),
        ("Taux", "0.045", {"columns": {"rate": "Taux"}}),
    ],
)
def test_a_column_of_rates_is_read(read, header, cell, options):
    assert_allclose(read(f"K,T,iv,{header} / 90,2,.2,{cell} / 95,2,.2,{cell}", **options).rate, 0.045)


def test_rates_in_a_title_a_matrix_or_two_currencies(read):
    for text in (
        "Rate: 4%, Dividend yield: 2% / K,T,iv / 9,1,.2",
        "Tenor,r,q,9,10 / 1Y,.04,.02,.2,.2",
        "K,T,iv,rd,rf / 9,1,.2,.04,.02",
    ):
        quotes = read(text)
        assert (quotes.rate[0], quotes.dividend_yield[0]) == (0.04, 0.02)


def test_a_doubtful_rate_is_refused_unless_parity_can_serve(read):
    text = "K,T,iv,rate / 90,1,.2,0.75"
    with pytest.raises(InputError, match="rate_unit="):
        read(text)
    assert read(text, rate_unit="percent").rate[0] == 0.0075
    assert np.isnan(read(text, columns={"rate": ""}).rate).all()
    quotes = read_quotes(chain(100).assign(rate=0.75))
    assert np.isnan(quotes.rate).all() and says(quotes, "parity is used")


@pytest.mark.parametrize("header", ["Taux", "USD SOFR", "Dividend"])
def test_an_unused_column_that_looks_like_rates_is_noted(read, header):
    quotes = read(f"K,T,iv,delta,{header} / 90,1,.2,.7,.03 / 95,1,.2,.6,.03")
    assert says(quotes, f"not used: column '{header}';")


@pytest.mark.parametrize(
    ("text", "options", "hours"),
    [
        ("timestamp,symbol,mark_iv / 1705687200000,ETH-20JAN24-2500-C,50", {}, 14),
        ("timestamp,symbol,mark_iv / 2024-01-19T06:30:00+01:00,SOL_USDC-19JAN24-90-P,50", {}, 2.5),
        ("symbol,mark_iv / ETH-20JAN24-2500-C,50", {"date": "2024-01-19 20:00 UTC"}, 12),
        ("quote_datetime,expiry,K,iv / 2024-01-19 10:00,2024-01-19 4:00 PM,9,.2", {}, 6),
        ("date,time,expiry,K,iv / 2024-01-19,10:00:00,2024-01-20,9,.2", {"expiry_time": "16:00"}, 30),
        ("date,timestamp,expiry,K,iv / 2024-01-19,2024-01-19 10:00,2024-01-20 16:00,9,.2", {}, 30),
        ("date,expiry,K,iv / 45310.5,45311.75,9,.2", {}, 30),
        ("Mar 9 2024 @ 16:00 ET / expiry,K,iv / 2024-03-10,9,.2", {"expiry_time": "16:00"}, 23),
        ("K,iv / 9,.2", {"date": "2024-01-19 15:00", "expiry": "2024-01-19 16:00"}, 1),
        ("K,iv / 9,.2", {"expiry": "2d"}, 48),
        ("date,expiry,K,iv / 2024-01-19 00:00:00,2024-01-20 00:00:00,9,.2", {}, 24),
    ],
)
def test_times_of_day_count(read, text, options, hours):
    assert read(text, **options).maturity[0] == pytest.approx(hours * HOUR)


def test_a_time_that_cannot_be_used_is_noted_or_asked_for(read):
    quotes = read("date,expiry,K,iv / 2024-01-19 10:00,2024-01-21,9,.2")
    assert quotes.maturity[0] == 2 / 365 and says(quotes, "expiry_time=")
    assert says(read("symbol,mark_iv / ETH-20JAN24-2500-C,50", date="2024-01-19"), "date=")
    with pytest.raises(InputError, match="expiry_time="):
        read("date,expiry,K,iv / 2024-01-19 10:00,2024-01-19,9,.2")


def test_snapshots_of_one_day_are_not_mixed(read):
    text = "timestamp,K,T,iv / 2024-01-19 10:00,9,1,.2 / 2024-01-19 15:45,9,1,.3"
    with pytest.raises(InputError, match="'2024-01-19 15:45:00'"):
        read(text)
    quotes = read(text, date="2024-01-19 15:45")
    assert (quotes.vol.tolist(), quotes.dropped) == ([0.3], {"other time": 1})


def test_the_spot_is_of_the_same_time_as_the_prices(read):
    text = "type,K,T,bid_1600,ask_1600,bid_eod,ask_eod,spot_price_1600,{} / c,50,1,4,5,5,6,50,51"
    for time, spot in (("1600", 50), ("eod", 51)):
        columns = {"bid": f"bid_{time}", "ask": f"ask_{time}"}
        assert read(text.format("stock_price_eod"), columns=columns).spot == spot
    with pytest.raises(InputError, match="different times of day"):
        read(text.format("volume"), columns=columns)
    assert read(text.format("volume"), columns=columns, spot=51).spot == 51


def test_an_expiry_is_asked_for_or_picked(read):
    with pytest.raises(InputError, match="expiry="):
        read("K,iv / 9,.2", date="2024-01-19")
    quotes = read("K,iv,expiry / 9,.2,2024-01-20 / 9,.3,2025-01-18", date="2024-01-19", expiry="18 Jan 2025")
    assert (quotes.maturity.tolist(), quotes.dropped) == ([1], {"other expiry": 1})


@pytest.mark.parametrize(
    "text",
    ["tenor,ATM,RR25,BF25 / 1M,7,-.3,.2", "tenor,delta,vol / 1M,25,7", "Tenor,25DP,ATM,25DC / 1M,8,7,7"],
)
def test_surfaces_by_delta_are_named(read, text):
    with pytest.raises(InputError, match="by delta are not read"):
        read(text)
