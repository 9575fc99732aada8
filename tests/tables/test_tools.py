"""Tables as simulation tools write them. Each holds the same invented runs."""

import bz2
import csv
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import PatternFill

import qfgp
from qfgp import InputError, QFGPWarning, SimulatorError
from qfgp._tables import sheet
from qfgp._tables.options import Reading
from qfgp._tables.runs import read_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a run number", "error::FutureWarning")

RNG, INPUTS = np.random.default_rng(0), ["pumps", "valve"]
RUNS = pd.DataFrame(
    [(p, v) for p in (2, 4, 6, 8) for v in (0.25, 0.5, 0.75) for _ in range(4)], columns=INPUTS
)
RUNS["flow"] = (100 + 10 * RUNS.pumps + 30 * RUNS.valve + RNG.normal(0, 15, 48)).round(2)
NUMBERED = RUNS.assign(run=range(1, 49))[["run", *RUNS]]
COST = (400 - 50 * RUNS.pumps + RNG.normal(0, 60, 48)).round(2)
NETLOGO = '"BehaviorSpace results (NetLogo 6.4.0)"\n"m.nlogo"\n"min-pxcor","max-pxcor"\n"-8","8"\n'


def text(frame, **how):
    return frame.to_csv(index=False, **how)


def steps(step="Step", run="RunId"):
    parts = [
        NUMBERED.assign(**{step: i}, flow=RUNS.flow * i / 2).rename(columns={"run": run})
        for i in range(3)
    ]
    return pd.concat(parts).sort_values(run, kind="stable")[[run, step, *RUNS]]


@pytest.fixture
def read(tmp_path):
    def run(content, inputs=None, output="flow", **how):
        content = text(content) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_runs(tmp_path / "t", output, inputs, Reading(**how))

    return run


def check(runs):
    assert runs.names == tuple(INPUTS)
    assert np.column_stack([runs.X, runs.draws]).tolist() == RUNS.to_numpy().tolist()


@pytest.mark.parametrize("mark", ["%  ", "%", "# ", "#", "// "])
def test_a_mark_before_the_names_is_no_name(read, mark):
    check(read(mark + text(RUNS.assign(cost=COST), sep=" "), INPUTS))


@pytest.mark.parametrize(
    "content", ["flow rate pumps flow\n1.5 2 3\n2.5 3 4\n", "pumps flow cost\n1 2 3\n2 4\n3 4 5\n"]
)
def test_a_spaced_row_is_never_padded(read, content):
    with pytest.raises(InputError, match="Spaces cannot show which cell is missing"):
        read(content, ["pumps"])


@pytest.mark.parametrize("separator", " \t,")
def test_row_names_of_r(read, separator):
    rows = RUNS.rename(index=lambda i: f"{i + 1}")
    check(read(rows.to_csv(sep=separator, quoting=csv.QUOTE_NONNUMERIC, index_label=False)))


def test_a_constant_word_is_left_out(read):
    with pytest.warns(QFGPWarning, match="'interface' holds one value"):
        runs = read("%" + text(NUMBERED.assign(interface="NO_ID"), sep=" "))
    check(runs)
    assert runs.unused == ("run", "interface")
    with pytest.raises(InputError, match="only value"):
        read(RUNS.assign(interface="NO_ID"), ["interface", "pumps"])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_are_read_within_the_limit(read, pack, monkeypatch):
    check(read(pack(text(RUNS).encode())))
    monkeypatch.setattr(sheet, "MAX_BYTES", 5000)
    with pytest.raises(InputError, match="the limit is 5,000"):
        read(pack(b"1,2\n" * 10**4))


def test_netlogo_says_which_columns_are_outputs(read):
    frame = NUMBERED.assign(cost=COST).rename(columns={"run": "[run number]"})
    frame.insert(3, "[step]", RNG.integers(100, 200, 48))
    check(read(NETLOGO + text(frame, quoting=csv.QUOTE_ALL)))
    assert read(NETLOGO + text(frame), output="cost").names == tuple(INPUTS)
    each = steps("[step]", "[run number]").assign(cost=1.5)
    found = read(each[["[run number]", *INPUTS, "[step]", "flow", "cost"]], output="flow,cost")
    assert found.names == tuple(INPUTS) and found.outputs["flow"].values.shape == (48, 3)
    assert found.outputs["cost"].tolist() == [1.5] * 48


def test_layouts_and_formats_that_are_no_tables_are_named(read, tmp_path):
    with pytest.raises(InputError, match=r"spreadsheet output.*table output"):
        read(NETLOGO + '"[run number]","1","2"\n"pumps","2","4"\n,"flow","flow"\n,"1.5","2.5"\n')
    with pytest.raises(InputError, match="one quoted cell"):
        read('"pumps,""flow"""\n"2,""1.5"""\n"4,""2.5"""\n')
    np.savez(tmp_path / "a.npz", **RUNS)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("runs.csv", text(RUNS))
    for name, kind in (("a.npz", "NumPy archive"), ("a.zip", "zip archive")):
        with pytest.raises(InputError, match=kind):
            read_runs(tmp_path / name, "flow")


@pytest.mark.parametrize(
    ("frame", "output"),
    [
        (RUNS.assign(cost=COST), "flow"),
        (RUNS.assign(cost=COST), "cost"),
        (RUNS.assign(noise=RNG.normal(size=48)), "flow"),
        (RUNS.assign(cost=3 * RUNS.pumps), "flow"),
        (RUNS.assign(faults=RNG.poisson(0.4, 48)), "flow"),
        (RUNS.assign(cost=COST)[["flow", "cost", *INPUTS]], "flow"),
    ],
)
def test_other_outputs_are_no_inputs_unless_named(read, frame, output):
    with pytest.raises(InputError, match=r"as an output would.*--inputs"):
        read(frame, output=output)
    rest = [name for name in frame if name != output]
    assert read(frame, rest, output).names == tuple(rest)


