import json
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import qfgp
from qfgp._spaces.plain import space_from_dict, space_to_dict
from qfgp._spaces.space import domain_of


def design(space, count, seed=0, kind="space-filling"):
    return torch.stack(list(islice(domain_of(space).design(seed, kind), count))).numpy()


def ordered(X):
    return X[:, 0] <= X[:, 1]


SPACES = {
    "grid": qfgp.Grid({"a": range(9, 0, -2), "b": [0.5, 3.0, 7.0, 9.5]}, where=ordered),
    "box": qfgp.Box({"a": (0.0, 1.0), "b": range(1, 9)}, environment={"wind": [1, 2, 2]}),
    "list": qfgp.Candidates(pd.DataFrame({"b": [3, 1, 1, 7], "a": [0.1, 0.2, 0.2, 0.4]})),
}


@given(
    st.sampled_from(list(SPACES)), st.integers(0, 99), st.sampled_from(["random", "space-filling"])
)
def test_designs_are_distinct_feasible_points_of_the_space(name, seed, kind):
    space = SPACES[name]
    X = torch.from_numpy(design(space, 30, seed, kind)[:, :2])
    assert len(X.unique(dim=0)) == len(X) == {"grid": 11, "box": 30, "list": 3}[name]
    assert domain_of(space).snap(X)[1].all()


@pytest.mark.parametrize("listed", [False, True])
def test_the_space_filling_design_is_more_even_than_the_random_one(listed):
    space = qfgp.Box({"a": (0, 1), "b": (0, 1)})
    if listed:
        space = qfgp.Candidates(np.random.default_rng(0).random((5000, 2)))
    even, random = (qmc.discrepancy(design(space, 64, kind=k)) for k in ("space-filling", "random"))
    assert even < random / 4


def test_a_huge_grid_is_never_listed():
    space = qfgp.Grid({"a": range(10**10), "b": range(10**10)})
    assert space.size == 10**20
    assert (design(space, 5) % 1 == 0).all()


def test_a_design_finds_the_few_feasible_points():
    space = qfgp.Grid({"a": range(100), "b": range(100)}, where=lambda X: X.sum(1) == 1)
    assert sorted(design(space, 5).tolist()) == [[0, 1], [1, 0]]


def test_inputs_off_by_rounding_snap_to_the_grid():
    space = qfgp.Grid({"a": [0.1, 0.2, 0.3]})
    X = torch.tensor([[0.1 + 0.2], [float(np.float32(0.1))], [0.25]], dtype=torch.float64)
    snapped, inside = domain_of(space).snap(X)
    assert snapped[:, 0].tolist() == [0.3, 0.1, 0.25]
    assert inside.tolist() == [True, True, False]


@pytest.mark.parametrize("name", SPACES)
def test_a_stored_space_comes_back_the_same(name):
    space = SPACES[name]
    stored = json.loads(json.dumps(space_to_dict(domain_of(space))))
    again = space_from_dict(stored, ordered if name == "grid" else None)
    assert (again.names, again.integer, again.size) == (space.names, space.integer, space.size)
    np.testing.assert_array_equal(design(again, 8), design(space, 8))


def test_another_where_than_the_stored_one_is_refused():
    with pytest.raises(qfgp.InputError, match="other points"):
        space_from_dict(space_to_dict(domain_of(SPACES["grid"])), lambda X: ~ordered(X))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: qfgp.Grid([1, 2]), "expected a dict"),
        (lambda: qfgp.Grid({"a": []}), "'a'"),
        (lambda: qfgp.Grid({"a": range(3, 3)}), "'a'"),
        (lambda: qfgp.Grid({"a": [1j, 2]}), "real numbers"),
        (lambda: qfgp.Grid({"a": [1, np.nan]}), "NaN"),
        (lambda: qfgp.Grid({"a": [1]}, where=3), "expected a function"),
        (lambda: design(qfgp.Grid({"a": [1, 2]}, where=lambda X: True), 1), "bools"),
        (lambda: design(qfgp.Grid({"a": [1, 2]}, where=lambda X: X[:, 0] > 5), 1), "refuses all"),
        (lambda: qfgp.Box({"a": (1, 0)}), "low < high"),
        (lambda: qfgp.Candidates([[1, 2]], names=["a"]), "one per column"),
        (lambda: qfgp.Grid({"a": [1]}, environment={"a": [1]}), "distinct"),
        (lambda: qfgp.Grid({"a": [1]}, environment={"e": {1: 0.5, 2: 0.2}}), "sum to 0.7"),
    ],
)
def test_bad_spaces_are_refused_with_the_cause(make, words):
    with pytest.raises(qfgp.InputError, match=words):
        make()
