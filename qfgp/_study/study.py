"""`Study`, the record of a search and the way to advance it, and `optimize` on top of it."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch

from qfgp._arrays import as_count
from qfgp._errors import InputError, suggestion
from qfgp._execution.call import Simulator
from qfgp._execution.engines import open_engine
from qfgp._execution.processes import check_timeout
from qfgp._execution.signals import Stop
from qfgp._execution.workers import thread_share
from qfgp._results.result import Result
from qfgp._runtime import Device, resolve_device
from qfgp._search.settings import Options, Settings
from qfgp._storage.records import Storage, StrPath
from qfgp._storage.trial import Trial
from qfgp._study.ledger import Ledger, check_same_settings
from qfgp._study.loop import Run


class Study:
    """A search for the input with the best objective, advanced by `run` or by `ask` and `tell`.

    Args:
        space: A `Grid`, `Candidates` or `Box`.
        objective: What to optimise, such as `Quantile(0.4)`. A list of them gives a Pareto set.
        direction: "maximize" or "minimize", or one of them for each objective.
        method: "auto", or "paper" for the method as published.
        n_initial: The size of the initial design. By default it grows with the number of inputs.
        replications: The draws per simulator call, or "adaptive" together with `max_draws`.
        max_draws: A limit on the draws of all calls together.
        seed: Fixes the design, the search and the seed of every call.
        constraints: `Constraint`s that the answer must meet.
        options: Further `Options`.
        storage: The file that keeps the study. If it holds one with the same settings, that
            study goes on. By default the study lives in memory.
        device: Where the emulator is fitted and the space is searched: "cpu" or "cuda".
    """

    def __init__(
        self,
        space: Any,
        objective: Any,
        *,
        direction: str | Sequence[str] = "maximize",
        method: str = "auto",
        n_initial: int | None = None,
        replications: int | str = 1000,
        max_draws: int | None = None,
        seed: int = 0,
        constraints: Sequence[Any] = (),
        options: Options | None = None,
        storage: StrPath | None = None,
        device: Device = None,
    ) -> None:
        settings = Settings.create(
            space,
            objective,
            direction=direction,
            method=method,
            n_initial=n_initial,
            replications=replications,
            max_draws=max_draws,
            seed=seed,
            constraints=constraints,
            options=options,
        )
        device = resolve_device(device)
        record = settings.to_dict()
        store = Storage.create(storage, record)
        check_same_settings(store, record)
        self._attach(settings, store, device)

    @classmethod
    def open(
        cls,
        path: StrPath,
        *,
        where: Callable[[np.ndarray], Any] | None = None,
        device: Device = None,
        read_only: bool = False,
    ) -> Self:
        """Open a stored study with the settings it holds.

        A file holds no code. If the space has a `where=` test, give it again to get new trials.
        """
        store = Storage.open(path, read_only=read_only)
        study = cls.__new__(cls)
        study._attach(Settings.from_dict(store.settings, where), store, resolve_device(device))
        return study

    def _attach(self, settings: Settings, store: Storage, device: Device) -> None:
        self._settings, self._store = settings, store
        self._ledger = Ledger(settings, store, device)

    @property
    def trials(self) -> list[Trial]:
        """Every trial as it stands now, in the order of their ids."""
        self._store.refresh()
        return list(self._store.trials)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were issued and have no outcome yet."""
        return [trial for trial in self.trials if trial.state == "pending"]

    def draws(self, trial: Trial | int) -> np.ndarray:
        """The draws of a complete trial, as they were told."""
        self._store.refresh()
        found = self._ledger.find(trial)
        if found.state != "complete":
            raise InputError(f"Trial {found.id} is {found.state}; only a complete one has draws.")
        return self._store.draws(found.id)

    def add(self, X: Any, draws: Any) -> None:
        """Record runs made earlier. They count toward `n_initial`.

        A run that the study already holds, with the same input and draws, is not added again.
        """
        self._ledger.add(X, draws)

    def ask(self) -> Trial:
        """Issue a new trial, or raise `StudyFinished`. Those still out are in `pending`."""
        return self._ledger.propose(1)[0]

    def ask_batch(self, size: int) -> list[Trial]:
        """Issue `size` new trials to run side by side, or as many as the study has left."""
        return self._ledger.propose(as_count("size", size, least=1))

    def tell(self, trial: Trial | int, draws: Any) -> None:
        """Record a trial's `trial.n` draws, even if it had been given up.

        The same draws told again count once. Different ones are refused.
        """
        self._ledger.tell(trial, draws)

    def fail(self, trial: Trial | int, reason: object = "no reason given") -> None:
        """Give a trial up. The search steers away from inputs that fail."""
        self._ledger.fail(trial, str(reason) or repr(reason))

    def result(self) -> Result:
        """The best input, given all complete trials."""
        return self._ledger.result()

    def run(
        self,
        simulator: Simulator,
        n_iterations: int | None = None,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        timeout: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Simulate the pending trials, then new ones until the study is finished.

        Args:
            simulator: `simulator(x, n, seed)` returns `n` draws at the input `x`.
            n_iterations: The calls after the initial design that the study should hold in the
                end, so running again resumes. None needs `max_draws` or a stopping rule.
            executor: A `concurrent.futures.Executor` or a Dask client to run the calls in.
            workers: The number of local processes to start; with an executor, the number of
                calls to keep in flight, by default as many as it has workers.
            timeout: The seconds after which a call is ended and its trial fails. Calls then run
                in processes of their own.
            progress: Whether to show a bar. By default, in a terminal or a notebook.

        Raises:
            SimulatorError: The first several calls all failed, or very many in a row did.
            StorageError: Another driver is running this study, or its file cannot be written.
        """
        _check_simulator(simulator)
        if n_iterations is not None:
            n_iterations = as_count("n_iterations", n_iterations, least=0)
        elif not self._ends_by_itself():
            raise InputError(
                "n_iterations is None, and nothing else would end the run. Give n_iterations, "
                "or make the study with max_draws or with Options(tolerance=...) or patience."
            )
        workers = None if workers is None else as_count("workers", workers, least=1)
        timeout = check_timeout(timeout)
        with (
            Stop() as stop,
            self._store.driving(),
            open_engine(simulator, executor, workers, timeout, stop) as engine,
            _sharing_cores(workers if executor is None else None),
        ):
            Run(self._ledger, engine, stop, n_iterations).complete(progress)
        return self.result()

    def _ends_by_itself(self) -> bool:
        options = self._settings.options
        limits = (self._settings.max_draws, options.tolerance, options.patience)
        return any(limit is not None for limit in limits)

    def close(self) -> None:
        """Refuse further changes through this object. Every change is already stored."""
        self._store.refusal = "was closed"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        settings, states = self._settings, Counter(trial.state for trial in self._store.trials)
        goals = zip(settings.directions, settings.objectives, strict=True)
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "pending", "failed"))
        return (
            f"<Study: {' and '.join(f'{way} {goal.label}' for way, goal in goals)} "
            f"over {', '.join(settings.space.names)}; {counts}; in {self._store.path or 'memory'}>"
        )


def optimize(
    simulator: Simulator,
    space: Any,
    objective: Any,
    *,
    n_iterations: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    **study_arguments: Any,
) -> Result:
    """Find the input with the best objective: make a `Study` and run it.

    `n_iterations` is 50 by default, or without limit if `max_draws` is given. The other named
    arguments are those of `Study.run`, and all further ones are those of `Study`.
    """
    known = [*inspect.signature(Study).parameters, *inspect.signature(Study.run).parameters]
    for name in study_arguments:
        if name not in known:
            hint = suggestion(name, known)
            if name in inspect.signature(Options).parameters:
                hint = f" Give it as options=qfgp.Options({name}=...)."
            raise InputError(f"optimize() has no argument {name!r}.{hint}")
    _check_simulator(simulator)
    if n_iterations is None and study_arguments.get("max_draws") is None:
        n_iterations = 50
    with Study(space, objective, **study_arguments) as study:
        return study.run(
            simulator, n_iterations, executor, workers=workers, timeout=timeout, progress=progress
        )


def _check_simulator(simulator: Any) -> None:
    expected = "expected a function simulator(x, n, seed) that returns n draws"
    if not callable(simulator):
        raise InputError(f"simulator is {simulator!r:.60}; {expected}.")
    try:
        signature = inspect.signature(simulator, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not have one
        return
    try:
        signature.bind("x", "n", "seed")
    except TypeError:
        raise InputError(f"simulator takes {signature}; {expected}.") from None


@contextmanager
def _sharing_cores(workers: int | None) -> Iterator[None]:
    """Beside busy local workers, torch's threads would only wait for each other."""
    before = torch.get_num_threads()
    share = min(before, thread_share(workers or 1)) if workers and workers > 1 else before
    if share < before:
        torch.set_num_threads(share)
    try:
        yield
    finally:
        if share < before:
            torch.set_num_threads(before)