@given(st.integers(0, 10**6), st.sampled_from(["flow", "cost"]))
def test_nor_in_a_design_without_repeats(tmp_path_factory, seed, output):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "once.csv"
    a, b, first, second = rng.random((4, 60))
    path.write_text(
        text(pd.DataFrame({"a": a, "b": b, "flow": 4 * a + first, "cost": 4 * b**2 + second}))
    )
    with pytest.raises(InputError, match="as an output would"):
        read_runs(path, output)


def test_inputs_may_stand_anywhere_and_sum_to_one(read):
    shares = pd.DataFrame(RNG.dirichlet(np.ones(3), 48), columns=[*"abc"]).assign(flow=RUNS.flow)
    assert read(shares.round(3)).names == ("a", "b", "c")
    check(read(RUNS[["flow", *INPUTS]]))
    with pytest.warns(QFGPWarning, match="'valve' stands past an output"):
        check(read(RUNS[["pumps", "flow", "valve"]]))


@pytest.mark.parametrize(("step", "run"), [("Step", "RunId"), ("tick", "seed"), ("time", "run")])
def test_steps_are_not_runs(read, step, run):
    assert read(steps(step, run), INPUTS).draws.values.shape == (48, 3)
    check(read(steps(step, run), INPUTS, rows="last"))
    check(read(steps(step, run), rows="last"))
    assert read(steps(step, run), [step, *INPUTS]).X.shape == (144, 3)
    assert len(read(steps(step, run), INPUTS, rows="all").draws) == 144


def test_nor_are_agents_and_any_other_repeats(read):
    frame = pd.concat([steps().assign(AgentID=i) for i in range(2)])
    with pytest.raises(InputError, match=r"as for agents.*--rows all"):
        read(frame, INPUTS, rows="last")
    with pytest.raises(InputError, match="as for agents"):
        read(steps("AgentID"), INPUTS)
    with pytest.raises(InputError, match=r"runs repeat.*'customer' tells the rows apart"):
        read(steps("customer"), INPUTS)
    with pytest.raises(InputError, match="needs a column that numbers the runs"):
        read(RUNS, rows="last")


@pytest.mark.parametrize(
    ("row", "place"),
    [
        ("Std Dev,2,0.5,30", 49),
        ("Max,8,0.75,230", 49),
        ("Subtotal,2,0.25,400", 5),
        ("#3,2,0.25,999", 5),
        ("% 3,2,0.25,999", 1),
        ("//3,2,0.25,999", 49),
    ],
)
@pytest.mark.parametrize("label", [str, "case {}".format])
def test_summaries_and_rows_commented_out_are_not_runs(read, row, place, label):
    lines = text(RUNS.assign(case=NUMBERED.run.map(label))[["case", *RUNS]]).splitlines()
    lines.insert(place, row)
    with pytest.raises(InputError, match=f"row {place + 1}: .*not a run"):
        read("\n".join(lines), INPUTS)


def test_such_words_may_be_categories_and_such_marks_may_number_every_run(read):
    rules = RUNS.assign(rule=["min", "max", "mean"] * 16)[["rule", *RUNS]]
    assert read(rules).points.labels == {0: ("max", "mean", "min")}
    check(read(NUMBERED.assign(run=NUMBERED.run.map("#{}".format)), INPUTS))


def test_a_sheet_spans_its_filled_cells_whatever_it_states(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(RUNS), *RUNS.to_numpy().tolist()]:
        book.active.append(row)
    book.active["ZZ1000000"].fill = PatternFill("solid", "FFFF00")
    book.save(tmp_path / "coloured.xlsx")
    check(read_runs(tmp_path / "coloured.xlsx", "flow"))
    streamed = openpyxl.Workbook(write_only=True)
    page = streamed.create_sheet()
    for row in [list(RUNS), *[[]] * 9000, [None] * 9999 + [1]]:
        page.append(row)
    streamed.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="9,002 rows of 10,000 columns"):
        read_runs(tmp_path / "far.xlsx", "flow")


@pytest.mark.parametrize("mark", ["NA", ""])
def test_failed_runs_are_counted_and_can_be_skipped(qfgp_command, tmp_path, mark):
    failed = RUNS.assign(flow=RUNS.flow.mask(RUNS.index < 5), note="fine")
    (tmp_path / "t.csv").write_text(text(failed, na_rep=mark))
    words = ["fit", "t.csv", "--output", "flow", "--json"]
    assert "5 of 48 runs have no value" in (said := qfgp_command(*words, code=2).err)
    assert "--skip-missing" in said
    done = qfgp_command(*words, "--skip-missing")
    assert (done.json()["runs"], done.json()["unused"]) == (43, ["note"])
    assert "5 of 48 runs of 'flow' were left out" in done.err
    assert "pumps: numbers from 2 to 8" in done.err


def test_a_programs_decimal_commas_are_read_under_a_name_and_refused_without():
    def command(header):
        script = f"print('{header}1,5\\n2,25')"
        return qfgp.simulators.Command([sys.executable, "-S", "-c", script, "{x}"], ["x"])

    assert command("flow\\n")([0], 2, 0)["flow"].tolist() == [1.5, 2.25]
    with pytest.raises(SimulatorError, match=r"decimal commas.*1,5"):
        command("")([0], 2, 0)
