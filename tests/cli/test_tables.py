"""The tables that commands read and write, and the words of their advice."""

import errno
import os
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from qfgp import InputError, StorageError
from qfgp._cli.output import print_frame, print_table
from qfgp._tables import write

read_excel = partial(pd.read_excel, engine="openpyxl")
FRAME = pd.DataFrame(
    {"n": [1, 2], "y": [0.125, np.nan], "on": [True, False], "=why": ["=1+1", "été"]}
)
STUDY = """
n_initial = 3
n_iterations = 0
replications = 2
[grid]
a = [1, 2, 3]
[objective]
mean = true
"""


@pytest.mark.parametrize(("ending", "read"), [("XLSX", read_excel), ("parquet", pd.read_parquet)])
def test_the_ending_chooses_the_format(tmp_path, ending, read):
    print_frame(False, FRAME, path := tmp_path / f"t.{ending}")
    pd.testing.assert_frame_equal(read(path), FRAME, check_dtype=ending == "parquet")
    print_frame(False, FRAME[:0], path)
    assert list(read(path)) == list(FRAME)
    with pytest.raises(InputError, match="--json writes text"):
        print_frame(True, FRAME, path)


def test_a_frame_as_csv(tmp_path, capsys):
    print_frame(False, FRAME)
    print_frame(False, FRAME, tmp_path / "t.csv")
    text = "n,y,on,'=why\n1,0.125,True,'=1+1\n2,,False,été\n"
    assert (capsys.readouterr().out, (tmp_path / "t.csv").read_text("utf-8")) == (
        text,
        "\ufeff" + text,
    )


def test_a_worksheet_has_no_formula_and_is_never_cut_short(tmp_path, monkeypatch):
    print_table(
        False, ["a"], [["=1+1"], ["#N/A"], ["bell\a"], [np.inf]], path := tmp_path / "t.xlsx"
    )
    assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
    monkeypatch.setattr(write, "MAX_SHEET_ROWS", 2)
    with pytest.raises(InputError, match=r"at most 2 rows.*\.parquet"):
        print_frame(False, FRAME, path)


def test_parquet_finds_one_type_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(write, "_BATCH", 1)
    print_table(False, [*"abc"], [[1, None, 3], [1.5, 2, "x"]], tmp_path / "t.parquet")
    expected = pd.DataFrame({"a": [1, 1.5], "b": [np.nan, 2], "c": ["3", "x"]})
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), expected)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_a_full_disk_leaves_the_good_file(tmp_path, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / name).write_text("good")
    path.chmod(0o600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(StorageError, match=f"{name}: No space left"):
            print_frame(False, FRAME, path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "good")
    print_frame(False, FRAME, path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_fit_accounts_for_its_rows_and_predict_writes_a_workbook(qfgp_command):
    rng, lines = np.random.default_rng(0), ["load,rep,name,value"]
    for load in range(1, 7):
        lines += [f"{load},{i},lag:mean,{load + rng.normal():.2f}" for i in range(5)]
        lines += [f"{load},5,lag:mean,#nan", f"{load},,lag:mean,{load}"]
    Path("t.csv").write_text("\n".join(lines))
    fit = ["fit", "t.csv", "--pivot", "name,value", "--output", "lag:mean", "--skip-missing"]
    done = qfgp_command(*fit, "--n-basis", "1", "--json")
    assert "Of 42 rows, 30 became runs:\n  6 without a number in 'rep'\n  6 without a" in done.err
    assert (done.json()["rows"]["read"], done.json()["rows"]["used"]) == (42, 30)
    assert "outside --bounds" in qfgp_command(*fit, "--bounds", "3", "inf", code=2).err
    assert "--n-basis is 900" in qfgp_command(*fit, "--n-basis", "900", code=2).err
    qfgp_command("predict", "model.qfgp", "t.csv", "--keep", "rep == 0", "--out", "q.xlsx")
    assert read_excel("q.xlsx").load.tolist() == [1, 2, 3, 4, 5, 6]
    qfgp_command("predict", "model.qfgp", "t*.csv", "--out", "t.csv", code=2)


def test_a_config_file_takes_the_steps_as_keys(qfgp_command):
    for i in (1, 2):
        Path(f"old{i}.csv").write_text(f"run,step,y\n{i},0,0\n{i},1,{i}.5\n")
    Path("p.csv").write_text("run,a\n1,3\n2,3\n")
    earlier = '[earlier_runs]\nfile = "old*.csv"\njoin = "p.csv"\noutput = "y"\n'
    Path("s.toml").write_text(STUDY + earlier)
    said = qfgp_command("ask", "s.toml", code=2).err
    assert "of='max(output)'" in said
    assert "--" not in said
    Path("s.toml").write_text(STUDY + earlier + 'rows = "last"')
    qfgp_command("ask", "s.toml")
    qfgp_command("export", "s.toml", "--draws", "--out", "runs.parquet")
    found = pd.read_parquet("runs.parquet")
    assert (found.a.tolist(), found.output.tolist()) == ([3, 3], [1.5, 2.5])
    qfgp_command("export", "s.toml", "--out", os.devnull)


def test_a_config_files_program_takes_them_too_and_advice_names_keys(qfgp_command):
    program = '[simulator]\ncommand = ["printf", "k,y\\\\nu,{a}\\\\nv,9\\\\nu,NA\\\\n"]\n'
    Path("s.toml").write_text(STUDY + program + '[simulator.table]\nkeep = "k == u"\noutput = "y"')
    said = qfgp_command("run", "s.toml", code=4).err
    assert "1 of the 2 draws of 'y'" in said
    assert "set max_lost = 0.05 in [options]" in said
    assert "qfgp.Options" not in said
