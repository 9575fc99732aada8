"""A study's storage: its tables, their checksums, and who may write. Imports no torch.

Every write raises the study's revision and stamps the trials it touched, so a reader catches up
by fetching the trials stamped since it last looked. Draws are read only when asked for.
"""

import hashlib
import json
import os
import socket
import sqlite3
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, StorageError, shortened
from qfgp._base.types import StrPath
from qfgp._draws.calls import Draws
from qfgp._draws.paths import Paths
from qfgp._legacy.study import upgraded
from qfgp._spaces.inputs import Input
from qfgp._storage.claim import Claim
from qfgp._storage.database import LARGEST, Database
from qfgp._storage.packing import described, layouts_in, packed, unpacked
from qfgp._storage.trial import LONGEST_REASON, Stratum, Trial

FORMAT = 3
APPLICATION = int.from_bytes(b"qfgp")
MOST_DRAWS = LARGEST // 8  # of one trial, all outputs together

_TABLES = (
    "CREATE TABLE study (key TEXT PRIMARY KEY, record TEXT NOT NULL, checksum TEXT NOT NULL)",
    "CREATE TABLE trials (id INTEGER PRIMARY KEY, revision INTEGER NOT NULL,"
    " record TEXT NOT NULL, checksum TEXT NOT NULL)",
    "CREATE TABLE draws (id INTEGER PRIMARY KEY, data BLOB NOT NULL)",
)
_INDEX = "CREATE INDEX IF NOT EXISTS revisions ON trials (revision)"


@dataclass(frozen=True)
class Progress:
    """All that changes in a study, apart from its trials."""

    identity: str  # tells this study from another one later put at its path
    revision: int = 0
    trials: int = 0
    memory: dict[str, Any] = field(default_factory=dict)  # the purpose's state
    stopped: str | None = None
    retry: list[int] = field(default_factory=list)  # failed trials that the next run tries again
    driver: str | None = None  # the last process to claim the study
    claim: str | None = None  # tells that claim from every other
    # For a reader without the space's `where`: what the last answer knew, and what it refuses.
    rivals: dict[str, Any] = field(default_factory=dict)
    refusals: str | None = None
    amended: dict[str, Any] = field(default_factory=dict)  # settings that have changed since
    request: dict[str, Any] | None = None  # the last call of `Study.confirm`


@dataclass(frozen=True)
class Snapshot:
    """A stored study at one moment. `settings` are those in force, as JSON values."""

    settings: dict[str, Any]
    trials: tuple[Trial, ...]
    stopped: str | None
    running: bool
    driver: str | None


def read_study(path: StrPath) -> Snapshot:
    """Read a study's storage, without its draws, even while a driver runs it."""
    store = Storage.open(path, read_only=True)
    running = store.running()
    driver = store.progress.driver if running else None
    settings = store.settings | store.progress.amended
    return Snapshot(settings, store.trials, store.progress.stopped, running, driver)


def checksum(draws: Draws) -> str:
    """The checksum of draws as they are stored."""
    return _digest(packed(draws))


