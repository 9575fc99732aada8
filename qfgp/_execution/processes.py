"""Child processes that never outlive their parent, and how they end."""

import math
import numbers
import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from qfgp._base.errors import InputError
from qfgp._children import guards

# The second try is for files that a program wrote while it was being killed.
_SWEEP = 'read line; rm -rf -- "$1"; sleep 1; rm -rf -- "$1"'


def _require_posix() -> None:
    if os.name != "posix":
        raise InputError(
            "Commands, workers= and timeout= need Linux or macOS. "
            "On Windows use WSL, or a Python simulator with executor=."
        )


@contextmanager
def supervised(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Start a process that, with all its children, outlives neither this block nor this process.

    It joins the process group of a guard, which kills the group if this process dies.
    """
    _require_posix()
    with guards.guarding(guards.shell("read line; kill -s KILL 0")) as guard:
        process = None
        try:
            process = subprocess.Popen(arguments, process_group=guard.pid, **options)
            yield process
        finally:
            if process is not None:
                kill_tree(process)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(guard.pid, signal.SIGKILL)
            if process is not None:
                process.wait()


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A folder that outlives neither this block nor this process, even if that is killed."""
    _require_posix()
    folder = tempfile.TemporaryDirectory(prefix="qfgp-", ignore_cleanup_errors=True)
    with folder, guards.guarding(guards.shell(_SWEEP, folder.name), stderr=subprocess.DEVNULL):
        try:
            yield Path(folder.name)
        finally:
            folder.cleanup()  # while the guard still stands by


def descendants(pid: int, since: float = 0.0) -> list[psutil.Process]:
    """A process's children and theirs, in any process group, that began `since` or later.

    Guards and the resource tracker of `multiprocessing` are left out. They tidy up after a
    dead process, and then end by themselves.
    """
    try:
        family = psutil.Process(pid).children(recursive=True)
    except psutil.Error:
        return []
    found, parents = [], {pid}
    for one in family:  # each comes after its parent
        with suppress(psutil.Error):
            words = one.cmdline()
            tidies = guards.NAME in words or any(".resource_tracker" in word for word in words)
            if one.ppid() in parents and one.create_time() >= since and not tidies:
                found.append(one)
                parents.add(one.pid)
    return found


def send_to_all(processes: Sequence[psutil.Process], number: int) -> None:
    """Send a signal to those of the processes that are still there."""
    for one in processes:
        with suppress(psutil.Error):
            one.send_signal(number)


def kill_tree(process: subprocess.Popen[bytes]) -> None:
    """Kill a child that is still running, and its descendants."""
    if process.poll() is None:
        family = descendants(process.pid)
        process.kill()
        send_to_all(family, signal.SIGKILL)


def describe_exit(status: int) -> str:
    """Say how a process ended, from its return code."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


def check_timeout(timeout: Any) -> float | None:
    """Return a time-out in seconds, or None for no limit."""
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real) or not float(timeout) > 0:
        raise InputError(f"timeout is {timeout!r}; expected a positive number of seconds, or None.")
    return None if math.isinf(timeout) else float(timeout)
