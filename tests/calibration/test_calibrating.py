"""A calibration as a study: its rounds, its storage, its failures, and its commands."""

import io

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp._inference.posterior import Effort

pytestmark = pytest.mark.slow

PRIORS = {"a": (-5, 5), "b": (0, 1)}


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    for name in ("PLANNING", "ANSWERING"):
        monkeypatch.setattr(f"qfgp._calibration.purpose.{name}", Effort(300, 1, 0))


def square(a, b, seed):
    if b > 0.8:
        raise RuntimeError("overflow")
    return {"y": np.random.default_rng(seed).normal(a * a, 0.2), "unused": np.nan}


def test_runs_go_to_both_modes_and_away_from_failures_and_a_resumed_study_repeats(tmp_path):
    def stop(study, trial):
        if trial.id == 70:
            raise qfgp.StudyFinished("enough")

    run, how = qfgp.per_run(square), {"max_draws": 160, "storage": tmp_path / "fit.db"}
    fit = qfgp.calibrate(run, PRIORS, {"y": 4.0}, max_draws=160)
    a, b = fit.sample(500).values()
    assert 0.3 < (a > 0).mean() < 0.7 and np.quantile(abs(abs(a) - 2), 0.9) < 0.15
    assert (b > 0.87).mean() < 0.04 and "Runs fail" in fit.cautions[0]
    late = fit.history.to_frame()["a"][-60:]
    assert (abs(abs(late) - 2) < 0.3).mean() > 0.8 and 10 < (late > 0).sum() < 50

    assert len(qfgp.calibrate(run, PRIORS, {"y": 4.0}, callback=stop, **how).history) == 71
    again = qfgp.calibrate(run, PRIORS, {"y": 4.0}, **how)
    assert again.to_frame(50).equals(fit.to_frame(50))
    other = qfgp.calibrate(run, PRIORS, {"y": 4.4}, **how)
    assert len(other.history) == 160 and abs(other.sample(200)["a"]).mean() > abs(a).mean() + 0.05
    with pytest.raises(qfgp.InputError, match="other settings"):
        qfgp.calibrate(run, PRIORS | {"a": (-4, 4)}, {"y": 4.0}, **how)


def test_a_simulator_of_series_alone_by_ask_and_tell_with_earlier_runs():
    def run(x, n, seed):
        return qfgp.Series(np.random.default_rng(seed).normal(x[0], 0.1, (n, 3)))

    earlier = qfgp.Study.emulating(qfgp.Box({"m": (0, 1)}), max_draws=30, replications=1)
    earlier.run(run)
    study = qfgp.Study.calibrating({"m": (0, 1)}, [0.5, np.nan, 0.5], max_draws=20)
    study.add(earlier)
    for trial in study.ask_batch(20):
        assert trial.kind == "search"
        study.tell(trial, run(trial.x, trial.n, trial.seed))
    low, high = study.result().interval("m")
    assert 0.25 < low < 0.45 and 0.55 < high < 0.75
    with pytest.raises(qfgp.InputError, match="no finalists"):
        study.confirm(run)


@pytest.mark.parametrize(
    ("observed", "words"),
    [({"why": 1.0}, "no output 'why'"), (1.0, "Say which were observed")],
)
def test_observations_that_do_not_suit_the_simulator_stop_it_at_once(observed, words):
    calls = []
    run = qfgp.per_run(lambda a, seed: calls.append(a) or square(a, 0, seed))
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.calibrate(run, {"a": (0, 1)}, observed, max_draws=100)
    assert len(calls) == 1


def test_a_decision_under_a_posterior_keeps_the_dependence_between_its_inputs():
    def total(a, b, seed):
        return np.random.default_rng(seed).normal(a + b, 0.02)

    fit = qfgp.calibrate(qfgp.per_run(total), {"a": (0, 1), "b": (0, 1)}, 1.0, max_draws=60)
    space = qfgp.Grid({"stock": [0.5, 1.0, 1.5]}, environment=fit)
    miss = qfgp.per_run(lambda stock, a, b, seed: abs(stock - total(a, b, seed)))
    best = qfgp.optimize(miss, space, qfgp.Mean(), direction="minimize", max_draws=60)
    assert best.params == {"stock": 1.0} and best.value < 0.06  # and 0.33 if they were independent
    with pytest.raises(qfgp.InputError, match=r"drop\(columns='a'\)"):
        qfgp.Box({"a": (0, 1)}, environment=fit)


