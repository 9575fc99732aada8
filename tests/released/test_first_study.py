"""A file of format 1, as released, must open whole and resume in every later release."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qfgp

STATES = ["complete"] * 4 + ["failed"] + ["complete"] * 5 + ["pending"]


def simulator(x, n, seed):
    return (np.arange(n) * 37 + seed) % 101 / 64 - (x[0] - 3) ** 2 / 4 + x[1]


@pytest.fixture
def path(tmp_path):
    return shutil.copy(Path(__file__).parent / "format1" / "study-v1.db", tmp_path)


def test_it_opens_whole(path):
    study = qfgp.Study.open(path)
    assert [t.kind for t in study.trials] == ["added"] * 2 + ["initial"] * 6 + ["search"] * 3
    assert [t.state for t in study.trials] == STATES
    assert study.trials[4].reason == "out of memory"
    for t in study.trials:
        if t.state == "complete":
            assert sorted(study.draws(t)) == sorted(simulator(t.x, t.n, t.seed or 0))


def test_the_script_that_made_it_resumes_it(path):
    study = qfgp.Study(
        qfgp.Grid({"a": range(8), "b": [0.0, 0.25, 0.5, 1.0]}),
        qfgp.Quantile(0.4),
        n_initial=8,
        replications=40,
        seed=3,
        constraints=[qfgp.Constraint(qfgp.Probability(below=0.0), at_most=0.5)],
        storage=path,
    )
    before = study.trials
    result = study.run(simulator, 5)
    assert study.trials[:11] == before
    assert [t.state for t in study.trials[10:]] == ["complete"] * 3
    assert abs(result.x[0] - 3) <= 1
