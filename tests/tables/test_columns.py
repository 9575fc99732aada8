"""Which columns are inputs, and which are draws."""

import numpy as np
import pandas as pd
import pytest

from qfgp import InputError, QFGPWarning
from qfgp._spaces.inputs import Input
from qfgp._tables.results import read_results
from qfgp._tables.runs import read_points, read_runs

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
RUNS = pd.DataFrame({"a": np.repeat([0.5, 1.5, 4.0], 4), "b": np.repeat([7, 3, 9], 4)}).assign(
    y=RNG.normal(size=12)
)


@pytest.fixture
def save(tmp_path):
    def write(content):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize("name", ["run", "Run ID", "runNo", "seed", "rng_seed", "rep", "index"])
def test_named_bookkeeping_is_left_out_aloud_unless_asked_for(save, name):
    path = save(RUNS.assign(**{name: range(12)}))
    with pytest.warns(QFGPWarning, match=f"{name!r} looks like a run number"):
        assert read_runs(path, "y").names == ("a", "b")
    assert read_runs(path, "y", [name.upper(), "a"]).names == (name, "a")


@pytest.mark.parametrize(
    "values",
    [range(1, 13), [1, 2, 3, 4] * 3, RNG.integers(2**31, size=12), RNG.permutation(99)[:12]],
)
def test_counters_and_seeds_under_any_name_stop_the_reading(save, values):
    path = save(RUNS.assign(k=values))
    with pytest.raises(InputError, match=r"'k' may be a run number or a seed.*--inputs"):
        read_runs(path, "y")
    assert read_runs(path, "y", ["b", "a"]).X.tolist() == RUNS[["b", "a"]].to_numpy().tolist()


def test_an_index_with_fractions_may_be_an_input(save):
    with pytest.raises(InputError, match="'index' may be"):
        read_runs(save(RUNS.rename(columns={"a": "index"})), "y")


def test_the_output_is_no_input(save):
    with pytest.raises(InputError, match="'Y' is named twice"):
        read_runs(save(RUNS), "y", ["a", "Y"])


@pytest.mark.parametrize(
    ("header", "output"),
    [("y1,y2,y3", "y"), ("Y_0,Y_1,Y_2", "y"), ("ya,yb,yc", "y*"), ("0,1,2", "0:2")],
)
def test_draws_in_columns(save, header, output):
    runs = read_runs(save(f"x,{header}\n0.5,1,2,3\n1.5,4,5,6\n"), output)
    assert runs.X.tolist() == [[0.5], [1.5]]
    assert np.array_equal(runs.draws, [[1, 2, 3], [4, 5, 6]])


def test_rows_of_draws_may_end_early_but_have_no_holes(save):
    with pytest.warns(QFGPWarning, match="row 4, has 1 of 3 draws"):
        runs = read_runs(save("x,y1,y2,y3\n0.5,1,2,3\n1.5,4,5,\n2.5,6\n"), "y")
    assert [draws.tolist() for draws in runs.draws] == [[1, 2, 3], [4, 5], [6]]
    with pytest.raises(InputError, match="row 3, column 'y2': the cell is empty"):
        read_runs(save("x,y1,y2,y3\n0.5,1,2,3\n1.5,4,,6\n"), "y")


def test_points_are_matched_by_name(save):
    path = save("note, B ,a\nfirst,1,2\nsecond,3,4\n")
    assert read_points(path, ["a", "b"])[1].tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n3\n",
        "1,5\n2\n3\n",
        "npv\n1.5\n2\n3\n",
        '"npv"\n"1.5"\n"2"\n"3"\n',
        "npv,remarks\n1.5,\n2,checked\n3,\n",
        "1.5,2,3\n",
        "1.5 2 3\n",
        ",npv\n0,1.5\n1,2\n2,3\n",
        "draw,npv\n0,1.5\n1,2\n2,3\n",
        "trial,x,n,seed,y1,y2,y3\n4,1,3,77,1.5,2,3\n",
        "trial,y\n4,1.5\n5,9\n4,2\n4,3\n",
    ],
)
def test_draws_of_one_trial(save, text):
    results = read_results(save(text), [Input("x")], trial=4)
    assert {i: draws[""].tolist() for i, (draws, _) in results.items()} == {4: [1.5, 2, 3]}


def test_draws_of_several_trials_keep_their_inputs(save):
    results = read_results(save("trial,x,y\n1,7,0.5\n0,8,1.5\n1,7,2.5\n"), [Input("x")])
    assert results[1][0][""].tolist() == [0.5, 2.5]
    assert results[0][1]["x"].tolist() == [8]


@pytest.mark.parametrize(
    ("text", "trial", "message"),
    [
        ("y\n1\n", None, "no column 'trial'.*--trial"),
        ("trial,y\n1.5,1\n", None, "row 2, column 'trial': 1.5 is not the number"),
        ("trial,y\n1,1\n", 2, "no row for trial 2"),
        ("trial,cost,gain\n1,1,2\n", None, "--output"),
        ("1,5\n2,25\n", 1, "no column names"),
        ("y\nabout 1.5\n2\n3\n", 1, "row 2, column 'y': 'about 1.5'"),
        ("(3)\n2\n3\n", 1, "row 1, column 1"),
        ("trial,y,seconds\n1,error,2.5\n1,error,3.5\n", None, "--output"),
        ("nan\n1\n2\n", 1, "row 1, column 1: .*marked as missing"),
    ],
)
def test_unclear_results(save, text, trial, message):
    with pytest.raises(InputError, match=message):
        read_results(save(text), [Input("x")], trial)


def test_names_that_differ_only_in_case_go_by_their_exact_spelling(save):
    assert read_points(save("t,T\n1,2\n"), ["T", "t"])[1].tolist() == [[2, 1]]
