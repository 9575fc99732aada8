"""`Study.run` and `optimize`, one call at a time: budgets, failures, signals and the claim."""

import datetime
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp import InputError, SimulatorError, StorageError, Study
from qfgp._storage.records import read_study

SPACE = qfgp.Grid({"a": range(10), "b": range(10)})


def make(storage=None, **arguments):
    arguments = {"n_initial": 10, "replications": 30, **arguments}
    return Study(SPACE, qfgp.Quantile(0.4), storage=storage, **arguments)


def simulator(x, n, seed):
    return np.random.default_rng(seed).normal(-((x - 4) ** 2).sum() / 10, 1, n)


class Scripted:
    """The simulator, except that chosen calls do something else."""

    def __init__(self, script=None):
        self.script, self.seeds = script or {}, []

    def __call__(self, x, n, seed):
        self.seeds.append(seed)
        return self.script.get(len(self.seeds) - 1, simulator)(x, n, seed)


def typo(x, n, seed):
    return nmupy.zeros(n)  # noqa: F821


def test_running_again_resumes_and_optimize_is_the_same(tmp_path):
    calls, path = Scripted(), tmp_path / "run.db"
    result = make(path).run(calls, 2)
    assert [t.kind for t in result.history] == ["initial"] * 10 + ["search"] * 2
    assert "2 iterations" in result.stopped
    assert make(path).run(calls, 2).to_dict() == result.to_dict()
    assert Study.open(path).result().stopped == result.stopped
    assert calls.seeds == [t.seed for t in result.history]
    arguments = {"n_initial": 10, "replications": 30, "n_iterations": 2}
    same = qfgp.optimize(simulator, SPACE, qfgp.Quantile(0.4), **arguments)
    assert same.to_dict() == result.to_dict()


def test_outstanding_trials_are_run_first_with_their_seeds(tmp_path):
    asked, calls = make(tmp_path / "run.db").ask_batch(3), Scripted()
    Study.open(tmp_path / "run.db").run(calls, 0)
    assert calls.seeds[:3] == [t.seed for t in asked]
    assert len(calls.seeds) == 10


def test_max_draws_ends_a_run():
    arguments = {"n_initial": 8, "replications": 30, "max_draws": 280}
    result = qfgp.optimize(simulator, SPACE, qfgp.Quantile(0.4), **arguments)
    assert 250 < sum(t.n for t in result.history) <= 280
    assert "draws" in result.stopped


def test_failures_are_recorded_and_the_study_goes_on():
    def spoils_its_input(x, n, seed):
        x[:] = -1
        return np.arange(n)

    script = {
        0: lambda x, n, seed: 1 / 0,
        2: lambda x, n, seed: np.full(n, np.nan),
        3: lambda x, n, seed: np.zeros(n + 1),
        4: lambda x, n, seed: sys.exit(2),
        5: lambda x, n, seed: None,
        6: spoils_its_input,
    }
    trials = list(make().run(Scripted(script), 1).history)
    reasons = {t.id: t.reason for t in trials if t.state == "failed"}
    words = {0: "ZeroDivisionError", 2: "NaN", 3: "(31,)", 4: "SystemExit: 2", 5: "None"}
    assert reasons.keys() == words.keys()
    assert all(words[id] in reasons[id] for id in words)
    assert (trials[6].x >= 0).all()
    assert (trials[-1].kind, trials[-1].state) == ("search", "complete")


def test_draws_outside_the_bounds_fail_their_trial():
    study = make(options=qfgp.Options(bounds=(-100, None)))
    study.run(Scripted({1: lambda x, n, seed: np.full(n, -200.0)}), 0)
    assert [(t.id, t.state) for t in study.trials if t.state != "complete"] == [(1, "failed")]


