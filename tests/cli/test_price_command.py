"""`jdgpu price`, `jdgpu backends`, and how the program ends."""

import csv
import errno
import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.cli import main
from jdgpu.cli.specs import parse_jumps, parse_vol
from jdgpu.models.model_file import save_model

NIG = jd.NIG(15, -5, 0.5)
JUMPS = "--jumps nig:alpha=15,beta=-5,delta=0.5"
PLAIN = "price --spot 100 --rate 0.05 --strike 100 --maturity 1"
MARKET, CALL = jd.Market(100, 0.05), jd.European("call", 100, 1)
BOOK = "id,kind,strike,maturity,note\n007,call,100,1,=1+1\n008,put,90.50,0.5,plain\n"
ON_BOOK = "price book.csv --spot 100 --rate 0.05 --vol 0.2"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(BOOK)


def run(command):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def records(command):
    result = run(f"{command} --format json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def prices(command):
    return [record["price"] for record in records(command)]


def test_specs():
    assert parse_jumps("NIG: alpha=15, beta=-5, delta=0.5") == parse_jumps("nig(15,-5,0.5)") == NIG
    assert parse_jumps("cgmy") is jd.CGMY and parse_jumps("none") is None
    assert parse_vol("20%") == 0.2 and parse_vol("heston") is jd.Heston
    assert parse_vol("heston:v0=.04,kappa=2,theta=.05,xi=.3,rho=-.7") == jd.Heston(0.04, 2, 0.05, 0.3, -0.7)


def test_the_first_example_loads_no_heavy_library():
    program = (
        "import atexit, sys; from jdgpu.cli import main; "
        "atexit.register(lambda: print({'pandas', 'jax', 'scipy', 'cupy'} & set(sys.modules))); main()"
    )
    arguments = shlex.split(f"{PLAIN} {JUMPS} --strike 90,100,110")
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[2:] == [
        "call     100         1  10.277914",
        "call     110         1   5.655471",
        "set()",
    ]


@pytest.mark.parametrize(
    ("flags", "option"),
    [
        ("--style digital --cash 5", jd.Digital("call", 100, 1, 5)),
        ("--style american --kind put", jd.American("put", 100, 1)),
        ("--style bermudan --kind P --dates 3m,0.5", jd.Bermudan("put", 100, 1, [0.25, 0.5])),
        ("--lower 80 --rebate 1", jd.Barrier("call", 100, 1, lower=80, rebate=1)),
        ("--upper 130 --knock in --dates 4", jd.Barrier("call", 100, 1, upper=130, knock="in", dates=4)),
    ],
)
def test_every_contract_at_full_precision(flags, option):
    expected = jd.price(option, jd.Model(NIG, 0.2), MARKET, tol=1e-4)
    assert prices(f"{PLAIN} {JUMPS} --vol 0.2 --tol 1e-4 {flags}") == pytest.approx(
        [float(expected)], rel=1e-13
    )


def test_heston_curves_and_dividends():
    heston, curve = jd.Heston(0.04, 2, 0.05, 0.3, -0.7), jd.Curve([0.5, 2], [0.01, 0.03])
    found = prices(f"{PLAIN} --vol heston:v0=.04,kappa=2,theta=.05,xi=.3,rho=-.7 --dividend-yield .5:1%,2:3%")
    assert found == pytest.approx([float(jd.price(CALL, jd.Model(vol=heston), jd.Market(100, 0.05, curve)))])
    market = jd.Market(100, 0.05, dividends=[(0.25, 1), (0.75, 2)])
    found = prices(f"{PLAIN} --vol 0.2 --dividends 0.25:1,0.75:2")
    assert found == pytest.approx([float(jd.price(CALL, jd.Model(vol=0.2), market))])


@pytest.mark.parametrize(
    "grid",
    [
        "spot,0,1\n80,0.3,0.25\n120,0.2,0.15\n",
        "time;120;80\n0;20%;30%\n1y;15%;25%\n",
        "time,spot,vol\n1,80,0.25\n0,80,0.3\n0,120,0.2\n1,120,0.15\n",
    ],
)
def test_a_local_volatility_file(grid):
    Path("grid.csv").write_text(grid)
    model = jd.Model(vol=jd.LocalVol.from_grid([80, 120], [0, 1], [[0.3, 0.25], [0.2, 0.15]]))
    expected = jd.price(CALL, model, MARKET, tol=1e-3)
    assert prices(f"{PLAIN} --local-vol grid.csv --tol 1e-3") == pytest.approx([float(expected)])


def test_a_flat_leverage_scales_the_volatility():
    Path("grid.csv").write_text("spot,time,leverage\n100,0,2\n")
    found = prices(f"{PLAIN} --vol heston:0.01,1,0.01,0.1,-0.5 --leverage grid.csv --tol 1e-3")
    assert found == pytest.approx(prices(f"{PLAIN} --vol heston:0.04,1,0.04,0.2,-0.5"), abs=0.1)


def test_lists_give_every_combination_unless_paired():
    command = f"{PLAIN} --jumps nig:alpha=15,20,beta=-5,delta=0.5 --strike 90,110 --kind call,put"
    for rows, count in ((records(command), 8), (records(f"{command} --paired"), 2)):
        table = pd.DataFrame(rows)
        model = jd.Model(jd.NIG(table.nig_alpha, -5, 0.5))
        expected = jd.price(jd.European(table.kind.tolist(), table.strike, 1), model, MARKET)
        assert len(table.drop_duplicates()) == count
        np.testing.assert_allclose(table.price, expected, atol=1e-4)


def test_flags_override_a_model_file():
    save_model("fit.json", jd.Model(NIG, 0.1), jd.Market(50, 0.05))
    found = prices("price --model fit.json --strike 100 --maturity 1 --spot 100 --jumps nig:delta=0.2")
    assert found == pytest.approx([float(jd.price(CALL, jd.Model(jd.NIG(15, -5, 0.2), 0.1), MARKET))])


def test_greeks_are_those_of_black_and_scholes():
    (row,) = csv.DictReader(io.StringIO(run(f"{PLAIN} --vol 0.2 --greeks --format csv").stdout))
    known = {"delta": 0.636831, "gamma": 0.018762, "vega": 37.524035, "theta": -6.414028, "rho": 53.232482}
    assert {name: float(row[name]) for name in known} == pytest.approx(known, rel=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("price --vol 0.2", "missing --spot, --strike, --maturity"),
        (PLAIN, "no model"),
        (f"{PLAIN} --vol abc", "--vol: 'abc' is not a number"),
        (f"{PLAIN} --vol 0.2 --strike 90,-1", "strike = -1 at index 1"),
        (f"{PLAIN} --jumps nig", "NIG needs alpha, beta, delta"),
        (f"{PLAIN} --jumps nig:gamma=1", "there is no gamma"),
        (f"{PLAIN} --vol 0.2 --cash 3", "--style digital"),
        (f"{PLAIN} --vol 0.2 --style american --lower 80", "--style barrier"),
        (f"{PLAIN} --vol 0.1,0.2 --strike 1,2,3 --paired", "lists of one length"),
        (f"{PLAIN} --vol 0.2 --workers 2", "needs a book"),
        (f"{PLAIN} --vol 0.2 --tol x", "--tol"),
        (f"{PLAIN} --vol 0.2 --strke 1", "--strke"),
        (f"{PLAIN} --vol 0.2 -o nowhere/out.csv", "no folder"),
        (f"{PLAIN} --vol 0.2 -o out.doc", "suffix"),
        (f"{PLAIN} --model absent.json", "absent.json"),
        (f"{PLAIN} --local-vol book.csv", "spot, time and vol"),
        ("price absent.csv", "absent.csv"),
        ("price book.csv --vol 0.2", "no spot"),
        ("prise", "prise"),
    ],
)
def test_bad_input_is_one_line(command, message):
    result = run(command)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_warnings_go_to_stderr():
    result = run(f"{PLAIN} {JUMPS} --method fft --nodes 17 --format json")
    assert result.exit_code == 0 and len(json.loads(result.stdout)) == 1
    assert result.stderr.startswith("jdgpu: warning: ") and "may miss tol" in result.stderr


