import json
import os
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp import InputError, QFGPWarning, SimulatorError
from qfgp.simulators import Command


def shell(script, **options):
    """A program that gets a, n and seed as $1, $2 and $3."""
    return Command(["sh", "-c", script, "sh", "{a}", "{n}", "{seed}"], ["a"], **options)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(0, 2**31 - 1))
def test_values_reach_the_program_exactly(a, seed):
    assert shell('echo "$1" "$2" "$3"')([a], 3, seed).tolist() == [a, 3, seed]


@pytest.mark.parametrize(
    ("integer", "expected"),
    [(None, ["3", "2"]), (["a"], ["3", "2.0"]), ((False, True), ["3.0", "2"])],
)
def test_integers_are_passed_as_integers(tmp_path, integer, expected):
    arguments = ["sh", "-c", "echo 1", "{a}", "{b}", "--b={b:.2f}", "{{a}}"]
    Command(arguments, ["a", "b"], integer=integer, folder=tmp_path)([3.0, 2.0], 1, 0)
    (record,) = tmp_path.glob("*/command.json")
    assert json.loads(record.read_text())[3:] == [*expected, "--b=2.00", "{a}"]


def test_no_shell_reads_the_arguments():
    text = "{a}; echo $HOME * `id`"
    command = Command(["sh", "-c", 'printf %s "$1" | wc -c', "sh", text], ["a"])
    assert command([1.0], 1, 0)[0] == len(text.format(a=1))


@pytest.mark.parametrize(
    "text", [r"1 2.5 -3", r"1,2.5,-3\r\n", r"[1.0, 25e-1, -3]", r"1;.25D+01;-3"]
)
def test_text_forms(text):
    assert shell(f"printf '{text}'")([0], 3, 0).tolist() == [1, 2.5, -3]


def test_draws_in_a_file_and_a_folder_per_call(tmp_path):
    command = shell('echo chatter; echo "$1" >> out/d.txt', output="out/d.txt", folder=tmp_path)
    assert [command([a], 1, 7)[0] for a in (1, 2)] == [1, 2]
    assert [path.read_text() for path in tmp_path.glob("seed-7-*/stdout.txt")] == ["chatter\n"] * 2


def test_npy_files_but_no_pickles(tmp_path):
    np.save(tmp_path / "1.npy", np.arange(3))
    np.save(tmp_path / "2.npy", np.array([1, None, 2]))
    command = Command(["cp", f"{tmp_path}/{{a}}.npy", "{output}"], ["a"], output="d.npy")
    assert command([1], 3, 0).tolist() == [0, 1, 2]
    with pytest.raises(SimulatorError, match="cannot be read"):
        command([2], 3, 0)


def test_a_temporary_folder_is_removed(tmp_path):
    shell(f"pwd > {tmp_path}/where; echo 1")([0], 1, 0)
    assert not Path((tmp_path / "where").read_text().strip()).exists()


def test_relative_files_are_found_after_pickling_and_moving(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.sh").write_text('echo "$1"')
    command = pickle.loads(pickle.dumps(Command(["sh", "model.sh", "{a}"], ["a"])))
    monkeypatch.chdir("/")
    assert command([0.5], 1, 0).tolist() == [0.5]


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo no licence >&2; exit 3", {}, r"(?s)status 3.*no licence"),
        ("kill -SEGV $$", {}, "signal 11"),
        ("echo 1 2 3", {}, "3 numbers.*expected 2"),
        ("echo 1 nan", {}, "NaN"),
        ("echo starting; echo 1 2", {}, "begins 'starting"),
        ("echo 1 2", {"output": "d.txt"}, "did not write d.txt"),
    ],
)
def test_failures_name_their_cause(script, options, message):
    with pytest.raises(SimulatorError, match=message):
        shell(script, **options)([0], 2, 0)


def test_a_missing_program():
    with pytest.raises(SimulatorError, match="'no-such-model' could not be started"):
        Command(["no-such-model", "{a}"], ["a"])([0], 1, 0)


def test_a_timeout_ends_the_children(tmp_path):
    with pytest.raises(SimulatorError, match=r"timed out after 0\.7 s"):
        shell(f"sleep 600 & echo $! > {tmp_path}/pid; wait", timeout=0.7)([0], 1, 0)
    assert eventually(lambda: gone(int((tmp_path / "pid").read_text())))


