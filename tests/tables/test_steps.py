"""The rule that every row is accounted for, and the steps that reshape a table to meet it."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qfgp import InputError, QFGPWarning, SimulatorError
from qfgp._cli.arguments import parse
from qfgp._spaces.inputs import Input
from qfgp._tables import delimited
from qfgp._tables.options import Reading
from qfgp._tables.results import read_results
from qfgp._tables.runs import read_points, read_runs
from qfgp.simulators import Command

pytestmark = pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning", "error::FutureWarning")

RUNS = pd.DataFrame(
    [(a, b, rep) for a in (1, 2, 3) for b in (0.25, 0.5) for rep in range(4)],
    columns=["a", "b", "rep"],
).assign(y=np.random.default_rng(0).normal(size=24).round(2))
PACKED = RUNS.assign(Measurement=[f"$a={a}, $b={b}" for a, b in zip(RUNS.a, RUNS.b, strict=True)])
STEPS = pd.concat(RUNS.assign(step=i, y=RUNS.y + 2 - i) for i in range(3)).sort_index(kind="stable")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, options):
    """Read a table as `qfgp fit` does with these options."""
    if content is not None:
        text = content if isinstance(content, str) else content.to_csv(index=False)
        Path("t.csv").write_text(text)
    args = parse(["fit", *["t.csv"] * (content is not None), *shlex.split(options)])
    how, lossy = Reading.of(vars(args)), args.skip_missing
    return read_runs(
        args.table, args.output, args.inputs, how, categories=args.categories, lossy=lossy
    )


def advice(content, options, *flags):
    """The first advice that the error gives about each of these flags."""
    with pytest.raises(InputError) as caught:
        read(content, options)
    found = [one for flag in flags for one in re.findall(f"{flag} '[^']*'", str(caught.value))]
    return " ".join(found)


def check(runs, rows=24, y=RUNS.y):
    assert runs.names == ("a", "b")
    np.testing.assert_allclose(np.c_[runs.X, runs.draws], np.c_[RUNS.a, RUNS.b, y], atol=1e-12)
    assert (runs.account.read, runs.account.used) == (rows, 24)


@pytest.mark.parametrize("number", [None, "NA", "Mean", "Std Dev"])
def test_a_row_without_a_number_is_no_run(number):
    means = RUNS.groupby(["a", "b"], as_index=False).y.mean().assign(rep=number, **{"": 0.5})
    frame = pd.concat([RUNS, means]).sort_values(["a", "b"], kind="stable")
    with pytest.warns(QFGPWarning, match="6 of 30 rows have no number in 'rep'.*row 6"):
        check(read(frame, "--output y"), 30)
    assert len(read(frame, "--output y --inputs b,a --run rep").draws) == 24


@pytest.mark.parametrize(
    "labels", [{"simulation": "base"}, {"seed": RUNS.a}, {"trial": RUNS.index // 4}]
)
def test_a_constant_or_the_label_of_a_call_numbers_no_runs(labels):
    check(read(RUNS.drop(columns="rep").assign(**labels), "--output y"))


def test_runs_with_reused_seeds_are_told_by_their_inputs_wherever_those_stand():
    frame = STEPS.assign(step=STEPS.step * (100 + STEPS.index)).rename(columns={"rep": "seed"})
    frame = frame[["step", "y", "a", "b", "seed"]]
    check(read(frame, "--output y --rows last"), 72)
    with pytest.raises(InputError, match="'b' tells them apart"):
        read(frame, "--output y --rows last --inputs a")
    with pytest.warns(QFGPWarning, match="'b' tells them apart"):
        read(frame, "--output y --rows mean --inputs a")
    with pytest.raises(InputError, match="Name the inputs"):
        read(frame.assign(alive=frame.step > 110), "--output y --rows last")


@pytest.mark.parametrize(
    ("rows", "y"),
    [("last", 0), ("mean", 1), ("max", 2), ("min", 0), ("sum", 2 * RUNS.y + 3)],
)
def test_a_runs_rows_are_reduced(rows, y):
    check(read(STEPS, f"--output y --rows {rows}"), 72, RUNS.y + y)
    odd = STEPS.rename(columns={"rep": "k", "step": "age"})
    check(read(odd, f"--output y --rows {rows} --run k --step age"), 72, RUNS.y + y)


def test_a_missing_value_is_not_skipped_within_a_run():
    frame = STEPS.assign(y=STEPS.y.mask(np.arange(72) == 2))
    for rows in ("last", "sum", "max"):
        runs = read(frame, f"--output y --rows {rows} --skip-missing")
        assert np.isnan(runs.draws).tolist() == [True] + [False] * 23


@pytest.mark.parametrize("run", ["Replication", "seed"])
def test_pooled_statistics_are_refused_with_the_options_that_read_them(run):
    frame = PACKED.assign(z=-RUNS.y, **{run: "#" + RUNS.rep.astype(str)})
    frame = frame.melt(["Measurement", run], ["y", "z"], "Name", "Value")
    frame.insert(2, "Module", "N." + frame.Name)
    first = "--output Value --inputs Measurement --categories Measurement"
    options = advice(frame, first, "--pivot", "--output")
    assert options == "--pivot 'Name,Value' --output 'y,z'"
    options += " " + advice(frame, options, "--split")
    check(runs := read(frame, options), 48)
    assert runs.outputs["z"].tolist() == (-RUNS.y).tolist()
    check(read(frame, "--output Value --split Measurement --keep 'Name == y'"), 48)
    both = read(frame, "--output N.z.z --inputs a,b --split Measurement --pivot Module,Name,Value")
    check(both, 48, -RUNS.y)
    with pytest.raises(InputError, match=r"row 50: 'y' has a second value"):
        read(pd.concat([frame, frame[:1]]), options)
    with pytest.raises(InputError, match=r"row 25: no row that agrees.*the name 'z'"):
        read(frame[:-1], "--output z --inputs a,b --split Measurement --pivot Name,Value")
    with pytest.raises(InputError, match="row 27, column 'z': 'oops'"):
        read(frame.assign(Value=frame.Value.astype(str).mask(frame.index == 25, "oops")), options)


@pytest.mark.parametrize("more", ["", "--skip-missing", "--inputs a,b"])
def test_records_of_attributes_and_scalars(more):
    lines = ["run,type,module,name,attrname,attrvalue,value"]
    for i, a, b, rep, y in RUNS.itertuples():
        lines += [f"R-{i},itervar,,,a,{a},", f"R-{i},itervar,,,b,{b},"]
        lines += [f"R-{i},runattr,,,repetition,{rep},", f"R-{i},scalar,N.q,lag:mean,,,{y}"]
    options = advice("\n".join(lines), f"--output value {more}", "--pivot", "--output")
    check(read(None, f"t.csv {options}"), 96)


def test_inputs_are_never_suggested_from_a_guess():
    frame = RUNS.assign(alive=(RUNS.y * 3).round() + 50, size=RUNS.a * 9 + RUNS.y)
    with pytest.raises(InputError, match=r"from among 'alive', 'size', 'a', 'b'\.$"):
        read(frame[["alive", "size", "y", "rep", "a", "b"]], "--output y")


@pytest.mark.parametrize("value", ["2031-03-04", 500, 0.5, True, "north", "5 kg", "NA", None])
def test_constants_of_any_type_are_left_out(value):
    with pytest.warns(QFGPWarning, match="'start' holds one value throughout"):
        check(read(RUNS.assign(start=value), "--output y"))
    check(read(None, "t.csv --output y --inputs '*'"))


def test_a_constant_number_stays_if_it_is_named_or_in_a_list_of_points():
    assert read(RUNS.assign(k=5), "--output y --inputs a,b,k").names == ("a", "b", "k")
    Path("t.csv").write_text("a,k\n0.5,5\n1.5,5\n")
    assert read_points(Path("t.csv")).names == ("a", "k")


@pytest.mark.parametrize(
    "mark",
    [
        *("#nan", "NaN", "-nan", "nan(ind)", "-nan(ind)", "1.#QNAN", "-1.#IND00", "NA", "N/A"),
        *("#N/A", "<NA>", "null", "None", "missing", ".", r"\N"),
    ],
)
def test_every_spelling_of_nan_is_missing(mark):
    for lost in (0, 2):
        cells = [mark if i == lost else y for i, y in enumerate([1.5, 2.5, 3.5])]
        runs = read(pd.DataFrame({"x": [0.5, 1, 2], "y": cells}), "--output y --skip-missing")
        assert np.isnan(runs.draws).tolist() == [i == lost for i in range(3)]


def test_wildcards_among_the_inputs():
    frame = RUNS.rename(columns={"a": "[P].a", "b": "[P].b"})
    assert read(frame, "--output y --inputs '[P].*'").names == ("[P].a", "[P].b")
    assert read(frame, "--output y --inputs '[p].b,*'").names == ("[P].b", "[P].a")
    with pytest.raises(InputError, match=r"no column 'q\*'"):
        read(frame, "--output y --inputs 'q*'")


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("kind == warm up", [0]),
        ("KIND = Main", [1, 2]),
        ("kind != main", [0, 3, 4]),
        ("kind == 'a and b'", [3]),
        ("kind == ''", [4]),
        ("[t].x >= 2 and [t].x < 4", [1, 2]),
        ("[t].x == 1.0 or kind == main and [t].x > 2", [0, 2]),
        ("[t].x != NA", [0, 1, 2, 3]),
    ],
)
def test_conditions(condition, kept):
    text = "y,kind,[t].x,a\n0,warm up,1,5\n1,main,2,5\n2,main,3,5\n3,a and b,4,5\n4,,NA,5\n"
    runs = read(text, f"--output y --inputs a --keep {shlex.quote(condition)}")
    assert runs.draws.tolist() == kept
    assert runs.account.others == {f"not meeting {condition!r}": 5 - len(kept)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--keep \"__import__('os').mkdir('ran') == 1\"", "expected a column"),
        ("--keep 'a > 1 & b < 1'", "expected a column"),
        ("--keep 'a > 1 and '", "expected a column"),
        ("--keep 'a > low'", "give a number"),
        ("--keep 'b > 0,3'", "with a point"),
        ("--keep 'a == 7'", "No row.*'1', '2', '3'"),
        ("--keep 'c == 7'", "no column 'c'"),
        ("--split a", "row 2, column 'a': '1' is not of the form"),
        ("--pivot a", "expected the column of names"),
        ("--rows last", "--step"),
        ("", "'b' tells the rows apart"),
    ],
)
def test_steps_that_cannot_be_taken(options, message):
    with pytest.raises(InputError, match=message):
        read(RUNS, f"--output y --inputs a {options}")


def test_several_files_in_any_form_are_one_table():
    RUNS[:8].to_csv("r1.dat", index=False)
    RUNS[8:16].iloc[:, ::-1].rename(columns=str.upper).to_csv(
        "r2.dat", sep=";", decimal=",", index=False
    )
    RUNS[16:].to_parquet("r10.dat", index=False)
    check(read(None, "'r*.dat' r1.dat --output y"))
    RUNS[:8].assign(y=1).to_csv("r11.dat", index=False)
    for more in ("", "--rows mean --inputs a,b"):
        assert advice(None, f"r*.dat --output y {more}", "--run") == "--run 'rep,file'"
    assert len(read(None, "r*.dat --output y --run rep,file").draws) == 32
    RUNS[:8].assign(y="oops", a=9).to_csv("r11.dat", index=False)
    with pytest.raises(InputError, match=r"^r11\.dat, row 2, column 'y'"):
        read(None, "r*.dat --output y")
    RUNS.assign(z=1).to_csv("r11.dat", index=False)
    with pytest.raises(InputError, match="differ in the columns 'z'"):
        read(None, "r*.dat --output y")
    with pytest.raises(InputError, match="no file matches"):
        read(None, "q*.dat --output y")


def test_a_file_for_each_run_and_a_table_of_their_parameters():
    for i, rows in STEPS.groupby(level=0):
        rows[["step", "y"]].to_csv(f"run{i}.csv", index=False)
    RUNS[["a", "b"]].assign(file=[f"run{i}.csv" for i in range(24)]).to_csv("p.csv", index=False)
    check(read(None, "run*.csv --output y --join p.csv --rows last"), 72)


def test_a_join_matches_each_row_once():
    frame = RUNS.assign(run=range(24))
    results, parameters = frame[["run", "y"]], frame[["run", "a", "b"]][::-1]
    parameters.to_csv("p.csv", index=False)
    check(read(results, "--output y --join p.csv"))
    assert len(read(results, "--output y --join p.csv --keep 'a < 3'").draws) == 16
    with pytest.warns(QFGPWarning, match="2 of 24 rows of parameters have no run"):
        read(results[2:], "--output y --join p.csv")
    for spoilt, message in [
        (parameters[1:], "t.csv, row 25: no row of p.csv"),
        (pd.concat([parameters, parameters[:1].assign(a=7)]), "row 26 repeats.*differs in 'a'"),
        (parameters.assign(a=["?", *range(23)]), "p.csv, row 2, column 'a'"),
        (parameters[["a", "b"]], "shares no column"),
    ]:
        spoilt.to_csv("p.csv", index=False)
        with pytest.raises(InputError, match=message):
            read(results, "--output y --join p.csv")


def test_numbers_keep_their_value_in_a_column_that_turns_to_text(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30)
    monkeypatch.setattr(delimited, "HEAD_ROWS", 5)
    text = "x;y\n" + "0,5;1,234\n" * 30 + "9;failed\n"
    for more in ("", "--decimal comma"):
        assert set(read(text, f"--output y --keep 'y != failed' {more}").draws) == {1.234}


ROW = st.tuples(st.integers(1, 2), st.sampled_from([1, 2, 3, None]), st.integers(0, 2))


@settings(max_examples=100)
@given(st.lists(ROW, min_size=2, max_size=10), st.sampled_from([None, "last", "sum"]))
def test_every_row_is_accounted_for(tmp_path_factory, rows, reduce):
    """The oracle is a plain loop. Each row's output is a power of two, so sums name their rows."""
    rows = [(1, 9, 0), *rows]
    frame = pd.DataFrame(rows, columns=["x", "run", "k"]).assign(y=2.0 ** np.arange(len(rows)))
    frame.to_csv(path := tmp_path_factory.getbasetemp() / "rule.csv", index=False)
    runs = {}
    for i, (x, run, k) in enumerate(rows):
        if run is not None and k != 1:
            runs.setdefault((x, run), []).append((k, x, 2.0**i))
    steps = [[k for k, _, _ in own] for own in runs.values()]
    how = Reading(keep=("k != 1",), step="k", rows=reduce)
    if reduce != "sum" and any(len(own) > len(set(own)) for own in steps):
        with pytest.raises(InputError, match=r"runs repeat|several rows at one 'k'"):
            read_runs(path, "y", ["x"], how)
        return
    if reduce is None and max(map(len, steps)) > 1:
        try:
            found = read_runs(path, "y", ["x"], how)
        except InputError as error:
            assert "do not share their values of 'k'" in str(error)
            return
        totals = [sum(y for _, _, y in own) for own in runs.values()]
        assert sorted(np.nansum(found.draws.values, 1)) == sorted(totals)
        assert len(totals) + sum(found.account.others.values()) == len(rows)
        return
    found = read_runs(path, "y", ["x"], how)
    expected = [
        (x, sum(y for _, _, y in own) if reduce == "sum" else max(own)[2])
        for (x, _), own in runs.items()
    ]
    assert sorted(zip(found.X[:, 0], found.draws, strict=True)) == sorted(expected)
    assert len(found.draws) + sum(found.account.others.values()) == len(rows)


