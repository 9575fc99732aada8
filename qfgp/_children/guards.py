"""Guards: small processes that act for this one when it cannot, because it is dead or stuck.

A guard's standard input is a pipe from this process, which closes however this process ends, even
by SIGKILL. It has a process group of its own, and ignores the signals that end a job.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qfgp._children.forks import not_inherited

NAME = "qfgp-guard"  # among every guard's arguments
_DEAF = """import signal
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
    signal.signal(number, signal.SIG_IGN)
"""


def shell(script: str, *arguments: str) -> list[str]:
    """The command of a guard that is a shell script. Its arguments begin at `$1`."""
    return ["/bin/sh", "-c", f"trap '' INT TERM HUP; {script}", NAME, *arguments]


def python(code: str, *arguments: str) -> list[str]:
    """The command of a guard in Python, without site packages. Its arguments begin at `argv[2]`."""
    return [sys.executable, "-S", "-P", "-c", _DEAF + code, NAME, *arguments]


def has_python() -> bool:
    """Whether `python` guards can run: on Linux and macOS, unless Python is part of a program."""
    name = os.path.basename(sys.executable or "").lower()
    return sys.platform != "win32" and name.startswith("python")


@contextmanager
def guarding(command: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Keep a guard for the length of the block. Leaving the block ends it before it can act."""
    guard = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        process_group=0,
        **options,
    )
    assert guard.stdin is not None
    with not_inherited(guard.stdin):
        try:
            yield guard
        finally:
            guard.kill()  # which does nothing in a forked child, whose child it is not
            guard.wait()