def test_a_typo_stops_the_study_and_costs_no_trial(tmp_path):
    path, calls = tmp_path / "run.db", Scripted(dict.fromkeys(range(99), typo))
    with pytest.raises(SimulatorError, match=r"(?s)first 5.*in typo.*NameError.*nmupy"):
        make(path).run(calls, 50)
    assert [t.state for t in make(path).trials] == ["failed"] * len(calls.seeds) == ["failed"] * 5
    with pytest.raises(SimulatorError, match="first 5"):
        make(path).run(typo, 50)
    assert {t.state for t in make(path).run(simulator, 1).history} == {"complete"}


def test_a_typo_in_a_short_run_does_not_pass_unseen():
    with pytest.raises(SimulatorError, match="Every simulator call failed"):
        make(n_initial=4).run(typo, 0)
    study = make()
    study.run(simulator, 0)
    with pytest.warns(qfgp.QFGPWarning, match="nmupy"):
        study.run(typo, 1)


def test_first_inputs_that_truly_fail_do_not_block_a_study():
    study = make(n_initial=14)
    with pytest.raises(SimulatorError):
        study.run(typo, 0)
    bad = {t.seed for t in study.trials}
    study.run(lambda x, n, seed: None if seed in bad else simulator(x, n, seed), 0)
    assert {t.seed for t in study.trials if t.state != "complete"} == bad


def test_a_simulator_that_breaks_down_later_stops_the_study():
    calls = Scripted(dict.fromkeys(range(3, 99), typo))
    with pytest.raises(SimulatorError, match="25 simulator calls in a row"):
        make(n_initial=40).run(calls, 5)
    assert len(calls.seeds) == 28


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_stops_cleanly_and_the_study_resumes(tmp_path, number, error):
    def handlers():
        return [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]

    path, original = tmp_path / "run.db", signal.signal(signal.SIGINT, signal.default_int_handler)
    before = handlers()
    try:
        with pytest.raises(error):
            make(path).run(Scripted({4: lambda *_: signal.raise_signal(number)}), 1)
        assert handlers() == before
    finally:
        signal.signal(signal.SIGINT, original)
    stored = read_study(path)
    assert [t.state for t in stored.trials] == ["complete"] * 4 + ["pending"]
    assert "interrupted" in stored.stopped
    assert not stored.running
    assert make(path).run(simulator, 1).to_dict() == make().run(simulator, 1).to_dict()


def test_a_run_works_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert len(pool.submit(make().run, simulator, 0).result().history) == 10


