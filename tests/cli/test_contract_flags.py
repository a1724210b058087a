"""A contract's flags come from its fields."""

import json

import pytest
from click.testing import CliRunner
from declared_contracts import CouponNote, Scaled, Weighted

import jdgpu as jd
from jdgpu.cli import main

NOTE = "--style coupon-note --dates 4 --coupon 2%"


def run(flags):
    return CliRunner().invoke(
        main, f"price --spot 100 --vol 0.2 --maturity 1 --tol 1e-5 --format json {flags}"
    )


def price(contract):
    return pytest.approx(jd.price(contract, jd.Model(vol=0.2), jd.Market(100), tol=1e-5), abs=2e-3)


@pytest.mark.parametrize(
    ("flags", "contract"),
    [
        (f"{NOTE} --doubled --first-paid 2", CouponNote(1, 4, 0.02, doubled=True, first_paid=2)),
        (
            f"{NOTE} --doubled no --protection 80 --protection_dates continuous",
            CouponNote(1, 4, 0.02, protection=80, protection_dates=None),
        ),
        (
            "--style scaled --strike none --start 6m --average geometric",
            Scaled("call", None, 0.5, 1, "geometric"),
        ),
        ("--style weighted --strike 90 --average 3 --lower 5", Weighted("call", 90, 1, 3, 5)),
    ],
)
def test_flags_are_read_as_the_style_declares_them(flags, contract):
    result = run(flags)
    assert result.stderr == ""
    assert json.loads(result.stdout)[0]["price"] == price(contract)


def test_the_columns_are_the_lists_and_the_terms_that_the_style_has():
    rows = json.loads(run(f"{NOTE} --notional 1,100").stdout)
    assert rows[1] == {"notional": 100, "maturity": 1, "price": price(CouponNote(1, 4, 0.02, notional=100))}


def test_flags_fill_in_a_book(tmp_path):
    (path := tmp_path / "book.csv").write_text("id,notional\na,100\n")
    rows = json.loads(run(f"{path} {NOTE} --doubled true").stdout)
    assert rows[0]["price"] == price(CouponNote(1, 4, 0.02, doubled=True, notional=100))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--style couponnote", "missing --dates, --coupon"),
        (f"{NOTE} --kind put", "--kind does not apply to the style couponnote"),
        (f"{NOTE} --first-paid 1.5", "--first-paid: '1.5' is not a whole number"),
        ("--strike 90 --coupon 1", "couponnote"),
        ("--style scaled --strike none,90 --start 0", "none cannot be one of a list"),
        ("--style scaled --start 0", "the scaled has strike = None"),
        ("--style exotic", "must be one of european"),
    ],
)
def test_what_is_wrong_or_assumed_is_said(flags, message):
    assert message in run(flags).stderr


def test_help_comes_from_the_declarations():
    shown = " ".join(run("--help").stdout.split())
    assert "[couponnote] Paid on each date." in shown and "arithmetic|geometric" in shown
