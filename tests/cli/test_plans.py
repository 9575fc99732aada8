"""Rankings, plans of the user's own and a study's predictions, on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp._cli import main
from qfgp._cli.plans import read_plan
from qfgp._spaces.inputs import Input

MODEL = """
import numpy as np

def run(x, n, seed):
    return x[0] + 2 * x[1] + 0.2 * x[2] + np.random.default_rng(seed).normal(0, 0.1, n)
"""
CONFIG = """
max_draws = 240
n_iterations = 0
n_initial = 12

[simulator]
function = "planmodel:run"

[grid]
size = [1, 2, 3]

[environment]
flows = { file = "flows.csv" }

[objective]
mean = true
direction = "minimize"
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plans")
    flows = np.random.default_rng(0).normal(size=(60, 2))
    pd.DataFrame(flows - flows.mean(0), columns=["north", "west"]).to_csv(
        folder / "flows.csv", index=False
    )
    (folder / "planmodel.py").write_text(MODEL)
    (folder / "s.toml").write_text(CONFIG)
    assert main(["run", str(folder / "s.toml")]) == 0
    assert (
        main(
            ["confirm", str(folder / "s.toml"), "--at", "size=1", "--at", "size=3", "--draws", "80"]
        )
        == 0
    )
    return folder / "s.toml"


def answer(capsys, *words):
    capsys.readouterr()
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_status_shows_a_plan_its_difference_and_what_drives_it(config, capsys):
    found = answer(
        capsys, "status", config, "--at", "size=3", "--compare", "size=1", "--sensitivity"
    )
    assert found["result"]["x"] == {"size": 3} and found["result"]["runs"] == 40
    assert found["compare"]["interval"][0] < 2 < found["compare"]["interval"][1]
    assert found["sensitivity"]["north"]["total"] > 0.8


def test_the_ranking_is_exported(config, capsys):
    rows = answer(capsys, "export", config, "--ranking")
    assert [(row["size"], row["measured"]) for row in rows] == [(1, True), (2, False), (3, True)]


def test_predict_takes_a_study_and_mixes_its_environment_in(config, capsys):
    (table := config.with_name("plans.csv")).write_text("size\n2\n")
    (row,) = answer(
        capsys, "predict", config, table, "--mean", "--cvar", "0.9", "--confidence", "0.99"
    )
    outcomes = np.sort(2 + pd.read_csv(config.with_name("flows.csv")) @ [2, 0.2])
    assert row["mean_lower"] < 2 < row["mean_upper"] < 2.3
    assert row["cvar_above_0.9"] == pytest.approx(outcomes[-6:].mean(), abs=0.15)


def test_predict_gives_a_models_own_mean_and_cvar(tmp_path, capsys):
    x = np.linspace(0, 1, 8)
    em = qfgp.QuantileEmulator().fit(x, np.random.default_rng(0).normal(x[:, None], 1, (8, 50)))
    em.save(tmp_path / "m.qfgp")
    (tmp_path / "x.csv").write_text("x1\n0.5\n")
    (row,) = answer(
        capsys, "predict", tmp_path / "m.qfgp", tmp_path / "x.csv", "--mean", "--cvar", "0.1"
    )
    expected = [em.mean([0.5]).item(), em.evaluate([0.5], qfgp.CVaR(0.1)).item()]
    assert [row["mean"], row["cvar_below_0.1"]] == pytest.approx(expected)


def test_a_report_on_a_plan_does_not_recommend_it(config):
    assert main(["report", str(config), "--at", "size=3"]) == 0
    page = config.with_suffix(".html").read_text()
    assert "The plan in question" in page and "Recommended" not in page
    assert "Of the uncertain inputs, <b>north</b>" in page


INPUTS = [Input("layout", labels=((10, 10), "a, b", True), codes=(0.0, 1.0, 2.0)), Input("rate")]


@pytest.mark.parametrize("label", INPUTS[0].labels)
def test_a_plan_may_have_commas_in_its_values(label):
    assert read_plan("--at", f"layout={label}, rate = 1e-3", INPUTS) == {
        "layout": label,
        "rate": 0.001,
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rate=1", "leaves out layout"),
        ("layout=true,rat=1", "Did you mean 'rate'"),
        ("layout=true,rate=fast", "expected a number"),
        ("layout=c,rate=1", "unknown category"),
        ("rate=1,rate=2", "twice"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(text, words):
    with pytest.raises(qfgp.InputError, match=words):
        read_plan("--at", text, INPUTS)
