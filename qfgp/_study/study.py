"""`Study`, the record of a search and the way to advance it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Generic, Self

from typing_extensions import TypeVar

from qfgp._base.errors import InputError
from qfgp._base.types import (
    Errors,
    Observed,
    Outcomes,
    Point,
    Points,
    Priors,
    Simulator,
    StrPath,
    Value,
    Where,
)
from qfgp._draws.calls import Returned, as_given
from qfgp._emulator.emulator import Targets
from qfgp._execution.engines import check_simulator
from qfgp._execution.runs import PerRun
from qfgp._goals.objectives import Constraint, Objective
from qfgp._gp.stock import Kernel
from qfgp._results.calibration import Calibration
from qfgp._results.emulation import Emulation
from qfgp._results.result import Choice, Result
from qfgp._search.planner import Limits
from qfgp._search.settings import Options, Settings
from qfgp._spaces.space import Space
from qfgp._storage.trial import Trial, outputs_in
from qfgp._study.calibration_settings import calibration_settings
from qfgp._study.driving import How, drive
from qfgp._study.emulation_settings import emulation_settings
from qfgp._study.intake import runs_of_study, runs_of_table
from qfgp._study.ledger import Ledger
from qfgp._study.settings import check_batch, check_request, make_settings
from qfgp._tensors.arrays import as_count
from qfgp._tensors.runtime import Device

Callback = Callable[["Study", Trial], object]
Answer = TypeVar("Answer", default=Result)


class Study(Generic[Answer]):
    """A search for the input with the best objective, advanced by `run` or by `ask` and `tell`.

    `Study.emulating` makes a study whose result is an emulator, and `Study.calibrating` one whose
    result is a posterior.

    Args:
        space: A `Grid`, `Candidates` or `Box`.
        objective: What to optimise, such as `Quantile(0.4)`. A list of them gives a Pareto set.
        direction: "maximize" or "minimize", or one of them for each objective.
        method: "auto", or "paper" for the method as published.
        n_initial: The size of the initial design. By default it grows with the number of inputs.
        replications: The draws per simulator call, or "adaptive" together with `max_draws`. By
            default 1,000; but the study sizes its calls to `max_draws` for a `per_run` simulator,
            an environment or named alternatives, or if so many do not fit.
        max_draws: A limit on the draws of all calls together. It may be raised on resuming.
        seed: Fixes the design, the search and the seed of every call.
        constraints: `Constraint`s that the answer must meet.
        options: Further `Options`.
        storage: The file that keeps the study. If it holds one with the same settings, that
            study goes on. By default the study lives in memory.
        device: Where the emulator is fitted and the space is searched: "cpu" or "cuda".
        start: Inputs to run first, such as today's practice, each a dict of values by name. The
            result is compared with the first.

    Examples:
        >>> import qfgp
        >>> qfgp.Study(qfgp.Grid({"spares": range(9)}), qfgp.Quantile(0.1), storage="run.db")
        <Study: maximize 10% quantile over spares; 0 complete, 0 pending, 0 failed; in ...>
    """

    def __init__(
        self,
        space: Space,
        objective: Objective | Sequence[Objective],
        *,
        direction: str | Sequence[str] = "maximize",
        method: str = "auto",
        n_initial: int | None = None,
        replications: int | str | None = None,
        max_draws: int | None = None,
        seed: int = 0,
        constraints: Sequence[Constraint] = (),
        options: Options | None = None,
        storage: StrPath | None = None,
        device: Device = None,
        start: Sequence[Mapping[str, Value]] = (),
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

    @staticmethod
    def emulating(
        space: Space,
        *,
        max_draws: int | None = None,
        boundary: Constraint | Sequence[Constraint] = (),
        accuracy: float | None = None,
        start: Sequence[Mapping[str, Value]] = (),
        n_initial: int | None = None,
        replications: int | str | None = None,
        seed: int = 0,
        options: Options | None = None,
        storage: StrPath | None = None,
        device: Device = None,
    ) -> "Study[Emulation]":
        """A study that places its runs to make a good emulator. The arguments are `emulate`'s.

        Returns:
            The study, whose `run` and `result` give an `Emulation`.

        Examples:
            >>> import qfgp
            >>> qfgp.Study.emulating(qfgp.Box({"load": (0, 1)}), max_draws=500)
            <Study: emulate over load; 0 complete, 0 pending, 0 failed; in memory>
        """
        settings = emulation_settings(
            space,
            max_draws=max_draws,
            boundary=boundary,
            accuracy=accuracy,
            start=start,
            n_initial=n_initial,
            replications=replications,
            seed=seed,
            options=options,
        )
        return study_on(Ledger.create(settings, storage, device))

    @staticmethod
    def calibrating(
        priors: Priors | Space,
        observed: Observed,
        *,
        max_draws: int | None = None,
        measurement_error: Errors = None,
        start: Sequence[Mapping[str, Value]] = (),
        n_initial: int | None = None,
        replications: int | None = None,
        seed: int = 0,
        options: Options | None = None,
        storage: StrPath | None = None,
        device: Device = None,
    ) -> "Study[Calibration]":
        """A study that places its runs where the posterior is. The arguments are `calibrate`'s.

        Returns:
            The study, whose `run` and `result` give a `Calibration`.

        Examples:
            >>> import qfgp
            >>> qfgp.Study.calibrating({"rate": (0, 1)}, {"cases": 12}, max_draws=500)
            <Study: calibrate over rate; 0 complete, 0 pending, 0 failed; in memory>
        """
        settings = calibration_settings(
            priors,
            observed,
            max_draws=max_draws,
            measurement_error=measurement_error,
            start=start,
            n_initial=n_initial,
            replications=replications,
            seed=seed,
            options=options,
        )
        return study_on(Ledger.create(settings, storage, device))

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
        where: Where | None = None,
        device: Device = None,
        read_only: bool = False,
        kernel: Kernel | None = None,
    ) -> Self:
        """Open a stored study with the settings it holds.

        A file holds no code. If the space has a `where=` test, give it again to get new trials,
        and likewise a GPyTorch `kernel`, which an answer needs too.

        Returns:
            The study, as it was last stored.

        Raises:
            StorageError: The file is absent, damaged, or from a newer release.

        Examples:
            >>> import qfgp
            >>> trial = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), storage="kept.db").ask()
            >>> trial in qfgp.Study.open("kept.db", read_only=True).pending
            True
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

    def draws(self, trial: Trial | int) -> Returned:
        """A trial's draws as they were told.

        A failed trial has draws if its call returned some that the study could not use.

        Returns:
            An array or a `Series`, or a dict with one for each output. Lost draws are NaN.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> study.tell(study.ask(), [1.5, 2.5])
            >>> study.draws(0)
            array([1.5, 2.5])
        """
        self._ledger.storage.refresh()
        found = self._ledger.find(trial)
        if not outputs_in(found):
            raise InputError(f"Trial {found.id} is {found.state}, and has no draws.")
        return as_given(self._ledger.storage.draws(found.id))

    def add(
        self,
        X: "Points | Study[Result] | Study[Emulation] | Study[Calibration]",
        draws: Targets | None = None,
    ) -> None:
        """Record runs made earlier. They count toward `n_initial`, but not toward `max_draws`.

        A run that the study already holds, with the same input and draws, is not added again.

        Args:
            X: The runs' inputs, as `QuantileEmulator.fit` takes them. Or another `Study` of the
                same inputs, over any space and for any goal.
            draws: Their draws, likewise; none for a study.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> study.add([0.1, 0.9], [[1.5, 2.5], [3.0, 4.5, 4.0]])
            >>> [trial.n for trial in study.trials]
            [2, 3]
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
        """Issue a new trial. Those still out are in `pending`.

        Returns:
            The call to make, and then to `tell` or `fail`.

        Raises:
            StudyFinished: The budget is spent, or a stopping rule is met.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> list(study.ask().params)
            ['x']
        """
        return self._ledger.propose(1)[0]

    def ask_batch(self, size: int) -> list[Trial]:
        """Issue new trials to run side by side.

        Returns:
            `size` of them, or as many as the study has left.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> [trial.id for trial in study.ask_batch(3)]
            [0, 1, 2]
        """
        size = as_count("size", size, least=1)
        check_batch(self._ledger.settings, size)
        return self._ledger.propose(size)

    def tell(self, trial: Trial | int, draws: Outcomes) -> None:
        """Record a trial's `trial.n` draws, or a dict of them, even if it had been given up.

        The same draws told again count once. Different ones are refused.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> study.tell(study.ask(), [1.5, 2.5])
            >>> study.trials[0].values
            (2.0,)
        """
        self._ledger.tell_one(trial, draws)

    def fail(self, trial: Trial | int, reason: object = "no reason given") -> None:
        """Give a trial up. The search learns where calls fail, and keeps to the other side.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> study.fail(study.ask(), "out of memory")
            >>> study.trials[0].state
            'failed'
        """
        self._ledger.fail(trial, str(reason) or repr(reason))

    def result(self) -> Answer:
        """The best input given all complete trials; or else their emulator, or the posterior.

        Returns:
            The answer, its interval and its emulator. Print it for a summary.

        Examples:
            >>> import qfgp
            >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
            >>> study.add([0.0, 0.5, 1.0], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> study.result().params
            {'x': 1.0}
        """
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
    ) -> Answer:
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

        Returns:
            The `result()` at the end.

        Raises:
            SimulatorError: The first several calls all failed, or very many in a row did.
            StorageError: Another driver is running this study, or its file cannot be written.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> study = qfgp.Study(qfgp.Box(bimodal.inputs), qfgp.Mean(), n_initial=8)
            >>> len(study.run(bimodal, n_iterations=1).history)
            9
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
        how = How(executor, workers, timeout, progress, callback)
        return drive(self, ledger, simulator, Limits(n_iterations), how)

    def confirm(
        self,
        simulator: Simulator | None,
        max_draws: int | None = None,
        *,
        inputs: Points | Result | Choice | Sequence[Point | Result | Choice] | None = None,
        executor: Executor | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        progress: bool | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Spend more runs, on new seeds, where they separate the finalists or settle a constraint.

        They come on top of the study's own budget. If the call is cut short, the same call goes on.

        Args:
            simulator: As for `run`. With None nothing is run, and `ask` issues these calls next.
            max_draws: The number of runs; by default the `more_runs` of the result, or of `inputs`.
            inputs: Share the runs evenly among these inputs, in place of the finalists. Each may
                be a `Choice` or a `Result` too.
            executor: As for `run`, like the arguments after it.
            workers: The number of local processes, or of an executor's calls in flight.
            timeout: The seconds after which a call is ended and its trial fails.
            progress: Whether to show a bar.
            callback: Called as `callback(study, trial)` once a trial is complete or has failed.

        Returns:
            The `result()` at the end.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> study = qfgp.Study(qfgp.Box(bimodal.inputs), qfgp.Mean(), replications=100)
            >>> study.run(bimodal, n_iterations=0).runs
            100
            >>> study.confirm(bimodal, max_draws=400).runs > 100
            True
        """
        ledger = self._ledger
        if not ledger.settings.searches:
            raise InputError(
                f"This study {ledger.settings.purpose}s, so it has no finalists to confirm. "
                "For a better answer, run it again with a higher max_draws."
            )
        if simulator is not None:
            check_simulator(simulator, ledger.settings.inputs)
        result: Result = ledger.result()
        if max_draws is None and inputs is None and result.trusted:
            return result
        asked = check_request(ledger.settings, result, max_draws, inputs)
        if simulator is None:
            ledger.request(*asked)
            return result
        how = How(executor, workers, timeout, progress, callback)
        return drive(self, ledger, simulator, Limits(request_only=True), how, asked)

    def close(self) -> None:
        """Refuse further changes through this object. Every change is already stored.

        Examples:
            >>> import qfgp
            >>> with qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean()) as study:  # closes it
            ...     trial = study.ask()
        """
        self._ledger.storage.refusal = "was closed"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        settings, storage = self._ledger.settings, self._ledger.storage
        states = Counter(trial.state for trial in storage.trials)
        goals = zip(settings.directions, settings.objectives, strict=True)
        aim = " and ".join(f"{way} {goal.label}" for way, goal in goals) or settings.purpose
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "pending", "failed"))
        return (
            f"<Study: {aim} "
            f"over {', '.join(settings.space.names)}; {counts}; in {storage.path or 'memory'}>"
        )


def run_to_end(
    settings: Settings,
    storage: StrPath | None,
    device: Device,
    simulator: Any,
    *how: Any,
    **more: Any,
) -> Any:
    """Start or resume a study, and give what its `run` returns for these arguments."""
    check_simulator(simulator, settings.inputs)  # before a file fixes the settings
    with study_on(Ledger.create(settings, storage, device)) as study:
        return study.run(simulator, *how, **more)


def study_on(ledger: Ledger) -> Study[Any]:
    """The study that works through this ledger."""
    return Study._on(ledger)
