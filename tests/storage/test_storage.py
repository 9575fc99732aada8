"""A study's storage: other settings, other files, damage and a full disk."""

import resource
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import PureWindowsPath

import numpy as np
import pytest
from scipy import stats

import qfgp
from qfgp import InputError, StorageError, Study
from qfgp._search import planner
from qfgp._storage import records
from qfgp._storage.database import connect
from qfgp._storage.records import Storage

SPACE = qfgp.Grid({"a": range(10), "b": range(10)})


def make(storage, space=SPACE, objective=None, **arguments):
    arguments = {"n_initial": 8, "replications": 600, **arguments}
    return Study(space, objective or qfgp.Quantile(0.4), storage=storage, **arguments)


def simulator(x, n, seed):
    return np.random.default_rng(seed).normal(x.sum(), 1, n)


def content(path):
    study = Study.open(path, read_only=True)
    return [
        (t, t.kind, t.state, t.values, t.state == "complete" and study.draws(t).tolist())
        for t in study.trials
    ]


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


@pytest.fixture
def path(tmp_path):
    study = make(tmp_path / "a run?#%.db")
    for trial in study.ask_batch(7)[:6]:
        study.tell(trial, simulator(trial.x, trial.n, trial.seed))
    return tmp_path / "a run?#%.db"


def test_a_study_is_one_file_with_a_rollback_journal(path):
    Study.open(path).run(simulator, 0)
    assert list(path.parent.iterdir()) == [path]
    assert execute(path, "PRAGMA journal_mode") == [("delete",)]
    assert execute(path, "PRAGMA user_version") == [(3,)]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"replications": 50}, "replications is 600 there and 50 here"),
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"objective": qfgp.Quantile(0.5)}, r"objective.*0\.4 there and 0\.5 here"),
        ({"space": qfgp.Grid({"a": range(10), "b": range(11)})}, "space"),
        ({"space": qfgp.Grid({"b": range(10), "a": range(10)})}, "space"),
        ({"direction": "minimize"}, "'maximize' there and 'minimize' here"),
    ],
)
def test_other_settings_are_named(path, other, message):
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        make(path, **other)
    assert path.read_bytes() == before


@pytest.mark.parametrize("data", [b"x", b"a,b\n1,2\n", b"a,b\n" * 5000, None])
def test_another_file_is_never_overwritten(tmp_path, data):
    path = tmp_path / "other"
    if data is None:
        execute(path, "CREATE TABLE study (name)")
    else:
        path.write_bytes(data)
    before = path.read_bytes()
    for attempt in (make, Study.open):
        with pytest.raises(StorageError, match="not a qfgp study"):
            attempt(path)
    assert path.read_bytes() == before


def test_bad_paths(tmp_path):
    with pytest.raises(StorageError, match="no study at"):
        Study.open(tmp_path / "run.db")
    with pytest.raises(StorageError, match="does not exist"):
        make(tmp_path / "missing" / "run.db")
    with pytest.raises(StorageError, match="not a file"):
        make(tmp_path)
    with pytest.raises(InputError, match="storage is 3"):
        make(3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", [r"\\server\share\a é#%.db", r"\\?\UNC\server\share\a.db", r"C:\a.db"]
)
def test_a_windows_path_reaches_sqlite_as_it_is(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)  # here the whole path is one file's name
    connect(PureWindowsPath(name), "rwc").close()
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_a_newer_format_is_refused(path):
    execute(path, "PRAGMA user_version = 99")
    with pytest.raises(StorageError, match="newer release"):
        make(path)


def test_a_file_replaced_under_a_live_object_is_not_written(path):
    old = Study.open(path)
    path.unlink()
    with pytest.raises(StorageError, match="still there"):
        old.ask()
    new = make(path)
    with pytest.raises(StorageError, match="replaced"):
        old.ask()
    assert new.trials == []


def test_damaged_draws_are_noticed_and_can_be_mended(path):
    before = content(path)
    execute(path, "UPDATE draws SET data = zeroblob(4800) WHERE id IN (2, 3)")
    study = Study.open(path)
    with pytest.raises(StorageError, match="draws of trial 2"):
        study.result()
    study.tell(2, before[2][-1])
    study.fail(3, "damaged")
    assert content(path)[:3] == before[:3]
    assert np.isfinite(study.result().value)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE trials SET record = replace(record, '600', '601') WHERE id = 1",
        "DELETE FROM trials WHERE id = 6",
        "UPDATE study SET record = replace(record, '600', '601')",
        "DELETE FROM study",
        "DROP TABLE trials",
    ],
)
def test_damaged_records_are_noticed(path, statement):
    execute(path, statement)
    with pytest.raises(StorageError, match="damaged"):
        Study.open(path)


def test_any_damage_is_noticed_or_harmless(path):
    expected, original, rng = content(path), path.read_bytes(), np.random.default_rng(0)
    used = np.flatnonzero(np.frombuffer(original, np.uint8))
    noticed = 0
    for attempt in range(300):
        data = bytearray(original)
        if attempt < 20:
            del data[rng.integers(1, len(data)) :]
        else:  # half in the first pages, which hold the tables' structure
            data[rng.choice(used[: 3000 if attempt % 2 else None])] ^= rng.integers(1, 256)
        path.write_bytes(data)
        try:
            assert content(path) == expected
        except StorageError:
            noticed += 1
        assert path.read_bytes() == data
    assert noticed > 250


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_harms_nothing_and_the_draws_in_hand_are_kept(path):
    before, study, seeds = content(path), Study.open(path), []

    def counting(x, n, seed):
        seeds.append(seed)
        return simulator(x, n, seed)

    with (
        pytest.raises(StorageError, match="disk may be full"),
        files_limited_to(path.stat().st_size),
    ):
        study.run(counting, 0)
    assert content(path) == before
    study.run(counting, 0)
    assert seeds == [t.seed for t in study.trials[6:]]
    assert not study.pending


