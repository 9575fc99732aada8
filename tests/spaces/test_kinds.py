"""Categories, logarithmic inputs, and the one encoding."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qfgp
from qfgp._spaces.inputs import params_of
from qfgp._spaces.plain import space_from_dict, space_to_dict
from qfgp._spaces.points import read_points, read_table
from qfgp._spaces.space import domain_of

AXES = {
    "n": range(1, 4),
    "rule": ["LIFO", "FIFO", "SIRO"],
    "on": [True, False],
    "type": qfgp.Categorical([7, 3]),
    "rate": qfgp.Log(0.1, 1000),
}
POINT = {"n": 2, "rule": "SIRO", "on": True, "type": 3, "rate": 10.0}
ROW = [2, 2, 1, 1, 10]


def design(space, count):
    return torch.stack(list(islice(domain_of(space).design(0, "space-filling"), count)))


@pytest.mark.parametrize("kind", [qfgp.Grid, qfgp.Box])
def test_values_go_to_codes_and_come_back_with_their_types(kind):
    space = space_from_dict(space_to_dict(domain_of(kind(AXES))), None)
    forms = [POINT, [POINT], pd.DataFrame([POINT]).iloc[:, ::-1], pd.Series(POINT), ROW]
    for form in [*forms, [2, "SIRO", True, 3, 10]]:
        assert read_points(form, domain_of(space).inputs).tolist() == [ROW]
    found = params_of(domain_of(space).inputs, ROW)
    assert [(k, v, type(v)) for k, v in found.items()] == [
        (k, v, type(v)) for k, v in POINT.items()
    ]


@pytest.mark.parametrize("kind", [qfgp.Grid, qfgp.Box])
def test_a_design_is_even_over_categories_and_decades(kind):
    X = design(kind(AXES), 96).numpy()
    assert set(X[:, 2]) == {0, 1}
    assert np.ptp(np.bincount(X[:, 1].astype(int))) <= 4
    assert np.ptp(np.histogram(np.log10(X[:, 4]), [-1, 0, 1, 2, 3])[0]) <= 6


def test_candidates_and_environments_take_categories():
    frame = pd.DataFrame({"size": [1.5, 2, 2], "make": ["b", "a", "b"]})
    space = qfgp.Candidates(frame, environment={"sky": {"wet": 0.2, "dry": 0.8}})
    space = space_from_dict(space_to_dict(domain_of(space)), None)
    found = [params_of(domain_of(space).inputs, x) for x in design(space, 9)]
    assert sorted(found, key=str) == sorted(frame.to_dict("records"), key=str)
    (sky,), environment = domain_of(space).environment.inputs, domain_of(space).environment
    chances = zip(*(one.ravel().tolist() for one in environment.states()), strict=True)
    assert {sky.value(code): p for code, p in chances} == pytest.approx({"wet": 0.2, "dry": 0.8})


@given(st.lists(st.integers(0, 95), min_size=2, max_size=2))
def test_distances_count_any_two_categories_as_one_range(rows):
    space = qfgp.Box(AXES)
    A, B = design(space, 96)[rows]
    squares = ((A[0] - B[0]) / 2) ** 2 + (A[1:4] != B[1:4]).sum() + ((A[4] / B[4]).log10() / 4) ** 2
    assert_allclose(
        domain_of(space).encoding().distance(A[None], B[None])[0, 0] ** 2, squares, atol=1e-12
    )


def test_which_columns_of_a_frame_are_categories():
    columns = {
        "text": ["b", "a", "b"],
        "flag": [True, True, False],
        "digits": ["10", "2", "10"],
        "declared": pd.Categorical([7, 3, 7]),
        "ordered": pd.Categorical([7, 3, 7], ordered=True),
    }
    X, inputs, _ = read_table(pd.DataFrame(columns))
    assert [one.labels for one in inputs] == [("a", "b"), (False, True), (), (3, 7), ()]
    assert X[0].tolist() == [1, 1, 10, 7, 7]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: qfgp.Box({"a": (0, np.inf)}), "no finite bound. Give the widest range"),
        (lambda: qfgp.Box({"a": (0, None)}), "no finite bound"),
        (lambda: qfgp.Log(0, 1), "0 < low < high"),
        (lambda: qfgp.Log(1, np.inf), "no finite bound"),
        (lambda: qfgp.Grid({"a": "FIFO"}), r"a list, such as \['FIFO'\]"),
        (lambda: qfgp.Categorical([{1}, "a"]), r"holds \{1\}"),
        (lambda: qfgp.Categorical([]), "no categories"),
        (lambda: read_table(pd.DataFrame({"a": ["1", "2", "3", "4", "n/a"]})), "also 'n/a'"),
        (lambda: read_table(pd.DataFrame({"a": ["x", None]})), "missing in row 1"),
    ],
)
def test_bad_inputs_are_refused_with_the_cause(make, words):
    with pytest.raises(qfgp.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("point", "words"),
    [
        (POINT | {"rule": "FIF0"}, "unknown category.*Did you mean 'FIFO'"),
        (POINT | {"type": 1}, "unknown category; expected one of 7, 3"),
        ([2, 0.5, 1, 1, 10], "In an array, 'LIFO', 'FIFO', 'SIRO' are written 0, 1, 2"),
        (POINT | {"rate": 0}, "positive"),
        (POINT | {"rat": 1}, "no input.*Did you mean 'rate'"),
        ({"n": 1}, "'rule' is missing"),
    ],
)
def test_bad_points_are_refused_with_the_cause(point, words):
    with pytest.raises(qfgp.InputError, match=words):
        read_points(point, domain_of(qfgp.Box(AXES)).inputs)


def test_two_whole_numbers_in_a_list_warn_that_they_are_a_range():
    with pytest.warns(qfgp.QFGPWarning, match=r"every number from 1 to 2.*range\(1, 3\)"):
        assert qfgp.Box({"shifts": [1, 2]}).size is None
    assert [qfgp.Box({"a": one}).size for one in ((1, 2), [1.0, 2.0], {1, 2})] == [None, None, 2]


def test_none_and_tuples_are_categories_through_a_whole_study(tmp_path, qfgp_command):
    def run(cap, layout, seed):
        return (cap or 20) + layout[0] + np.random.default_rng(seed).normal()

    def study():
        space = qfgp.Box({"cap": [None, 5, 10], "layout": [(10, 10), (20, 5), (5, 20)]})
        start = [{"cap": None, "layout": (5, 20)}]
        return qfgp.Study(space, qfgp.Mean(), max_draws=300, start=start, storage="run.db")

    study().run(qfgp.per_run(run), 0)
    result, best = study().result(), {"cap": None, "layout": (20, 5)}
    assert result.params == best and result.compare({"cap": 5, "layout": (20, 5)}).value > 13
    frame = result.history.to_frame()[["cap", "layout"]]
    assert best in frame.to_dict("records")
    result.emulator.save("model.qfgp")
    loaded = qfgp.QuantileEmulator.load("model.qfgp")
    np.testing.assert_allclose(
        loaded.mean(frame), [one.values[0] for one in result.history], atol=1
    )
    assert loaded.mean(qfgp_command("status", "run.db", "--json").json()["result"]["x"]) > 39
    (tmp_path / "points.csv").write_text(qfgp_command("export", "run.db").out)
    assert 'None,"(5, 20)"' in qfgp_command("predict", "model.qfgp", "points.csv").out
    with pytest.raises(qfgp.InputError, match=r"no finite bound.*Categorical"):
        qfgp.Box({"cap": [5, None]})


@pytest.mark.parametrize(
    "labels",
    [
        [1, "1"],
        [2.0, "2"],
        [None, "None"],
        [True, "True"],
        [True, "1"],
        [(1, 2), "(1, 2)"],
        ["a b", "a  b"],
        ["a", "a "],
        ["a", '"a"'],
        ["-a", "'-a"],
        ["caf\u00e9", "cafe\u0301"],
    ],
)
def test_categories_that_print_alike_are_refused(labels):
    labels = [*labels, "other"]
    for make in (
        lambda: qfgp.Grid({"c": labels}),
        lambda: qfgp.Box({"c": qfgp.Categorical(labels)}),
        lambda: qfgp.Box({"x": (0, 1)}, environment={"c": labels}),
        lambda: qfgp.Candidates([{"c": label} for label in [*labels, "more"]]),
    ):
        with pytest.raises(qfgp.InputError, match=r"c has the .* both written|c is missing"):
            make()


def test_too_many_candidates_are_refused_before_they_are_read():
    column = np.broadcast_to(np.nan, 10**12)
    rows = [[np.nan] * 10**4] * 10**4
    for X in (column, torch.zeros(1).expand(10**11, 10), {"a": column}, rows, range(10**12)):
        with pytest.raises(qfgp.InputError, match="takes at most 50,000,000"):
            qfgp.Candidates(X)
