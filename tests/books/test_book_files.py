"""However a book is spelled, it gives the same prices or says why not."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import jdgpu as jd
from jdgpu.books import price_book

pytestmark = pytest.mark.filterwarnings("ignore:(column|line|.*could not be priced|.*encod|.*read as)")

MODEL, MARKET = jd.Model(vol=0.2), jd.Market(100, 0.03)
HEADERS = {
    "kind": ["kind", "Call/Put", "Option Type", "TYPE", "Optionsart"],
    "strike": ["strike", " Strike ", "Strike Price", "strike (USD)"],
    "maturity": ["maturity", "T", "Time to expiry", "Maturity (years)"],
    "spot": ["spot", "SpotPrice", "underlying_price"],
    "rate": ["rate", "Risk-free rate"],
    "vol": ["vol", "Volatility"],
    "jumps": ["jumps", "Jump law"],
}


def price_text(tmp_path, text, **options):
    (path := tmp_path / "book.csv").write_text(text, "utf-8")
    return price_book(path, MODEL, MARKET, **options)


def random_book(rng, count=6):
    return pd.DataFrame(
        {
            "kind": rng.permutation(["call", "put"] * (count // 2)),
            "strike": rng.uniform(900, 1300, count).round(2),
            "maturity": rng.uniform(0.1, 2, count).round(2),
            "spot": 1100.25,
            "rate": rng.uniform(-0.01, 0.05, count).round(4),
            "vol": rng.uniform(0.1, 0.4, count).round(2),
            "jumps": rng.choice(["none", "nig:alpha=15,beta=-5,delta=0.5"], count),
            "client": rng.choice(["Zürich AG", 'say "hi"; ok', "007", "two\nlines"], count),
        }
    )


def respelled(book, rng):
    separator = str(rng.choice([",", ";", "\t", "|"]))
    marks = str.maketrans(".,", ",.") if separator != "," and rng.random() < 0.5 else {}
    amount, share = rng.choice(["{:.2f}", "{:,.2f}", "${:,.2f}", " {} "]), rng.choice(["{:.4f}", "{:.2%}"])
    word = rng.choice([str.lower, str.upper, str.title, lambda kind: kind[0].upper()])
    patterns = {"strike": amount, "spot": amount, "maturity": "{:.2f}", "rate": share, "vol": share}
    cells = {
        name: [pattern.format(x).translate(marks) for x in book[name]] for name, pattern in patterns.items()
    }
    table = book.assign(kind=book.kind.map(word), **cells)[rng.permutation(list(book))]
    rows = [[rng.choice(HEADERS.get(name, [name])) for name in table], *table.to_numpy().tolist()]
    rows.insert(rng.integers(1, len(rows)), [])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=str(rng.choice(["\n", "\r\n"])))
    writer.writerows([["Positions at the close"], []] * rng.integers(2) + rows)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


@pytest.mark.parametrize("seed", range(30))
def test_spelling_changes_no_price_and_no_text(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "book.csv"
    book = random_book(rng)
    path.write_bytes(respelled(book, rng))
    priced = price_book(path)
    np.testing.assert_allclose(priced["price"], price_book(book)["price"], rtol=1e-9, equal_nan=False)
    assert priced["client"].tolist() == book["client"].tolist()


@pytest.mark.parametrize("seed", range(10))
def test_a_damaged_cell_fails_its_row_alone(seed):
    rng = np.random.default_rng(seed)
    book = random_book(rng)
    expected, damaged = price_book(book)["price"].to_numpy(copy=True), book.astype(object)
    row = rng.integers(len(book))
    damaged.loc[row, rng.choice(list(HEADERS))] = str(rng.choice(["#REF!", "1..2", "12abc", "1e999", "=A1"]))
    expected[row], priced = np.nan, price_book(damaged)
    np.testing.assert_allclose(priced["price"], expected, atol=2e-3)
    assert np.flatnonzero(priced["error"].notna()).tolist() == [row]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "json"])
def test_other_formats(suffix, tmp_path):
    book, path = random_book(np.random.default_rng(0)), tmp_path / f"book.{suffix}"
    {
        "xlsx": book.to_excel,
        "parquet": book.to_parquet,
        "json": lambda p, index: book.to_json(p, orient="records"),
    }[suffix](path, index=False)
    np.testing.assert_allclose(price_book(path)["price"], price_book(book)["price"], rtol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "kind,strike,maturity (days)\nput,100,73",
        "kind,strike,dte\nput,100,73",
        "kind,strike,maturity\nput,100,73d",
        "kind,strike,Expiry\nput,100,2027-03-15",
        "kind,strike,maturity\nput,100,15/03/2027",
        "kind,strike,maturity\nput,100,20270315",
        "kind,strike,maturity\nput,100,46461",
        "kind,strike,expiry,ttm\nput,100,2030-01-01,0.2",
        "kind,strike,maturity,valuation date\nput,100,2028-03-14,2028-01-01",
        "kind,strike,maturity,vol_pct,rate (bp)\nput,100,0.2,20,300",
        "kind,strike,maturity,q,lower,upper,dividends\nput,100,0.2,500,0,inf,0",
        "kind,strike,maturity,type,mean,a\nput,100,0.2,hedge,text,1",
    ],
)
def test_units_dates_and_lookalikes(text, tmp_path):
    expected = jd.price(jd.European("put", 100, 0.2), MODEL, MARKET)
    with pytest.warns(UserWarning, match="no effect") if ",mean," in text else np.errstate():
        assert price_text(tmp_path, text, date="2027-01-01")["price"].tolist() == pytest.approx(
            [float(expected)]
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind,strike,maturity\nput,100,2027-03-15", "--date"),
        ("kind,strike,maturity\nput,100,01/02/2027", "--dayfirst"),
        ("kind,strike,Strike,maturity\nput,100,90,1", "both give strike"),
        ("kind;strike;maturity\nput;1.100;1", "--decimal"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message, tmp_path):
    with pytest.raises(jd.InputError, match=message):
        price_text(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind,strike,maturity,vol\nput,100,1,0.8\nput,90,1,0.9\nput,50,1,3.5", "350%"),
        ("kind,strike,maturity,implied vol\nput,100,1,0.3", "--column vol='implied vol'"),
        ("kind,strike,maturity,ticker\nput,100,1,ACME\nput,90,1,BETA", "2 underlyings and one spot"),
        ("kind,strike,maturity,alpha\nput,100,1,15", "parameter named alpha"),
        ("strike,maturity\n100,1", "priced as a call"),
    ],
)
def test_what_is_doubtful_is_said(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        price_text(tmp_path, text)


def test_a_row_that_spills_past_the_header_is_not_priced(tmp_path):
    priced = price_text(tmp_path, "kind,strike,maturity\nput,100,1\nput,1,100,1\nput,90,1\n")
    assert priced["price"].notna().tolist() == [True, False, True] and "4 cells" in priced["error"][1]
