"""`qfgp fit`, `predict`, `report` of a model, and `demo`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import qfgp

RNG = np.random.default_rng(0)
X = RNG.random((14, 2))
DRAWS = X[:, :1] + (0.2 + 0.2 * X[:, 1:]) * RNG.normal(size=(14, 400))
INPUTS = pd.DataFrame(X, columns=["=a", "bé"])
RUNS = INPUTS.loc[INPUTS.index.repeat(400)].assign(y=DRAWS.ravel())


def test_fit_then_predict(qfgp_command):
    RUNS.assign(seed=range(len(RUNS))).to_csv("runs.csv", sep=";", decimal=",", encoding="utf-16")
    done = qfgp_command("fit", "runs.csv", "--output", "Y")
    model = qfgp.QuantileEmulator.load("model.qfgp")
    assert "'seed' looks like a run number or a seed" in done.err
    assert "column 1 has no name, and was left out" in done.err
    assert str(model.validate()) in done.out
    assert (model.input_names, model.output_name) == (("=a", "bé"), "y")

    Path("points.csv").write_text("note,BÉ,=a\nfirst,0.5,0.4\nsecond,0.3,0.6\n", "utf-8")
    done = qfgp_command("predict", "model.qfgp", "points.csv", "--levels", "0.05,0.5")
    assert (done.out.splitlines()[0], done.err) == ("'=a,bé,q0.05,q0.5", "")
    points = np.array([[0.4, 0.5], [0.6, 0.3]])
    truth = points[:, :1] + (0.2 + 0.2 * points[:, 1:]) * norm.ppf([0.05, 0.5])
    found = pd.read_csv(io.StringIO(done.out)).to_numpy()
    np.testing.assert_allclose(found, np.hstack([points, truth]), atol=0.06)

    options = ["--confidence", "0.9", "--below", "-1e-1,0", "--json"]
    found = pd.DataFrame(qfgp_command("predict", "model.qfgp", "points.csv", *options).json())
    lower, upper = model.interval(points, 0.95, confidence=0.9)
    np.testing.assert_allclose(found[["q0.95_lower", "q0.95_upper"]], np.c_[lower, upper])
    np.testing.assert_allclose(found[["p_below_-0.1", "p_below_0"]], model.cdf(points, [-0.1, 0]))

    new_runs = ["predict", "model.qfgp", "points.csv", "--predictive", "--levels", "0.95"]
    found = pd.DataFrame(qfgp_command(*new_runs, "--json").json())
    np.testing.assert_allclose(found["q0.95"], model.predictive.quantile(points, 0.95))
    assert "Give one of them" in qfgp_command(*new_runs, "--confidence", "0.9", code=2).err

    qfgp_command("predict", "model.qfgp", "points.csv", "--out", "q.csv")
    assert Path("q.csv").read_bytes().startswith("\ufeff'=a,bé,".encode())
    qfgp_command("predict", "model.qfgp", "points.csv", "--out", "points.csv", code=2)
    qfgp_command("predict", "model.qfgp", "points.csv", "--device", "cuda:99", code=2)
    qfgp_command("predict", "points.csv", "model.qfgp", code=3)
    assert qfgp_command("report", "model.qfgp", "--json").json() == {"report": "model.html"}
    assert "bé" in Path("model.html").read_text("utf-8")


def test_options_and_draws_in_columns_reach_the_emulator(qfgp_command):
    INPUTS.join(pd.DataFrame(DRAWS).add_prefix("y_")).to_parquet("wide")
    options = "--method paper --n-basis 2 --kernel rbf --bounds -1e1 inf --shared-seed --json"
    record = qfgp_command("fit", "wide", "--output", "y", "--model", "m", *options.split()).json()
    direct = qfgp.QuantileEmulator("paper", 2, kernel="rbf", bounds=(-10, None))
    direct.fit(X, DRAWS, shared_seed=True)
    loaded = qfgp.QuantileEmulator.load("m")
    np.testing.assert_allclose(loaded.interval(X + 0.01, 0.3), direct.interval(X + 0.01, 0.3))
    assert loaded.bounds == (-10, None)
    assert record["runs"] == DRAWS.size
    assert record["validation"]["error"] == pytest.approx(direct.validate().error)


@pytest.mark.parametrize(("model", "code"), [("runs.csv", 2), (".", 2), ("absent/m.qfgp", 3)])
def test_a_bad_target_is_refused_before_the_work(qfgp_command, model, code):
    Path("runs.csv").write_text("kept")
    done = qfgp_command("fit", "runs.csv", "--output", "y", "--model", model, code=code)
    assert "--model" in done.err
    assert Path("runs.csv").read_text() == "kept"


def test_demo(qfgp_command):
    done = qfgp_command("demo", "--initial", 14, "--iterations", 1, "--draws", 200)
    assert "100,000" in done.err
    assert "warning" not in done.err.replace("qfgp: warning", "")
    for part in ("Best plan found", "40% quantile", "95% interval", "P(NPV < 0)"):
        assert part in done.out
    assert "NPV" in Path("qfgp-demo.html").read_text("utf-8")
