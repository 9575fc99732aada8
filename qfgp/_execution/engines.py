"""Where a run's calls happen: in the driver, in local workers, or in somebody's executor."""

import inspect
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from qfgp._base.errors import InputError, SimulatorError, warn
from qfgp._execution.call import Arrival, Call, Engine, Outcome, Work, call, failure
from qfgp._execution.cluster import DaskExecutor, as_dask
from qfgp._execution.command import Command
from qfgp._execution.runs import PerRun, Runs
from qfgp._execution.sharing import Sharing
from qfgp._execution.signals import Stop
from qfgp._execution.watchdog import Watchdog
from qfgp._execution.workers import Workers, call_with_timeout, pack
from qfgp._spaces.inputs import Input

Task = Callable[..., Outcome]  # of x, n and seed


class Inline:
    """One call at a time, in the driver's own thread."""

    def __init__(self, task: Task, stop: Stop, watchdog: Watchdog) -> None:
        self._task, self._stop, self._watchdog = task, stop, watchdog
        self._ready: deque[Call] = deque()
        self._arrived: list[Arrival] = []

    def capacity(self) -> int:
        return 1

    def put(self, job: Call) -> None:
        self._ready.append(job)

    def wait(self) -> None:
        job = self._ready.popleft()
        with self._watchdog.watching(), self._stop.at_once():
            self._arrived.append((job, self._task(job.x, job.n, job.seed)))

    def arrived(self) -> list[Arrival]:
        found, self._arrived = self._arrived, []
        return found

    def halt(self) -> None:
        self._ready.clear()


class Dispatcher:
    """Calls in an executor. A thread hands a freed worker the next call while the driver plans."""

    def __init__(self, executor: Executor, task: Task, capacity: Callable[[], int]) -> None:
        self._executor, self._task, self._capacity = executor, task, capacity
        self._limit = 1
        self._lock = threading.Lock()
        self._ready: deque[Call] = deque()
        self._flying: dict[Future[Outcome], Call] = {}
        self._arrived: list[Arrival] = []
        self._broken: BaseException | None = None
        self._news = threading.Event()
        self._wakeups: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._watch, name="qfgp-dispatch", daemon=True)
        self._thread.start()

    def capacity(self) -> int:
        self._limit = self._capacity()
        return self._limit

    def put(self, job: Call) -> None:
        self._ready.append(job)
        self._advance()
        self._check()

    def wait(self) -> None:
        self._advance()
        self._check()
        self._news.wait(0.1)

    def arrived(self) -> list[Arrival]:
        self._advance()
        with self._lock:
            found, self._arrived = self._arrived, []
            self._news.clear()
        return found

    def halt(self) -> None:
        with self._lock:
            self._ready.clear()

    def close(self) -> None:
        """Withdraw the calls that can be withdrawn, and leave the executor to its owner."""
        self.halt()
        self._wakeups.put(None)
        self._thread.join()
        for future in self._flying:
            future.cancel()

    def _check(self) -> None:
        if self._broken is not None:
            raise SimulatorError(
                f"The executor has stopped working ({type(self._broken).__name__}: "
                f"{self._broken}). Unfinished trials stay pending: run again with a new executor, "
                "or with workers=, which survives a simulator that crashes its process."
            ) from self._broken

    def _watch(self) -> None:
        while self._wakeups.get() is not None:
            self._advance()

    def _advance(self) -> None:
        with self._lock:
            for future in [future for future in self._flying if future.done()]:
                self._land(self._flying.pop(future), future)
                self._news.set()
            while self._ready and len(self._flying) < self._limit and self._broken is None:
                job = self._ready.popleft()
                try:
                    future = self._executor.submit(self._task, job.x, job.n, job.seed)
                except Exception as error:
                    self._broken = error
                else:
                    self._flying[future] = job
                    future.add_done_callback(self._wakeups.put)

    def _land(self, job: Call, future: Future[Outcome]) -> None:
        if future.cancelled():
            outcome = Outcome(reason="The executor cancelled the call.", lost=True)
        elif (error := future.exception()) is None:
            outcome = future.result()
        elif isinstance(error, BrokenExecutor):
            self._broken = error
            return
        else:
            outcome = failure(error, lost=True, prefix="The executor could not run the call: ")
        self._arrived.append((job, outcome))


