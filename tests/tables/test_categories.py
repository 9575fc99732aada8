"""Categories and several outputs, and the spoilt numbers that must not pass for categories."""

import numpy as np
import pandas as pd
import pytest

from qfgp import InputError, QFGPWarning
from qfgp._spaces.inputs import Input
from qfgp._tables import categories, delimited
from qfgp._tables.results import read_results
from qfgp._tables.runs import read_points, read_runs
from qfgp._tables.write import write_csv

pytestmark = pytest.mark.filterwarnings("error")

RUNS = pd.DataFrame(
    {
        "rule": ["LIFO", "FIFO", "Type 2"] * 4,
        "spare": [True, False] * 6,
        "make": np.repeat([7, 3], 6),
        "cost": np.arange(12) / 4,
        "wait": np.arange(12) / -8,
    }
)
RULE = Input("rule", labels=("LIFO", "FIFO", "NA", "mean", "-x;=y"), codes=(0, 1, 2, 3, 4))


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_text(text, encoding)
        return tmp_path / "t.csv"

    return write


def column(cells):
    return "x,y\n" + "".join(f"{cell},{i}.5\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
def test_every_format_gives_the_same_categories(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30)
    path = tmp_path / "t.xlsx"
    getattr(RUNS, f"to_{kind}")(path, index=False)
    runs = read_runs(path, "COST, wait", categories=["Make"])
    assert runs.points.labels == {0: ("FIFO", "LIFO", "Type 2"), 1: (False, True), 2: (3, 7)}
    assert runs.points.frame().assign(**runs.outputs).to_dict() == RUNS.to_dict()
    assert 2 not in read_runs(path, ["cost", "wait"]).points.labels

    getattr(RUNS[["rule"]], f"to_{kind}")(path, index=False)
    rule = Input("rule", labels=("Type 2", "lifo", "FIFO"), codes=(0, 1, 2))
    assert read_points(path, [rule]).X[:, 0].tolist() == [1, 2, 0] * 4


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, 2, "NA", 1, 2, "NA"], "row 4, column 'x': .*marked as missing"),
        (["oops", "oops", "oops", "oops", 1, 1], "row 6, column 'x': '1' is a number"),
        (["a", "b", "n/a"] * 3, "row 4, column 'x': 'n/a' marks a missing value"),
        (["a", "b", "#DIV/0!"] * 3, "row 4, column 'x': '#DIV/0!'"),
        (["a", "b", ""] * 3, "row 4, column 'x': the cell is empty"),
        (["2024-01-05", "2024-02-05"] * 3, "row 2, column 'x': '2024-01-05'.*--categories"),
        (["Jan 24", "Feb 24"] * 3, "'Jan 24' is not a number"),
        (["5 kg", "6 kg"] * 3, "'5 kg' is not a number"),
        (["EUR 5", "EUR 6"] * 3, "'EUR 5' is not a number"),
        (["about 1.5", "about 2.5"] * 3, "'about 1.5' is not a number"),
        (list("abcdef"), "do not recur"),
        (["FIFO", "LIFO", "fifo"] * 3, "row 4, column 'x': 'fifo' is also written 'FIFO'"),
        (["FIFO", "LIFO", "FIFO."] * 3, "row 4.*is also written 'FIFO'"),
        (["high", "low"] * 20 + ["hihg"], "row 42.*'hihg' occurs only once.*mean 'high'"),
        (["true", "false", "ture"] * 3, "'ture' is neither true nor false"),
        (["a", "b"] * 200 + [5, 5], "row 402, column 'x': '5' is a number"),
        ([5, 6] * 200 + ["a", "b"] * 90, "row 402, column 'x': 'a' is not a number"),
    ],
)
def test_doubtful_words_name_their_cell(save, monkeypatch, cells, message):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 300)
    with pytest.raises(InputError, match=message):
        read_runs(save(column(cells)), "y")


def test_declared_categories_are_taken_as_they_stand(save, monkeypatch):
    runs = read_runs(save(column(["1", "2+", "none", "1"])), "y", categories=["x"])
    assert (runs.points.labels, runs.X[:, 0].tolist()) == ({0: ("1", "2+", "none")}, [0, 1, 2, 0])
    with pytest.raises(InputError, match="row 4, column 'x': 'NA' marks a missing value"):
        read_runs(save(column([3, 7, "NA", 3])), "y", categories=["x"])
    with pytest.raises(InputError, match="'y', which is not among the inputs"):
        read_runs(save(column([3, 7])), "y", categories=["y"])
    monkeypatch.setattr(categories, "MAX_WORDS", 3)
    with pytest.raises(InputError, match="too many for categories"):
        read_runs(save(column("abcd")), "y", categories=["x"])


