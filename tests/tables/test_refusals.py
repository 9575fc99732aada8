"""What cannot be read for certain is refused, with the place and the cause."""

import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qfgp import InputError
from qfgp._tables import delimited, sheet
from qfgp._tables.options import Reading
from qfgp._tables.runs import read_runs
from qfgp._tables.steps import read_table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,oops\n2,3\n4,5\n", "t.csv, row 2, column 'y': 'oops' is not a number"),
        ("x,y\nn/a,n/a\n2,3\n4,5\n", "row 2, column 'y': .*marked as missing"),
        ("x,y\nerror,error\n2,3\n4,5\n", "row 2, column 'y': 'error'"),
        ("Title\n\nx,y\n1,2\n\n3,\n", "row 6, column 'y': the cell is empty"),
        ("x,y\n1,2\n3\n", "row 3, column 'y': the cell is empty"),
        ("x,y\n1,2\n3,nan\n", "row 3, column 'y': .*marked as missing"),
        ("x,y\n1,2\n3,1e999\n", "'1e999' is not a finite number"),
        ("x,y\n5%,2\n6%,3\n", "row 2, column 'x': '5%'"),
        ("x,y\n1,10²\n3,4\n", "'10²' is not a number"),
        ("x,y\nlow,2\nhigh,3\n", "column 'x': 'low'.*--inputs"),
        ("x;y\n1;1.234\n2;2.500\n", "row 2, column 'y': '1.234' could be 1.234 or 1234"),
        ('x,y\n0.5,"1,234"\n2,7\n', "'1,234' could be 1.234 or 1234.*--decimal"),
        ("x\ty\n0,5\t1.234\n2\t7\n", "'1.234' could be"),
        ("x,y\n1,2,5\n2,3,5\n", "row 2: 3 cells, but the table has 2 columns"),
        ('x,y,note\n1,2,"open\n3,4,b\n5,6,c\n', "row 2: a quotation mark is not closed"),
        ('x,y,note\n1,2,"a\nb"\n3,oops,c\n5,6,d\n', "row 4, column 'y'"),
        ("case,x,y\n1,1,2\n2,3,4\nMean,2,3\n", "row 4: 'Mean' marks a summary"),
        ("x,y,y\n1,2,3\n", "columns 2 and 3 are both named 'y'"),
        ("x,x,y\n1,2,3\n", "columns 1 and 2 are both named 'x'"),
        ("x,,y\n1,2.5,3\n", "column 2 has no name"),
        ("x,yy\n1,2\n", "no column 'y'; it has 'x', 'yy'. Did you mean 'yy'"),
        ("1,2\n3,4\n", "no row of column names"),
        ("x,y\n", "no rows of numbers"),
        ("y\n1\n2\n", "no column left for the inputs"),
        ("just words\n", "no rows of numbers"),
        (" \n", "is empty"),
    ],
)
def test_message(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        read_runs(tmp_path / "t.csv", "y")


@pytest.mark.parametrize(("decimal", "value"), [("point", 1.234), ("comma", 1234)])
def test_decimal_settles_the_doubt(tmp_path, decimal, value):
    (tmp_path / "t.csv").write_text("x;y\n1;1.234\n")
    assert read_runs(tmp_path / "t.csv", "y", how=Reading(decimal)).draws.tolist() == [value]


def test_a_fault_far_down_has_its_row(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 300)
    (tmp_path / "t.csv").write_text("x,y\n" + "1,2.5\n\n" * 400 + "1,?\n" + "1,2\n" * 200)
    with pytest.raises(InputError, match=r"row 802, column 'y': '\?'"):
        read_runs(tmp_path / "t.csv", "y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04 and no more", "cannot be opened as a spreadsheet"),
        (b"\xd0\xcf\x11\xe0 and no more", "cannot be opened as a spreadsheet"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-9], "cannot be unpacked"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "an R data file"),
        (b"\x89HDF\r\n", "HDF5"),
        (b'[{"x": 1}]', "is JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
    ],
)
def test_other_files(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t")


def test_absent_file_and_folder(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read_table(path)


def test_parquet_faults(tmp_path):
    pd.DataFrame(
        {"a": [1, 2.0], "b": [1, np.inf], "c": [1, None], "d": [[1], [2]], "e": ["1", "x"]}
    ).to_parquet(tmp_path / "t")
    table = read_table(tmp_path / "t")
    assert table.take([0]).tolist() == [[1], [2]]
    for j, message in enumerate(["row 2.*finite", "row 2.*empty", "row 1.*list", "row 2.*'x'"], 1):
        with pytest.raises(InputError, match=message):
            table.take([j])


def test_limits_are_checked_before_any_cell_is_converted(tmp_path, monkeypatch):
    frame = pd.DataFrame({"x": range(100), "y": 1.5})
    frame.to_csv(tmp_path / "t.csv")
    frame.to_parquet(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = 1, 2
    book.save(tmp_path / "t.xlsx")
    monkeypatch.setattr("qfgp._tables.files.to_numbers", None)
    monkeypatch.setattr(sheet, "MAX_CELLS", 150)
    for name in ("t.csv", "t.parquet", "t.xlsx"):
        with pytest.raises(InputError, match="the limit"):
            read_table(tmp_path / name)
    monkeypatch.setattr(sheet, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="bytes; the limit is 10"):
        read_table(tmp_path / "t.csv")


def test_memory_follows_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2**15)
    (tmp_path / "t.csv").write_text("a,b,y\n" + "1.25,2.5,0.123456789012\n" * 200_000)
    tracemalloc.start()
    try:
        table = read_table(tmp_path / "t.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.frame.shape == (200_000, 3)
    assert peak < 1.5 * table.frame.memory_usage().sum()


@pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")
@settings(max_examples=200, deadline=None)
@given(st.lists(st.sampled_from([*'xy12.,;\t "\n\n#-e', "x,y\n", "1,2\n", "```"]), max_size=25))
def test_any_text_gives_finite_numbers_or_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        runs = read_runs(path, "y")
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert np.isfinite(runs.X).all()
        assert len(runs.X) == len(runs.draws) > 0
