"""An emulator of several outputs, and of categories."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qfgp
from qfgp import InputError, QuantileEmulator

RNG = np.random.default_rng(0)
SHIFTS = {"north": 0.0, "south": 5.0, "east": 0.3, "west": 4.0}


def frame(n):
    sides = RNG.permutation(np.resize(list(SHIFTS), n))
    return pd.DataFrame({"load": RNG.random(n), "side": sides, "on": RNG.random(n) < 0.5})


def centre(X):
    return (np.sin(5 * X["load"]) + X["side"].map(SHIFTS)).to_numpy(float)


X, NEW = frame(40), frame(30)
DRAWS = {
    "wait": centre(X)[:, None] + 0.3 * RNG.normal(size=(40, 300)),
    "cost": 3 * X["load"] + X["on"],
}


@pytest.fixture(scope="module")
def emulator():
    return QuantileEmulator().fit(X, DRAWS)


def test_each_output_is_an_ordinary_emulator(emulator):
    alone = QuantileEmulator().fit(X, DRAWS["wait"])
    assert_allclose(emulator["wait"].interval(NEW, 0.9), alone.interval(NEW, 0.9))
    found = emulator.evaluate(NEW, qfgp.Quantile(0.9, of="wait"))
    assert_allclose(found, stats.norm.ppf(0.9, centre(NEW), 0.3), atol=0.08)
    assert_allclose(emulator["cost"].mean(NEW), 3 * NEW["load"] + NEW["on"], atol=0.02)
    assert (emulator.output_names, emulator["cost"].output_name) == (("wait", "cost"), "cost")
    assert emulator.model.num_outputs == sum(len(emulator[name].basis) for name in DRAWS)


def test_above_is_the_rest_of_at_most_also_for_whole_numbers():
    x = np.linspace(0, 1, 15)
    counts = QuantileEmulator().fit(x, RNG.poisson(1 + 2 * x[:, None], (15, 4000)))
    above, below = (qfgp.Probability(**{side: 2}) for side in ("above", "below"))
    assert_allclose(counts.evaluate(x, above), stats.poisson.sf(2, 1 + 2 * x), atol=0.02)
    assert_allclose(counts.evaluate(x, below), stats.poisson.cdf(1, 1 + 2 * x), atol=0.02)
    assert_allclose(counts.evaluate(x, above), 1 - counts.cdf(x, 2), atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_order_of_categories_means_nothing(method):
    def predictions(order):
        ordered = X.assign(side=pd.Categorical(X["side"], order))
        return QuantileEmulator(method, 2).fit(ordered, DRAWS["wait"]).predict(NEW)

    assert_allclose(predictions(list(SHIFTS)), predictions(sorted(SHIFTS)), atol=5e-3)


def test_sensitivity_draws_the_categories_evenly(emulator):
    found = emulator.sobol(qfgp.Mean(of="wait"))
    parts = np.array([np.sin(5 * np.linspace(0, 1, 999)).var(), np.var([*SHIFTS.values()]), 0])
    assert_allclose(found.total, parts / parts.sum(), atol=0.02)


def test_outputs_and_categories_are_saved(emulator, tmp_path):
    emulator.save(tmp_path / "model.qfgp")
    for again in (
        QuantileEmulator.load(tmp_path / "model.qfgp"),
        pickle.loads(pickle.dumps(emulator)),
    ):
        for name in DRAWS:
            assert_allclose(again[name].interval(NEW, 0.2), emulator[name].interval(NEW, 0.2), 1e-6)


@pytest.mark.parametrize("listed", [True, False])
def test_direct_optimisation_matches_categories_by_their_labels(emulator, listed):
    space = qfgp.Grid({"load": np.linspace(0, 1, 11), "side": ["west", "south"], "on": [True]})
    if listed:
        space = qfgp.Candidates([{"load": 0.3, "side": s, "on": True} for s in ("west", "south")])
    best = qfgp.optimize_emulator(emulator, space, qfgp.Mean(of="wait"))
    assert best.params == {"load": pytest.approx(0.3), "side": "south", "on": True}


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda e: e["waits"], "Did you mean 'wait'"),
        (lambda e: e.predict(NEW), r"emulator\['wait'\]"),
        (lambda e: e.evaluate(NEW, qfgp.Mean()), "several outputs.*of="),
        (lambda e: e["wait"].predict(NEW.assign(side="up")), "'up', an unknown category"),
        (lambda e: QuantileEmulator().fit(X, {"wait": [1.0]}), r"draws\['wait'\] has shape"),
    ],
)
def test_mistakes_are_named(emulator, ask, words):
    with pytest.raises(InputError, match=words):
        ask(emulator)
