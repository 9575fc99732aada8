"""`Study`, the record of a search and the way to advance it, and `optimize` on top of it."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Self

import numpy as np

from qfgp._arrays import as_count
from qfgp._cores import cores
from qfgp._draws import as_given
from qfgp._errors import InputError, suggestion
from qfgp._execution.call import Simulator
from qfgp._execution.engines import check_fork, check_simulator, open_engine
from qfgp._execution.processes import check_timeout
from qfgp._execution.runs import PerRun
from qfgp._execution.signals import Stop
from qfgp._gp.stock import Kernel
from qfgp._resources import threads_at_most
from qfgp._results.result import Result
from qfgp._runtime import Device
from qfgp._search.settings import Options
from qfgp._storage.records import StrPath
from qfgp._storage.trial import Trial
from qfgp._study.intake import runs_of_study, runs_of_table
from qfgp._study.ledger import Ledger
from qfgp._study.loop import Run
from qfgp._study.settings import make_settings

Callback = Callable[["Study", Trial], object]


class Study:
    """A search for the input with the best objective, advanced by `run` or by `ask` and `tell`.

    Args:
        space: A `Grid`, `Candidates` or `Box`.
        objective: What to optimise, such as `Quantile(0.4)`. A list of them gives a Pareto set.
        direction: "maximize" or "minimize", or one of them for each objective.
        method: "auto", or "paper" for the method as published.
        n_initial: The size of the initial design. By default it grows with the number of inputs.
        replications: The draws per simulator call, or "adaptive" together with `max_draws`. By
            default 1,000; but the study sizes its calls to `max_draws` for a `per_run` simulator,
            or if so many do not fit.
        max_draws: A limit on the draws of all calls together. It may be raised on resuming.
        seed: Fixes the design, the search and the seed of every call.
        constraints: `Constraint`s that the answer must meet.
        options: Further `Options`.
        storage: The file that keeps the study. If it holds one with the same settings, that
            study goes on. By default the study lives in memory.
        device: Where the emulator is fitted and the space is searched: "cpu" or "cuda".
        start: Inputs to run first, such as today's practice, each a dict of values by name. The
            result is compared with the first.
    """

    def __init__(
        self,
        space: Any,
        objective: Any,
        *,
        direction: str | Sequence[str] = "maximize",
        method: str = "auto",
        n_initial: int | None = None,
        replications: int | str | None = None,
        max_draws: int | None = None,
        seed: int = 0,
        constraints: Sequence[Any] = (),
        options: Options | None = None,
        storage: StrPath | None = None,
        device: Device = None,
        start: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        settings = make_settings(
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
            start=start,
        )
        self._ledger = Ledger.create(settings, storage, device)

    @classmethod
    def _on(cls, ledger: Ledger) -> Self:
        study = cls.__new__(cls)
        study._ledger = ledger
        return study

    @classmethod
    def open(
        cls,
        path: StrPath,
        *,
        where: Callable[[np.ndarray], Any] | None = None,
        device: Device = None,
        read_only: bool = False,
        kernel: Kernel | None = None,
    ) -> Self:
        """Open a stored study with the settings it holds.

        A file holds no code. If the space has a `where=` test, give it again to get new trials,
        and likewise a GPyTorch `kernel`, which an answer needs too.
        """
        return cls._on(Ledger.open(path, where, kernel, device, read_only))

    @property
    def trials(self) -> list[Trial]:
        """Every trial as it stands now, in the order of their ids."""
        return self._ledger.trials

    @property
    def pending(self) -> list[Trial]:
        """The trials that were issued and have no outcome yet."""
        return [trial for trial in self.trials if trial.state == "pending"]

    def draws(self, trial: Trial | int) -> Any:
        """A trial's draws as they were told: an array, or a dict of them. Lost ones are NaN.

        A failed trial has draws if its call returned some that the study could not use.
        """
        self._ledger.storage.refresh()
        found = self._ledger.find(trial)
        if not found._outputs:
            raise InputError(f"Trial {found.id} is {found.state}, and has no draws.")
        return as_given(self._ledger.storage.draws(found.id))

    def add(self, X: Any, draws: Any = None) -> None:
        """Record runs made earlier. They count toward `n_initial`, but not toward `max_draws`.

        A run that the study already holds, with the same input and draws, is not added again.

        Args:
            X: The runs' inputs, as `QuantileEmulator.fit` takes them. Or another `Study` of the
                same inputs, over any space and for any goal.
            draws: Their draws, likewise; none for a study.
        """
        if isinstance(X, Study) != (draws is None):
            raise InputError("add takes inputs and their draws, add(X, draws), or a Study alone.")
        settings = self._ledger.settings
        if isinstance(X, Study):
            runs = runs_of_study(settings, X._ledger.settings, X._ledger.calls())
            self._ledger.add(runs, every=False)
        else:
            self._ledger.add(runs_of_table(settings, X, draws))

    def ask(self) -> Trial:
        """Issue a new trial, or raise `StudyFinished`. Those still out are in `pending`."""
        return self._ledger.propose(1)[0]

    def ask_batch(self, size: int) -> list[Trial]:
        """Issue `size` new trials to run side by side, or as many as the study has left."""
        return self._ledger.propose(as_count("size", size, least=1))

    def tell(self, trial: Trial | int, draws: Any) -> None:
        """Record a trial's `trial.n` draws, or a dict of them, even if it had been given up.

        The same draws told again count once. Different ones are refused.
        """
        self._ledger.tell(self._ledger.read(trial, draws))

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
        callback: Callback | None = None,
    ) -> Result:
        """Simulate the pending trials, then new ones until the study is finished.

        Args:
            simulator: `simulator(x, n, seed)` returns `n` draws at the input `x`, or a dict
                with n draws of each output. Or a function of one run, as `per_run(function)`.
            n_iterations: The calls after the initial design that the study should hold in the
                end, so running again resumes. None needs `max_draws` or a stopping rule.
            executor: A `concurrent.futures.Executor` or a Dask client to run the calls in.
            workers: The number of local processes to start; with an executor, the number of
                calls to keep in flight, by default as many as it has workers.
            timeout: The seconds after which a call is ended and its trial fails. Calls then run
                in processes of their own. With `per_run` it limits each run.
            progress: Whether to show a bar. By default, in a terminal or a notebook.
            callback: Called as `callback(study, trial)` once a trial is stored as complete or
                failed. If it raises `StudyFinished`, the run ends when the calls under way have.

        Raises:
            SimulatorError: The first several calls all failed, or very many in a row did.
            StorageError: Another driver is running this study, or its file cannot be written.
        """
        ledger = self._ledger
        check_simulator(simulator, ledger.settings.inputs)
        if isinstance(simulator, PerRun):
            ledger.size_for_runs()
        settings = ledger.settings
        if n_iterations is not None:
            n_iterations = as_count("n_iterations", n_iterations, least=0)
        elif not settings.ends_by_itself:
            raise InputError(
                "n_iterations is None, and nothing else would end the run. Give n_iterations, "
                "or make the study with max_draws or with Options(tolerance=...) or patience."
            )
        workers = None if workers is None else as_count("workers", workers, least=1)
        timeout = check_timeout(timeout)
        if callback is not None and not callable(callback):
            raise InputError(
                f"callback is {callback!r:.60}; expected a function of (study, trial)."
            )
        if ledger.planner.device.type == "cuda":
            check_fork(executor)
        with (
            Stop() as stop,
            ledger.storage.driving(),
            open_engine(
                simulator,
                settings.inputs,
                settings.options.max_lost,
                executor,
                workers,
                timeout,
                stop,
            ) as engine,
            threads_at_most(cores() // (workers if workers and executor is None else 1)),
        ):
            told = partial(callback or (lambda study, trial: None), self)
            Run(ledger, engine, stop, n_iterations, told).complete(progress)
        result = self.result()
        ledger.keep_rivals(result)
        return result

    def close(self) -> None:
        """Refuse further changes through this object. Every change is already stored."""
        self._ledger.storage.refusal = "was closed"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        settings, storage = self._ledger.settings, self._ledger.storage
        states = Counter(trial.state for trial in storage.trials)
        goals = zip(settings.directions, settings.objectives, strict=True)
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "pending", "failed"))
        return (
            f"<Study: {' and '.join(f'{way} {goal.label}' for way, goal in goals)} "
            f"over {', '.join(settings.space.names)}; {counts}; in {storage.path or 'memory'}>"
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
    callback: Callback | None = None,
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
    check_simulator(simulator)
    if n_iterations is None and study_arguments.get("max_draws") is None:
        n_iterations = 50
    storage, device = (study_arguments.pop(name, None) for name in ("storage", "device"))
    per_run = isinstance(simulator, PerRun)
    settings = make_settings(space, objective, per_run=per_run, **study_arguments)
    check_simulator(simulator, settings.inputs)  # before a file fixes the settings
    with Study._on(Ledger.create(settings, storage, device)) as study:
        return study.run(
            simulator,
            n_iterations,
            executor,
            workers=workers,
            timeout=timeout,
            progress=progress,
            callback=callback,
        )