def test_a_writer_killed_in_mid_commit_is_undone_even_by_a_reader(path, tmp_path):
    before = content(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE draws SET data = zeroblob(99999)")
        shutil.copy(path, tmp_path / "copy.db")
        shutil.copy(f"{path}-journal", tmp_path / "copy.db-journal")
    assert (tmp_path / "copy.db").read_bytes() != path.read_bytes()
    assert content(tmp_path / "copy.db") == before


def test_reopening_reads_no_draws(path, monkeypatch):
    monkeypatch.setattr(Storage, "_data", None)
    assert len(make(path).trials) == len(Study.open(path).trials) == 7


def test_a_study_can_be_read_without_torch(path):
    code = (
        "import sys; from qfgp._storage.records import read_study; s = read_study(sys.argv[1]);"
        "print(len(s.trials), s.settings['replications'], s.running, 'torch' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert said.split() == ["7", "600", "False", "False"]


def test_a_reader_does_not_undo_the_write_of_a_driver_whose_file_was_copied(path):
    code = (
        "import sys; from qfgp._storage.records import read_study; print(flush=True);"
        "print(read_study(sys.argv[1]).stopped)"
    )
    store = Storage.open(path)
    with store.driving():
        with store.writing() as change:
            change._db.execute("PRAGMA cache_size = 1")
            change._db.execute("CREATE TABLE spilled AS SELECT zeroblob(999999)")
            change.update(stopped="written")
            path.read_bytes()
            reader = subprocess.Popen([sys.executable, "-c", code, path], stdout=subprocess.PIPE)
            reader.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                reader.wait(0.5)
        assert reader.communicate()[0].strip() == b"written"
    assert execute(path, "PRAGMA integrity_check") == [("ok",)]


def test_every_transaction_is_flushed_to_the_medium(path):
    with Storage.open(path).writing() as change:
        assert change._db.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_sizes_that_cannot_be_stored_are_refused_before_any_file(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="replications is 200,000,000, but one call can store"):
        make(tmp_path / "run.db", replications=2 * 10**8)
    two = [qfgp.Mean(of="a"), qfgp.Mean(of="b")]
    with pytest.raises(InputError, match="of each output"):
        make(tmp_path / "run.db", objective=two, replications=10**8)
    monkeypatch.setattr(records, "LARGEST", 10_000)
    with pytest.raises(InputError, match="fewer Candidates"):
        make(tmp_path / "run.db", qfgp.Candidates(np.random.default_rng(0).random((2000, 2))))
    assert not list(tmp_path.iterdir())


def test_adaptive_calls_stay_within_what_can_be_stored(monkeypatch):
    assert make(None, replications="adaptive", max_draws=10**12).ask().n == records.MOST_DRAWS
    monkeypatch.setattr(planner, "MOST_DRAWS", 300)
    study = make(None, objective=qfgp.Mean(of="a"), replications="adaptive", max_draws=10**6)
    study.run(lambda x, n, seed: dict.fromkeys("abc", simulator(x, n, seed)), 3)
    assert [trial.n for trial in study.trials] == [300] + [100] * 10


def during_planning(monkeypatch, action):
    """Have the next plan wait for an action in another thread."""
    propose = planner.Planner.propose

    def interrupted(self, *arguments):
        monkeypatch.setattr(planner.Planner, "propose", propose)
        (thread := threading.Thread(target=action)).start()
        thread.join(20)
        assert not thread.is_alive()
        return propose(self, *arguments)

    monkeypatch.setattr(planner.Planner, "propose", interrupted)


@pytest.mark.parametrize("same_object", [True, False])
def test_planning_keeps_nobody_from_telling(path, monkeypatch, same_object):
    study = Study.open(path)
    other = study if same_object else Study.open(path)
    during_planning(monkeypatch, lambda: other.tell(6, np.arange(600.0)))
    assert study.ask().id == 7
    assert [trial.id for trial in study.pending] == [7]


def test_a_plan_overtaken_by_another_is_made_again(path, monkeypatch):
    study = Study.open(path)
    expected = Study.open(shutil.copy(path, path.with_name("copy.db"))).ask_batch(3)
    during_planning(monkeypatch, Study.open(path).ask)
    assert study.ask_batch(2) == expected[1:]
    assert study.trials[7:] == expected


def test_a_study_resumes_where_its_settings_round_otherwise(tmp_path):
    def begin(shift):
        axes = {"a": np.geomspace(1, 7, 5) * (1 + shift)}
        space = qfgp.Grid(axes, environment={"u": stats.gumbel_r(3 * (1 + shift))})
        return qfgp.Study(space, qfgp.Mean(), storage=tmp_path / "s.db")

    trial = begin(0).ask()
    assert list(begin(4e-16).pending) == [trial]
    with pytest.raises(qfgp.InputError, match="other settings"):
        begin(1e-6)
