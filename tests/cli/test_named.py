"""Categories, named outputs, single runs and lost draws, through the commands."""

import io
import json
import shlex
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest

import qfgp

STUDY = """
max_draws = 160
subject_to = ["staff <= 5"]
[grid]
staff = { from = 1, to = 8 }
rule = ["LIFO", "FIFO"]
spare = [false, true]
make = { categories = [7, 0.5] }
[start]
staff = 2
rule = "FIFO"
spare = true
make = 0.5
[objective]
mean = true
of = "cost"
direction = "minimize"
[[constraint]]
probability_above = 9
of = "wait"
at_most = 0.2
"""
BY_HAND = "n_initial = 6\nreplications = 20" + STUDY
PER_RUN = '[simulator]\nfunction = "centre:run"\nper_run = true\nparameters.wage = 3\n'
MODEL = """
import random

def run(wage, staff, rule, spare, make, seed):
    assert (type(staff), type(rule), type(spare)) == (int, str, bool)
    return {"cost": wage * staff + make, "wait": random.Random(seed).random() + (rule == "LIFO")}
"""


def frame(done):
    return pd.read_csv(io.StringIO(done.out))


def results_of(asked):
    runs = asked.loc[asked.index.repeat(asked.n)].reset_index(drop=True)
    noise = np.random.default_rng(0).normal(size=(3, len(runs)))
    return runs.assign(cost=runs.staff + noise[0], wait=noise[1], queue=noise[2])


def test_run_and_ask_size_the_calls_of_a_function_of_one_run_alike(qfgp_command):
    Path("centre.py").write_text(MODEL)
    for name in ("s", "hand"):
        Path(f"{name}.toml").write_text("n_iterations = 1" + STUDY + PER_RUN)
    result = qfgp_command("run", "s.toml", "--json").json()
    assert result["start"]["x"] == {"staff": 2, "rule": "FIFO", "spare": True, "make": 0.5}
    study = qfgp.Study.open("s.db")
    assert set(study.draws(0)["cost"]) == {6.5}
    assert max(trial.params["staff"] for trial in study.trials) <= 5
    asked = qfgp_command("ask", "hand.toml", "--count", 3, "--json").json()
    assert asked == [
        {"trial": t.id, **t.params, "n": t.n, "seed": t.seed} for t in study.trials[:3]
    ]

    wider = STUDY.replace("<= 5", "<= 7") + '[earlier_runs]\nstudy = "s.db"\n'
    Path("s.toml").write_text(wider)
    assert "[earlier_runs] is this very study" in qfgp_command("ask", "s.toml", code=2).err
    Path("wider.toml").write_text(wider + PER_RUN)
    qfgp_command("ask", "wider.toml")
    added = [t.params for t in qfgp.Study.open("wider.db").trials if t.kind == "added"]
    assert added == [t.params for t in study.trials]


def test_raising_max_draws_resumes(qfgp_command):
    Path("centre.py").write_text(MODEL)
    for total in (120, 140):
        Path("s.toml").write_text(BY_HAND.replace("160", str(total)) + PER_RUN)
        qfgp_command("run", "s.toml")
        assert sum(trial.n for trial in qfgp.Study.open("s.db").trials) == total


def test_a_program_of_one_run(qfgp_command):
    Path("m.sh").write_text("echo cost,wait,fifo; echo $1,$3,$(test $2 = FIFO; echo $((1 - $?)))")
    command = json.dumps(["sh", "m.sh", "{make}", "{rule}", "{spare}", "{staff}", "{seed}"])
    text = f"n_initial = 4\nreplications = 2{STUDY}[simulator]\nper_run = true\ncommand = {command}"
    Path("s.toml").write_text(text)
    qfgp_command("run", "s.toml", "--iterations", 0)
    runs = frame(qfgp_command("export", "s.toml", "--draws"))
    assert len(runs) == 8
    assert runs[["cost", "wait"]].to_numpy().tolist() == runs[["make", "spare"]].to_numpy().tolist()
    assert runs.fifo.tolist() == (runs.rule == "FIFO").tolist()


