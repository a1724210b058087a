import csv
import datetime
import io
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from jdgpu import InputError
from jdgpu.quotes.reader import read_quotes

REAL = Path(__file__).resolve().parents[3] / "shared" / "quotes"
DAY = datetime.date(2024, 1, 19)
TERM = 56 / 365  # To 2024-03-15.


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "quotes.csv"
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return read_quotes(path, **options)

    return read


def listed(quotes, field="price"):
    columns = (quotes.kind, quotes.strike.round(9), quotes.maturity.round(9), getattr(quotes, field).round(9))
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


def black(kind, strike, maturity, vol, forward):
    sign, deviation = np.where(kind == "call", 1, -1), vol * np.sqrt(maturity)
    upper = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))


CHAINS = {
    "long": "Type,Strike Price,Expiration,Mid / C,95,2024-03-15,7 / P,95,2024-03-15,2 / "
    "C,105,2024-03-15,3 / P,105,2024-03-15,8",
    "prefixes": "DTE,Call Bid,Call Ask,Strike,Put Bid,Put Ask / 56,6,8,95,1,3 / 56,2,4,105,7,9",
    "suffixes": "expiry,strike,mid_put,mid_call / 56d,95,2,7 / 56d,105,8,3",
    "brackets": "[EXPIRE_DATE], [C_LAST], [STRIKE], [P_LAST] / 2024-03-15, 7, 95, 2 / 2024-03-15, 3, 105, 8",
    "bare sides": "days,strike,call,put / 56,95,7,2 / 56,105,3,8",
    "group row": "Expiry: 15 Mar 2024 / Puts,,,Calls, / Bid,Ask,Strike,Bid,Ask / 1,3,95,6,8 / 7,9,105,2,4",
    "unlabelled": "Bid,Ask,Strike,Bid.1,Ask.1,Days / 1,3,95,6,8,56 / 7,9,105,2,4,56",
    "sections": "Calls / Strike,Days,Last / 95,56,7 / 105,56,3 / Puts / Strike,Days,Last / "
    "95,56,2 / 105,56,8",
    "expiry rows": "Call Last;Strike;Put Last / March 15, 2024 / 7;95;2 / 3;105;8",
    "yfinance": "contractSymbol,lastTradeDate,lastPrice,bid,ask / XYZ240315C00095000,2023-01-01,7,0,0 / "
    "XYZ240315P00095000,2023-01-01,2,0,0 / XYZ   240315C00105000,2023-01-01,3,0,0 / .XYZ240315P105,,8,0,0",
    "old cboe": "Calls,Bid,Ask,Vol,Puts,Bid,Ask,Vol / "
    "24 Mar 95.00 (SPX2415C95-E),6,8,0,24 Mar 95.00 (SPX2415O95-E),1,3,5 / "
    "24 Mar 105.00 (SPXW2415C105),2,4,1,24 Mar 105.00 (SPXW2415O105),7,9,2",
}


@pytest.mark.parametrize("layout", CHAINS)
def test_layouts_give_the_same_quotes(read, layout):
    quotes = read(CHAINS[layout], date=DAY)
    expected = [("call", 95, 7), ("call", 105, 3), ("put", 95, 2), ("put", 105, 8)]
    assert listed(quotes) == [(kind, strike, round(TERM, 9), price) for kind, strike, price in expected]
    assert (quotes.dropped, quotes.american) == ({}, layout == "yfinance")
    assert np.isnan(quotes.vol).all()


