"""Transactions on one SQLite file, with its errors put in plain words.

A file is connected to for one transaction at a time. So an idle study holds nothing open, a fork
inherits no connection, and network file systems, which refresh their caches on opening, show
each process what the last one wrote. The journal is SQLite's rollback journal: a write-ahead log
needs memory shared between processes, which machines on one file system do not have.
"""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from qfgp._base.errors import StorageError

PATIENCE = 300.0  # seconds to wait for another process's transaction
LARGEST = 10**9 - 1000  # bytes in one value: SQLite's limit on a row, less the row's other parts


def connect(path: Path, mode: str, timeout: float = 0.0) -> sqlite3.Connection:
    """Connect in autocommit mode, to read ("ro"), to write too ("rw"), or to create ("rwc")."""
    # With its separators escaped, a Windows path to a server is not taken for a URI with a host.
    uri = f"file:{quote(os.fsencode(path), safe='')}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=timeout, isolation_level=None)


def is_study_storage(path: Path) -> bool:
    """Whether a file is an SQLite database."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def error_code(error: sqlite3.Error) -> int:
    """SQLite's primary result code, or 0 for an error raised by Python's side."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


class Database:
    """A SQLite file, or a database in memory if `path` is None. Threads take turns.

    Even readers ask to write, to undo a killed writer's half. They do not while the file is
    `driven` from elsewhere: a driver whose simulator copies the file loses SQLite's locks for that
    transaction, and would be taken for dead.
    """

    def __init__(self, path: Path | None, driven: Callable[[], bool]) -> None:
        self.path, self._driven = path, driven
        self.name = "The study in memory" if path is None else str(path)
        self.lock = threading.RLock()
        self._current: sqlite3.Connection | None = None
        if path is None:
            self._kept = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._kept.close)

    @contextmanager
    def transaction(
        self,
        *,
        write: bool = False,
        create: bool = False,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[sqlite3.Connection]:
        """Do all of the block or none of it. A block inside another joins it."""
        with self.lock, self.explained():
            if self._current is not None:
                yield self._current
                return
            # Waiting here, and not inside SQLite, lets Ctrl-C through.
            deadline = time.monotonic() + PATIENCE
            while (db := self._begin(write, create, time.monotonic() > deadline)) is None:
                while_waiting()
                time.sleep(0.01)
            try:
                self._current = db
                yield db
                db.execute("COMMIT")
            finally:
                self._current = None
                self._end(db)

    def _begin(self, write: bool, create: bool, last: bool) -> sqlite3.Connection | None:
        """A connection in a transaction; None if the file is busy, unless this try is the last."""
        mode = "ro" if self._driven() else "rwc" if create else "rw"
        if write and mode == "ro" and not last:
            return None
        db = self._kept if self.path is None else connect(self.path, mode)
        try:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("PRAGMA fullfsync = ON")  # without which macOS leaves writes in a cache
            db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            db.execute("PRAGMA schema_version").fetchone()  # takes the reader's lock
            db.execute(f"PRAGMA busy_timeout = {int(PATIENCE * 1000)}")
        except BaseException as error:
            self._end(db)
            busy = (sqlite3.SQLITE_BUSY, *[sqlite3.SQLITE_READONLY] * (mode == "ro"))
            if last or not isinstance(error, sqlite3.Error) or error_code(error) not in busy:
                raise
            return None
        return db

    def _end(self, db: sqlite3.Connection) -> None:
        if self.path is None:
            db.rollback()
        else:
            db.close()

    def damaged(self, detail: object) -> StorageError:
        """The error for a file that no longer holds what was written."""
        return StorageError(
            f"{self.name} is damaged: {detail}. It was left as it is. Restore it from a copy."
        )

    def foreign(self) -> StorageError:
        """The error for a file that is something else."""
        return StorageError(
            f"{self.name} is not a qfgp study, or its first bytes are damaged. "
            "It was left as it is. Give another path."
        )

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn SQLite's errors into `StorageError`."""
        try:
            yield
        except sqlite3.Error as error:
            raise self._explain(error) from error
        except UnicodeDecodeError as error:  # SQLite's message quotes bytes of a damaged schema
            raise self.damaged("its tables cannot be read") from error

    def _explain(self, error: sqlite3.Error) -> StorageError:
        match error_code(error):
            case sqlite3.SQLITE_NOTADB:
                return self.foreign()
            case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR | sqlite3.SQLITE_NOMEM:
                remedy = (
                    "The disk may be full, over its quota, or without file locks. What was stored "
                    "is safe: make room, or move the file, and start again."
                )
            case sqlite3.SQLITE_BUSY:
                remedy = (
                    "Another program has kept it locked. Close that program and start again. If "
                    "its machine has died, go on with a copy of the file and of any -journal file."
                )
            case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                remedy = "Check that it is still there, and that it and its folder are writable."
            case sqlite3.SQLITE_TOOBIG:
                remedy = (
                    f"One trial holds at most {LARGEST // 8:,} draws, all outputs together. "
                    "Make smaller calls, or return fewer outputs."
                )
            case _:
                return self.damaged(error)
        return StorageError(f"{self.name} cannot be used: {error}. {remedy}")
