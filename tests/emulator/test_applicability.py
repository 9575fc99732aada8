"""Where an emulator says that its runs do not bear a prediction out."""

import numpy as np
import pandas as pd
import pytest

import qfgp


@pytest.fixture(scope="module")
def emulator():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 150))
    frame = pd.DataFrame({"a": a, "b": b, "gap": rng.choice([0, 8], 150) + 2 * rng.random(150)})
    frame["site"] = rng.choice(["north", "south"], 150)
    frame["rule"] = np.where((frame["site"] == "north") & (rng.random(150) < 0.5), "new", "old")
    return qfgp.QuantileEmulator(n_basis=1).fit(frame, rng.normal(a + b, 1, (50, 150)).T)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, ""),
        ({"gap": 5}, "No run had gap between 1.9"),
        ({"a": 1.3}, "a = 1.3 lies outside the runs' range"),
        ({"site": "south", "rule": "new"}, "No run had site = south together with rule = new."),
    ],
)
def test_a_gap_an_outside_point_and_a_new_pair_of_categories_are_named(emulator, change, words):
    point = {"a": 0.5, "b": 0.5, "gap": 1, "site": "north", "rule": "old"} | change
    (found,) = emulator.cautions_at(point)
    assert found[0].startswith(words) if words else found == ()


def test_runs_along_a_diagonal_say_nothing_of_the_corners_and_new_points_like_them_pass():
    rng = np.random.default_rng(0)
    X = rng.random((300, 1)) + rng.normal(0, 0.03, (300, 2))
    emulator = qfgp.QuantileEmulator(n_basis=1).fit(X[:200], rng.normal(X[:200, :1], 1, (200, 50)))
    assert "this combination" in emulator.cautions_at([0.1, 0.9])[0][0]
    assert sum(map(bool, emulator.cautions_at(X[200:]))) <= 3


def test_a_wide_interval_is_named():
    emulator = qfgp.QuantileEmulator().fit([0, 1, 2], [[0, 1], [9, 8], [1, 2]])
    assert "very uncertain" in emulator.cautions_at([0.5])[0][-1]
