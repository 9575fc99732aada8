"""How far a study has come, and what it knows of the inputs at which calls fail."""

import numpy as np
import pytest
import torch

import qfgp
from qfgp._results.spending import Spending
from qfgp._study.ledger import Ledger

LINE = qfgp.Box({"a": (0, 1)})


def simulator(x, n, seed):
    return x[0] + np.random.default_rng(seed).normal(0, 0.1, n)


def spending_in(path):
    ledger = Ledger.open(path)
    return Spending.of(ledger.settings, ledger.trials, ledger.storage.progress.stopped)


def test_a_fractional_cost_of_a_call_adds_up(tmp_path):
    how = {"n_initial": 6, "replications": 10, "options": qfgp.Options(call_cost=0.5)}
    qfgp.Study(LINE, qfgp.Mean(), storage=tmp_path / "a.db", **how).run(simulator, 0)
    spending = spending_in(tmp_path / "a.db")
    assert spending.spent == 63 and spending.finished


def test_a_study_that_stopped_on_a_misnamed_output_is_not_finished(tmp_path):
    study = qfgp.Study(LINE, qfgp.Mean(of="cost"), replications=10, storage=tmp_path / "a.db")
    with pytest.raises(qfgp.InputError, match="cost"):
        study.run(lambda *call: {"price": simulator(*call)}, 3)
    assert not spending_in(tmp_path / "a.db").finished


def test_only_inputs_near_the_edge_of_where_calls_fail_are_in_doubt(tmp_path):
    study = qfgp.Study(LINE, qfgp.Mean(), n_initial=16, replications=10, storage=tmp_path / "a.db")
    for trial in study.ask_batch(16):
        failed = trial.x[0] > 0.6
        study.fail(trial) if failed else study.tell(trial, simulator(trial.x, 10, trial.seed))
    known, X = Ledger.open(tmp_path / "a.db").restrictions(), torch.linspace(0, 1, 201).double()
    doubted = X[[bool(known.doubts(x[None])) for x in X]]
    assert len(doubted) and doubted.min() > 0.4 and doubted.max() < 0.7
    assert not known.fails(doubted[:, None]).any()
