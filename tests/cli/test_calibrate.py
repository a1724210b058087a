import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jdgpu as jd
from jdgpu.calibration import calibrate
from jdgpu.calibration.smile_plot import smile_figure
from jdgpu.cli import main
from jdgpu.models.model_file import load_model

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "quotes.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(EXAMPLE, tmp_path)
    monkeypatch.chdir(tmp_path)


def run(flags, file="quotes.csv"):
    return CliRunner().invoke(main, ["calibrate", file, *flags.split(), "--backend", "numpy"])


def test_a_fit_is_saved_drawn_and_priced_from():
    result = run("--jumps meixner --starts 1 -o fit.json --plot fit.png --errors errors.csv")
    assert result.exit_code == 0
    assert "--jumps meixner:a=" in result.stdout and "converged" in result.stdout
    assert "repricing" in result.stderr and "repricing" not in result.stdout
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    file, errors = load_model("fit.json"), pd.read_csv("errors.csv")
    assert file.fit["date"] == "2025-03-14" and file.fit["vol_rmse"] < 0.02
    row = errors.iloc[30]
    flags = f"price --model fit.json --kind {row.kind} --strike {row.strike} --maturity {row.maturity}"
    priced = CliRunner().invoke(main, [*flags.split(), "--format", "json"])
    assert json.loads(priced.stdout)[0]["price"] == pytest.approx(row.model_price, abs=1e-4)
    assert run("--model fit.json --fixed a,b -o again.json").exit_code == 0
    assert load_model("again.json").model.jumps.a == file.model.jumps.a


def test_csv_and_json_hold_the_same_summary():
    outputs = [run(f"--vol 20% --format {form} --no-progress") for form in ("csv", "json")]
    summary = pd.read_csv(io.StringIO(outputs[0].stdout))
    pd.testing.assert_frame_equal(summary, pd.DataFrame(json.loads(outputs[1].stdout)))
    np.testing.assert_allclose(summary.forward, 100 * np.exp(0.025 * summary.maturity), atol=0.02)
    assert "read" not in outputs[0].stderr and "vol_rmse" in outputs[0].stderr


def test_heston_with_jumps_fits_the_example_within_its_spreads():
    result = run("--jumps nig --vol heston --fixed kappa=2 --starts 1 -o fit.json --format csv")
    assert (pd.read_csv(io.StringIO(result.stdout)).in_spread == 1).all()
    assert load_model("fit.json").model.vol.kappa == 2


def test_pieces_are_fitted_drawn_and_refitted():
    result = run("--jumps nig+nig --knots expiries --objective spread --starts 1 -o fit.json")
    assert "piecewise NIG + NIG in 4 pieces" in result.stdout and "inside    100.0%" in result.stdout
    again = calibrate("quotes.csv", load_model("fit.json"), objective="spread")
    assert again.inside == load_model("fit.json").fit["inside"] == 1
    panels = smile_figure(again).axes
    assert [axes.get_title() for axes in panels[4:]] == ["alpha", "beta", "delta"]
    assert {line.get_label(): len(line.get_xdata()) for line in panels[0].lines}["model"] > 40
    flags = run("--vol 0.2 --knots 3m,1y").stdout.split("model     ")[1].splitlines()[0]
    assert flags.count("@") == 2
    priced = CliRunner().invoke(main, f"price {flags} --spot 100 --strike 100 --maturity 1".split())
    assert priced.exit_code == 0


def test_flags_give_the_market_and_settle_the_file():
    price = jd.price(jd.European("put", 100, 0.5), jd.Model(vol=0.3), jd.Market(105, 0.05, 0.01))
    Path("own.csv").write_text(f"Basis;maturity;price\n100;6;{price:.8f}\n".replace(".", ","))
    flags = "--vol 0.1 --kind put --columns strike=Basis --maturity-unit months -o fit.json"
    assert "--rate" in run(flags, "own.csv").stderr
    assert run(f"{flags} --spot 105 --rate 5% --dividend-yield 0.01", "own.csv").exit_code == 0
    file = load_model("fit.json")
    assert (file.model.vol, file.market) == (pytest.approx(0.3, abs=1e-6), jd.Market(105, 0.05, 0.01))