@pytest.mark.parametrize(
    "text",
    [
        "Strike,6M,1Y / 90,25,24 / 110,18,19",
        "Surface / ,90,110 / 6m,0.25,0.18 / 1 year,0.24,0.19",
        "T\\K;90;110 / 0,5;25%;18% / 1;24%;19%",
        ",0.5,1 / 90,.25,.24 / 110,.18,.19",
        "2024-01-19,6M,12M / 90,25,24 / 110,18,19",
        "Tenor,90%,110% / 6M,25,18 / 1Y,24,19",
        "Moneyness,6M,1Y / 0.9,25,24 / 1.1,18,19",
        "Maturity (months),90,110 / 6,25,18 / 12,24,19",
        "K,T,Vol / 90,.5,25 / 90,1,24 / 110,.5,18 / 110,1,19",
        "K,T,Bid,Ask / 90,.5,.24,.26 / 90,1,.23,.25 / 110,.5,.17,.19 / 110,1,.18,.20",
    ],
)
def test_vol_layouts(read, text):
    quotes = read(text, spot=100, quoted="vol" if "Bid" in text else None)
    expected = [
        ("call", 110, 0.5, 0.18),
        ("call", 110, 1, 0.19),
        ("put", 90, 0.5, 0.25),
        ("put", 90, 1, 0.24),
    ]
    assert listed(quotes, "vol") == expected
    assert np.isnan(quotes.price).all()


def test_matrix_with_dates_and_gaps(read):
    quotes = read("As of 19 Jan 2024 / Spot: 100 / Strike,15/03/2024,18/01/2025 / 90,-,24 / 110,18,19")
    assert_allclose(quotes.maturity, [1, TERM, 1])
    assert (quotes.spot, quotes.date, quotes.dropped) == (100, DAY, {"no price or vol": 1})


@pytest.mark.parametrize(
    "title",
    [
        "XYZ (Xyz Inc.),1002.5,+1.2 / Jan 19 2024 @ 10:55 ET,Bid,1002,Ask,1003",
        'Xyz Inc,"Last: 1,002.50",Change: 1 / "Date: January 19, 2024 at 4:00 PM EST",Bid: 1002',
        "# Exported: 2024-02-02 / Spot,1002.5 / Valuation date,45310",
    ],
)
def test_titles(read, title):
    quotes = read(f"{title} / type,strike,expiry,price / call,1000,2024-03-15,30.5")
    assert (quotes.spot, quotes.date, quotes.maturity[0]) == (1002.5, DAY, TERM)


def test_a_year_in_the_title_is_no_spot(read):
    assert read("Index 2024 options / type,strike,time,price / call,4800,1,300").spot is None


def test_strikes_in_thousandths_follow_the_symbol(read):
    assert read("symbol,strike_price,mid / SPX 240315C4800000,4800000,111", date=DAY).strike == [4800]


def test_deribit_prices_are_in_the_coin(read):
    text = (
        "instrument_name,mark_price,mark_iv,underlying_price / BTC-15MAR24-40000-C,0.1,61,41000 / "
        "BTC-2FEB24-40000-P,0.02,55,40500"
    )
    quotes = read(text, date=DAY)
    assert_allclose([quotes.price, quotes.forward, quotes.vol], [[4100, 810], [41000, 40500], [0.61, 0.55]])
    assert_allclose(read(text, date=DAY, spot=40000).price, [4000, 800])
    assert read("symbol,mid / XRP_USDC-15MAR24-0d625-C,0.05", date=DAY).price == [0.05]


def test_dropped_rows_are_counted(read):
    rows = (
        "c,1,1,1,2 / c,1,1,0,2 / c,1,1,3,2 / c,1,0,1,2 / c,x,1,1,2 / f,1,1,1,2 / c,1,1,#REF!,2 / "
        "c,1,000,1,1,2"
    )
    quotes = read("type,strike,T,bid,ask / " + rows)
    reasons = (
        "no bid|bid above ask|expired|no readable strike|neither call nor put|unreadable bid|"
        "wrong number of cells"
    )
    assert (len(quotes), quotes.dropped) == (1, dict.fromkeys(reasons.split("|"), 1))


