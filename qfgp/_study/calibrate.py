"""`calibrate`: a study that calibrates, made and run in one call."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from qfgp._base.types import Errors, Observed, Priors, Simulator, StrPath, Value
from qfgp._execution.engines import check_simulator
from qfgp._results.calibration import Calibration, warn_unexplained
from qfgp._search.settings import Options
from qfgp._spaces.space import Space
from qfgp._study.calibration_settings import calibration_settings
from qfgp._study.optimize import naming_mistakes
from qfgp._study.study import Callback, run_to_end
from qfgp._tensors.runtime import Device


@naming_mistakes
def calibrate(  # noqa: PLR0913
    simulator: Simulator,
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
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Calibration:
    """Find which inputs explain what was observed, by running the simulator where they may lie.

    It makes a study by `Study.calibrating` and runs it. `Study.run` says more of the last
    arguments. It warns if the simulator cannot give the observations.

    Args:
        simulator: `per_run(function)`, or a function `(x, n, seed)` that returns n draws.
        priors: For each input a frozen `scipy.stats` distribution, `(low, high)`, a `Log`, a
            `range`, its values, `{value: probability}`, or one known value. Or a space, over which
            the prior is uniform.
        observed: A dict or a data frame with the observations of some outputs, which may be derived
            ones. A number is one observation, and a vector holds independent ones. For a series a
            vector is one observation, and a matrix has a row for each. NaN was not observed.
        max_draws: The most runs to make, in all calls together. It must be given.
        measurement_error: For each output that has one, the standard deviation of a normal error
            that the simulator leaves out: a number, one for each step, or a share such as "5%".
        start: Inputs to run first.
        n_initial: The calls that are drawn from the priors. By default a fifth of the budget.
        replications: The draws per call. By default each run has an input of its own.
        seed: Fixes the inputs, the seed of every call and the posterior's samples.
        options: Less common settings.
        storage: The file that keeps the study, so that the same call resumes it.
        device: "cpu" or "cuda".
        executor: An executor or a Dask client to run the calls in.
        workers: The number of local processes, or of an executor's calls in flight.
        timeout: The seconds after which a call is ended and its trial fails.
        progress: Whether to show a bar.
        callback: Called as `callback(study, trial)` once a trial is complete or has failed.

    Returns:
        The posterior, with its checks and its forecasts.

    Examples:
        >>> import random, qfgp
        >>> def level(rate, seed):
        ...     return 10 * rate + random.Random(seed).gauss(0, 0.3)
        >>> fit = qfgp.calibrate(qfgp.per_run(level), {"rate": (0, 1)}, 4.0, max_draws=40)
        >>> low, high = fit.interval("rate")
        >>> 0.3 < low < 0.4 < high < 0.5
        True
    """
    check_simulator(simulator)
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
    how = {"workers": workers, "timeout": timeout, "progress": progress, "callback": callback}
    found: Calibration = run_to_end(settings, storage, device, simulator, None, executor, **how)
    warn_unexplained(found)
    return found