def test_a_running_study_can_be_read_but_not_written_even_once_copied(tmp_path, tmp_path_factory):
    path, seen = tmp_path / "run.db", []
    study, other = make(path), make(path)
    code = (
        "import sys; from qfgp._storage.records import *; print(read_study(sys.argv[1]).running)\n"
        "try: Storage.open(sys.argv[1]).driving().__enter__()\n"
        "except StorageError as error: print(error)"
    )

    def meanwhile(x, n, seed):
        shutil.copytree(tmp_path, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
        attempts = [
            other.ask,
            lambda: other.tell(3, np.zeros(n)),
            lambda: make(path).run(simulator, 1),
            lambda: ThreadPoolExecutor(1).submit(study.ask).result(),
        ]
        for attempt in attempts:
            try:
                attempt()
            except StorageError as error:
                seen.append(str(error))
        seen.append(subprocess.check_output([sys.executable, "-c", code, path], text=True))
        seen.append(len(other.trials))
        return simulator(x, n, seed)

    study.run(Scripted({3: meanwhile}), 0)
    assert len(seen) == 6
    assert all(f"another driver (process {os.getpid()} " in text for text in seen[:5])
    assert seen[4].startswith("True")
    assert seen[5] == 4
    assert other.ask().id == 10


def test_a_dead_drivers_forked_child_does_not_keep_its_claim(tmp_path):
    make(tmp_path / "run.db")
    code = (
        "import os, sys; from qfgp._storage.records import Storage\n"
        "with Storage.open(sys.argv[1]).driving():\n"
        "    if os.fork(): os.kill(os.getpid(), 9)\n"
        "    sys.stdin.read(); os._exit(0)"
    )
    command = [sys.executable, "-c", code, tmp_path / "run.db"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as driver:
        assert driver.wait() == -9
        assert (tmp_path / "run.db-claim").exists()
        assert len(make(tmp_path / "run.db").run(simulator, 0).history) == 10


@pytest.mark.parametrize("kind", [[], ["--named"]])
@pytest.mark.slow
def test_a_driver_killed_at_random_moments_gives_the_same_study(kind):
    command = [
        sys.executable,
        "-m",
        "benchmarks.storage.kills",
        "--kills",
        "8",
        "--iterations",
        "4",
        *kind,
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    assert "kills: 8\n" in done.stdout


def test_the_bar_is_shown_only_when_wanted(capsys):
    make().run(simulator, 0)
    assert capsys.readouterr() == ("", "")
    make().run(simulator, 1, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "11/11" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_iterations": None}, "nothing else would end"),
        ({"n_iterations": -1}, "n_iterations is -1"),
        ({"n_iterations": 2.5}, "n_iterations is 2.5"),
        ({"workers": 0}, "workers is 0"),
        ({"timeout": "1h"}, "timeout is '1h'"),
        ({"executor": 4}, "workers="),
        ({"executor": ThreadPoolExecutor}, "executor is"),
        ({"simulator": "model.py"}, "simulator is"),
        ({"simulator": lambda x: x}, r"simulator takes \(x\)"),
    ],
)
def test_bad_arguments_issue_no_trial(arguments, message):
    study = make()
    with pytest.raises(InputError, match=message):
        study.run(**{"simulator": simulator, "n_iterations": 1, **arguments})
    assert study.ask().id == 0


@pytest.mark.parametrize(
    ("name", "hint"),
    [("replication", "'replications'"), ("n_iteration", "'n_iterations'"), ("kernel", "Options")],
)
def test_a_mistyped_keyword_is_named(name, hint):
    with pytest.raises(InputError, match=f"'{name}'.*{hint}"):
        qfgp.optimize(simulator, SPACE, qfgp.Quantile(0.4), **{name: 3})


def test_a_callback_sees_each_stored_trial_and_may_end_the_run(caplog):
    seen = []

    def watch(study, trial):
        seen.append((trial.id, trial.state, study.trials[trial.id].state))
        if trial.id == 5:
            raise qfgp.StudyFinished("Enough.")

    with caplog.at_level("INFO", "qfgp"):
        result = make().run(Scripted({2: lambda x, n, seed: 1 / 0}), 9, callback=watch)
    states = ["failed" if i == 2 else "complete" for i in range(6)]
    assert seen == [(i, state, state) for i, state in enumerate(states)]
    assert (result.stopped, len(result.history)) == ("Enough.", 6)
    assert [one.levelname for one in caplog.records] == ["INFO"] * 2 + ["WARNING"] + ["INFO"] * 4
    assert "ZeroDivisionError" in caplog.messages[2]


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (10**400, "beyond 1.8e308"),
        (-(10**5000), "beyond 1.8e308"),
        (np.datetime64("2030-01-01"), "dates or durations"),
        (np.timedelta64(3, "ns"), "dates or durations"),
        (datetime.date(2030, 1, 1), "dates or durations"),
        (pd.Timestamp("2030-01-01", tz="UTC"), "dates or durations"),
    ],
    ids=["huge", "unprintable", "numpy", "duration", "date", "pandas"],
)
def test_huge_numbers_and_dates_fail_their_own_trial(value, message, once):
    def end(study, trial):
        if trial.id:
            raise KeyboardInterrupt

    study = make(replications=2)
    first = study.ask()

    def one(a, b, seed):
        return value if [a, b] == first.x.tolist() else seed

    def whole(x, n, seed):
        return [one(*x, seed), 0.5]

    with pytest.raises(KeyboardInterrupt):
        study.run(qfgp.per_run(one) if once else whole, 0, callback=end)
    assert [trial.state for trial in study.trials] == ["failed", "complete"]
    assert message in study.trials[0].reason
    with pytest.raises(InputError, match=message):
        study.tell(first, [value, value])
    with pytest.raises(InputError):
        study.add([[1, 1]], [[value, value]])
