"""`optimize`: a study made and run in one call."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import wraps
from typing import ParamSpec, TypeVar

from qfgp._base.errors import InputError, suggestion
from qfgp._base.types import Simulator, StrPath, Value
from qfgp._execution.engines import check_simulator
from qfgp._execution.runs import PerRun
from qfgp._goals.objectives import Constraint, Objective
from qfgp._results.result import Result
from qfgp._search.settings import Options
from qfgp._spaces.space import Space
from qfgp._study.settings import make_settings
from qfgp._study.study import Callback, run_to_end
from qfgp._tensors.runtime import Device

_P = ParamSpec("_P")
_R = TypeVar("_R")


def naming_mistakes(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Meet an unknown keyword with the nearest known one, or with its place in `Options`."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in (name for name in kwargs if name not in known):
            hint = suggestion(name, known)
            if name in inspect.signature(Options).parameters:
                hint = f" Give it as options=qfgp.Options({name}=...)."
            raise InputError(f"{function.__name__}() has no argument {name!r}.{hint}")
        return function(*args, **kwargs)

    return wrapped


@naming_mistakes
def optimize(  # noqa: PLR0913
    simulator: Simulator,
    space: Space,
    objective: Objective | Sequence[Objective],
    *,
    direction: str | Sequence[str] = "maximize",
    constraints: Sequence[Constraint] = (),
    start: Sequence[Mapping[str, Value]] = (),
    max_draws: int | None = None,
    n_initial: int | None = None,
    n_iterations: int | None = None,
    replications: int | str | None = None,
    seed: int = 0,
    method: str = "auto",
    options: Options | None = None,
    storage: StrPath | None = None,
    device: Device = None,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Result:
    """Find the input with the best objective: make a `Study` and run it.

    `Study` and `Study.run` say more of each argument.

    Args:
        simulator: `per_run(function)`, or a function `(x, n, seed)` that returns n draws.
        space: A `Grid`, `Candidates` or `Box`.
        objective: What to optimise, such as `Quantile(0.1)`. A list of them gives a Pareto set.
        direction: "maximize" or "minimize", or one of them for each objective.
        constraints: What the answer must meet.
        start: Inputs to run first, such as today's practice.
        max_draws: The most runs to make, in all calls together.
        n_initial: The calls of the initial design.
        n_iterations: The calls after it: 50 by default, or without limit if `max_draws` is given.
        replications: The draws per call, or "adaptive".
        seed: Fixes the design, the search and the seed of every call.
        method: "auto", or "paper" for the method as published.
        options: Less common settings.
        storage: The file that keeps the study, so that the same call resumes it.
        device: "cpu" or "cuda".
        executor: An executor or a Dask client to run the calls in.
        workers: The number of local processes, or of an executor's calls in flight.
        timeout: The seconds after which a call is ended and its trial fails.
        progress: Whether to show a bar.
        callback: Called as `callback(study, trial)` once a trial is complete or has failed.

    Returns:
        The best input, its objective with an interval, and the emulator of all runs.

    Examples:
        >>> import random, qfgp
        >>> def profit(order, seed):
        ...     return 3 * min(order, random.Random(seed).gauss(50, 10)) - order
        >>> orders = qfgp.Grid({"order": range(10, 100, 20)})
        >>> qfgp.optimize(qfgp.per_run(profit), orders, qfgp.Mean(), max_draws=100).params
        {'order': 50}
    """
    check_simulator(simulator)
    if n_iterations is None and max_draws is None:
        n_iterations = 50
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
        per_run=isinstance(simulator, PerRun),
    )
    how = {"workers": workers, "timeout": timeout, "progress": progress, "callback": callback}
    return run_to_end(settings, storage, device, simulator, n_iterations, executor, **how)
