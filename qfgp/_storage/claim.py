"""The claim that a running driver holds on its study. It is a small file beside the study.

On the driver's own machine, an exclusive lock on that file says whether the driver is alive. The
operating system drops the lock when its process ends, however it ends, so no clock or process id
has to be trusted. The lock is `flock`, which belongs to one opening of the file. A POSIX lock, such
as SQLite's, is lost when anything in the process closes that file, as a copy of the folder does.
Windows has no `flock`, and no such trap, so SQLite's lock serves there.

Other machines cannot trust that lock: GPFS does not show it to them, and NFSv3 keeps it for a node
that has died. They go by the lease in the file. A file without one, as on Windows and from earlier
releases, is judged by its lock everywhere.
"""

import sqlite3
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from qfgp._base.errors import StorageError, warn
from qfgp._children import guards
from qfgp._children.forks import not_inherited
from qfgp._storage import lease
from qfgp._storage.database import connect, error_code

if sys.platform != "win32":
    import fcntl


class Claim:
    """Take and remove a claim only inside a write transaction on its study, so as not to race."""

    def __init__(self, study: Path | None) -> None:
        self._path = None if study is None else study.with_name(study.name + "-claim")
        self._lock = ExitStack()
        self._mine = False
        self._watched: tuple[lease.Lease, float] | None = None  # and its end, as it was seen here

    def held(self) -> bool:
        """Whether a live driver, in any process, holds the claim."""
        return self._mine or self.held_elsewhere()

    def held_elsewhere(self) -> bool:
        """Whether it is held through another object than this."""
        if self._mine or self._path is None:
            return False
        if (foreign := lease.foreign_lease(self._path)) is None:
            return self._path.exists() and _locked(self._path)
        if self._watched is not None and self._watched[0] == foreign:
            return time.monotonic() < self._watched[1]
        return foreign.left() > 0

    def watch(self, while_waiting: Callable[[], None]) -> None:
        """Wait until another machine's lease is renewed or runs out, to see if its driver lives.

        Even a lease that seems long over gets the time of two renewals, since clocks may differ.
        """
        self._watched = None
        if self._path is None or not (first := lease.foreign_lease(self._path)) or first.given_up:
            return
        seconds = min(max(first.left(), 2 * lease.RENEWAL), lease.TERM)
        warn(
            f"{self._path} belongs to a driver on {first.machine.partition(' ')[0]}. "
            f"Waiting up to {seconds:.0f} s to see whether that driver is alive."
        )
        deadline = time.monotonic() + seconds
        while (now := lease.foreign_lease(self._path)) == first and time.monotonic() < deadline:
            while_waiting()
            time.sleep(lease.RENEWAL / 20)
        if now is not None and not now.given_up:
            self._watched = now, time.monotonic() + (0.0 if now == first else lease.TERM)

    def take(self) -> None:
        """Take a claim that nobody holds, waiting out those who are only looking at it."""
        if self._path is not None:
            self.remove()  # a dead driver's file may be another user's, or still locked by its node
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
            file = self._lock.enter_context(not_inherited(path.open("xb", buffering=0)))
            fcntl.flock(file, fcntl.LOCK_EX)
            if guards.has_python():
                self._lock.enter_context(lease.leased(path, file))

    def remove(self) -> None:
        """Tidy the file away."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def release(self) -> None:
        """Let go of the claim."""
        self._lock.close()
        self._mine, self._watched = False, None


def _locked(path: Path) -> bool:
    if sys.platform != "win32":
        try:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    try:  # as on Windows, so on any system for a driver of format 1
        with closing(connect(path, "ro")) as probe:
            probe.execute("PRAGMA schema_version").fetchone()
    except sqlite3.DatabaseError as error:
        return error_code(error) == sqlite3.SQLITE_BUSY
    return False
