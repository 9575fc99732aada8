"""A study advanced by hand."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp import InputError, StorageError, Study

SPACE = qfgp.Grid({"a": range(10), "b": range(10)})


def make(storage=None, **arguments):
    arguments = {"n_initial": 20, "replications": 20, **arguments}
    return Study(SPACE, qfgp.Quantile(0.4), storage=storage, **arguments)


def simulate(trial):
    return np.random.default_rng(trial.seed).normal(trial.x.sum(), 1, trial.n)


@pytest.fixture(params=["memory", "file"])
def study(request, tmp_path):
    return make(tmp_path / "run.db" if request.param == "file" else None)


def test_the_same_result_counts_once_and_another_is_refused(study):
    trial = study.ask()
    draws = simulate(trial)
    study.tell(trial, draws)
    study.tell(trial.id, draws.tolist())
    with pytest.raises(InputError, match="already has different draws"):
        study.tell(trial, draws + 1)
    with pytest.raises(InputError, match="is complete"):
        study.fail(trial, "too late")
    assert [t.state for t in study.trials] == ["complete"]
    assert study.draws(trial).tolist() == draws.tolist()


def test_a_late_result_is_accepted(study):
    trial = study.ask()
    study.fail(trial, "out of memory")
    assert (study.trials[0].state, study.trials[0].reason) == ("failed", "out of memory")
    with pytest.raises(InputError, match="is failed"):
        study.draws(trial)
    study.tell(trial, simulate(trial))
    assert (study.trials[0].state, study.trials[0].reason) == ("complete", None)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.zeros(19), r"shape \(19,\)"),
        (np.zeros((4, 5)), r"shape \(4, 5\)"),
        ([np.nan] + [0.0] * 19, "1 of the 20 draws are NaN"),
        (np.ma.masked_less(np.arange(20.0), 2), "2 of the 20"),
        (np.zeros(20, complex), "real numbers"),
        (None, "None"),
        ({"npv": 1}, "real numbers"),
    ],
)
def test_bad_draws_leave_the_trial_pending(draws, message):
    study = make()
    trial = study.ask()
    with pytest.raises(InputError, match=message):
        study.tell(trial, draws)
    assert study.pending == [trial]


def test_tensors_and_columns_are_draws():
    study = make()
    study.tell(study.ask(), torch.arange(20.0, requires_grad=True)[:, None])
    assert study.draws(0).tolist() == list(range(20))


def test_unknown_trials_are_refused():
    study = make()
    study.ask()
    for trial in (1, -1, "0", True, make(seed=5).ask()):
        with pytest.raises(InputError, match="trial"):
            study.tell(trial, np.zeros(20))
    with pytest.raises(InputError, match="size is 0"):
        study.ask_batch(0)


def test_a_script_that_adds_its_runs_again_does_not_double_them(tmp_path):
    X, draws = [[0, 1], [2, 3], [4, 5]], np.random.default_rng(0).normal(size=(3, 30))
    make(tmp_path / "run.db").add(X[:2], draws[:2])
    study = make(tmp_path / "run.db")
    study.add(X, draws)
    assert sorted(t.x.tolist() for t in study.trials) == X
    assert {(t.kind, t.state, t.seed) for t in study.trials} == {("added", "complete", None)}


def test_reopening_between_all_steps_changes_nothing(tmp_path):
    path, alone = tmp_path / "run.db", make(n_initial=8)
    make(path, n_initial=8)
    for _ in range(11):
        expected, trial = alone.ask(), Study.open(path).ask()
        assert trial == expected
        alone.tell(expected, simulate(expected))
        Study.open(path).tell(trial.id, simulate(trial))
    assert trial.kind == "search"
    assert Study.open(path).result().to_dict() == alone.result().to_dict()


def test_ask_after_reopening_is_new_and_pending_keeps_the_old(tmp_path):
    first = make(tmp_path / "run.db").ask()
    study = Study.open(tmp_path / "run.db")
    second = study.ask()
    assert second.x.tolist() != first.x.tolist()
    assert study.pending == [first, second]


def test_a_batch_takes_what_is_left(tmp_path):
    study = make(tmp_path / "run.db", max_draws=400)
    assert len(study.ask_batch(25)) == 20
    with pytest.raises(qfgp.StudyFinished):
        study.ask()


def test_writers_side_by_side_lose_and_double_nothing(tmp_path):
    def work(_):
        study = make(tmp_path / "run.db")
        trials = [study.ask() for _ in range(4)]
        for trial in trials:
            study.tell(trial, simulate(trial))
        return [trial.id for trial in trials]

    with ThreadPoolExecutor(4) as pool:
        assert sorted(id for ids in pool.map(work, range(4)) for id in ids) == list(range(16))
    trials = Study.open(tmp_path / "run.db").trials
    assert [t.state for t in trials] == ["complete"] * 16
    assert len({tuple(t.x) for t in trials}) == 16


STEP = st.tuples(st.sampled_from(["ask", "tell", "fail"]), st.integers(0, 1), st.integers(0, 99))


@given(st.lists(STEP, max_size=12))
def test_two_live_objects_agree_with_a_plain_list(tmp_path_factory, steps):
    path = tmp_path_factory.mktemp("study") / "run.db"
    studies, states = [make(path), make(path)], []
    for action, who, pick in steps:
        study = studies[who]
        if action == "ask" or not states:
            assert study.ask().id == len(states)
            states.append("pending")
        elif action == "tell":
            study.tell(pick % len(states), np.arange(20.0) + pick % len(states))
            states[pick % len(states)] = "complete"
        elif states[pick % len(states)] != "complete":
            study.fail(pick % len(states), "no")
            states[pick % len(states)] = "failed"
    for study in studies:
        assert [t.state for t in study.trials] == states


def test_closed_and_read_only_studies_can_only_be_read(tmp_path):
    with make(tmp_path / "run.db") as closed:
        trial = closed.ask()
    reader = Study.open(tmp_path / "run.db", read_only=True)
    for study, message in [(closed, "was closed"), (reader, "read_only")]:
        assert study.trials == [trial]
        with pytest.raises(StorageError, match=message):
            study.tell(trial, simulate(trial))
    assert "0 complete, 1 pending, 0 failed" in repr(reader)


def test_a_batch_past_a_studys_size_is_refused_unless_the_budget_ends_it():
    study = make()
    with pytest.raises(InputError, match=r"1,000,000 trials.*at most 100,000"):
        study.ask_batch(10**6)
    assert not study.trials
    assert len(make(max_draws=500).ask_batch(10**6)) == 25