MODEL = """
import numpy as np, pandas as pd
def run(rate, kind, start, seed):
    cases = np.random.default_rng(seed).poisson(start + rate * np.arange(5))
    return {"cases": pd.Series(cases, pd.date_range("2030-01-01", periods=5))}
"""
CONFIG = """
max_draws = 60
[priors]
rate = { distribution = "lognorm", s = 0.5, scale = 10 }
kind = ["<b>", "plain"]
start = 5
[observed]
file = "seen.csv"
output = "cases"
step = "day"
measurement_error = "5%"
[simulator]
function = "model:run"
per_run = true
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "seen.csv").write_text("day;Cases\n2030-01-04;50\n2030-01-01;5\n2030-01-02;\n")
    (file := tmp_path / "fit.toml").write_text(CONFIG)
    return file


def test_the_commands(config, qfgp_command):
    found = qfgp_command("run", config, "--json").json()
    low, high = found["inputs"]["rate"]["interval"]
    assert 7 < low < 14 < high < 24 and found["undetermined"] == ["kind"]
    assert "cases at 2 of 5 steps, with an error of 5%" in qfgp_command("status", config).out
    samples = pd.read_csv(io.StringIO(qfgp_command("export", config, "--posterior", 30).out))
    assert samples.shape == (30, 3) and set(samples["kind"]) == {"<b>", "plain"}
    runs = pd.read_csv(io.StringIO(qfgp_command("export", config, "--forecast", 20).out))
    assert list(runs) == ["run", "step", "cases"] and len(runs) == 100
    assert abs(runs[runs["step"] == "2030-01-04"]["cases"] - 50).max() < 10
    qfgp_command("report", config)
    page = config.with_suffix(".html").read_text()
    assert page.count("<svg") == 4 and "&lt;b&gt; " in page and "do not determine it" in page
    assert "is for a search" in qfgp_command("export", config, "--ranking", code=2).err

    decision = """
        max_draws = 100
        box = { stock = [0.0, 99.0] }
        environment = { fitted = { study = "fit.toml", inputs = ["rate"] } }
        objective = { mean = true }
    """
    config.with_name("plan.toml").write_text(decision)
    asked = qfgp_command("ask", "plan.toml", "--json").json()
    assert list(asked[0]) == ["trial", "stock", "rate", "n", "seed"] and 5 < asked[0]["rate"] < 30


def test_a_where_test_is_part_of_the_prior_and_only_its_config_file_has_it(tmp_path, qfgp_command):
    code = "def run(a, k, seed): return a + seed % 7 / 70\ndef low(X): return X[:, 0] < 0.5"
    (tmp_path / "cut.py").write_text(code)
    (tmp_path / "fit.toml").write_text("""
        max_draws = 20
        where = "cut:low"
        box = { a = [0.0, 1.0], k = { categories = [3, 7] } }
        observed = { values = { output = 0.52 } }
        simulator = { function = "cut:run", per_run = true }
    """)
    qfgp_command("run", "fit.toml")
    samples = qfgp_command("export", "fit.toml", "--posterior", 50, "--json").json()
    assert 0.45 < max(one["a"] for one in samples) < 0.5
    assert (
        "No posterior yet" in (said := qfgp_command("status", "fit.db").out)
        and "config file" in said
    )
    (tmp_path / "plan.toml").write_text("""
        max_draws = 900
        replications = 5
        box = { stock = [0.0, 9.0] }
        environment = { fitted = { study = "fit.toml" } }
        objective = { mean = true }
    """)
    (asked,) = qfgp_command("ask", "plan.toml", "--json").json()
    assert asked["a"] < 0.5 and repr(asked["k"]) in ("3", "7")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('step = "day"', "", "name its column of steps"),
        ('step = "day"', 'step = "date"', "no column 'date'"),
        ('file = "seen.csv"', "values = { cases = [1, 2] }", "goes with file"),
        ("[priors]", "[objective]\nmean = true\n[priors]", "ask for a calibration"),
        ("[priors]", "[box]\nx = [0.0, 1.0]\n[priors]", "does not go with box"),
        ("start = 5", "start = 5\nseed = 1", "belongs above the first"),
        ("max_draws = 60", "", "needs a budget"),
    ],
)
def test_a_bad_config_file_names_its_cause(config, qfgp_command, old, new, words):
    config.write_text(CONFIG.replace(old, new))
    assert words in qfgp_command("run", config, code=2).err
