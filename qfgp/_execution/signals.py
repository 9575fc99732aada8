"""Ctrl-C, SIGTERM and SIGHUP, held back until what has arrived is stored."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from qfgp._base.errors import StorageError

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stop:
    """Inside this block a signal only sets `requested`; leaving the block acts on it.

    Ctrl-C then raises KeyboardInterrupt, and the others SystemExit(128 + their number), so that the
    caller's own clean-up runs. A second Ctrl-C does not wait. Only the main thread has signals.
    """

    def __init__(self) -> None:
        self.requested: int | None = None
        self._at_once = False
        self._pid = os.getpid()
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, *_ENDINGS):
                if (previous := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._previous[number] = previous
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        for number, previous in self._previous.items():
            signal.signal(number, previous)
        # A signal sent to a whole job also breaks its executor: that error is no news.
        if self.requested is None or isinstance(error, StorageError):
            return
        previous = self._previous[self.requested]
        if callable(previous) and previous is not signal.default_int_handler:
            previous(self.requested, None)
        if self.requested in _ENDINGS:
            raise SystemExit(128 + self.requested) from None
        if not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:  # a forked child inherited the handler
            signal.signal(number, self._previous[number])
            signal.raise_signal(number)
            return
        again = self.requested == number == signal.SIGINT
        self.requested = self.requested or number
        if self._at_once or again:
            self._at_once = False
            raise KeyboardInterrupt

    @property
    def endings(self) -> list[int]:
        """Those of SIGTERM and SIGHUP that this block handles."""
        return [number for number in _ENDINGS if number in self._previous]

    def check(self) -> None:
        """Leave the block if a signal has come."""
        if self.requested is not None:
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal interrupt this inner block, which may last for hours."""
        self._at_once = True
        try:
            self.check()
            yield
        finally:
            self._at_once = False
