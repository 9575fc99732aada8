"""Series and derived outputs in tables, in the config file and on the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp._tables.options import Reading
from qfgp._tables.runs import read_runs

LONG = "RunId,Step,rate,cases,cost\n0,0,1,5,7\n0,2,1,6,7\n0,4,1,9,7\n1,2,3,1,8\n1,0,3,2,8\n"
CONFIG = """
replications = 5
n_initial = 4
n_iterations = 0

[simulator]
function = "wardmodel:run"
per_run = true

[box]
rate = [1, 5]

[objective]
mean = true
of = "sum(cases > 2)"
"""
MODEL = """
import numpy as np

def run(rate, seed):
    cases = np.random.default_rng(seed).poisson(rate, 4 + seed % 2)
    return {"cases": cases, "cost": rate + seed % 7}
"""


def read(text, tmp_path, output, **how):
    (tmp_path / "t.csv").write_text(text)
    return read_runs(tmp_path / "t.csv", output, ["rate"], Reading(**how))


def frame(printed):
    return pd.read_csv(io.StringIO(printed.out))


def test_a_long_table_gives_series_and_numbers_and_accounts_for_its_rows(tmp_path):
    runs = read(LONG, tmp_path, "cases,cost")
    np.testing.assert_equal(runs.outputs["cases"].values, [[5, 6, 9], [2, 1, np.nan]])
    assert runs.outputs["cases"].index.tolist() == [0, 2, 4] and runs.X.tolist() == [[1], [3]]
    assert runs.outputs["cost"].tolist() == [7, 8]
    assert runs.account == (5, {"further steps of their run": 3})


def test_a_column_that_changes_within_a_run_is_no_input(tmp_path):
    (tmp_path / "t.csv").write_text(LONG.replace(",cost", ",other").replace(",9,7", ",9,3"))
    with pytest.warns(qfgp.QFGPWarning, match="run number"):
        runs = read_runs(tmp_path / "t.csv", "cases")
    assert runs.names == ("rate",) and runs.draws.values.shape == (2, 3)


def test_dates_wide_tables_and_lists_are_read_on_request(tmp_path):
    dated = "run,date,rate,y\n1,2030-01-02,1,6\n1,2030-01-01,1,5\n2,2030-01-01,2,4\n"
    found = read(dated, tmp_path, "y", step="date").outputs["y"]
    assert str(found.index[1])[:10] == "2030-01-02" and found.values[0].tolist() == [5, 6]
    wide = read("rate,y7,y14,y1\n1,5,6,4\n2,3,,2\n", tmp_path, "y", rows="series").outputs["y"]
    assert (wide.index.tolist(), wide.lengths.tolist()) == ([1, 7, 14], [3, 2])
    listed = read("run,rate,w\n1,1,5\n2,1,3\n1,1,6\n", tmp_path, "w", rows="list").outputs["w"]
    np.testing.assert_equal((listed.values, listed.holds), ([[5, 6], [3, np.nan]], False))


@pytest.mark.parametrize(
    ("text", "how", "words"),
    [
        (LONG + "1,2,3,4,8\n", {}, "several rows at one 'Step'"),
        (
            "run,time,rate,cases\n"
            + "".join(f"{r},{t and t + r / 9},1,{t}\n" for r in range(6) for t in range(5)),
            {},
            "log of events",
        ),
        ("run,rate,cases\n1,1,2\n1,1,3\n", {"rows": "series"}, "no column of steps"),
        ("run,date,rate,cases\n1,1/2/30,1,2\n1,2/2/30,1,3\n", {"step": "date"}, "nor a date"),
    ],
)
def test_rows_that_are_no_series_are_refused(text, how, words, tmp_path):
    with pytest.raises(qfgp.InputError, match=words):
        read(text, tmp_path, "cases", **how)


def test_a_study_is_run_exported_fitted_and_predicted_as_tidy_series(qfgp_command, tmp_path):
    (tmp_path / "wardmodel.py").write_text(MODEL)
    (tmp_path / "s.toml").write_text(CONFIG)
    (tmp_path / "at.csv").write_text("rate\n2\n4\n")
    assert "mean of sum(cases > 2)" in qfgp_command("run", "s.toml").out
    qfgp_command("export", "s.toml", "--draws", "--out", "runs.csv")
    asked = ["--inputs", "rate", "--output", "cost,quantile(cases, 0.5)"]
    assert "cases: a series of 5 steps, from 0 to 4" in qfgp_command("fit", "runs.csv", *asked).err
    em = qfgp.QuantileEmulator.load("model.qfgp")
    assert em.output_names == ("cost", "cases", "quantile(cases, 0.5)")
    stored = qfgp.Study.open("s.db").draws(0)["cases"].values
    np.testing.assert_equal(em._state.dataset.series["cases"].values[:5, :4], stored[:, :4])

    how = ["--output", "cases,max(cases)", "--levels", "0.5", "--below", "2", "--mean"]
    found = frame(qfgp_command("predict", "model.qfgp", "at.csv", *how))
    assert list(found) == ["rate", "output", "step", "q0.5", "p_below_2", "mean"]
    series, peak = (found[found.output == name] for name in ("cases", "max(cases)"))
    assert series.step.tolist() == [*range(5)] * 2 and peak.step.isna().all()
    np.testing.assert_allclose(series["p_below_2"], em["cases"].cdf([2, 4], 2).ravel())
    np.testing.assert_allclose(series["mean"], em["cases"].mean([2, 4]).ravel())
    np.testing.assert_allclose(peak["q0.5"], em["max(cases)"].predict([2, 4]))
    qfgp_command("report", "model.qfgp")
    assert "Outputs together" in (tmp_path / "model.html").read_text()


def test_a_long_table_is_told_and_starts_a_study(qfgp_command, tmp_path):
    (tmp_path / "wardmodel.py").write_text(MODEL)
    (tmp_path / "s.toml").write_text(CONFIG + '[earlier_runs]\nfile = "long.csv"\n')
    (tmp_path / "long.csv").write_text(LONG)
    (trial,) = frame(qfgp_command("ask", "s.toml")).trial
    rows = "".join(f"{trial},{run},{step},{run}\n" for run in range(5) for step in (0, 2))
    (tmp_path / "told.csv").write_text("trial,run,step,cases\n" + rows)
    qfgp_command("tell", "s.toml", "told.csv")
    trials = qfgp.Study.open("s.db").trials
    assert [one.values for one in trials] == [(3,), (0,), (0.8,)]