def test_the_program_and_its_folder_go_with_a_killed_caller_that_imported_no_torch(tmp_path):
    script = f"pwd > {tmp_path}/where; "
    script += f"sleep 600 & echo $! > {tmp_path}/new; mv {tmp_path}/new {tmp_path}/pid; wait"
    code = (
        "import sys; from qfgp.simulators import Command; assert 'torch' not in sys.modules;"
        f"Command(['sh', '-c', {script!r}, '{{a}}'], ['a'])([0], 1, 0)"
    )
    with subprocess.Popen([sys.executable, "-c", code]) as caller:
        started = eventually((tmp_path / "pid").exists)
        os.kill(caller.pid, signal.SIGKILL)
    assert started
    assert eventually(lambda: not Path((tmp_path / "where").read_text().strip()).exists())
    assert eventually(lambda: gone(int((tmp_path / "pid").read_text())))


@pytest.mark.parametrize(
    ("arguments", "names", "options", "message"),
    [
        ("model {a}", ["a"], {}, "expected a list"),
        ([], ["a"], {}, "expected a list"),
        (["model", "{rat}"], ["rate"], {}, "Did you mean 'rate'"),
        (["model", "{a"], ["a"], {}, "unmatched brace"),
        (["model", "{a:q}"], ["a"], {}, "bad format"),
        (["model", "{n}"], ["n"], {}, "Rename"),
        (["model", "{a}"], "a", {}, "names is"),
        (["model", "{a}"], ["a"], {"integer": ["b"]}, "integer is"),
        (["model", "{a}"], ["a"], {"output": "/tmp/d.txt"}, "own folder"),
        (["model", "{a}"], ["a"], {"output": "../d.txt"}, "own folder"),
        (["model", "{a}"], ["a"], {"timeout": 0}, "timeout is"),
    ],
)
def test_bad_arguments(arguments, names, options, message):
    with pytest.raises(InputError, match=message):
        Command(arguments, names, **options)


def test_bad_inputs():
    with pytest.raises(InputError, match="expected an integer"):
        shell("echo 1", integer=["a"])([0.5], 1, 0)
    with pytest.raises(InputError, match="a number for each"):
        shell("echo 1")([1, 2], 1, 0)


def test_an_unused_input_is_pointed_out():
    with pytest.warns(QFGPWarning, match="never given b"):
        Command(["model", "{a}"], ["a", "b"])


@pytest.mark.parametrize(
    "text",
    [
        '{"a": [1, 3], "b": [2, null]}',
        '[{"a": 1, "b": 2}, {"a": 3}]',
        '{"a": 1, "b": 2}\n{"a": 3, "b": NaN}',
        "a,b\r\n1,2\r\n3,\r\n",
        '"a";"b"\n1;2\n3;NA',
        "  a   b\n 1.0 2D0\n 3 nan",
    ],
)
def test_named_outputs_are_json_or_a_table(tmp_path, text):
    (tmp_path / "out").write_text(text)
    found = shell(f"cat {tmp_path}/out")([0], 2, 0)
    np.testing.assert_equal(found, {"a": [1, 3], "b": [2, np.nan]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": "high"}', "'a' .* expected numbers"),
        ('{"a": 1', "cannot be read"),
        (f'{{"a": [1, {10**400}]}}', "cannot be read: int too large"),
        ("a b\n1 2\n3", "row 3: 1 cells"),
        ("a,a\n1,2\n3,4", "both named 'a'"),
        ("a,b\n1,2", "1 numbers of 'a'"),
    ],
)
def test_named_outputs_that_cannot_be_read(tmp_path, text, message):
    (tmp_path / "out").write_text(text)
    with pytest.raises(SimulatorError, match=message):
        shell(f"cat {tmp_path}/out")([0], 2, 0)


