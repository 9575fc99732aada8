"""Child processes that never outlive their parent, and how they end."""

import math
import numbers
import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from qfgp._errors import InputError


@contextmanager
def supervised(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Start a process that, with all its children, outlives neither this block nor this process.

    It joins the process group of a guard that waits on a pipe from here. However this process
    ends, even by SIGKILL, the pipe closes and the guard kills the group.
    """
    if os.name != "posix":
        raise InputError(
            "Commands, workers= and timeout= need Linux or macOS. "
            "On Windows use WSL, or a Python simulator with executor=."
        )
    script = "trap '' INT TERM HUP; read line; kill -s KILL 0"
    with subprocess.Popen(
        ["/bin/sh", "-c", script], stdin=subprocess.PIPE, process_group=0
    ) as guard:
        process = None
        try:
            process = subprocess.Popen(arguments, process_group=guard.pid, **options)
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(guard.pid, signal.SIGKILL)
            if process is not None:
                process.kill()  # it may have left the group
                process.wait()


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
