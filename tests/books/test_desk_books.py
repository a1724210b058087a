"""Books as desks export them are read for what they mean, or refused with a flag that then works."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import main

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*could not be priced")

MODEL, MARKET, TOL = jd.Model(vol=0.2), jd.Market(100, 0.03), 1e-5
CALL, PUT = jd.European("call", 100, 1), jd.European("put", 110, 1)
AMERICAN = jd.American("put", 110, 1)
DOWN_OUT, DOWN_IN = (jd.Barrier("put", 110, 1, lower=80, knock=knock) for knock in ("out", "in"))
UP_OUT, UP_IN = (jd.Barrier("call", 100, 1, upper=130, knock=knock) for knock in ("out", "in"))


@pytest.fixture
def read(tmp_path):
    def price(text, model=MODEL, market=MARKET, **options):
        (path := tmp_path / "book.csv").write_text(text.replace(" | ", "\n"), "utf-8")
        return jd.price_book(path, model, market, tol=TOL, **options)

    return price


def beside(columns):
    """A call at 100 and a put at 110, with more columns."""
    rows = zip(("kind,strike,maturity", "call,100,1", "put,110,1"), columns.split(" | "), strict=True)
    return " | ".join(f"{plain},{more}" for plain, more in rows)


def prices(*contracts, model=MODEL, market=MARKET):
    return pytest.approx([float(jd.price(each, model, market, tol=TOL)) for each in contracts], abs=2e-3)


# The prices are QuantLib's.
@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "Ticket,Name,B/S,Lots,P/C,Exercise Type,Strike,Maturity,Spot,Vol,Rate | "
            "1,ACME,B,10,P,A,120,2,100,0.2,0.05 | 2,ACME,S,10,P,E,120,2,100,0.2,0.05 | "
            "3,ACME,B,5,P,A,100,1,100,0.2,0.05 | 4,BETA,S,5,P,A,60,1,48,0.3,0.05",
            {},
            [20.6822, 16.5087, 6.0904, 12.7945],
        ),
        (
            "Call/Put,Strike,Maturity,Lower Barrier,Upper Barrier,In/Out,Spot,Vol,Rate | "
            "Put,100,1,80,,In,100,0.2,0.03 | Call,100,1,,120,In,100,0.2,0.03 | "
            "Call,100,1,,120,Out,100,0.2,0.03",
            {},
            [4.6903, 8.2580, 1.1554],
        ),
        (
            "Underlying,Call/Put,Strike,Maturity,Und Price,Impl Vol,Int Rate,Div Yld | "
            "ACME,Call,100,1,101,0.25,0.04,0.02",
            {},
            [11.2326],
        ),
        (
            "Call/Put,Strike,Expiry,Barrier,Barrier Type,Spot,Volatility,Rate | "
            "Call,100,2026-03-16,90,DOWN_AND_OUT,100,20%,3% | "
            "Call,100,2026-03-16,120,UP_AND_OUT,100,20%,3% | "
            "Put,100,2026-03-16,110,UI,100,20%,3% | Put,100,2026-03-16,70,DI,100,20%,3% | "
            "Call,100,2026-03-16,,,100,20%,3%",
            {"date": "2025-03-16"},
            [7.7402, 1.1554, 1.5451, 1.9436, 9.4134],
        ),
        (
            "Call/Put,Strike,Maturity,Spot,Volatility,Rate,Div Yield | Call,100,1,100,20,3,1.5",
            {"units": {"vol": "percent", "rate": "percent", "dividend_yield": "%"}},
            [8.5437],
        ),
        (
            "Call/Put,Strike,Maturity,Spot,Volatility,Rate | Call,100,1,100,20%,0.75",
            {"units": {"rate": "percent"}},
            [8.3150],
        ),
    ],
)
def test_published_prices(text, options, expected, read):
    assert read(text, None, None, **options)["price"].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "contracts"),
    [
        ("Ausübung | E | A", (CALL, AMERICAN)),
        ("col7 | Euro | Amer", (CALL, AMERICAN)),
        ("EXSTYLE | EU | AM", (CALL, AMERICAN)),
        ("Exercice | Européenne | Américaine", (CALL, AMERICAN)),
        ("Contract | EC | AP", (CALL, AMERICAN)),
        ("Strategy | Vanilla | Digital", (CALL, jd.Digital("put", 110, 1))),
        ("A/E |   | A", (CALL, AMERICAN)),
        ("Is American | FALSE | TRUE", (CALL, AMERICAN)),
        ("early_exercise | 0 | 1", (CALL, AMERICAN)),
        ("Instrument | Equity Option | American Option", (CALL, AMERICAN)),
        ("Product,Ex Type | Vanilla,E | Vanilla,A", (CALL, AMERICAN)),
        ("Product,Exercise | Binary,European | Vanilla,American", (jd.Digital("call", 100, 1), AMERICAN)),
        ("Payoff,Payout | Cash-or-Nothing,5 | Vanilla,", (jd.Digital("call", 100, 1, 5), PUT)),
        ("Exercise,Exercise Frequency | E, | B,Quarterly", (CALL, jd.Bermudan("put", 110, 1, 4))),
        ("Exercise,upper,lower | E,130, | E,,80", (UP_OUT, DOWN_OUT)),
        ("upper,lower,x | 130,,I | ,80,O", (UP_IN, DOWN_OUT)),
        ("upper,lower,Knock In? | 130,,Y | ,80,N", (UP_IN, DOWN_OUT)),
        ("upper,lower,knock | 130,,Up & In | ,80,DownOut", (UP_IN, DOWN_OUT)),
        ("Barrier,KI/KO | 130,KI | 80,KO", (UP_IN, DOWN_OUT)),
        ("Trigger,Up/Down,In/Out | 130,Up,Out | 80,Down,In", (UP_OUT, DOWN_IN)),
        ("Level,Type | 130,UOC | 80,DIP", (UP_OUT, DOWN_IN)),
        ("Schwelle,Art | ,Vanilla | 80,Down-and-In", (CALL, DOWN_IN)),
        ("KO Level,KI Level | 130, | ,80", (UP_OUT, DOWN_IN)),
        ("Up Barrier,Down Barrier | 130,0 | 0,80", (UP_OUT, DOWN_OUT)),
        ("BARRIERLEVEL,BARRIERTYPE | 0,NONE | 80,DOWNIN", (CALL, DOWN_IN)),
        ("Barrier 1,Barrier 2,Type | 80,130,DKO | 80,,KO", (jd.Barrier("call", 100, 1, 80, 130), DOWN_OUT)),
        (
            "Barrier,Barrier Type,Monitoring | 130,UO,Continuous | 80,DO,Monthly",
            (UP_OUT, jd.Barrier("put", 110, 1, lower=80, dates=12)),
        ),
        (
            "Barrier,Barrier Type,Barrier Style | 130,UO,American | 80,DO,European",
            (UP_OUT, jd.Barrier("put", 110, 1, lower=80, dates=1)),
        ),
    ],
)
def test_terms_are_known_by_their_cells(columns, contracts, read):
    assert read(beside(columns))["price"].tolist() == prices(*contracts)


@pytest.mark.parametrize(
    ("text", "contract"),
    [
        ("Product,C/P,Strike,Fixings | Avg Price Option,C,100,4", jd.Asian("call", 100, 1, 4)),
        (
            "Type,Strike,Averaging Freq | Geometric Asian Put,100,Quarterly",
            jd.Asian("put", 100, 1, 4, "geometric"),
        ),
        ("C/P,Strike,Avg Type,Fixings | C,100,Geometric,4", jd.Asian("call", 100, 1, 4, "geometric")),
        ("Deal,Strike,Observations | Floating Lookback Call,,4", jd.Lookback("call", None, 1, 4)),
        ("Product,Barrier,Payout | One-Touch,120,5", jd.OneTouch(1, upper=120, cash=5)),
        ("Structure,Lower Barrier,Upper Barrier | DNT,80,120", jd.NoTouch(1, 80, 120)),
        ("Product,kind,moneyness,start | Fwd Start,C,105%,3M", jd.ForwardStart("call", 1.05, 0.25, 1)),
        (
            "Product,Strike,Call Level,Coupon,Obs Frequency | Phoenix Autocall,100,105,2%,Quarterly",
            jd.Autocallable(100, 1, 4, 105, 0.02),
        ),
    ],
)
def test_a_desks_words_for_exotics_are_read(text, contract, read):
    header, row = text.split(" | ")
    assert read(f"{header},Tenor | {row},1Y")["price"].tolist() == prices(contract)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("Product,kind,strike,Running Avg | Asian,C,100,97", "'Running Avg'"),
        ("Product,kind,strike,Max So Far | Lookback,C,100,117", "'Max So Far'"),
        ("kind,strike,Averaging Start | C,100,2026-01-05", "'Averaging Start'"),
        ("kind,strike,Autocall Level | P,100,105", "'Autocall Level'"),
        ("kind,strike,Deal Name | C,100,ACME 1Y lookback", "--column style="),
        ("style,strike,dates,call_level,coupon,Protection Lvl | autocall,100,4,100,2%,70", "protection="),
        ("style,strike,dates,call_level,coupon | autocall,100,4,100,2", "--unit coupon=percent"),
    ],
)
def test_an_exotics_terms_are_not_passed_over(text, advice, read):
    with pytest.raises(jd.InputError, match=advice):
        read(text, maturity=1)


@pytest.mark.parametrize(
    "text",
    [
        "Sens,strike,maturity | C,100,1 | P,110,1",
        "side,strike,maturity | call,100,1 | put,110,1",
        "Call/Put,strike,maturity | 1,100,1 | -1,110,1",
        "Is Call,strike,maturity | 1,100,1 | 0,110,1",
        "Deal,Strike Px,Days to Exp | Long Call,100,365 | Short Put,110,365",
        "OPT_TYPE,STRK,EXP_DT,COB_DATE | CE,100,2027-01-04,2026-01-04 | PE,110,2027-01-04,2026-01-04",
        "Positions as of 4 Jan 2026 |  | kind,strike,expiry | call,100,2027-01-04 | put,110,2027-01-04",
        "As of:,13/01/2026 | Printed 2026-02-13 | C/P,strike,expiry | C,100,13/01/2027 | P,110,13/01/2027",
        "As of 2026-01-04 | Symbol,Mark | SPXW  270104C00100000,9 | SPX   270104P00110000,12",
    ],
)
def test_kinds_strikes_and_dates_under_other_names(text, read):
    assert read(text)["price"].tolist() == prices(CALL, PUT)


def test_a_brokers_symbols_say_that_a_stocks_options_are_american(read):
    priced = read("Symbol,Position | ACME 270104P00110000,3 | ACME,200", date="2026-01-04", multiplier=100)
    assert priced["price"][:1].tolist() == prices(AMERICAN) and "is blank" in priced["error"][1]


BROKER = """\
AccountID,Currency,FXRateToBase,AssetClass,Symbol,Description,UnderlyingSymbol,Multiplier,Strike,Expiry,\
Put/Call,ReportDate,Quantity,MarkPrice,PositionValue,OpenPrice,PercentOfNAV,Side,LevelOfDetail
U1,USD,1,OPT,ACME  270104P00110000,ACME 04JAN27 110 P,ACME,100,\
110,20270104,P,20260104,-5,12,-6000,11,1.2,Short,LOT
"""
SPREADSHEET = """\
Name,Long/Short,# Contracts,Option Type,Exercise,Strike ($),Days,Stock Px,Sigma (%),\
Risk-Free (%),Div (%),Lot Size
ACME,Short,5,Put,Amer.,110,365,100,20,3,0,100
Total,,5,,,,,,,,,
"""
FRONT_OFFICE = """\
Portfolio extract
Valuation Date: 13-Jan-2026

