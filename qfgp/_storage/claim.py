"""The claim that a running driver holds on its study.

It is an exclusive lock on an empty file beside the study. The operating system drops that lock
when its process ends, however it ends. So no clock or process id has to be trusted, and the file
left by a dead driver means nothing.

The lock is `flock`, which belongs to one opening of the file. A POSIX lock, such as SQLite's, is
lost when anything in the process closes that file, as a copy of the folder does. Windows has no
`flock`, and no such trap, so SQLite's lock serves there.
"""

import os
import selectors
import sqlite3
import sys
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO

from qfgp._errors import StorageError
from qfgp._storage.database import connect, error_code

_OPEN: set[IO[bytes]] = set()
_FORKS: dict[int, tuple[int, int]] = {}  # a pipe for each thread that is forking


def _before_fork() -> None:
    if _OPEN:
        _FORKS[threading.get_ident()] = os.pipe()


def _in_child() -> None:
    """A forked child must not keep the lock alive after its driver."""
    while _OPEN:
        _OPEN.pop().close()
    while _FORKS:
        for end in _FORKS.popitem()[1]:
            os.close(end)


def _in_parent() -> None:
    """Wait until the child has let go."""
    if ends := _FORKS.pop(threading.get_ident(), None):
        os.close(ends[1])
        with open(ends[0], "rb") as pipe, selectors.DefaultSelector() as closing_of:
            closing_of.register(pipe, selectors.EVENT_READ)
            closing_of.select(1.0)


if sys.platform != "win32":
    import fcntl

    os.register_at_fork(before=_before_fork, after_in_child=_in_child, after_in_parent=_in_parent)


class Claim:
    """Take and remove a claim only inside a write transaction on its study, so as not to race."""

    def __init__(self, study: Path | None) -> None:
        self._path = None if study is None else study.with_name(study.name + "-claim")
        self._lock = ExitStack()
        self._mine = False

    def held(self) -> bool:
        """Whether a live driver, in any process, holds the claim."""
        return self._mine or self.held_elsewhere()

    def held_elsewhere(self) -> bool:
        """Whether it is held through another object than this."""
        if self._mine or self._path is None or not self._path.exists():
            return False
        if sys.platform != "win32":
            try:
                with self._path.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return isinstance(error, BlockingIOError)
        try:  # as on Windows, so on any system for a driver of format 1
            with closing(connect(self._path, "ro")) as probe:
                probe.execute("PRAGMA schema_version").fetchone()
        except sqlite3.DatabaseError as error:
            return error_code(error) == sqlite3.SQLITE_BUSY
        return False

    def take(self) -> None:
        """Take a claim that nobody holds, waiting out those who are only looking at it."""
        if self._path is not None:
            self.remove()  # a dead driver's file may belong to another user
            try:
                self._lock_file(self._path)
            except OSError as error:
                raise StorageError(
                    f"{self._path} cannot be locked: {error.strerror}. Keep the study in a "
                    "writable folder, on a file system that has locks."
                ) from error
        self._mine = True

    def _lock_file(self, path: Path) -> None:
        if sys.platform == "win32":
            db = self._lock.enter_context(closing(connect(path, "rwc", timeout=30.0)))
            db.execute("PRAGMA journal_mode = OFF")
            db.execute("BEGIN EXCLUSIVE")
        else:
            _OPEN.add(file := self._lock.enter_context(path.open("ab")))
            self._lock.callback(_OPEN.discard, file)
            fcntl.flock(file, fcntl.LOCK_EX)

    def remove(self) -> None:
        """Tidy the file away."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def release(self) -> None:
        """Let go of the claim."""
        self._lock.close()
        self._mine = False