def test_a_failed_fit_exits_1_and_keeps_the_earlier_file():
    Path("fit.json").write_text("earlier")
    result = run("--jumps nig --max-evaluations 1 -o fit.json")
    assert result.exit_code == 1 and "the fit failed" in result.stderr and "failed" in result.stdout
    assert Path("fit.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--jumps"),
        ("--jumps levy", "not a jump law"),
        ("--jumps nig --rate high", "--rate: "),
        ("--jumps nig --dividends 0.5:1", "--rate"),
        ("--jumps nig --fixed gamma=1", "gamma"),
        ("--jumps nig --plot fit.doc", ".png"),
        ("--jumps nig -o nowhere/fit.json", "no folder"),
        ("--jumps nig -o quotes.csv", "different files"),
    ],
)
def test_bad_input_exits_2_with_one_line(flags, message):
    result = run(f"{flags} --no-progress")
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert Path("quotes.csv").read_bytes() == EXAMPLE.read_bytes()


def test_the_plot_has_the_bid_the_ask_and_the_model_for_each_maturity():
    fit = calibrate("quotes.csv", 0.2, backend="numpy")
    panels = smile_figure(fit).axes
    assert [axes.get_title() for axes in panels] == ["34 days", "98 days", "189 days", "1.02 years"]
    for axes in panels:
        lines = {line.get_label(): line.get_ydata() for line in axes.lines}
        assert (lines["bid"] < lines["ask"]).all()
        np.testing.assert_allclose(lines["model"], 100 * fit.model.vol, rtol=1e-6)


def several_underlyings():
    frames = []
    for name, spot, vol in (("AAA", 50, 0.4), ("BAD", 80, 0.2), ("BRK/B", 400, 0.15), ("THIN", 10, 0.3)):
        kind, strike = np.repeat(["call", "put"], 5), spot * np.tile(np.linspace(0.9, 1.1, 5), 2)
        price = jd.price(jd.European(kind, strike, 0.5), jd.Model(vol=vol), jd.Market(spot, 0.03))
        frame = pd.DataFrame(
            {"ticker": name, "type": kind, "K": strike, "T": 0.5, "mid": price, "spot": spot}
        )
        frames.append({"BAD": frame.assign(spot=8), "THIN": frame[:2]}.get(name, frame))
    pd.concat(frames).to_csv("all.csv", index=False)


def test_a_folder_gets_a_model_for_each_underlying_that_can_be_fitted():
    several_underlyings()
    assert "-o FOLDER/" in run("--vol 0.2", "all.csv").stderr
    result = run("--vol 0.2 -o models/ --errors errors.csv --format csv", "all.csv")
    assert result.exit_code == 1 and "error: BAD: " in result.stderr and "error: THIN: " in result.stderr
    files = {path.name: load_model(path) for path in Path("models").iterdir()}
    found = {name: (round(file.model.vol, 4), file.market.spot) for name, file in files.items()}
    assert found == {"AAA.json": (0.4, 50), "BRK%2FB.json": (0.15, 400)}
    assert pd.read_csv(io.StringIO(result.stdout)).underlying.tolist() == ["AAA", "BRK/B"]
    assert len(pd.read_csv("errors-AAA.csv")) == 10
    assert run("--vol 0.2 -o models --underlying bad --spot 80", "all.csv").exit_code == 0
    assert load_model("models/BAD.json").model.vol == pytest.approx(0.2, abs=1e-4)
    assert "cannot serve 4 underlyings" in run("--vol 0.2 -o models --spot 80", "all.csv").stderr


def test_what_the_reader_assumed_is_said_once():
    Path("own.csv").write_text("K,T,iv,spot,Int Rate\n100,1,0.2,100,4.5\n")
    result = run("--vol 0.3 -o fit.json", "own.csv")
    assert result.stderr.count("is taken as percent") == 1 and load_model("fit.json").market.rate == 0.045