@pytest.mark.parametrize(
    ("text", "options", "maturity"),
    [
        ("type,strike,expiry,price / c,9,2024-03-15,1", {"date": "2024-01-19"}, TERM),
        ("date,type,strike,T,price / 2024-01-18,c,9,2,1 / 2024-01-19,c,9,1,1", {"date": DAY}, 1),
        ("ticker,type,strike,T,price / A,c,9,2,1 / B,c,9,1,1", {"underlying": "b"}, 1),
        ("date,type,strike,expiry,price / 01/02/2024,c,9,02/02/2024,1", {"dayfirst": True}, 1 / 365),
        ("type,strike,maturity,price / c,9,73,1", {"maturity_unit": "days"}, 0.2),
        ("strike,T,price / 9,1,1", {"kind": "put"}, 1),
        ("strike,T,iv / 9,1,3.1", {"vol_unit": "percent"}, 1),
        ("strike,T,bid,ask / 9,1,.2,.21", {"quoted": "vol"}, 1),
        ("type,Basis,T,price / c,9,1,1", {"columns": {"strike": "Basis"}}, 1),
        ("type,K,T,price,style / c,9,1,1,A / c,8,1,2,E", {"american": True}, 1),
        ("Call prices / Strike,1Y / 90,14 / 100,8 / 110,4 / 120,3", {"quoted": "price"}, 1),
        ("Spot: 600 / Tenor,80,100,120 / 1Y,25,20,18", {"spot": 100}, 1),
        ("Tenor,90%,100% / 1Y,25,20", {"spot": 50}, 1),
    ],
)
def test_the_message_names_the_option_that_settles_it(read, text, options, maturity):
    with pytest.raises(InputError, match=f"quotes.csv: .*{next(iter(options))}="):
        read(text)
    assert read(text, **options).maturity[0] == maturity


@pytest.mark.parametrize("seed", range(10))
def test_bid_and_ask_are_told_apart_as_prices_or_vols(seed):
    rng = np.random.default_rng(seed)
    forward, width = 10 ** rng.uniform(0, 4), rng.uniform(0.2, 0.4)
    strike, maturity, kind = (
        a.ravel()
        for a in np.meshgrid(forward * np.exp(np.linspace(-width, width, 9)), [0.1, 0.5], ["call", "put"])
    )
    moneyness = np.log(strike / forward)
    vol = rng.uniform(0.15, 0.5) - rng.uniform(0, 0.3) * moneyness + 0.4 * moneyness**2
    frame = pd.DataFrame({"type": kind, "K": strike, "T": maturity, "Fwd": forward})
    price = black(kind, strike, maturity, vol, forward)
    assert_allclose(read_quotes(frame.assign(Bid=0.99 * price, Ask=1.01 * price)).price, price)
    assert_allclose(read_quotes(frame.assign(Bid=0.99 * vol, Ask=1.01 * vol)).vol, vol)


@pytest.mark.parametrize("seed", range(20))
def test_any_mix_of_spellings_reads_as_the_clean_table(tmp_path, seed):
    rng = random.Random(seed)
    separator, marks = rng.choice(",;\t|"), rng.choice([",.", ".,", "\u00a0,", "'.", "_.", "_,"])
    spell = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    date_format = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"])
    case, currency = rng.choice([str.upper, str.lower, str.title]), rng.choice(["{}", "${}", "{} €"])
    header = [
        case(rng.choice(names.split("|")))
        for names in (
            "type|cp_flag",
            "strike|K",
            "expiry|Exp Date",
            "as of|date",
            "bid|Best Bid",
            "ask|offer",
            "note",
        )
    ]
    rows, expected = [header], []
    for _ in range(rng.randint(3, 12)):
        kind, strike, days = rng.choice(["call", "put"]), rng.randrange(900, 1500, 5), rng.randint(1, 700)
        bid = max(1200 - strike if kind == "call" else strike - 1200, 0) + 40 + rng.randint(0, 8) / 4
        money = [currency.format(f"{value:,.2f}".translate(spell)) for value in (bid, bid + 1)]
        days_written = [day.strftime(date_format) for day in (DAY + datetime.timedelta(days), DAY)]
        rows.append(
            [case(kind), f"{strike:,}".translate(spell), *days_written, *money, rng.choice(["-", "é; a,b"])]
        )
        rows += rng.choice([[], [], [header], [[""] * 7]])
        expected.append((kind, strike, round(days / 365, 9), bid + 0.5))
    order, trailing = rng.sample(range(7), 7), [""] * rng.randint(0, 2)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows(rng.choice([[], [["Option chain, delayed"], []]]))
    writer.writerows([row[index] for index in order] + trailing for row in rows)
    writer.writerows(rng.choice([[], [["Source: an exchange"]]]))
    path = tmp_path / "quotes.txt"
    path.write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    quotes = read_quotes(path)
    assert (listed(quotes), quotes.date, quotes.dropped) == (sorted(expected), DAY, {})