def test_tell_takes_the_steps_and_lets_one_label_serve_a_call():
    STEPS[:12].assign(trial=3).to_csv("t.csv", index=False)
    inputs = [Input("a"), Input("b")]
    told = read_results(Path("t.csv"), inputs, how=Reading(rows="last"))
    assert told[3].draws[""].tolist() == pytest.approx(RUNS.y[:4].tolist())
    series = read_results(Path("t.csv"), inputs, outputs=["y"])[3].draws[""]
    assert series.last().tolist() == pytest.approx(RUNS.y[:4].tolist())
    Path("t.csv").write_text("trial,run,time,y\n3,7,0.1,1\n3,7,0.2,2\n")
    assert read_results(Path("t.csv"), [], outputs=["y"])[3].draws[""].tolist() == [1, 2]


def printed(text, n, **options):
    Path("out").write_text(text)
    command = Command(["sh", "-c", 'cat "$0"', "out", "{a}"], ["a"], **options)
    return {name: own.tolist() for name, own in command([0], n, 0).items()}


@pytest.mark.parametrize(
    ("text", "table", "draws"),
    [
        ("site,wait\nnorth,1.5\nnorth,2.5\nnorth,2.1\n", None, [1.5, 2.5, 2.1]),
        ("# made by a model\nwait\n1.5\n2.5\n", None, [1.5, 2.5]),
        ("site;wait\nn;1.250\nn;2.500\n", None, [1.25, 2.5]),
        ("wait\ntrue\nFALSE\n", None, [1, 0]),
        ("wait\n1\n-inf\n", None, [1, -np.inf]),
        ("wait\n#nan\n", None, [np.nan]),
        ("rep\twait\n1\t3\n2\t5\n\t4\n", {"output": "wait"}, [3, 5]),
        ("time,wait\n0,1\n5,2\n9,6\n", {"rows": "mean"}, [3]),
        ("run,step,wait\n1,0,1\n1,1,2\n2,0,3\n2,1,4\n", {"rows": "last"}, [2, 4]),
        ("name,value\nsent,9\nwait,2\n", {"pivot": "name,value", "output": "wait"}, [2]),
        ("site,wait\nn,1\ns,2\nn,3\n", {"keep": ["site == n"]}, [1, 3]),
    ],
)
def test_a_program_is_read_with_the_same_steps(text, table, draws):
    np.testing.assert_equal(printed(text, len(draws), table=table), {"wait": draws})


def test_a_programs_table_gets_advice_in_keys():
    with pytest.raises(SimulatorError, match=r"(?s)standard output, row 3.*rows = \"mean\""):
        printed("run,who,wait\n1,0,1\n1,1,2\n2,0,3\n2,1,4\n", 4, table={"output": "wait"})
    with pytest.raises(SimulatorError, match=r"wrote 2 runs of 'wait'.*expected 4"):
        printed("run,step,wait\n1,0,1\n1,1,2\n2,0,3\n2,1,4\n", 4)
    with pytest.raises(SimulatorError, match="row 3, column 'wait': 'oops'"):
        printed("wait\n1\noops\n2\n", 3)
    for table, message in [
        ({"row": "mean"}, "Did you mean 'rows'"),
        ({"keep": "a"}, "^keep is 'a'"),
        ({"join": "absent.csv"}, "no such file"),
        ("mean", "expected a dict"),
    ]:
        with pytest.raises(InputError, match=message):
            printed("", 1, table=table)
