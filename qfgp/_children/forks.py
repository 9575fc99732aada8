"""What a process that the user's code forks must not take over from its parent."""

import os
import selectors
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar


class _Closable(Protocol):
    def close(self) -> None: ...


_File = TypeVar("_File", bound=_Closable)
_OPEN: set[_Closable] = set()
_FORKS: dict[int, tuple[int, int]] = {}  # a pipe for each thread that is forking


@contextmanager
def not_inherited(file: _File) -> Iterator[_File]:
    """Close an unbuffered file after the block, and at once in any child forked meanwhile.

    A child would otherwise keep a lock or a pipe alive after its parent's death.
    """
    _OPEN.add(file)
    try:
        yield file
    finally:
        _OPEN.discard(file)
        file.close()


@contextmanager
def children_end_here() -> Iterator[None]:
    """End a child that was forked inside the block when it leaves the block.

    It exits with the status that a script would, but runs none of its parent's clean-up.
    """
    pid = os.getpid()
    try:
        yield
    except BaseException as error:
        if os.getpid() != pid:
            _exit(error)
        raise
    if os.getpid() != pid:
        _exit(SystemExit())


def _exit(error: BaseException) -> None:
    code = (error.code or 0) if isinstance(error, SystemExit) else None
    try:
        if code is None:
            traceback.print_exception(error)
        elif not isinstance(code, int):
            print(code, file=sys.stderr)
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
    finally:
        os._exit(code & 0xFF if isinstance(code, int) else 1)


def _before_fork() -> None:
    if _OPEN:
        _FORKS[threading.get_ident()] = os.pipe()


def _in_child() -> None:
    while _OPEN:
        with suppress(OSError):
            _OPEN.pop().close()
    while _FORKS:
        for end in _FORKS.popitem()[1]:
            os.close(end)


def _in_parent() -> None:
    """Wait until the child has closed the files."""
    if ends := _FORKS.pop(threading.get_ident(), None):
        os.close(ends[1])
        with open(ends[0], "rb") as pipe, selectors.DefaultSelector() as closing_of:
            closing_of.register(pipe, selectors.EVENT_READ)
            closing_of.select(1.0)


if sys.platform != "win32":
    os.register_at_fork(before=_before_fork, after_in_child=_in_child, after_in_parent=_in_parent)
