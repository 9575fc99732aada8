"""Subjects whose laws are known: normal, with mean 2a + b / 4 - 1 and deviation 0.5 + a."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import qfgp

AXES = {"a": [0.0, 0.2, 0.4, 0.6, 0.8, 1.0], "b": range(3)}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="package")
def known():
    def law(a, b):
        return stats.norm(2 * a + b / 4 - 1, 0.5 + a)

    rng = np.random.default_rng(0)
    X = np.array(list(itertools.product(*AXES.values())))
    draws = np.array([law(*x).rvs(6000, rng) for x in X])
    return SimpleNamespace(law=law, X=X, draws=draws, axes=AXES)


@pytest.fixture(scope="package")
def emulator(known):
    return qfgp.QuantileEmulator().fit(pd.DataFrame(known.X, columns=list(AXES)), known.draws)


@pytest.fixture(scope="package")
def make_study(known):
    def make(objective, space=None, **settings):
        study = qfgp.Study(space or qfgp.Grid(AXES), objective, replications=6000, **settings)
        study.add(known.X, known.draws)
        return study

    return make


@pytest.fixture(scope="package")
def result(make_study):
    return make_study(qfgp.Quantile(0.4)).result()


@pytest.fixture(scope="package")
def trade_off(make_study):
    aims = [qfgp.Mean(), qfgp.Quantile(0.005), qfgp.Probability(below=-2)]
    return make_study(aims, direction=["maximize", "maximize", "minimize"]).result()