@pytest.mark.parametrize("seed", range(20))
def test_damaged_files_are_read_or_refused_and_never_crash(read, seed):
    rng = random.Random(seed)
    cells = rng.choice([*CHAINS.values(), "Strike,6M,1Y / 90,25,24 / 110,18,19"]).split(",")
    for _ in range(rng.randint(1, 3)):
        cells[rng.randrange(len(cells))] = rng.choice(
            ["", "inf", "-1", "1e999", '"', "99999999999", "0", "x", " / "]
        )
    try:
        quotes = read(",".join(cells), date=DAY)
    except InputError as error:
        assert "quotes.csv" in str(error)
    else:
        assert ((quotes.price > 0) | (quotes.vol > 0)).all()


@pytest.mark.parametrize("form", ["frame", "xlsx", "parquet"])
@pytest.mark.parametrize("is_matrix", [False, True])
def test_typed_formats(tmp_path, form, is_matrix):
    expiry = pd.Timestamp("2024-03-15")
    frame = pd.DataFrame({"expiry": expiry, "strike": [1.125, 1.25], "iv": [0.1, 0.11]})
    frame = frame.pivot(index="strike", columns="expiry", values="iv") if is_matrix else frame
    path = tmp_path / f"quotes.{form}"
    if form != "frame":
        frame.to_excel(path) if form == "xlsx" else frame.rename(columns=str).to_parquet(path)
    quotes = read_quotes(frame if form == "frame" else path, date=DAY)
    assert_allclose([quotes.strike, quotes.maturity, quotes.vol], [[1.125, 1.25], [TERM, TERM], [0.1, 0.11]])


@pytest.mark.skipif(not REAL.is_dir(), reason="the real quote files are absent")
@pytest.mark.parametrize(
    ("name", "date", "total", "spot", "american", "first"),
    [
        ("schoutens_spx_2002-04-18.csv", None, 75, None, False, (1090, 0.088, 43.1)),
        ("cboe_spx_2011-01-24.csv", None, 1920, 1290.59, False, (1075, 4 / 365, 216.15)),
        ("cboe_aapl_2019-08-25.dat", None, 1398, 202.63, True, (130, 5 / 365, 72.725)),
        ("yfinance_aapl_2025-10-06.csv", None, 2099, None, True, (110, 4 / 365, 146.725)),
        ("spx_iv_2023-02-15.csv", None, 7423, None, False, (3725, 1 / 365.25, np.nan)),
        ("eod_vendor_spx_2017.csv", "2017-01-03", 392, 2257.83, False, (300, 0.2, 1947.7)),
    ],
)
def test_real_files(name, date, total, spot, american, first):
    quotes = read_quotes(REAL / name, date=date)
    assert (len(quotes) + sum(quotes.dropped.values()), quotes.spot, quotes.american) == (
        total,
        spot,
        american,
    )
    assert_allclose((quotes.strike[0], quotes.maturity[0], quotes.price[0]), first)


def test_importing_the_reader_does_not_load_pandas():
    code = "import sys, jdgpu.quotes.reader; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
