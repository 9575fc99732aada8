"""A study that emulates, from a config file."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qfgp

MODEL = """
import random

def run(load, seed):
    return {"wait": load + random.Random(seed).gauss(0, 0.1), "cost": 2 * load}
"""
SPACE = """max_draws = 80

[simulator]
function = "queuemodel:run"
per_run = true

[box]
load = { from = 0.0, to = 1.0 }
"""
BOUNDARY = '[[boundary]]\nquantile = 0.9\nof = "wait"\nat_most = 0.6\n'


def test_every_command_serves_a_boundary(qfgp_command):
    Path("queuemodel.py").write_text(MODEL)
    Path("s.toml").write_text(SPACE + BOUNDARY)
    Path("at.csv").write_text("load\n0.1\n0.9\n")
    found = qfgp_command("run", "s.toml", "--json").json()
    assert found["draws"] == 80 and 0.3 < found["shares"]["safe"] < 0.48
    assert qfgp_command("status", "s.db", "--json").json()["result"] == found
    table = pd.read_csv(io.StringIO(qfgp_command("predict", "s.toml", "at.csv").out))
    assert table["chance_safe"].round(2).tolist() == [1, 0]
    qfgp_command("export", "s.toml", "--model", "m.qfgp")
    saved = qfgp.QuantileEmulator.load("m.qfgp")["wait"]
    assert saved.quantile([0.1, 0.9], 0.5) == pytest.approx(table["wait_q0.5"])
    assert "90% quantile of wait" in qfgp_command("export", "s.toml").out
    for words in (["status", "--at", "load=1"], ["export", "--ranking"], ["confirm"]):
        assert "this study emulates" in qfgp_command(*words, "s.toml", code=2).err.lower()


def test_by_hand_every_column_is_an_output(qfgp_command):
    Path("s.toml").write_text(SPACE + "[emulate]\n")
    asked = pd.read_csv(io.StringIO(qfgp_command("ask", "s.toml", "--count", 8).out))
    runs = asked.loc[asked.index.repeat(asked["n"]), ["trial", "load"]]
    runs["wait"] = np.random.default_rng(0).normal(runs["load"], 0.1)
    runs.assign(cost=2 * runs["load"]).to_csv("runs.csv", index=False)
    assert "Outputs: wait, cost." in qfgp_command("tell", "s.toml", "runs.csv").out
    assert "Error of cost" in qfgp_command("status", "s.toml").out
    earlier = '[emulate]\n[earlier_runs]\nfile = "runs.csv"\noutput = ["wait"]\n'
    runs.drop(columns="trial").to_csv("runs.csv", index=False)
    Path("t.toml").write_text(SPACE + earlier)
    qfgp_command("ask", "t.toml")
    assert qfgp.Study.open("t.db").result().output_names == ("wait",)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("[emulate]\n[objective]\nmean = true\n", "A study does one"),
        ("[emulate]\n[constraint]\nmean = true\nat_most = 1\n", "call it [[boundary]]"),
        ("[emulate]\nacuracy = 0.1\n", "mean 'accuracy'"),
        ("[[boundary]]\nquantile = 0.9\n", "no limit"),
        ("", "add the line [emulate]"),
    ],
)
def test_a_mistake_in_the_file_is_named(qfgp_command, tables, words):
    Path("s.toml").write_text(SPACE + tables)
    assert words in qfgp_command("run", "s.toml", code=2).err
    assert not Path("s.db").exists()