def test_ask_tell_export_and_fit_with_lost_draws(qfgp_command):
    Path("s.toml").write_text(BY_HAND.replace('"wait"', '"wiat"'))
    runs = results_of(frame(qfgp_command("ask", "s.toml", "--count", 6)))
    assert runs.loc[0, ["rule", "spare", "make"]].tolist() == ["FIFO", True, 0.5]
    runs.loc[1, "wait"] = runs.loc[21, ["cost", "wait", "queue"]] = np.nan
    runs = runs.iloc[:-1]
    runs.to_csv("r.csv", index=False, na_rep="NA")
    assert "Did you mean 'wait'" in qfgp_command("tell", "s.toml", "r.csv", code=2).err
    Path("s.toml").write_text(BY_HAND)
    assert "row 23, column 'cost'" in qfgp_command("tell", "s.toml", "r.csv", code=2).err

    Path("s.toml").write_text(BY_HAND + "[options]\nmax_lost = 0.1")
    for spoilt, message in [
        (runs.assign(rule="LIFO"), "rule = 'FIFO', but the table says 'LIFO'"),
        (runs.assign(make=3), "'3' is an unknown category"),
        (runs.iloc[:-2], "more than max_lost"),
    ]:
        spoilt.to_parquet("bad")
        assert message in qfgp_command("tell", "s.toml", "bad", code=2).err
    told = qfgp_command("tell", "s.toml", "r.csv", "--json").json()
    assert (told["recorded"], told["lost"]) == ([0, 1, 2, 3, 4, 5], 3)
    assert told["outputs"] == ["cost", "wait", "queue"]
    assert qfgp_command("tell", "s.db", "r.csv", "--json").json()["recorded"] == []
    assert "120 draws, 3 of them lost" in qfgp_command("status", "s.toml").out
    assert frame(qfgp_command("export", "s.db")).lost.tolist() == [1, 1, 0, 0, 0, 1]

    said = qfgp_command("export", "s.db", "--draws", "--out", "e.csv").err
    expected = runs.drop(index=21, columns=["n", "seed"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("e.csv"), expected)
    record = qfgp_command(*shlex.split(said.split(": qfgp ")[1]), "--json").json()
    assert (record["runs"], list(record["validations"])) == (118, told["outputs"])
    assert record["categories"] == {
        "rule": ["FIFO", "LIFO"],
        "spare": [False, True],
        "make": [0.5, 7],
    }

    Path("new.toml").write_text(BY_HAND + '[options]\nmax_lost=0.1\n[earlier_runs]\nfile="e.csv"')
    qfgp_command("ask", "new.toml")
    new, old = qfgp.Study.open("new.db"), qfgp.Study.open("s.db")
    (same,) = [t for t in new.trials if t.params == old.trials[0].params and t.kind == "added"]
    np.testing.assert_equal(new.draws(same), {k: old.draws(0)[k] for k in ("cost", "wait")})


def test_fit_and_predict_several_outputs(qfgp_command):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.linspace(0, 1, 16), "rule": ["b", "a"] * 8, "k": [3, 3, 7, 7] * 4})
    X = X.loc[X.index.repeat(100)]
    Y = {"y": X.x + 2 * (X.rule == "a") + rng.normal(size=1600) / 9, "z": X.k + rng.random(1600)}
    X.assign(**Y).to_csv("runs.csv", index=False)
    done = qfgp_command("fit", "runs.csv", "--output", "y", "--output", "z", "--categories", "k")
    assert "x: numbers from 0 to 1\n  rule: categories 'a', 'b'\n  k: categories 3, 7" in done.err
    assert f"Output z\n{qfgp.QuantileEmulator.load('model.qfgp')['z'].validate()}" in done.out

    Path("p.csv").write_text("k,rule,x\n7,a,0.5\n3,b,0.25\n")
    words = ["predict", "model.qfgp", "p.csv", "--levels", 0.5, "--above", 3.25]
    found = frame(qfgp_command(*words))
    assert list(found)[3:] == ["y_q0.5", "y_p_above_3.25", "z_q0.5", "z_p_above_3.25"]
    assert found.iloc[:, :3].to_numpy().tolist() == [[0.5, "a", 7], [0.25, "b", 3]]
    truth = [[2.5, 0, 7.5, 1], [0.25, 0, 3.5, 0.75]]
    np.testing.assert_allclose(found.iloc[:, 3:], truth, atol=0.06)
    assert frame(qfgp_command(*words, "--output", "Z"))["q0.5"].equals(found["z_q0.5"])
    assert "no output 'w'; it has 'y', 'z'" in qfgp_command(*words, "--output", "w", code=2).err


@pytest.mark.parametrize("line", ["status s.db", "report s.db", "report m", "predict m p.csv"])
def test_a_gpytorch_kernel_needs_python(qfgp_command, line):
    kernel = gpytorch.kernels.RBFKernel()
    if "s.db" in line:
        options = qfgp.Options(kernel=kernel)
        qfgp.Study(qfgp.Box({"a": (0, 1)}), qfgp.Mean(), options=options, storage="s.db")
    else:
        draws = np.random.default_rng(0).normal(size=(4, 50))
        qfgp.QuantileEmulator(n_basis=1, kernel=kernel).fit([0, 1, 2, 3], draws).save("m")
    said = qfgp_command(*line.split(), code=2).err
    assert "GPyTorch kernel" in said
    assert "Python" in said