def check_simulator(simulator: Any, inputs: Sequence[Input] | None = None) -> None:
    """Refuse what cannot be called as a simulator, of these inputs if they are known."""
    expected = (
        "expected a function simulator(x, n, seed) that returns n draws, or qfgp.per_run(function) "
        "for a function of named inputs and a seed that makes one run"
    )
    if isinstance(simulator, PerRun):
        return None if inputs is None else simulator.check(inputs)
    if not callable(simulator):
        raise InputError(f"simulator is {simulator!r:.60}; {expected}.")
    try:
        signature = inspect.signature(simulator, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not have one
        return None
    try:
        signature.bind("x", "n", "seed")
    except TypeError:
        raise InputError(f"simulator takes {signature}; {expected}.") from None
    names = {one.name for one in inputs or ()}
    if len(names) == 2 and names | {"seed"} == set(signature.parameters) != {"x", "n", "seed"}:
        raise InputError(f"simulator takes the inputs by name, {signature}; {expected}.")
    return None


def check_fork(executor: Any) -> None:
    """For a study on CUDA: warn of an executor that makes its workers by forking this process."""
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        warn(
            "The executor forks its workers, and this study has begun CUDA, which cannot be used "
            "after a fork. If the simulator uses the GPU, give the executor "
            "mp_context=multiprocessing.get_context('spawn'), or use workers= in its place."
        )


@contextmanager
def open_engine(
    simulator: Work,
    inputs: tuple[Input, ...],
    max_lost: float,
    executor: Any,
    workers: int | None,
    timeout: float | None,
    stop: Stop,
) -> Iterator[Engine]:
    """The engine that `Study.run`'s arguments ask for."""
    if isinstance(simulator, PerRun):
        with _open(Runs(simulator, inputs), executor, workers, timeout, stop) as inner:
            yield Sharing(inner, max_lost, singly=timeout is not None)
        return
    if isinstance(simulator, Command):
        simulator = simulator._for(inputs, lenient=max_lost > 0)
    with _open(simulator, executor, workers, timeout, stop) as engine:
        yield engine


@contextmanager
def _open(
    simulator: Work, executor: Any, workers: int | None, timeout: float | None, stop: Stop
) -> Iterator[Engine]:
    task: Task = partial(call, simulator)
    if executor is not None:
        executor = as_dask(executor) or executor
        capacity = _capacity(executor, workers)
        if timeout is not None:
            task = partial(call_with_timeout, pack(simulator), timeout)
        with closing(Dispatcher(executor, task, capacity)) as engine:
            yield engine
    elif workers is None and timeout is None:
        with Watchdog(stop) as watchdog:
            yield Inline(task, stop, watchdog)
    else:
        count = workers or 1
        with (
            ThreadPoolExecutor(count, "qfgp-worker") as threads,
            closing(Workers(pack(simulator), count, timeout)) as pool,
            closing(Dispatcher(threads, pool.call, lambda: count)) as engine,
        ):
            yield engine


def _capacity(executor: Any, workers: int | None) -> Callable[[], int]:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor is {executor!r}; expected a concurrent.futures.Executor or a Dask client. "
            "For local processes, give their number as workers=."
        )
    if isinstance(executor, DaskExecutor):
        return partial(executor.capacity, workers)
    # Executors have no public size. The standard ones, and most others, keep it here.
    size = workers or getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", 0)
    if not isinstance(size, int) or size < 1:
        raise InputError(
            f"executor is a {type(executor).__name__}, whose size cannot be found. "
            "Say how many calls to run at once with workers=."
        )
    return lambda: size
