"""Files of format 3 open whole, and their script resumes them. Run as a script, it writes them."""

import shutil
import sqlite3
from contextlib import closing
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qfgp

FOLDER = Path(__file__).parent / "format3"
ANSWERS = [0.61431702, 46.129093, 52.558688, 0.68253431]  # of `answers`, when the file was written
COURSE = [1.532, 2.028, 2.495, 2.784]  # the mean of `course`'s beds, likewise
RISK = [4.5075182, 4.3375250, 4.6022538]  # the value and interval of `flood`, likewise


def outbreak(contact, seed):
    share = (seed % 997 + 0.5) / 997
    return {"cases": 0.0 if share > contact else 40 + 30 * share, "cost": contact + share}


def study(path):
    space, objective = qfgp.Box({"contact": (0.1, 0.9)}), qfgp.Mean(of="cases")
    return qfgp.Study(space, objective, n_initial=8, replications=20, storage=path)


def water(x, n, seed):
    return x[1] + x[2] * x[3] + (x[0] - 1) ** 2 + np.arange(n) / 100


def flood(path):
    laws = {"surge": stats.gumbel_r(), ("rain", "area"): np.array([[1, 0.2], [2, 0.3], [4, 0.5]])}
    space, worst = qfgp.Grid({"wall": [0, 1, 2]}, environment=laws), qfgp.CVaR(0.9, "upper")
    return qfgp.Study(space, worst, direction="minimize", n_initial=6, max_draws=200, storage=path)


def course(x, seed):
    steps = 3 + seed % 2
    beds = qfgp.Series(
        np.arange(steps) * x + seed % 5, np.datetime64("2030-01-01") + np.arange(steps)
    )
    return {"beds": beds, "waits": qfgp.Series([x] * (seed % 3), after="missing")}


def ward(path):
    space, peak = qfgp.Box({"x": (0, 1)}), qfgp.Mean(of="max(beds)")
    return qfgp.Study(space, peak, n_initial=4, replications=10, storage=path)


def answers(emulator):
    cases, cost = emulator["cases"], emulator["cost"]
    found = cases.cdf(0.4, 0), *cases.interval(0.4, 0.9), cost.quantile(0.4, 0.3)
    return np.ravel(found).tolist()


def test_the_study_opens_whole_and_its_script_resumes_it(tmp_path):
    path = shutil.copy(FOLDER / "regimes.db", tmp_path)
    opened = qfgp.Study.open(path)
    assert [trial.state for trial in opened.trials] == ["complete"] * 9 + ["pending"]
    for trial in opened.trials[:-1]:
        for name, draws in qfgp.per_run(outbreak)(trial.params, trial.n, trial.seed).items():
            np.testing.assert_allclose(opened.draws(trial)[name], draws)
    history = study(path).run(qfgp.per_run(outbreak), 3).history
    assert list(history)[:9] == list(opened.trials[:9]) and len(history) == 11


def test_weighted_runs_keep_their_weights_and_their_script_adds_more(tmp_path):
    path = shutil.copy(FOLDER / "environment.db", tmp_path)
    result = qfgp.Study.open(path).result()
    assert result.runs > 0 and [result.value, *result.interval] == pytest.approx(RISK)
    assert flood(path).confirm(water, max_draws=60).runs > result.runs


@pytest.mark.parametrize(
    ("table", "old", "new"),
    [("study", '"optimize"', '"other"'), ("trials", "[[], []]", "[[7], []]")],
)
def test_a_purpose_or_a_shape_of_a_later_release_is_refused(tmp_path, table, old, new):
    path = shutil.copy(FOLDER / "regimes.db", tmp_path)
    with closing(sqlite3.connect(path)) as db, db:
        db.create_function("digest", 1, lambda text: sha256(text.encode()).hexdigest()[:32])
        db.execute(f"UPDATE {table} SET record = replace(record, ?, ?)", (old, new))
        db.execute(f"UPDATE {table} SET checksum = digest(record)")
    with pytest.raises(qfgp.StorageError, match="Upgrade qfgp"):
        qfgp.Study.open(path)


def test_the_emulator_gives_the_answers_it_gave():
    emulator = qfgp.QuantileEmulator.load(FOLDER / "regimes.qfgp")
    assert "1 atom" in repr(emulator["cases"]) and "basis" in repr(emulator["cost"])
    assert answers(emulator) == pytest.approx(ANSWERS)


def test_series_open_whole_in_a_study_and_in_a_model(tmp_path):
    opened = qfgp.Study.open(path := shutil.copy(FOLDER / "series.db", tmp_path))
    for trial in opened.trials:
        for name, made in qfgp.per_run(course)(trial.params, trial.n, trial.seed).items():
            np.testing.assert_equal(vars(opened.draws(trial)[name]), vars(made))
    assert len(ward(path).run(qfgp.per_run(course), 1).history) == 5
    beds = qfgp.QuantileEmulator.load(FOLDER / "series.qfgp")["beds"]
    assert beds.mean([0.5])[0] == pytest.approx(COURSE, abs=0.02)


if __name__ == "__main__":
    whole = ward(FOLDER / "series.db").run(qfgp.per_run(course), 0).emulator
    whole.save(FOLDER / "series.qfgp")
    print(whole["beds"].mean([0.5]))
    made = study(FOLDER / "regimes.db")
    fitted = made.run(qfgp.per_run(outbreak), 1).emulator
    made.ask()
    print(answers(fitted))
    fitted.save(FOLDER / "regimes.qfgp")
    flood(FOLDER / "environment.db").run(water)
    risk = flood(FOLDER / "environment.db").confirm(water, max_draws=60)
    print([risk.value, *risk.interval])
