"""Files of format 2 open whole, and their script resumes them. Run as a script, it writes them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qfgp

FOLDER = Path(__file__).parent / "format2"
POINT = {"staff": 3, "rate": 0.1, "rule": "fast", "spare": True}
ANSWERS = [0.351643, 0.21358375, 33.0]  # of `answers`, when the file was written


def centre(staff, rate, rule, spare, seed):
    wait = np.exp(stats.norm.ppf((seed % 997 + 0.5) / 997) / 2) * rate * 8 / (staff + spare)
    lost = seed % 40 == 0
    return {"cost": 10 * staff + 3 * (rule == "fast"), "wait": np.nan if lost else wait}


def study(path):
    axes = {"staff": range(1, 6), "rate": qfgp.Log(0.01, 10), "rule": ["slow", "fast"]}
    return qfgp.Study(
        qfgp.Box(axes | {"spare": [False, True]}, subject_to=["staff + spare <= 5"]),
        qfgp.Quantile(0.9, of="wait"),
        direction="minimize",
        constraints=[qfgp.Constraint(qfgp.Probability(above=35, of="cost"), at_most=0.1)],
        start=[POINT],
        options=qfgp.Options(max_lost=0.2),
        n_initial=14,
        replications=20,
        storage=path,
    )


def answers(emulator):
    wait = emulator["wait"]
    found = wait.quantile(POINT, 0.9), wait.mean(POINT), emulator["cost"].mean(POINT)
    return np.ravel(found).tolist()


def test_the_study_opens_whole_and_its_script_resumes_it(tmp_path):
    path = shutil.copy(FOLDER / "named.db", tmp_path)
    opened = qfgp.Study.open(path)
    assert [trial.state for trial in opened.trials] == ["complete"] * 15 + ["pending"]
    assert opened.trials[0].params == POINT
    for trial in opened.trials[:-1]:
        for name, draws in qfgp.per_run(centre)(trial.params, trial.n, trial.seed).items():
            np.testing.assert_allclose(opened.draws(trial)[name], draws)
    history = study(path).run(qfgp.per_run(centre), 3).history
    assert list(history)[:15] == list(opened.trials[:15])
    assert [trial.state for trial in history[15:]] == ["complete"] * 2


def test_the_emulator_gives_the_answers_it_gave():
    assert answers(qfgp.QuantileEmulator.load(FOLDER / "named.qfgp")) == pytest.approx(ANSWERS)


if __name__ == "__main__":
    made = study(FOLDER / "named.db")
    fitted = made.run(qfgp.per_run(centre), 1).emulator
    made.ask()
    print(answers(fitted))
    fitted.save(FOLDER / "named.qfgp")
