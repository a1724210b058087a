import csv
import errno
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jdgpu import InputError
from jdgpu.tables.atomic import atomic_write
from jdgpu.tables.reading import read_table
from jdgpu.tables.writing import write_table

TEXTS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "a\r=1", "#N/A", "-1.5", "007"]
FRAME = pd.DataFrame({"=name": TEXTS, "price": -0.5})


def test_csv_text_is_never_a_formula(tmp_path):
    write_table(FRAME, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        names, prices = zip(*csv.reader(file), strict=True)
    assert list(names) == ["'=name", *("'" + text for text in TEXTS[:5]), *TEXTS[5:]]
    assert set(prices[1:]) == {"-0.5"}


def test_workbook_text_stays_text(tmp_path):
    frame = FRAME.drop(index=5)
    write_table(frame, tmp_path / "out.xlsx")
    names, prices = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in names] == [(t, "s") for t in ["=name", *frame["=name"]]]
    assert {cell.value for cell in prices[1:]} == {-0.5}


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".json", ".XLSX", ".parquet"])
def test_round_trip(tmp_path, suffix):
    prices = [1 / 3, np.nan, -1.25e-12]
    frame = pd.DataFrame({"id": ["007", 'é,"', 3], "price": prices, "day": pd.Timestamp("2024-01-05")})
    write_table(frame.set_axis([5, 5, 2]), tmp_path / f"out{suffix}")
    table = read_table(tmp_path / f"out{suffix}")
    assert table.text(0).to_pylist() == ["007", 'é,"', "3"]
    np.testing.assert_array_equal(table.numbers(1).values, prices)
    assert (table.dates(2).values == np.datetime64("2024-01-05")).all()


def test_json_keeps_repeated_headers(tmp_path):
    write_table(pd.DataFrame([[1, np.inf, np.nan]], columns=["a", "a", "b"]), tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == [{"a": 1, "a.1": "inf", "b": None}]


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, failure, seen):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    with pytest.raises(seen), atomic_write(path) as file:
        file.write(b"half")
        raise failure
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(("name", "message"), [("out.doc", "suffix"), ("missing/out.csv", "no folder")])
def test_bad_output_paths(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_table(FRAME, tmp_path / name)
