"""`emulate`: a study that emulates, made and run in one call."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from qfgp._base.errors import warn
from qfgp._base.types import Simulator, StrPath, Value
from qfgp._execution.engines import check_simulator
from qfgp._goals.objectives import Constraint
from qfgp._results.emulation import Emulation, survey_of
from qfgp._search.settings import Options
from qfgp._spaces.space import Space
from qfgp._study.emulation_settings import emulation_settings
from qfgp._study.optimize import naming_mistakes
from qfgp._study.study import Callback, run_to_end
from qfgp._tensors.runtime import Device


@naming_mistakes
def emulate(  # noqa: PLR0913
    simulator: Simulator,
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
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Emulation:
    """Run a simulator where that cuts the emulator's error most, and return the emulator.

    It makes a study by `Study.emulating` and runs it. `Study.run` says more of the last arguments.

    Args:
        simulator: `per_run(function)`, or a function `(x, n, seed)` that returns n draws.
        space: A `Grid`, `Candidates` or `Box`. Any environment is mixed into the distributions.
        max_draws: The most runs to make, in all calls together. It must be given.
        boundary: A constraint, or several. The runs then go where it is in doubt whether they hold.
        accuracy: Stop once every output's `error` is at most this. With a boundary, stop once the
            undecided share of the space is.
        start: Inputs to run first.
        n_initial: The calls of the initial design. By default it takes a fifth of the budget.
        replications: The draws per call. By default the study chooses them.
        seed: Fixes the design, the choice of inputs and the seed of every call.
        options: Less common settings.
        storage: The file that keeps the study, so that the same call resumes it.
        device: "cpu" or "cuda".
        executor: An executor or a Dask client to run the calls in.
        workers: The number of local processes, or of an executor's calls in flight.
        timeout: The seconds after which a call is ended and its trial fails.
        progress: Whether to show a bar.
        callback: Called as `callback(study, trial)` once a trial is complete or has failed.

    Returns:
        A fitted `QuantileEmulator`, which also knows its `error` and a boundary's `shares`.

    Examples:
        >>> import random, qfgp
        >>> def wait(load, seed):
        ...     return load + random.Random(seed).gauss(0, 0.1)
        >>> safe = qfgp.Constraint(qfgp.Quantile(0.9), at_most=0.6)
        >>> loads = qfgp.Box({"load": (0, 1)})
        >>> em = qfgp.emulate(qfgp.per_run(wait), loads, boundary=safe, max_draws=100)
        >>> em.chance([0.2, 0.8], safe).round()
        array([1., 0.])
    """
    check_simulator(simulator)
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
    how = {"workers": workers, "timeout": timeout, "progress": progress, "callback": callback}
    found: Emulation = run_to_end(settings, storage, device, simulator, None, executor, **how)
    if accuracy is not None and not survey_of(found).reached():
        warn(f"The accuracy of {accuracy:g} was not reached. {found.stopped}")
    return found