TRN_NB;TP_BUY;QTY;TP_CP;TP_AE;STRIKE;EXP_DATE;MKT_SPOT;MKT_VOL;MKT_RATE;PL_CUR
11;S;500;P;A;110,0;13/01/2027;100,0;20,0%;3,0%;EUR
"""


@pytest.mark.parametrize("text", [BROKER, SPREADSHEET, FRONT_OFFICE])
def test_whole_exports(text, read):
    with pytest.warns(UserWarning, match="footer") if "Total" in text else warnings.catch_warnings():
        priced = read(text, MODEL if text is BROKER else None)
    assert (priced["value"] / -500).tolist() == prices(AMERICAN)


@pytest.mark.parametrize(
    "headers",
    [
        "UndPx,IV,IntRate,DivYld",
        "UNDLPRICE,IMPLVOL,RISKFREERATE,DIVYIELD",
        "Stock Price,Mid Vol,Risk Free,Dividend Yld",
        "Spot Rate,Vol Used,Domestic Rate,Foreign Rate",
        "underlier_last,mkt_vol,zero_rate,dvd_yld",
    ],
)
def test_the_market_under_other_names(headers, read):
    priced = read(beside(f"{headers} | 97,0.3,0.04,0.01 | 97,0.3,0.04,0.01"), None)
    assert priced["price"].tolist() == prices(
        CALL, PUT, model=jd.Model(vol=0.3), market=jd.Market(97, 0.04, 0.01)
    )


@pytest.mark.parametrize(
    "columns",
    [
        "Region,Ccy,Rating,Status | European,EUR,A,A | American,USD,E,A",
        "Desk,Client,Strategy | Asian,American Express,Long Put | Exotics,KO Partners,Covered Call",
        "Moneyness,Settlement,Book | In,AM,A | Out,PM,B",
        "Premium,Notional,Fee,Weight,PnL | 9.5,100,0.02,0.05,-3 | 12,100,0.02,0.05,4",
        "Trade Price,Entry Spot,Trade Vol,FX Rate,Commission Rate | 9,101,0.25,1.1,1% | 12,101,0.25,1.1,1%",
        "Bid,Ask,Last,Volume,Open Int | 0.05,0.06,0.05,100,90 | 0.05,0.06,0.05,100,90",
        "Trade Date,Market Cap,Delta,Vega | 2025-01-02,100,0.5,30 | 2025-01-02,100,-0.5,30",
        "Description,Comment | American Airlines call,hedges the autocall | KO Jan 110 P,barrier desk's",
        "Barrier,Dividend,Borrow,Knocked | 0,0,0%,N | ,0.00,,N",
        "Category,Serie,Filiale | A,A,PA | A,B,CA",
        "Underlying,Sector | KO,Staples | KO,Staples",
        "Asset Class,Trade Type,Direction | Equity,New,Up | Index,Roll,Down",
    ],
)
def test_the_users_own_columns_change_nothing_and_stop_nothing(columns, read):
    priced = read(beside(columns))
    assert priced["price"].tolist() == prices(CALL, PUT)
    assert columns.split(" | ")[0].split(",")[-1] in priced.attrs["summary"].partition("passed through")[2]


SUSPECTS = [
    ("Kassa | 97 | 97", "spot"),
    ("Fwd | 103 | 103", "spot"),
    ("Und Bid,Und Last,Und Close | 96,97,98 | 96,97,98", "spot"),
    ("Zins | 4% | 4%", "rate"),
    ("Taux | 0.04 | 0.04", "rate"),
    ("USD Depo Rate | 0.04 | 0.041", "rate"),
    ("Dividend | 1.2 | 1.2", "dividend_yield"),
    ("Borrow | 0.01 | 0.02", "dividend_yield"),
    ("rate,q | 0.03,0.02 | 0.03,0.02", "dividend_yield"),
    ("Book Vol | 0.3 | 0.25", "vol"),
    ("Notes |  | American", "style"),
    ("Smile Vol | 0.3 | 0.25", "vol"),
    ("Barrier |  | 80", "barrier"),
    ("lower,Knocked In | ,N | 80,Y", "FIELD"),
    ("lower,z | ,  | 80,I", "knock"),
    ("lower,Observation | ,  | 80,Discrete", "dates"),
    ("Ex Style | 0 | 1", "style"),
    ("z | A | A", "style"),
    ("Description | ACME 100 C | ACME 110 American put", "style"),
    ("Security Name | ACME Asian call | ACME put", "style"),
    ("Cap | 120 | ", "FIELD"),
]


@pytest.mark.parametrize(("columns", "field"), SUSPECTS)
def test_an_unused_column_that_looks_like_a_term_stops_the_run(columns, field, read):
    with pytest.raises(jd.InputError, match=f"--column {field}=") as refusal:
        read(beside(columns))
    advice = shlex.split(str(refusal.value).partition(" through, ")[2].partition(" (in Python")[0])
    priced = read(beside(columns), keep=advice[1::2])
    assert priced["price"].tolist() == prices(CALL, DOWN_OUT if "lower" in columns else PUT)


def test_a_column_is_read_as_it_is_mapped(read):
    text = beside("Kassa,Zins,Text,Barrier | 97,4%,ACME 100 C, | 97,4%,ACME American put,")
    priced = read(text, columns={"spot": "kassa", "rate": "5", "style": "Text"})
    assert priced["price"].tolist() == prices(CALL, AMERICAN, market=jd.Market(97, 0.04))
    priced = read(beside("H | 130 | 80"), columns={"barrier": "H"}, knock="in")
    assert priced["price"].tolist() == prices(UP_IN, DOWN_IN)
    assert read(beside("Barrier | 130 | 80"), columns={"barrier": "Barrier"})["price"].tolist() == prices(
        UP_OUT, DOWN_OUT
    )
    assert read(beside("z | 0 | 1"), columns={"style": "z"})["price"].isna().all()
    assert "as it lies from the spot" in priced.attrs["summary"]
    assert read(beside("vol | 1500 | 20"), keep="vol")["price"].tolist() == prices(CALL, PUT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"spot": "absent"}}, "no column 'absent'"),
        ({"keep": ["absent"]}, "no column 'absent'"),
        ({"columns": {"spott": "x"}}, "'spott' is not a field"),
        ({"units": {"maturity": "percent"}}, "must be one of days"),
        ({"units": "percent"}, "must be a dict"),
    ],
)
def test_a_choice_that_is_misspelled_is_refused(options, message, read):
    with pytest.raises(jd.InputError, match=message):
        read(beside("x | a | b"), **options)


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ("Product | Vanilla | Cliquet", "'cliquet' must be one of european"),
        ("Structure | Vanilla | Range Accrual", "'Range Accrual' is not a known term"),
        ("Category | Vanilla | Exotic", "'exotic' must be one of"),
        ("Exercise Type | E | X", "'X'"),
        ("style,Ex Type | european,E | european,A", "both european and american"),
        ("Ex Type,Barrier,Barrier Type | E,, | A,80,DO", "no barrier with american exercise"),
        ("Barrier,Barrier Type | , | ,DO", "needs lower, upper or both"),
        ("Barrier,Barrier Type | , | 100,KO", "which barrier is the lower"),
        ("Barrier,Up/Down | , | 80,Down", "whether it knocks in or out"),
        ("lower,Barrier Type | , | 80,UO", "other side"),
        ("KO Level,KI Level | , | 130,80", "both out and in"),
    ],
)
def test_a_row_whose_words_cannot_be_priced_says_so(columns, reason, read):
    priced = read(beside(columns))
    assert priced["price"][:1].tolist() == prices(CALL)
    assert np.isnan(priced["price"][1]) and reason in priced["error"][1]


@pytest.mark.parametrize(
    ("header", "cells", "unit", "meant"),
    [
        ("vol", (20, 25), "percent", (0.2, 0.25)),
        ("vol", (4, 4.5), "percent", (0.04, 0.045)),
        ("rate", (0.1, 4.25), "percent", (0.001, 0.0425)),
        ("rate", (0.5, 0.75), "percent", (0.005, 0.0075)),
        ("rate", ("3%", 0.25), "percent", (0.03, 0.0025)),
        ("rate", (300, 425), "bp", (0.03, 0.0425)),
        ("dividend_yield", (1.5, 0), "percent", (0.015, 0)),
        ("maturity", (30, 365), "days", (30 / 365, 1)),
        ("maturity", (7, 21), "days", (7 / 365, 21 / 365)),
        ("maturity", (3, 18), "months", (0.25, 1.5)),
        ("strike", (9, 11), "percent", (9, 11)),
    ],
)
def test_an_implausible_unit_is_refused_until_it_is_given(header, cells, unit, meant):
    def price(values, **options):
        book = pd.DataFrame({"kind": "put", "strike": 100, "maturity": 1} | {header: values})
        return jd.price_book(book, MODEL, MARKET, **options)

    with pytest.raises(
        jd.InputError, match=rf"--unit {header}=.*\b{unit}\b|--unit {header}={unit}"
    ) as refusal:
        price(cells)
    plain = re.search(r"say so with --unit \w+=(\w+)", str(refusal.value))[1]
    expected = price(meant, units={header: plain})["price"].tolist()
    assert price(cells, units={header: unit})["price"].tolist() == pytest.approx(expected)


def test_a_user_who_means_it_can_say_so(read):
    wild = prices(CALL, PUT, model=jd.Model(vol=6.0))
    assert read(beside("vol | 6 | 6"), units={"vol": "decimal"})["price"].tolist() == wild
    assert read(beside("vol (decimal) | 6 | 6"))["price"].tolist() == wild
    assert read(beside("vol | 600% | 600%"))["price"].tolist() == wild
    assert read("kind,strike,maturity (years) | call,100,91")["price"].tolist() == prices(
        jd.European("call", 100, 91)
    )


def test_levels_may_be_shares_of_the_spot(read):
    text, market = (
        "kind,strike,maturity,Barrier,Type | put,110,1,80,DO | call,100,1,130,UO",
        jd.Market(5000, 0.03),
    )
    with pytest.raises(jd.InputError, match="--unit barrier=percent"):
        read(text, market=market)
    priced = read(text, market=market, units={"barrier": "percent", "strike": "percent"})
    assert (priced["price"] / 50).tolist() == prices(DOWN_OUT, UP_OUT)


@pytest.mark.parametrize(
    ("scenarios", "advice", "options"),
    [
        ({"vol_shift": [5]}, "--unit vol_shift=percent", {"units": {"vol_shift": "percent"}}),
        ({"Vol Bump": [0.05]}, "--column vol_shift='Vol Bump'", {"columns": {"vol_shift": "Vol Bump"}}),
    ],
)
def test_scenarios_are_held_to_the_same(scenarios, advice, options, read):
    scenarios = pd.DataFrame(scenarios | {"spot_factor": 1})
    with pytest.raises(jd.InputError, match=advice):
        read(beside("id | 1 | 2"), scenarios=scenarios)
    priced = read(beside("id | 1 | 2"), scenarios=scenarios, **options)
    assert priced["price"].tolist() == prices(CALL, PUT, model=jd.Model(vol=0.25))


def test_a_desks_book_may_be_empty(read):
    assert list(read("C/P,Strike,Expiry,Und Px,IV", None, None))[-1] == "price"


def test_a_table_of_holdings_is_not_taken_for_a_second_book(read):
    with warnings.catch_warnings(action="ignore"):
        priced = read("Ticker,Qty,Ccy | A,1,USD | B,2,USD |  | " + beside("id | 1 | 2"))
    assert priced["price"].tolist() == prices(CALL, PUT)


def test_a_frequency_counts_back_from_the_maturity(read):
    priced = read("style,kind,strike,maturity,dates | bermudan,put,110,0.6,quarterly")
    assert priced["price"].tolist() == prices(jd.Bermudan("put", 110, 0.6, [0.1, 0.35, 0.6]))


def test_the_command_sums_up_its_reading_and_warns_of_nothing_routine(tmp_path):
    (path := tmp_path / "book.csv").write_text("Ref,C/P,strike,DTE,Px,Sigma\nT1,C,100,365,100,20\n")
    flags = ["price", str(path), "--column", "spot=Px", "--unit", "vol=percent"]
    assert CliRunner().invoke(main, flags).stderr.splitlines() == [
        "jdgpu: read: 'C/P' as kind, strike, 'DTE' as maturity, 'Px' as spot, 'Sigma' as vol in percent",
        "jdgpu: passed through: Ref",
        "jdgpu: assumed: European, rate 0, dividend_yield 0",
    ]
    assert CliRunner().invoke(main, [*flags, "--no-summary"]).stderr == ""
