"""`validate()` against the true error, and on emulators that were spoilt on purpose."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qfgp import QuantileEmulator
from qfgp._emulator.validation import validate


@pytest.mark.parametrize(
    ("law", "n", "count"),
    [("normal", 200, 1), ("normal", 60, 5), ("normal", 40, 1000), ("student 2", 40, 5000)],
)
def test_the_error_is_near_the_true_one_and_the_bands_are_calibrated(make, law, n, count):
    case = make(law, n, count)
    emulator, levels = case.fit(), np.linspace(0.005, 0.995, 100)
    truth, found = case.law(case.X, levels), emulator.validate()
    predicted = [np.interp(levels, found.levels, row) for row in found.predicted]
    by_fifth = (predicted - truth).reshape(n, 5, -1).mean(2)
    assert 1 / 3 < found.error / (np.mean(by_fifth**2) / truth.var()) < 3
    assert found.trusted
    assert found.draw_coverage == pytest.approx(0.9, abs=0.04)
    assert_allclose(*found.calibration.T, atol=0.12)


def test_a_deterministic_simulator_is_trusted(make):
    found = make("deterministic", 30, 20).fit().validate()
    assert found.trusted
    assert found.error < 1e-6


@pytest.mark.parametrize("count", [1, 300])
def test_a_response_too_rough_for_the_design_is_not_trusted(case, count):
    draws = np.sin(300 * case.X[:, :1]) + 0.1 * case.rng.normal(size=(30, count))
    found = QuantileEmulator().fit(case.X, draws).validate()
    assert not found.trusted
    assert "Do not trust" in str(found)


@pytest.mark.parametrize(("n", "count"), [(100, 1), (30, 300)])
def test_a_predicted_law_that_is_too_narrow_is_caught(make, n, count):
    law = make(n=n, count=count).fit()._law
    centre = law.basis.centre - 0.3 * law.grid.scores
    found = validate(replace(law, basis=replace(law.basis, centre=centre)))
    assert found.coverage < 0.8
    assert found.draw_coverage < 0.75
    assert not found.trusted


@pytest.mark.parametrize("seed", range(2))
def test_an_atom_seen_through_single_draws_is_not_trusted(make, seed):
    assert not make("mostly zero", 100, 1, seed).fit().validate().trusted


def test_the_error_includes_that_of_a_shared_seed(case):
    draws = case.law(case.X, case.rng.random(200))
    found = QuantileEmulator().fit(case.X, draws, shared_seed=True).validate()
    assert 0.5 / 200 < found.error < 5 / 200
    assert found.trusted
    assert json.loads(json.dumps(found.to_dict()))["error"] == found.error