class Storage:
    """A study's records. Its attributes show what was committed at the last `refresh`."""

    settings: dict[str, Any]
    progress: Progress

    def __init__(self, path: Path | None, read_only: bool) -> None:
        self.path = path
        self.trials: tuple[Trial, ...] = ()
        self.checksums: dict[int, str] = {}  # of the trials that have draws
        self.refusal = "was opened with read_only=True" if read_only else None
        self._claim = Claim(path)
        self._database = Database(path, self._claim.held_elsewhere)
        self.lock = self._database.lock
        self._outputs: Counter[tuple[str, ...]] = Counter()  # of the complete trials
        self._longest: dict[
            str, tuple[int, int]
        ] = {}  # each series' most steps, and a trial with so many
        self._blanks: dict[tuple[str, int], Paths | None] = {}
        self._driver_thread: int | None = None
        self._own_claim: str | None = None  # once it is stored
        self._inputs: tuple[Input, ...] = ()

    @classmethod
    def create(cls, path: StrPath | None, settings: dict[str, Any]) -> "Storage":
        """Open the study at `path`, first making it with these settings if there is none."""
        file = None if path is None else _resolve("storage", path)
        store = cls(file, read_only=False)
        if file is not None and not file.parent.is_dir():
            raise StorageError(f"The folder of {file} does not exist. Create it first.")
        if (size := len(json.dumps(settings))) > LARGEST:
            raise InputError(
                f"The space takes {size:,} bytes to store, and a study holds at most {LARGEST:,}. "
                "List fewer Candidates, or describe them as a Grid or a Box."
            )
        with store._database.transaction(create=True):
            new = store._empty()
        if new:
            with store._database.transaction(write=True) as db:
                if store._empty():  # unless another process came first
                    db.execute(f"PRAGMA application_id = {APPLICATION}")
                    db.execute(f"PRAGMA user_version = {FORMAT}")
                    for table in (*_TABLES, _INDEX):
                        db.execute(table)
                    _put(db, "settings", settings)
                    _put(db, "progress", vars(Progress(uuid.uuid4().hex)))
        store._load()
        return store

    @classmethod
    def open(cls, path: StrPath, *, read_only: bool = False) -> "Storage":
        """Open a study that exists."""
        file = _resolve("path", path)
        if not file.exists():
            raise StorageError(f"There is no study at {file}. Check the path, or start one there.")
        store = cls(file, read_only)
        store._load()
        return store

    def _empty(self) -> bool:
        return self.path is None or self.path.stat().st_size == 0

    def _load(self) -> None:
        with self._database.transaction() as db:
            if self.path is not None and self._empty():
                raise StorageError(f"{self.path} is empty: no study has been started in it yet.")
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
                raise self._database.foreign()
            self._check_version(db)
            self.settings = self._get(db, "settings")
            self.progress = Progress(self._get(db, "progress")["identity"], revision=-1)
            self.refresh()

    def _check_version(self, db: sqlite3.Connection) -> int:
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise StorageError(
                f"{self.path} has format {version}, from a newer release of qfgp; "
                f"this one reads formats up to {FORMAT}. Upgrade qfgp."
            )
        return version

    def label(self, inputs: tuple[Input, ...]) -> None:
        """Have the trials know these inputs, for their `params`."""
        self._inputs = inputs
        self.trials = tuple(replace(trial, _inputs=inputs) for trial in self.trials)

    def refresh(self) -> None:
        """Catch up with the file."""
        with self._database.transaction() as db:
            self._check_version(db)
            now, known = Progress(**self._get(db, "progress")), self.progress
            if now.identity != known.identity or now.revision < known.revision:
                raise StorageError(f"{self.path} was replaced after it was opened. Open it again.")
            if now.revision == known.revision:
                return
            query = "SELECT record, checksum FROM trials WHERE revision > ?"
            if known.revision < 0:  # so that the first reading does not rest on the index
                query = query.replace("trials", "trials NOT INDEXED")
            rows = db.execute(query, (known.revision,)).fetchall()
            records = [upgraded(self._verified(row, "a trial's record")) for row in rows]
            records.sort(key=lambda record: record["id"])
            new = [record["id"] for record in records if record["id"] >= len(self.trials)]
            if new != list(range(len(self.trials), now.trials)):
                held = len(self.trials) + len(new)
                raise self._database.damaged(f"it holds {held} of {now.trials} trials")
            self._take_in(records)
            self.progress = now

    def _take_in(self, records: list[dict[str, Any]]) -> None:
        trials = list(self.trials)
        for record in records:
            self.checksums.pop(id := record["id"], None)
            if digest := record.pop("draws"):
                self.checksums[id] = digest
            old, trial = trials[id : id + 1], _trial(record, self._inputs)
            self._outputs.subtract(one._outputs for one in old if one.state == "complete")
            self._outputs.update([trial._outputs] * (trial.state == "complete"))
            trials[id : id + 1] = [trial]
            for name, own in trial._series.items() if trial.state == "complete" else ():
                if own.steps > self._longest.get(name, (-1, id))[0]:
                    self._longest[name] = own.steps, id
        self.trials = tuple(trials)

    @property
    def outputs(self) -> Mapping[str, Paths | None]:
        """The complete trials' outputs, in order. A series comes with its index, but no run."""
        with self.lock:
            return {name: self._blank(name) for names in +self._outputs for name in names}

    def _blank(self, name: str) -> Paths | None:
        if name not in self._longest:
            return None
        if (key := (name, id := self._longest[name][1])) not in self._blanks:
            own = self.draws(id)[name] if self.intact(id) else None
            unknown = Paths.of(np.zeros((0, 0)))  # since those draws are damaged
            self._blanks[key] = own[:0].copy() if isinstance(own, Paths) else unknown
        return self._blanks[key]

    def draws(self, id: int) -> Draws:
        """A trial's draws, with NaN for those lost."""
        data = self._data(id)
        if data is None:
            raise StorageError(
                f"{self._database.name} is damaged: the draws of trial {id} do not match their "
                "checksum. Restore the file from a copy, tell that trial's draws again, or give "
                f"it up with study.fail({id}, 'damaged')."
            )
        trial = self.trials[id]
        return unpacked(data, trial.n, trial._outputs, trial._series)

    def intact(self, id: int) -> bool:
        """Whether a trial has draws, still as they were told."""
        return self._data(id) is not None

    def _data(self, id: int) -> bytes | None:
        with self._database.transaction() as db:
            row = db.execute("SELECT CAST(data AS BLOB) FROM draws WHERE id = ?", (id,)).fetchone()
        return row[0] if row and row[0] and _digest(row[0]) == self.checksums.get(id) else None

    @contextmanager
    def writing(self) -> Iterator["Change"]:
        """Catch up with the file, then store all of a change or none of it."""
        self.check_writable()
        with self.lock:
            with self._database.transaction(write=True, while_waiting=self.check_writable) as db:
                self.refresh()
                self.check_writable()
                change = Change(db, self.progress)
                yield change
                if db.total_changes != change.changes_before or change.progress != self.progress:
                    _put(db, "progress", vars(change.progress) | {"revision": change.revision})
                    if self._check_version(db) < FORMAT:  # older releases cannot read the change
                        db.execute(f"PRAGMA user_version = {FORMAT}")
                        db.execute(_INDEX)
            self.refresh()

    def running(self) -> bool:
        """Whether a driver is running the study now."""
        with self._database.explained():
            return self._claim.held()

    def check_writable(self) -> None:
        """Refuse if this thread may not change the study now."""
        if self.refusal:
            raise StorageError(f"This study {self.refusal}. Open it again to change it.")
        if self._own_claim not in (None, self.progress.claim):
            raise StorageError(
                f"{self._database.name} was taken over by another driver ({self.progress.driver}), "
                "while this one was suspended or cut off from the file. This one stops here; "
                "what it had stored is kept."
            )
        if self._driver_thread != threading.get_ident() and self.running():
            self.refresh()
            raise StorageError(
                f"{self._database.name} is in use: another driver ({self.progress.driver}) is "
                "running it. Wait for it or stop it first; reading the study works meanwhile."
            )

    @contextmanager
    def driving(self, while_waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Be the only writer, from this thread, for the length of the block.

        The claim is stored too, so a driver that has lost it can write nothing more.
        """
        if self._driver_thread == threading.get_ident():
            raise StorageError("This study is already running; run() cannot be called inside it.")
        pid, claimed, own = os.getpid(), False, uuid.uuid4().hex
        try:
            self._claim.watch(while_waiting)
            with self.writing() as change:
                claimed = True
                self._claim.take()
                self._driver_thread = threading.get_ident()
                change.update(driver=f"process {pid} on {socket.gethostname()}", claim=own)
            self._own_claim = own
            yield
        finally:
            if claimed and pid == os.getpid():
                try:
                    with suppress(StorageError), self._database.transaction(write=True) as db:
                        if self._own_claim in (None, self._get(db, "progress").get("claim")):
                            self._claim.remove()
                finally:
                    self._driver_thread = self._own_claim = None
                    self._claim.release()

    def _get(self, db: sqlite3.Connection, key: str) -> dict[str, Any]:
        row = db.execute("SELECT record, checksum FROM study WHERE key = ?", (key,)).fetchone()
        return self._verified(row, f"the record of its {key}")

    def _verified(self, row: tuple[Any, Any] | None, what: str) -> dict[str, Any]:
        if row is None or not isinstance(row[0], str) or _digest(row[0].encode()) != row[1]:
            raise self._database.damaged(f"{what} does not match its checksum")
        return json.loads(row[0])


class Change:
    """One write transaction."""

    def __init__(self, db: sqlite3.Connection, progress: Progress) -> None:
        self._db = db
        self.progress = progress
        self.revision = progress.revision + 1
        self.changes_before = db.total_changes

    def update(self, **fields: Any) -> None:
        """Set fields of the study's `Progress`."""
        self.progress = replace(self.progress, **fields)

    def put(self, trial: Trial, draws: Draws | None = None) -> None:
        """Store a new trial or a trial's new state, with its draws if it has any."""
        data = None if draws is None else packed(draws)
        record = {
            "id": int(trial.id),
            "x": np.asarray(trial.x, dtype=float).tolist(),
            "n": int(trial.n),
            "seed": None if trial.seed is None else int(trial.seed),
            "kind": trial.kind,
            "state": trial.state,
            "values": None if trial.values is None else [float(v) for v in trial.values],
            "reason": trial.reason and shortened(trial.reason, LONGEST_REASON),
            "lost": int(trial.lost),
            "allowed": trial._allowed,
            **({"stratum": trial._stratum} if trial._stratum else {}),
            **described(draws or {}),
            "draws": None if data is None else _digest(data),
        }
        self._db.execute(
            "REPLACE INTO trials VALUES (?, ?, ?, ?)", (trial.id, self.revision, *_sealed(record))
        )
        if data is not None:
            self._db.execute("REPLACE INTO draws VALUES (?, ?)", (trial.id, data))
        self.update(
            trials=max(self.progress.trials, trial.id + 1),
            retry=[id for id in self.progress.retry if id != trial.id],
        )


def _resolve(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} is {path!r}; expected the path of a file, such as 'run.db'.")
    file = Path(path).expanduser().resolve()
    if os.path.exists(file) and not file.is_file():
        raise StorageError(f"{file} is not a file. Give a file's path, such as 'run.db'.")
    return file


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _sealed(record: dict[str, Any]) -> tuple[str, str]:
    text = json.dumps(record)
    return text, _digest(text.encode())


def _put(db: sqlite3.Connection, key: str, record: dict[str, Any]) -> None:
    db.execute("REPLACE INTO study VALUES (?, ?, ?)", (key, *_sealed(record)))


def _trial(record: dict[str, Any], inputs: tuple[Input, ...]) -> Trial:
    x = np.array(record["x"], dtype=float)
    x.flags.writeable = False
    values = None if record["values"] is None else tuple(record["values"])
    record["_series"] = layouts_in(record)
    del record["shapes"]
    record.pop("series", None)
    record.update(x=x, values=values, _outputs=tuple(record.pop("outputs")), _inputs=inputs)
    record["_allowed"] = record.pop("allowed")
    record["_stratum"] = Stratum(*record.pop("stratum")) if "stratum" in record else None
    return Trial(**record)