@pytest.mark.parametrize("once", [False, True])
def test_a_study_gives_a_program_its_categories_by_label(once):
    script = 'echo size,flag,seed; for i in $(seq "$3"); do echo "${{#1}},$2,$4$i"; done'
    arguments = ["sh", "-c", script, "sh", "{word:s}", "{on}", "{n}", "{seed}"]
    command = Command(arguments, ["word", "on"])
    space = qfgp.Grid({"word": ["long", "ab"], "on": [False, True]})
    study = qfgp.Study(space, qfgp.Mean(of="size"), replications=3)
    study.run(qfgp.per_run(command) if once else command, 0)
    for trial in study.trials:
        draws, (word, on) = study.draws(trial), trial.params.values()
        assert (draws["size"].tolist(), draws["flag"].tolist()) == ([len(word)] * 3, [on] * 3)
        assert len(set(draws["seed"] // 10)) == (3 if once else 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("step 12 of the solver took 3 ms", "'step'"),
        ("INFO solver converged", "'INFO'"),
        ("0.125", "far more than 1,000 draws"),
        ('{"step": 12, "residual": 0.5}', "far more than 1,000 draws"),
        ("x" * 2**20, "far more than 1,000 draws"),
    ],
    ids=["words", "table", "numbers", "json", "lines"],
)
def test_a_huge_log_is_refused_in_memory_that_suits_the_draws(tmp_path, line, message):
    (tmp_path / "log").write_text(f"{line}\n" * (4 * 2**20 // len(line)))
    os.truncate(tmp_path / "log", 2**30)
    tracemalloc.start()
    try:
        with pytest.raises(SimulatorError, match=message) as caught:
            shell(f"ln -s {tmp_path}/log d.txt", output="d.txt")([0], 1000, 0)
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 1000


def test_a_huge_array_is_refused_unread(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f4", (10**10,))
    with pytest.raises(SimulatorError, match=r"10000000000 numbers.*expected 3"):
        shell(f"ln -s {tmp_path}/a.npy d.npy", output="d.npy")([0], 3, 0)


@pytest.mark.parametrize("form", ["numbers", "table", "lists"])
def test_long_output_that_suits_the_draws_is_read_whole(tmp_path, form):
    n, names = (150_000, [""]) if form == "numbers" else (500, [f"y{i}" for i in range(300)])
    draws = np.random.default_rng(0).normal(size=(len(names), n))
    if form == "lists":
        (tmp_path / "out").write_text(json.dumps(dict(zip(names, draws.tolist(), strict=True))))
    else:
        np.savetxt(tmp_path / "out", draws.T, header=" ".join(names), comments="")
    found = shell(f"cat {tmp_path}/out")([0], n, 0)
    np.testing.assert_equal([found] if form == "numbers" else list(found.values()), draws)


def test_a_timeout_ends_a_child_that_left_the_process_group(tmp_path):
    code = (
        "import pathlib, subprocess; child = subprocess.Popen(['sleep', '600'], process_group=0);"
        f"pathlib.Path('{tmp_path}/pid').write_text(str(child.pid)); child.wait()"
    )
    with pytest.raises(SimulatorError, match="timed out"):
        Command([sys.executable, "-S", "-c", code, "{a}"], ["a"], timeout=1)([0], 1, 0)
    assert eventually(lambda: gone(int((tmp_path / "pid").read_text())))


def counted(once=False, **options):
    command = shell('seq "$3" $(($3 + $2 - 1))', **options)
    study = qfgp.Study(qfgp.Grid({"a": range(30)}), qfgp.Mean(), n_initial=6, replications=3)
    return study, qfgp.per_run(command) if once else command


@pytest.mark.parametrize(("once", "workers"), [(False, None), (True, None), (True, 2)])
def test_a_folder_that_cannot_be_written_stops_the_study_and_spends_no_trial(
    tmp_path, once, workers
):
    study, command = counted(once, folder=tmp_path / "calls")

    def block(study, trial):
        if trial.id == 2:
            (tmp_path / "calls").rename(tmp_path / "moved")
            (tmp_path / "calls").touch()

    with pytest.raises(SimulatorError, match=f"(?s)no trial was spent.*{tmp_path}/calls"):
        study.run(command, 0, workers=workers, callback=block)
    assert [trial.state for trial in study.trials] == ["complete"] * 3 + ["pending"]
    assert f"{tmp_path}/calls" in study.result().stopped
    (tmp_path / "calls").unlink()
    assert [trial.state for trial in study.run(command, 0).history] == ["complete"] * 6


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("status", [0, 1])
def test_a_disk_that_fills_during_a_call_stops_the_study(status):
    command = shell(f"ln -s /dev/full .qfgp-room; printf '1.25 2.25 3.'; exit {status}")
    study, _ = counted()
    with pytest.raises(SimulatorError, match=r"qfgp-\w+: No space left"):
        study.run(command, 0)
    assert [trial.state for trial in study.trials] == ["pending"]


def test_a_missing_program_spends_no_trial_unless_an_input_names_it():
    study, _ = counted()
    with pytest.raises(SimulatorError, match="could not be started"):
        study.run(Command(["no-such-model", "{a}"], ["a"]), 0)
    assert [trial.state for trial in study.trials] == ["pending"]
    space = qfgp.Grid({"a": ["seq", "no-such-model"], "b": [0, 1]})
    study = qfgp.Study(space, qfgp.Mean(), replications=3)
    study.run(Command(["{a}", "-f", "{b}%g", "{n}"], ["a", "b"]), 0)
    states = {trial.params["a"]: trial.state for trial in study.trials}
    assert states == {"seq": "complete", "no-such-model": "failed"}
