import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import main

KINDS, STRIKES = np.repeat(["call", "put"], 3), np.tile([90.0, 100, 110], 2)
VOLS = np.array([0.24, 0.25, 0.26])
PAYING = jd.Market(100, 0.04, dividends=[(0.1, 3)])
FLAGS = "--spot 100 --rate 4% --dividends 0.1:3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_quotes(style, market):
    bid, _, ask = jd.price(style(KINDS, STRIKES, 0.5), jd.Model(vol=VOLS[:, None]), market)
    frame = pd.DataFrame({"kind": KINDS, "strike": STRIKES, "maturity": 0.5, "bid": bid, "ask": ask})
    frame.to_csv("quotes.csv", index=False)
    return frame


def run(flags):
    return CliRunner().invoke(main, ["implied-vol", "quotes.csv", *flags.split()])


def table(flags):
    result = run(f"{flags} --format csv")
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize(
    ("style", "market", "flags"),
    [
        (jd.European, jd.Market(100, 0.04, 0.01), "--spot 100 --rate 4% --dividend-yield 1%"),
        (jd.European, PAYING, f"{FLAGS} --dividend-model drop"),
        (jd.American, PAYING, f"{FLAGS} --american"),
    ],
)
def test_the_vols_of_the_bid_the_mid_and_the_ask(style, market, flags):
    write_quotes(style, market)
    got = table(flags)
    np.testing.assert_allclose(got[["bid_vol", "ask_vol"]], [VOLS[::2]] * 6, atol=1e-5)
    np.testing.assert_allclose(got.vol, VOLS[1], atol=2e-4)
    assert got.reason.isna().all()


def test_parity_gives_the_market():
    write_quotes(jd.European, jd.Market(100, 0.04, 0.01))
    got = table("")
    np.testing.assert_allclose(got.forward, 100 * np.exp(0.015))
    np.testing.assert_allclose(got.bid_vol, VOLS[0], atol=1e-8)


def test_each_missing_vol_has_its_reason():
    frame = write_quotes(jd.American, jd.Market(100, 0.04))
    frame.loc[0, "ask"], frame.loc[5, ["bid", "ask"]] = 100.5, (9.8, 10.2)
    frame.to_csv("quotes.csv", index=False)
    got = table("--american --spot 100 --rate 4% --dividend-yield 0").set_index(["kind", "strike"])
    assert got.reason.dropna().to_dict() == {
        ("call", 90): "ask is not below its upper bound, 100",
        ("put", 110): "bid is below its lower bound, 10; price has no time value",
    }
    assert got[["bid_vol", "vol", "ask_vol"]].isna().sum().tolist() == [1, 1, 1]


def test_formats_and_files():
    write_quotes(jd.European, PAYING)
    assert "bid_vol" in run(FLAGS).stdout.splitlines()[0]
    assert run(f"{FLAGS} -o vols.parquet").stdout == ""
    records = json.loads(run(f"{FLAGS} --format json").stdout)
    assert pd.read_parquet("vols.parquet").vol.tolist() == [record["vol"] for record in records]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o quotes.csv", "different files"),
        ("--dividends 0.1:3", "need the rate"),
        (f"{FLAGS} --american --dividend-model forward", "does not apply to an American"),
        (f"{FLAGS} --tol 2", "tol = 2"),
        ("--spot -1", "spot"),
    ],
)
def test_bad_input_is_one_line(flags, message):
    write_quotes(jd.European, PAYING)
    result = run(flags)
    assert result.exit_code == 2
    assert message in result.stderr.splitlines()[-1]