def test_a_first_run_without_its_number_is_no_row_of_units(save):
    with pytest.raises(InputError, match="row 2, column 'y': the cell is empty"):
        read_runs(save("rule,on,y\nFIFO,true,\n" + "LIFO,false,1\nFIFO,true,2\n" * 2), "y")


def test_an_assumed_code_page_is_pointed_out(save):
    with pytest.warns(QFGPWarning, match="the categories 'été'"):
        read_runs(save(column(["été", "hiver"] * 2), "cp1252"), "y")


def test_known_categories_read_back_as_they_are_written(tmp_path, save):
    with (tmp_path / "t.csv").open("w") as file:
        write_csv(file, ["rule"], [[label] for label in RULE.labels[::-1]] + [["mean"]])
    assert read_points(tmp_path / "t.csv", [RULE]).X[:, 0].tolist() == [4, 3, 2, 1, 0, 3]
    flag = Input("on", labels=(False, True), codes=(0, 1))
    size = Input("size", labels=(7, 0.5), codes=(0, 1))
    path = save("on;size\nTRUE;0,5\n0;7,0\n1;7\n")
    assert read_points(path, [flag, size]).X.tolist() == [[1, 1], [0, 0], [1, 0]]
    with pytest.raises(InputError, match=r"row 3.*'FIFI' is an unknown category.*mean 'FIFO'"):
        read_points(save("rule\nLIFO\nFIFI\n"), [RULE])


def test_a_list_of_outputs_yields_to_a_column_of_that_name(save):
    path = save('x,a,b,"a,b"\n0.5,1,2,3\n')
    assert read_runs(path, "a,b", ["x"]).outputs == {"a,b": [3]}
    assert read_runs(path, "b,a", ["x"]).outputs == {"b": [2], "a": [1]}
    runs = read_runs(save("x,a1,a2,b1,b2\n0.5,1,2,3,4\n"), "a,b1:b2")
    assert [own[0].tolist() for own in runs.outputs.values()] == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="share a name or a column"):
        read_runs(save("x,a1,a2\n0.5,1,2\n"), ["a", "a2"])


def test_one_of_several_outputs_may_be_missing_but_not_spoilt(save):
    for mark in ("", "NA"):
        with pytest.warns(QFGPWarning, match="'b' is missing in 1 of 2 rows, first in .*row 3"):
            runs = read_runs(save(f"x,a,b\n0.5,1,2\n0.5,3,{mark}\n"), "a,b")
        np.testing.assert_array_equal(runs.outputs["b"], [2, np.nan])
    with pytest.raises(InputError, match="row 3, column 'b': 'oops'"):
        read_runs(save("x,a,b\n0.5,1,2\n0.5,3,oops\n"), "a,b")


@pytest.mark.parametrize(
    "text",
    [
        "trial,rule,n,seed,Cost,wait\n4,NA,3,9,1,NA\n4,NA,3,9,,5\n4,NA,3,9,3,6\n",
        "trial,rule,cost_1,cost_2,cost_3,wait_1,wait_2,wait_3\n4,NA,1,#N/A,3,nan,5,6\n",
    ],
)
def test_named_results_with_lost_draws(save, text):
    told = read_results(save(text), [RULE], needed=["cost"], lossy=True)[4]
    np.testing.assert_equal(told.draws, {"cost": [1, np.nan, 3], "wait": [np.nan, 5, 6]})
    assert told.inputs == {"rule": [2]}
    with pytest.raises(InputError, match=r"the cell is empty.*max_lost"):
        read_results(save(text), [RULE], needed=["cost"])
    with pytest.raises(InputError, match=r"no column 'costs'.*correct of"):
        read_results(save(text), [RULE], needed=["costs"])


def test_further_results_are_stored_or_named(save):
    with pytest.warns(QFGPWarning, match="'state' does not hold a number"):
        told = read_results(save("y,state,z\n1,ok,2\n"), [], 0, needed=["y"])[0]
    assert told.draws == {"y": [1], "z": [2]}
    path = save("y,z\n1,2\n3,oops\n")
    with pytest.raises(InputError, match=r"row 3, column 'z': 'oops'.*--output"):
        read_results(path, [], 0, needed=["y"], lossy=True)
    for needed in ("y", "cost"):
        assert list(read_results(path, [], 0, ["y"], needed=[needed])[0].draws) == [needed]
    assert read_results(save("1\n"), [], 0, needed=["cost"])[0].draws == {"cost": [1]}
