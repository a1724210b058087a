import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jdgpu import InputError
from jdgpu.tables import limits
from jdgpu.tables.cells import header_key
from jdgpu.tables.reading import read_table


def known(header):
    return header_key(header) in ("id", "strike", "vol", "expiry")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, known=known, **options)

    return read


def test_keeps_the_users_text_and_line_numbers(read):
    table = read('My book\n\n ID ,Strike,Note,\n007,1,"two\nlines",\n\nid,strike,note\n08,x, é,\nTotal,1,,\n')
    assert table.headers == (" ID ", "Strike", "Note")
    assert table.frame().to_numpy().tolist() == [["007", "1", "two\nlines"], ["08", "x", " é"]]
    assert table.lines.tolist() == [4, 8]
    assert table.numbers(1).bad.tolist() == [False, True]
    assert table.notes == ("line 9 was left out as a footer",)


def test_typed_frame_leaves_ids_as_text(read):
    frame = read("id,strike,vol\n007,-5,0.25\n8,,1\n").frame(typed=True)
    assert frame.iloc[0].tolist() == ["007", -5, 0.25]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1 234.5", 1234.5),
        ("1'234.5", 1234.5),
        ("$12", 12),
        ("-$1.5", -1.5),
        ("12 EUR", 12),
        ("(1.5)", -1.5),
        ("\u22122", -2),
        ("１２", 12),
        ("12.5 %", 0.125),
        ("+1e-3", 0.001),
        ("N/A", np.nan),
        ("\u2014", np.nan),
    ],
)
def test_number_spellings(read, cell, value):
    result = read(f'id,strike\na,2.5\nb,"{cell}"\n').numbers(1)
    assert_array_equal(result.values, [2.5, value])
    assert not result.bad.any()


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 3", "1.2.3", "12,34.5", "1 2", "0x10", "1_000", "1,5"])
def test_bad_numbers_fail_their_own_row(read, cell):
    assert read(f'id,strike\na,2.5\nb,"{cell}"\nc,3.5').numbers(1).bad.tolist() == [False, True, False]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("strike;vol\n1.100;0,2\n").numbers(0).values == [1100]
    assert read("strike\tvol\n1,100\t0.2\n").numbers(0).values == [1100]
    assert read("strike,vol\n1.100,2\n").numbers(0).values == [1.1]
    assert read("strike;vol\n1.100;2\n", decimal=",").numbers(0).values == [1100]
    for text in ("strike;vol\n1.100;2\n", 'strike,vol\n"1,100",2\n'):
        with pytest.raises(InputError, match=r"line 2.*decimal="):
            read(text).numbers(0)


def test_percent_in_the_header_or_units(read):
    assert_allclose(read("id,Vol (%)\na,20\nb,25%\n").numbers(1).values, [0.2, 0.25])
    assert_allclose(read("id,vol\n-,%\na,20\n").numbers(1).values, [0.2])


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-15",
        "2024/3/15",
        "20240315",
        "45366",
        "15.03.2024",
        "3/15/24",
        "15-Mar-24",
        "15MAR24",
        "March 15, 2024",
        "1710460800000",
        "2024-03-15T23:30:00-05:00",
        "Fri Mar 15 2024",
        "3/15/2024 4:00 PM",
    ],
)
def test_date_spellings(read, cell):
    assert read(f'id,expiry\na,"{cell}"\n').dates(1).values.tolist() == [datetime.date(2024, 3, 15)]


def test_day_order_is_shown_given_or_refused(read):
    february = datetime.date(2024, 2, 1)
    assert read("id,expiry\n25/01/2024,01/02/2024\n").dates(1).values[0] == february
    assert read("id,expiry\na,02/01/2024\n", dayfirst=False).dates(1).values[0] == february
    assert read("id,expiry\na,Mar 2024\n").dates(1).bad.all()
    with pytest.raises(InputError, match="dayfirst"):
        read("id,expiry\na,01/02/2024\n").dates(1)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "é"),
        ("utf-16", "é"),
        ("utf-16-le", "é"),
        ("cp1252", "Société €"),
        ("cp1251", "Сбербанк России"),
    ],
)
def test_encodings(read, encoding, name):
    table = read(f"id,strike\n{name},1\n".encode(encoding))
    assert table.headers[0] == "id"
    assert table.frame().iloc[0, 0] == name
    assert bool(table.notes) == encoding.startswith("cp")


@pytest.mark.parametrize(
    "content",
    [
        "sep=|\nid|strike\na|1.5\n",
        "id   strike\n a  1.5 \n",
        'id, strike\r"a", "1.5"\r',
        gzip.compress(b"id,strike\na,1.5", mtime=0),
    ],
)
def test_separators(read, content):
    assert read(content).numbers(1).values.tolist() == [1.5]


def test_shifted_and_cut_rows_are_faults(read):
    assert list(read("id,strike,vol\na,1,000,2\nb,1,2\n").faults) == [0]
    assert list(read("id,strike,vol\n" + "a,1,2\n" * 4 + "b,1").faults) == [4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ('id,strike\n"a,1\nb,2\n', "line 2: a quotation mark"),
        (b"PK\3\4 cut", "workbook"),
        (b"PAR1 cut", "Parquet"),
        (bytes(range(256)), "not a text table"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_workbook_cells_and_sheets(tmp_path):
    workbook, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("Trades")
    for row in (
        ["Title"],
        [],
        ["id", "strike", "vol (%)"],
        ["007", 1.125, 0.2],
        [8, "1,5", 30],
        [9, "=B4", None],
    ):
        sheet.append(row)
    sheet["C4"].number_format = "0%"
    workbook.save(path)
    table = read_table(path, known=known)
    assert table.lines.tolist() == [4, 5, 6]
    assert table.frame()["id"].tolist() == ["007", 8, 9]
    assert_array_equal(table.numbers(1).values, [1.125, 1.5, np.nan])
    assert table.numbers(1).bad.tolist() == [False, False, True]
    assert_array_equal(table.numbers(2).values, [0.2, 0.3, np.nan])
    workbook.copy_worksheet(sheet)
    workbook.save(path)
    with pytest.raises(InputError, match="sheet="):
        read_table(path, known=known)
    assert len(read_table(path, known=known, sheet="trades")) == 3


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.xlsx", "t.parquet"])
def test_size_limit_covers_what_a_file_expands_to(tmp_path, monkeypatch, name):
    frame, path = pd.DataFrame({"id": ["x" * 500] * 1000, "strike": 1}), tmp_path / name
    getattr(frame, {".xlsx": "to_excel", ".parquet": "to_parquet"}.get(path.suffix, "to_csv"))(path)
    assert len(read_table(path)) == 1000
    monkeypatch.setattr(limits, "MAX_BYTES", 60_000)
    with pytest.raises(InputError, match="size limit"):
        read_table(path)
