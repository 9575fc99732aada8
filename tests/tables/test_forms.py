"""Every way of saving a table gives the numbers that were saved."""

import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qfgp import InputError, QFGPWarning
from qfgp._tables import delimited
from qfgp._tables.options import Reading
from qfgp._tables.runs import read_points, read_runs
from qfgp._tables.steps import read_table
from qfgp._tables.write import write_csv

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {
        "année": [41, 43, 41, 43],
        "rate": [0.125, 1.25, 2.125, 1.25],
        "npv": [-1234.5, 2.345, 1e-7, 9],
    }
)
CLEAN = FRAME.to_csv(index=False)
HEADER, *BODY = CLEAN.splitlines(keepends=True)
FRENCH = CLEAN.replace(",", ";").replace(".", ",")


def check(path, form=None):
    runs = read_runs(path, "npv", how=form)
    found = {name.lower(): runs.X[:, j].tolist() for j, name in enumerate(runs.names)}
    assert found | {"npv": runs.draws.tolist()} == FRAME.to_dict("list")


TEXTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": FRENCH.replace(";", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": FRENCH,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "grouped": FRENCH.replace("-1234,5", "−1\u202f234,5"),
    "grouped with points": FRENCH.replace("-1234,5", "-1.234,5").replace("2,345", "2,3450"),
    "grouped with commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "fortran": CLEAN.replace("1e-07", "1.0D-07"),
    "aligned": FRAME.to_string(index=False, float_format=str),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "savetxt with commas": "# " + CLEAN,
    "spaces": CLEAN.replace(",", " , "),
    "quoted": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "blank rows": "\n" + HEADER + "\n" + "  \n".join(BODY) + ",,\n,,\n",
    "title": "Runs; March 2024, second try\n\n" + CLEAN,
    "details": "Rows,4\nVersion,2\nBy,Ops\n\n" + CLEAN,
    "numeric details": "2024,3\n\n" + CLEAN,
    "groups": "Inputs,,Output\n" + CLEAN,
    "sep line": "sep=;\n" + FRENCH,
    "fence": "```csv\n" + CLEAN + "```\n",
    "comments": "# made by a script\n" + CLEAN + '# the "end\n',
    "upper case": HEADER.upper() + "".join(BODY),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "wrapped name": CLEAN.replace("rate", '"rate\n"'),
    "reversed": FRAME.iloc[:, ::-1].to_csv(index=False),
    "index": FRAME.to_csv(),
    "index read back": FRAME.to_csv(index_label="Unnamed: 0"),
    "last separator": CLEAN.replace("\n", ",\n"),
    "last separator in rows only": HEADER + "".join(BODY).replace("\n", ",\n"),
    "joined files": HEADER + "".join(BODY[:2]) + HEADER + "".join(BODY[2:]),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_forms(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(TEXTS[name].encode())
    check(tmp_path / "t.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(tmp_path, encoding):
    (tmp_path / "t.csv").write_text(CLEAN, encoding)
    check(tmp_path / "t.csv")


def test_code_pages(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(CLEAN, "cp1252")
    with pytest.warns(QFGPWarning, match=r"windows-1252.*année.*--encoding"):
        check(path)
    check(path, Reading(encoding="cp1252"))
    path.write_text("год,цена\n1,2\n", "cp1251")
    assert read_runs(path, "цена").names == ("год",)
    with pytest.raises(InputError, match="--encoding is 'klingon'"):
        check(path, Reading(encoding="klingon"))


def test_units_and_notes_are_left_out_aloud(tmp_path):
    (tmp_path / "t.csv").write_text(HEADER + "[y],1/y,EUR\n" + "".join(BODY), "utf-8")
    with pytest.warns(QFGPWarning, match="row 2 was skipped as a row of units"):
        check(tmp_path / "t.csv")
    FRAME.assign(Notes=["a, b", 'two\n"lines"', None, "x"]).to_csv(tmp_path / "t.csv")
    with pytest.warns(QFGPWarning, match="'Notes' holds no numbers"):
        check(tmp_path / "t.csv")


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    check(Path("-"))


def test_parquet(tmp_path):
    FRAME.astype({"rate": "float32", "année": "category"}).set_axis([9, 4, 7, 1]).to_parquet(
        tmp_path / "t.csv"
    )
    check(tmp_path / "t.csv")


def test_spreadsheets(tmp_path):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["notes"], "version": [2]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Runs", startrow=3, startcol=2)
    check(path)
    book = openpyxl.load_workbook(path)
    book["Runs"]["A1"] = "A title"
    book.copy_worksheet(book["Runs"])["F6"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(InputError, match=r"'Runs', 'Runs Copy'.*--sheet"):
        check(path)
    check(path, Reading(sheet="runs"))
    with pytest.raises(InputError, match=r"'Runs Copy', row 6, column 'npv'.*error"):
        check(path, Reading(sheet="Runs Copy"))
    with pytest.raises(InputError, match="Did you mean 'Runs'"):
        check(path, Reading(sheet="Rums"))


def test_row_numbers_in_a_sheet_with_a_margin(tmp_path):
    FRAME.assign(npv=[1, 2, "x", 4]).to_excel(tmp_path / "t.xlsx", startrow=3, startcol=2)
    with pytest.raises(InputError, match="row 7, column 'npv': 'x'"):
        check(tmp_path / "t.xlsx")


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "t.csv").write_text("x\n1,5\n2,25\n3\n")
    assert read_points(tmp_path / "t.csv", ["x"])[1].tolist() == [[1.5], [2.25], [3]]


FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(
    lambda i: i / 8
)


@settings(max_examples=40, deadline=None)
@given(
    rows=st.lists(st.tuples(FINITE, FINITE), min_size=1, max_size=30),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", "."), ("\t", ",")]),
    arrow=st.booleans(),
)
def test_numbers_are_exact_by_either_parser_and_across_blocks(
    tmp_path_factory, rows, dialect, arrow
):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    rows = [(0.5, 0.25), *rows]
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(note='one\n"two", three')
    frame.iloc[:, : 2 + len(rows) % 2].to_csv(path, sep=dialect[0], decimal=dialect[1], index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_CHARACTERS", 50)
        patch.setattr(delimited, "HEAD_ROWS", 5)
        if not arrow:
            patch.setattr(delimited, "_by_arrow", lambda *_: None)
        assert np.array_equal(read_table(path, None, ["a", "b"]).take([0, 1]), rows)


def test_written_text_stays_text_and_numbers_read_back(tmp_path):
    file = io.StringIO()
    write_csv(file, ["=1+1", "b", "why"], [[-0.1, 3.0, '\t@SUM(A1);=2,"x"\n'], [1 / 3, 2, None]])
    assert file.getvalue() == (
        '\'=1+1,b,why\n-0.1,3,"\'@SUM(A1);\'=2,""x"""\n0.3333333333333333,2,\n'
    )
    (tmp_path / "t.csv").write_text(file.getvalue())
    assert read_points(tmp_path / "t.csv", ["=1+1", "b"])[1].tolist() == [[-0.1, 3], [1 / 3, 2]]
