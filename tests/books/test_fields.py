"""A contract's columns come from its fields."""

import io

import pandas as pd
import pytest
from declared_contracts import CouponNote, Scaled, Weighted

import jdgpu as jd

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*could not be priced")
MODEL, MARKET, TOL = jd.Model(vol=0.2), jd.Market(100, 0.05), 1e-5
NOTE = {"style": "coupon note", "maturity": 1, "dates": 4, "coupon": 0.02, "notional": 100}


def price_book(book, **fields):
    return jd.price_book(pd.DataFrame(book), MODEL, MARKET, tol=TOL, **fields)


def prices(*contracts):
    return pytest.approx([float(jd.price(each, MODEL, MARKET, tol=TOL)) for each in contracts], abs=2e-3)


def test_a_mixed_book_is_read_by_each_rows_own_declarations(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "style,kind,strike,maturity,dates,coupon,Coupon Level,protection,protection_dates,doubled,first_paid,"
        "notional,start,average,lower\n"
        "Coupon_Note,,,1,4,2%,,0,,,,,,,\n"
        "couponnote,,,1,4,0.02,95,80,continuous,yes,2,100,,,\n"
        "couponnote,,,1,0.5;1,0.02,95,80,2,FALSE,1,100,,,\n"
        "scaled,put,,1,,,,,,,,,6m,Geometric,\n"
        "scaled,call,90,1,,,,,,,,,2027-01-01,,\n"
        "weighted,call,90,1,,,,,,,,,,3,5\n"
        "european,put,90,1,,fixed,,,,maybe,,1m,Monday,high,\n"
    )
    priced = jd.price_book(path, MODEL, MARKET, tol=TOL, date="2026-10-20")
    assert priced["price"].tolist() == prices(
        CouponNote(1, 4, 0.02),
        CouponNote(1, 4, 0.02, 95, 80, None, True, 2, 100),
        CouponNote(1, [0.5, 1], 0.02, 95, 80, 2, False, 1, 100),
        Scaled("put", None, 0.5, 1, "geometric"),
        Scaled("call", 90, 0.2, 1),
        Weighted("call", 90, 1, 3, 5),
        jd.European("put", 90, 1),
    )


def test_keywords_give_the_style_and_its_fields():
    book = {"maturity": [1], "protection": [80]}
    priced = price_book(book, style=CouponNote, dates=2, coupon=0.1, notional=100, protection_dates=None)
    assert priced["price"].tolist() == prices(CouponNote(1, 2, 0.1, None, 80, None, notional=100))


def test_a_scenario_may_name_the_style_whose_columns_the_book_has():
    book = {"kind": ["call"], "strike": 90, "maturity": 1, "average": 3}
    priced = price_book(book, scenarios=pd.DataFrame({"style": [jd.European, Weighted]}))
    assert priced["price"].tolist() == prices(jd.European("call", 90, 1), Weighted("call", 90, 1, 3))


def test_scenarios_for_another_style_leave_a_book_as_it_is():
    book = {"kind": ["call"], "strike": 90, "maturity": 1}
    with pytest.warns(UserWarning, match="no effect"):
        priced = price_book(book, scenarios=pd.DataFrame({"cash": [1, 2]}))
    assert priced["price"].tolist() == prices(*[jd.European("call", 90, 1)] * 2)


def test_a_flag_does_not_fill_a_blank_that_means_none():
    book = {"kind": "call", "strike": [None], "maturity": 1, "start (months)": 6}
    priced = price_book(book, style="scaled", strike=50)
    assert priced["price"].tolist() == prices(Scaled("call", None, 0.5, 1))


def test_what_is_assumed_or_idle_is_said():
    with pytest.warns(UserWarning, match="each scaled has strike = None"):
        price_book({"kind": ["call"], "maturity": 1, "start": 0}, style="scaled")
    with pytest.warns(UserWarning, match="no row's style has a field named coupon"):
        price_book({"kind": ["call"], "maturity": 1, "strike": 90}, coupon=0.1)


def test_columns_named_as_another_styles_fields_are_the_users_own(tmp_path):
    text = 'kind,strike,maturity,coupon,coupon,notional,start,average\nput,90,1,a,b,"1,000",2026-01-02,7\n'
    (path := tmp_path / "book.csv").write_text(text)
    priced = jd.price_book(path, MODEL, MARKET)
    plain = jd.price_book(pd.read_csv(io.StringIO(text)).iloc[:, :3], MODEL, MARKET)
    assert priced["price"].tolist() == plain["price"].tolist() and priced.shape[1] == 9


def test_each_bad_cell_gets_its_reason():
    faults = [
        ({"coupon": None}, "coupon is blank"),
        ({"coupon": -1}, "CouponNote: coupon = -1 must be"),
        ({"dates": None}, "a couponnote needs dates"),
        ({"doubled": "maybe"}, "'maybe' must be one of true, false"),
        ({"first_paid": 1.5}, "not a whole number"),
        ({"notional": "5%"}, "not an amount of currency"),
        ({"coupon_level": 80, "protection": 90}, "protection = 90 must be below coupon_level"),
        ({"protection_dates": "often"}, "protection_dates: 'often'"),
        ({"protection": "inf"}, "protection must be one finite number"),
        ({"lower": 80}, "lower is set, but the style is not barrier"),
    ]
    priced = price_book([*(NOTE | change for change, _ in faults), NOTE])
    for (_, reason), found in zip(faults, priced["error"], strict=False):
        assert reason in found
    assert priced["price"].tolist()[-1:] == prices(CouponNote(1, 4, 0.02, notional=100))


def test_a_book_that_no_row_could_be_priced_from_is_refused():
    with pytest.raises(jd.InputError, match="there is no coupon"):
        price_book({"style": ["couponnote"], "maturity": 1, "dates": 4})
    with pytest.raises(jd.InputError, match="average = 'mean' must be"):
        price_book({"kind": ["call"], "maturity": 1, "start": 0}, style=Scaled, average="mean")

    class _Clashing(jd.European):
        rate: float = jd.number(default=0.0)

    with pytest.raises(jd.InputError, match="field named rate"):
        price_book({"kind": ["call"], "maturity": 1, "strike": 90}, style=_Clashing)
