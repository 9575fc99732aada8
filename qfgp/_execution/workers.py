"""Local worker processes.

Unlike a standard process pool, one worker can time out or crash without harm to the others, the
simulator may come from a notebook or an unguarded script, and no worker outlives its driver.
"""

import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

import cloudpickle

from qfgp._base.cores import cores
from qfgp._base.errors import InputError
from qfgp._children.forks import not_inherited
from qfgp._execution.call import Outcome, Work
from qfgp._execution.processes import describe_exit, kill_tree, supervised

_START = "import sys; sys.path[:] = sys.argv[2:]; import qfgp._execution.call as c; c.serve({})"
_GRACE = 2.0  # seconds for a process to exit by itself
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def thread_share(workers: int) -> int:
    """Each worker's fair share of the cores that this process may use."""
    return max(1, cores() // workers)


def pack(simulator: Work) -> bytes:
    """Serialise a simulator, with its code if a new process could not import its module."""
    name = getattr(getattr(simulator, "func", simulator), "__module__", None) or "__main__"
    root = name.partition(".")[0]
    by_value = (
        root != "__main__"
        and name in sys.modules
        and name not in cloudpickle.list_registry_pickle_by_value()
        and not any(finder.find_spec(root, None) for finder in sys.meta_path)
    )
    if by_value:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(simulator)
    except Exception as error:
        raise InputError(
            f"simulator cannot be sent to another process ({error}), which workers= and timeout= "
            "need. Open its files and connections inside the call, or use threads without a "
            "time-out: executor=ThreadPoolExecutor()."
        ) from error
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


class _StrayReply(Exception):
    """A reply that belongs to another request, or that another process sent."""


class Worker:
    """A process that runs one call at a time. It starts on first use, and again after a crash."""

    def __init__(self, payload: bytes, timeout: float | None, threads: int | None = None) -> None:
        self._payload, self._timeout, self._threads = payload, timeout, threads
        self._lock = threading.Lock()
        self._resources = ExitStack()
        self._live: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._dismissed = False
        self._requests = 0
        self._pid: int | None = None  # from its first reply, as `sys.executable` may be a wrapper

    def call(self, x: list[float], n: int, seed: int) -> Outcome:
        """Run one call. The time-out does not count the start of the process."""
        fresh = self._live is None
        try:
            process, pipe = self._live or self._start()
        except OSError as error:
            self.stop()
            return Outcome(reason=f"A worker could not be started: {error}.", machine=True)
        try:
            outcome = self._ask(process, pipe, self._payload, None) if fresh else None
            if outcome is None:
                return self._ask(process, pipe, (x, n, seed), self._timeout)
        except TimeoutError:
            outcome = Outcome(reason=f"The simulator timed out after {self._timeout:g} s.")
        except _StrayReply:
            outcome = Outcome(reason="The worker sent a reply that was not this call's.", lost=True)
        except (EOFError, OSError):
            self.stop(_GRACE)
            outcome = Outcome(reason=f"The worker {describe_exit(process.returncode)}.", lost=True)
        self.stop()
        return outcome

    def _ask(
        self, process: subprocess.Popen[bytes], pipe: Connection, request: Any, limit: float | None
    ) -> Any:
        """The reply to a request, which must name that request and come from the worker itself."""
        self._requests += 1
        pipe.send((self._requests, request))
        match _receive(process, pipe, limit):
            case (self._requests, pid, reply) if self._pid in (None, pid):
                self._pid = pid
                return reply
        raise _StrayReply

    def _start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        environment = dict(os.environ)
        if self._threads and not any(name in environment for name in _THREADS):
            environment |= dict.fromkeys(_THREADS, str(self._threads))
        with self._lock:
            if self._dismissed:
                raise RuntimeError("the workers were dismissed")
            pipe, theirs = Pipe()
            self._resources.enter_context(not_inherited(pipe))
            with theirs:
                command = [sys.executable, "-c", _START.format(theirs.fileno()), "qfgp-worker"]
                process = self._resources.enter_context(
                    supervised(
                        [*command, *map(str, sys.path)],
                        stdin=subprocess.DEVNULL,
                        pass_fds=[theirs.fileno()],
                        env=environment,
                    )
                )
            self._live, self._pid = (process, pipe), None
            return self._live

    def dismiss(self, busy: bool) -> None:
        """Refuse further calls. An idle process exits by itself, and so flushes its files."""
        with self._lock:
            self._dismissed = True
            if self._live is not None:
                process, pipe = self._live
                if busy:
                    kill_tree(process)
                else:
                    pipe.close()

    def stop(self, grace: float = 0.0) -> None:
        """End the process and its children, if they have not ended within `grace` seconds."""
        with self._lock:
            if self._live is not None:
                with suppress(subprocess.TimeoutExpired):
                    self._live[0].wait(max(0.0, grace))
            self._live = None
            self._resources.close()


def _receive(process: subprocess.Popen[bytes], pipe: Connection, timeout: float | None) -> Any:
    deadline = time.monotonic() + (timeout or float("inf"))
    # A child that compiled code forked may hold the pipe open, so watch the process too.
    while not pipe.poll(min(0.2, max(0.0, deadline - time.monotonic()))):
        if process.poll() is not None and not pipe.poll():
            raise EOFError
        if time.monotonic() >= deadline:
            raise TimeoutError
    return pipe.recv()


class Workers:
    """A set of workers, for as many threads to call."""

    def __init__(self, payload: bytes, count: int, timeout: float | None) -> None:
        threads = thread_share(count) if count > 1 else None
        self._all = [Worker(payload, timeout, threads) for _ in range(count)]
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._all:
            self._idle.put(worker)

    def call(self, x: list[float], n: int, seed: int) -> Outcome:
        """Run one call on an idle worker."""
        worker = self._idle.get()
        try:
            return worker.call(x, n, seed)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        """End every worker, busy or not."""
        idle = []
        with suppress(queue.Empty):
            while True:
                idle.append(self._idle.get_nowait())
        for worker in self._all:
            worker.dismiss(busy=worker not in idle)
        idle += [self._idle.get() for _ in range(len(self._all) - len(idle))]
        deadline = time.monotonic() + _GRACE
        for worker in idle:
            worker.stop(deadline - time.monotonic())
            self._idle.put(worker)  # a call that was about to start is refused, not left waiting


def call_with_timeout(payload: bytes, timeout: float, x: list[float], n: int, seed: int) -> Outcome:
    """Run one call in a process of its own, from inside some other executor's worker."""
    worker = Worker(payload, timeout)
    try:
        return worker.call(x, n, seed)
    finally:
        worker.dismiss(busy=False)
        worker.stop(_GRACE)
