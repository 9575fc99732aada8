"""`qfgp run`, `ask`, `tell`, `status`, `export` and `report` on small studies."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp._execution.runs import run_seeds
from qfgp._explore.source import Source
from qfgp._study.ledger import Ledger

STUDY = """
n_initial = 6
n_iterations = 1
replications = 20
[grid]
size = { from = 1, to = 9 }
rate = [0.25, 0.5]
[objective]
quantile = 0.4
"""
MODEL = """
import os
import numpy as np

def simulate(x, n, seed, gain):
    print("chatter")
    os.write(1, b"chatter\\n")
    return gain * x[1] - (x[0] - 6) ** 2 / 9 + np.random.default_rng(seed).normal(size=n) / 9

def allowed(X):
    return X[:, 0] != 2
"""
FUNCTION = '[simulator]\nfunction = "model:simulate"\nparameters.gain = 2\n'


def frame(done):
    return pd.read_csv(io.BytesIO(done.out.encode()), engine="pyarrow")


def draws_of(row):
    return row.size * row.rate + np.random.default_rng(row.seed).normal(size=row.n)


def results_of(asked):
    return asked.assign(y=[draws_of(row) for row in asked.itertuples()]).explode("y")


def test_run_resume_and_show(qfgp_command):
    Path("my study").mkdir()
    Path("my study/s.toml").write_text('where = "model:allowed"' + STUDY + FUNCTION)
    Path("my study/model.py").write_text(MODEL)
    first = qfgp_command("run", "my study/s.toml", "--json", "--progress")
    assert first.err.count("chatter") == 14
    assert "7/7" in first.err
    again = qfgp_command("run", "my study/s.toml", "--json")
    assert "chatter" not in again.err
    assert again.json() == first.json()

    study = qfgp.Study.open("my study/s.db", read_only=True)
    status = qfgp_command("status", "my study/s.toml", "--json").json()
    assert status["trials"] == {"complete": 7, "pending": 0, "failed": 0}
    assert (status["running"], status["result"]) == (False, first.json())
    trials = frame(qfgp_command("export", "my study/s.db"))
    assert trials[["size", "rate"]].to_numpy().tolist() == [t.x.tolist() for t in study.trials]
    assert 2 not in trials["size"].tolist()
    runs = frame(qfgp_command("export", "my study/s.db", "--draws"))
    assert runs["output"].tolist() == [y for t in study.trials for y in study.draws(t)]
    qfgp_command("export", "my study/s.toml", "--out", "my study/s.db", code=2)
    qfgp_command("report", "my study/s.toml", "--out", "page.html")
    assert "rate" in Path("page.html").read_text("utf-8")

    assert "size" in qfgp_command("run", "my study/s.toml", "--iterations", 2).out
    assert len(study.trials) == 8
    Path("my study/s.toml").write_text("seed = 1" + STUDY + FUNCTION)
    assert "seed is 0 there and 1 here" in qfgp_command("run", "my study/s.toml", code=2).err


def test_a_program_on_two_workers(qfgp_command):
    Path("s").mkdir()
    Path("s/model.sh").write_text('seq "$1" $(($1 + $3 - 1)) > "$4"')  # needs integers
    command = json.dumps(["sh", "model.sh", "{size}", "{rate}", "{n}", "{output}"])
    simulator = f'[simulator]\ncommand = {command}\noutput = "y.txt"\nfolder = "calls"'
    Path("s/s.toml").write_text("timeout = 60" + STUDY + simulator)
    qfgp_command("run", "s/s.toml", "--workers", 2, "--iterations", 0)
    study = qfgp.Study.open("s/s.db")
    assert len(study.trials) == len(list(Path("s/calls").iterdir())) == 6
    for trial in study.trials:
        assert np.array_equal(study.draws(trial), trial.x[0] + np.arange(20))


def test_a_dask_scheduler(qfgp_command):
    distributed = pytest.importorskip("distributed")
    Path("s.toml").write_text(STUDY + FUNCTION)
    Path("model.py").write_text(MODEL)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        qfgp_command("run", "s.toml", "--scheduler", cluster.scheduler_address, "--iterations", 0)
        assert cluster.workers[0].state.executed_count == 6


def test_a_simulator_that_always_fails(qfgp_command):
    Path("s.toml").write_text(STUDY + '[simulator]\ncommand = ["./absent", "{size}", "{rate}"]')
    assert "could not be started" in qfgp_command("run", "s.toml", code=4).err
    said = qfgp_command("status", "s.toml").out
    assert "1 pending, 0 failed" in said and "could not be started" in said
    Path("s.toml").write_text(STUDY + '[simulator]\ncommand = ["false", "{size}", "{rate}"]')
    assert "exited with status 1" in qfgp_command("run", "s.toml", code=4).err
    said = qfgp_command("status", "s.toml").out
    assert "5 failed" in said
    assert "No best input yet" in said


def test_ask_and_tell(qfgp_command):
    Path("s.toml").write_text(STUDY)
    qfgp_command("status", "s.toml", code=3)
    asked = frame(qfgp_command("ask", "s.toml", "--count", 6))
    assert list(asked) == ["trial", "size", "rate", "n", "seed"]
    assert frame(qfgp_command("ask", "s.db", "--pending")).equals(asked)
    results = results_of(asked)
    results.to_csv("all.csv", sep=";", index=False)
    results[results.trial == 2].y.to_csv("one.txt", index=False, header=False)
    assert qfgp_command("tell", "s.db", "--trial", 2, "one.txt", "--json").json()["recorded"] == [2]
    told = qfgp_command("tell", "s.toml", "all.csv", "--json").json()
    assert told == {"recorded": [0, 1, 3, 4, 5], "already_held": [2], "pending": []}
    assert qfgp.Study.open("s.db").draws(5).tolist() == results[results.trial == 5].y.tolist()

    (last,) = qfgp_command("ask", "s.toml", "--count", 3, "--json").json()
    assert (last["trial"], type(last["size"])) == (6, int)
    assert qfgp_command("ask", "s.toml", code=6).out == ""
    qfgp_command("tell", "s.toml", "--trial", 6, "--failed", '=HYPERLINK("x")\n\x1b[2J')
    assert frame(qfgp_command("export", "s.toml")).reason[6].startswith("'=HYPERLINK")
    assert "\x1b" not in qfgp_command("status", "s.toml").out


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.iloc[:-1], "Trial 2 needs 20 draws, but the table has 19"),
        (lambda table: table.replace({"trial": {2: 9}}), "no trial 9"),
        (lambda table: table.replace({"trial": {1: 2, 2: 1}}), "but the table says"),
        (lambda table: table.assign(y=table.y.where(table.trial < 2, -99)), "Trial 2: "),
        (lambda table: table.assign(y=table.y + 1), "Trial 0 already has different draws"),
    ],
)
def test_a_refused_table_records_nothing(qfgp_command, spoil, message):
    Path("s.toml").write_text(STUDY + "[options]\nbounds = [-50, 50]")
    results = results_of(frame(qfgp_command("ask", "s.toml", "--count", 3)))
    study = qfgp.Study.open("s.db")
    study.tell(0, results[results.trial == 0].y.astype(float))
    spoil(results).to_csv("r.csv", index=False)
    assert message in qfgp_command("tell", "s.toml", "r.csv", code=2).err
    assert [trial.id for trial in study.pending] == [1, 2]


def test_earlier_runs_count_once(qfgp_command):
    Path("s.toml").write_text(STUDY + '[earlier_runs]\nfile = "old.xlsx"\noutput = "y"')
    old = pd.DataFrame({"Rate": 0.5, "y": np.arange(40.0), "Size": np.repeat([1, 5], 20)})
    old.to_excel("old.xlsx")
    assert [frame(qfgp_command("ask", "s.toml")).trial[0] for _ in range(2)] == [2, 3]
    study = qfgp.Study.open("s.db")
    assert study.trials[1].x.tolist() == [5, 0.5]
    assert study.draws(1).tolist() == list(range(20, 40))


def test_categories_that_differ_only_a_little_survive_ask_and_tell(qfgp_command):
    labels = ["a", "A", "1", "1.0", "01", "true", "True", "=a", "", "NaN", None, (1, 2), "a,b"]
    space = qfgp.Grid({"c": labels})
    study = qfgp.Study(space, qfgp.Mean(), n_initial=13, replications=2, storage="s.db")
    header, *rows = qfgp_command("ask", "s.db", "--count", 13).out.splitlines()
    told = [f"{row},{i + j / 2}" for i, row in enumerate(rows) for j in range(2)]
    Path("told.csv").write_text("\n".join([f"{header},y", *told]))
    qfgp_command("tell", "s.db", "told.csv")
    assert {trial.params["c"] for trial in study.trials} == set(labels)
    assert [trial.values for trial in study.trials] == [(i + 0.25,) for i in range(13)]
    assert "at most 100,000" in qfgp_command("ask", "s.db", "--count", 10**6, code=2).err


def test_status_counts_without_a_fit_and_shows_the_causes(qfgp_command):
    def lossy(a, seed):
        if seed == run_seeds(study.trials[1].seed, 4)[2]:
            raise RuntimeError("the solver diverged")
        return seed

    Path("s.toml").write_text('storage = "s.db"' + STUDY)
    assert "Trials: 0 complete" in qfgp_command("status", "s.toml", "--counts").out
    assert "no study at" in qfgp_command("status", "s.db", "--counts", code=3).err
    settings = {"n_initial": 3, "replications": 4, "options": qfgp.Options(max_lost=0.3)}
    study = qfgp.Study(qfgp.Grid({"a": range(9)}), qfgp.Mean(), storage="s.db", **settings)
    study.fail(study.ask(), "Traceback\n" + "  File model.py\n" * 10**5 + "KeyError: 'rate'")
    study.run(qfgp.per_run(lossy), 0)
    assert len(study.trials[0].reason) == 2000
    code = (
        "import sys; from qfgp._cli import main; main(['status', 's.toml', '--counts']);"
        "assert 'torch' not in sys.modules"
    )
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    _, counts, failed, lost = said.splitlines()
    assert counts == "Trials: 2 complete, 0 pending, 1 failed; 8 draws, 1 of them lost"
    assert failed.startswith("Trial 0 failed: Traceback") and failed.endswith("KeyError: 'rate'")
    assert lost.startswith("Trial 1 lost 1 of its runs: RuntimeError: the solver diverged")
    assert qfgp_command("status", "s.toml").out.startswith(said)
    shown = Source("", Ledger.open("s.db")).status()["progress"]["failures"]
    assert shown[0].endswith("KeyError: 'rate'")
    assert shown[1] == f"1 run gave no number: {study.trials[1].reason}"
