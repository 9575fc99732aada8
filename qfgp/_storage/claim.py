"""The claim that a running driver holds on its study.

It is SQLite's exclusive lock on an empty file beside the study. The operating system drops that
lock when its process ends, however it ends, and does not pass it to forked children. So no
clock or process id has to be trusted, and the file left by a dead driver means nothing.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from qfgp._storage.database import connect, error_code


class Claim:
    """Take and remove a claim only inside a write transaction on its study, so as not to race."""

    def __init__(self, study: Path | None) -> None:
        self._path = None if study is None else study.with_name(study.name + "-claim")
        self._lock: sqlite3.Connection | None = None
        self._mine = False

    def held(self) -> bool:
        """Whether a live driver, in any process, holds the claim."""
        if self._mine or self._path is None:
            return self._mine
        try:
            with closing(connect(self._path)) as probe:
                probe.execute("PRAGMA schema_version").fetchone()
        except sqlite3.DatabaseError as error:
            return error_code(error) == sqlite3.SQLITE_BUSY
        return False

    def take(self) -> None:
        """Take a claim that nobody holds, waiting out those who are only looking at it."""
        if self._path is not None:
            self.remove()  # a dead driver's file may belong to another user
            self._lock = connect(self._path, create=True, timeout=30.0)
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        self._mine = True

    def remove(self) -> None:
        """Tidy the file away."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def release(self) -> None:
        """Let go of the claim."""
        if self._lock is not None:
            self._lock.close()
        self._lock, self._mine = None, False
