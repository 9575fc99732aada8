"""Ending a driver whose own simulator does not heed SIGTERM or SIGHUP.

Python runs a signal's handler only between two steps of Python code, so a long compiled call holds
it back, and may hold back every other thread too. But Python writes the signal's number to a pipe
at once. A guard reads that pipe, and kills the driver if the call has not ended a little later.
A driver that makes its own calls has stored every earlier one, so only this call is lost.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import psutil

from qfgp._base.errors import warn
from qfgp._children import guards
from qfgp._children.forks import not_inherited
from qfgp._execution.processes import descendants, send_to_all
from qfgp._execution.signals import Stop

GRACE = 5.0  # seconds that a call has to end by itself

# It reads the numbers of signals, and a zero when a call ends. An event loop may have been
# listening for those numbers before, so it passes them on.
_GUARD = """
import os, select, sys, time
grace, listener, endings, *rest = sys.argv[2:]
deadline = None
while select.select([0], [], [], deadline and max(deadline - time.monotonic(), 0))[0]:
    for number in os.read(0, 512) or sys.exit():
        if not number:
            deadline = None
        elif str(number) in endings.split():
            deadline = deadline or time.monotonic() + float(grace)
        elif int(listener) >= 0:
            try:
                os.write(int(listener), bytes([number]))
            except OSError:
                pass
code = "import sys; sys.path[:] = sys.argv[3:]; import qfgp._execution.watchdog as w; w.kill(%s)"
os.execv(sys.executable, [sys.executable, "-P", "-c", code % rest[0], sys.argv[1], *rest])
"""


class Watchdog:
    """Watches the calls that the driver makes itself. It needs the signals that `stop` handles."""

    def __init__(self, stop: Stop) -> None:
        self._stop, self._resources = stop, ExitStack()
        self._pipe: int | None = None
        self._listener = -1  # where the numbers of signals went before
        self._began = 0.0

    def __enter__(self) -> "Watchdog":
        if not (self._stop.endings and guards.has_python()):
            return self
        signal.set_wakeup_fd(listener := signal.set_wakeup_fd(-1))
        endings = " ".join(str(int(number)) for number in self._stop.endings)
        words = map(str, [GRACE, listener, endings, os.getpid(), *sys.path])
        try:
            guard = self._resources.enter_context(
                guards.guarding(guards.python(_GUARD, *words), pass_fds={listener} - {-1})
            )
            self._began = psutil.Process(guard.pid).create_time()
        except (OSError, psutil.Error) as error:
            warn(f"SIGTERM will wait for compiled code, as no guard could be started: {error}")
            return self
        assert guard.stdin is not None
        self._pipe, self._listener = guard.stdin.fileno(), listener
        os.set_blocking(self._pipe, False)
        return self

    def __exit__(self, *error: object) -> None:
        self._resources.close()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Watch one call. If a signal ends the run, the processes that it started end too."""
        if self._pipe is None:
            yield
            return
        try:
            with not_inherited(_Wakeup(self._pipe, self._listener)):
                yield
        finally:
            with suppress(OSError):
                os.write(self._pipe, b"\0")
            if self._stop.requested in self._stop.endings:
                send_to_all(descendants(os.getpid(), self._began), signal.SIGKILL)


class _Wakeup:
    """Sends the numbers of signals to a pipe until closed, which a forked child does at once."""

    def __init__(self, pipe: int, before: int) -> None:
        self._before = before
        signal.set_wakeup_fd(pipe, warn_on_full_buffer=False)

    def close(self) -> None:
        signal.set_wakeup_fd(self._before)


def kill(driver: int) -> None:
    """In the guard: kill the driver, and the processes that it has started since the guard."""
    if os.getppid() != driver:  # it has ended meanwhile
        return
    family = descendants(driver, psutil.Process().create_time())
    os.kill(driver, signal.SIGKILL)
    send_to_all(family, signal.SIGKILL)
    with suppress(OSError):
        os.write(
            2,
            b"qfgp: The simulator did not stop when the run was told to end, so the run was "
            b"killed. A stored study keeps its finished trials: run it again to resume.\n",
        )