def test_a_book_keeps_its_text_and_runs_no_formula():
    lines = run(ON_BOOK).stdout.splitlines()
    assert lines[0] == "id,kind,strike,maturity,note,price"
    assert lines[1].startswith("007,call,100,1,'=1+1,10.45058") and lines[2].startswith("008,put,90.50,")
    assert "10.450584" in run(f"{ON_BOOK} --format table").stdout


@pytest.mark.parametrize(("suffix", "read"), [("xlsx", pd.read_excel), ("parquet", pd.read_parquet)])
def test_a_book_in_other_formats(suffix, read):
    assert run(f"{ON_BOOK} -o out.{suffix}").stdout == ""
    priced = read(f"out.{suffix}")
    assert priced["note"][0] == "=1+1" and priced["price"][0] == pytest.approx(10.450584)


def test_a_bad_row_exits_1_and_the_rest_are_written():
    Path("book.csv").write_text(BOOK + "009,put,-1,1,\n")
    result = run(f"{ON_BOOK} -o out.csv")
    assert result.exit_code == 1 and "line 4: European: strike = -1" in result.stderr
    assert pd.read_csv("out.csv")["price"].notna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt, 130), (OSError(errno.ENOSPC, "full"), 2)]
)
def test_an_interrupt_or_a_full_disk_leaves_the_earlier_file(failure, status, monkeypatch):
    def fail(_):
        raise failure

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    result = run(f"{ON_BOOK} -o out.csv")
    assert (result.exit_code, result.stderr.count("\n")) == (status, status == 2)
    assert Path("out.csv").read_text() == "earlier" and sorted(os.listdir()) == ["book.csv", "out.csv"]


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "jdgpu", *shlex.split(f"{PLAIN} --vol 0.2")]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_workers_give_the_same_output():
    assert run(f"{ON_BOOK} --workers 1").stdout == run(ON_BOOK).stdout != ""


def test_version_and_help():
    assert run("--version").stdout.startswith("jdgpu 0.")
    assert all(name in run("--help").stdout for name in ("price", "calibrate", "backends"))
