"""Sums and pieces in flags and in books."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.books.composites import parse_jumps, parse_vol, written
from jdgpu.cli import main

NIG, KOU = jd.NIG(15, -5, 0.5), jd.Kou(1.5, 0.2, 25, 9)
PIECES = jd.Piecewise([0.25, 1], [NIG + KOU, jd.NIG(10, -5, 0.25) + KOU])
VOL = jd.Piecewise([0.25, 1], [0.25, 0.2])
MARKET, CALL = jd.Market(100, 0.05), jd.European("call", 100, 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "nig:alpha=15,beta=-5,delta=0.5+kou:intensity=1.5,p_up=0.2,eta_up=25,eta_down=9",
        "nig:1.5e+1,-5,+0.5 + KOU:1.5,20%,25,9",
        "nig:15;-5;0,5+kou:1,5;0,2;25;9",
        repr(NIG + KOU),
    ],
)
def test_a_sum_is_read(text):
    assert parse_jumps(text) == NIG + KOU


def test_pieces_are_read_and_written():
    assert parse_jumps(written(PIECES)) == PIECES
    for text in ("0.25@3m,0.2@1y", "25% @ 1/4, 20% @ 1", "0,25@0,25;0,2@1", written(VOL)):
        assert parse_vol(text) == VOL


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_jumps, "nig+kou", "NIG needs alpha"),
        (parse_jumps, "nig:15,-5,0.5+", "not a jump law"),
        (parse_jumps, "nig:15,-5,0.5+none", "scale of zero"),
        (parse_jumps, "nig:15,-5,delta=0.5,0.6+nig:15,-5,0.5", "several values"),
        (parse_vol, "0.25@3m,0.2", "needs the time"),
        (parse_vol, "0.1,0.25@3m", "one number"),
        (parse_vol, "0.25@1y,0.2@3m", "greater than"),
        (parse_vol, "0.25@", "not a number"),
    ],
)
def test_bad_text_is_named(parse, text, message):
    with pytest.raises(jd.InputError, match=message):
        parse(text)


def test_flags_and_model_files_price_them(tmp_path):
    jd.save_model(path := tmp_path / "model.json", model := jd.Model(PIECES, VOL))
    for flags in (f"--jumps {written(PIECES)} --vol {written(VOL)}", f"--model {path}"):
        command = f"price {flags} --spot 100 --rate 0.05 --strike 100 --maturity 1 --greeks --format json"
        (row,) = json.loads(CliRunner().invoke(main, command.split()).stdout)
        assert row["price"] == pytest.approx(jd.price(CALL, model, MARKET), abs=1e-4)


def test_cells_defaults_and_scenarios():
    book = pd.DataFrame(
        {"kind": "call", "strike": 100, "maturity": 1.0, "jumps": [written(NIG + KOU), None, "none"]}
    )
    book["vol"] = [0.1, None, "0.25@3m,0.2@1y"]
    scenarios = pd.DataFrame({"vol_shift": [0.0, 0.01, -0.22]})
    with pytest.warns(UserWarning, match="could not be priced"):
        priced = jd.price_book(book, jd.Model(PIECES, VOL), MARKET, scenarios=scenarios)
    got = priced.price.to_numpy().reshape(3, 3)
    for place, shift in enumerate((0.0, 0.01)):
        vol = VOL.shifted(shift, np)
        models = jd.Model(NIG + KOU, 0.1 + shift), jd.Model(PIECES, vol), jd.Model(vol=vol)
        np.testing.assert_allclose(got[:, place], [jd.price(CALL, x, MARKET) for x in models], atol=1e-4)
    assert np.isnan(got[:, 2]).all() and "below 0" in priced.error.iloc[-1]


def test_a_book_takes_one_model():
    with pytest.raises(jd.InputError, match="holds a batch"):
        jd.price_book(
            pd.DataFrame({"strike": [100], "maturity": 1}), jd.Model(jd.NIG(15, -5, [1, 2]) + KOU), MARKET
        )
