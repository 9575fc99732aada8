"""What `Study.run` and `Study.confirm` share: claim the study, open an engine, and run the loop."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

from qfgp._base.errors import InputError
from qfgp._base.types import Simulator
from qfgp._execution.engines import check_fork, open_engine
from qfgp._execution.processes import check_timeout
from qfgp._execution.signals import Stop
from qfgp._execution.workers import thread_share
from qfgp._search.planner import Limits
from qfgp._study.ledger import Ledger
from qfgp._study.loop import Run
from qfgp._tensors.arrays import as_count
from qfgp._tensors.resources import threads_at_most


class How(NamedTuple):
    """A user's arguments for where the calls are made and who hears of them, not yet checked."""

    executor: Executor | None
    workers: int | None
    timeout: float | None
    progress: bool | None
    callback: Callable[..., Any] | None


def drive(
    study: object,
    ledger: Ledger,
    simulator: Simulator,
    limits: Limits,
    how: How,
    request: tuple[int, Sequence[Sequence[float]]] | None = None,
) -> Any:
    """Run within the limits, after storing any `request`. The callback is given `study`."""
    settings, executor, callback = ledger.settings, how.executor, how.callback
    workers = None if how.workers is None else as_count("workers", how.workers, least=1)
    timeout = check_timeout(how.timeout)
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r:.60}; expected a function of (study, trial).")
    if ledger.device.type == "cuda":
        check_fork(executor)
    lost = settings.options.max_lost
    with (
        Stop() as stop,
        ledger.storage.driving(stop.check),
        open_engine(simulator, settings.inputs, lost, executor, workers, timeout, stop) as engine,
        threads_at_most(thread_share(workers if workers and executor is None else 1)),
    ):
        if request is not None:
            ledger.request(*request)
        told = partial(callback or (lambda study, trial: None), study)
        Run(ledger, engine, stop, limits, told).complete(how.progress)
    result = ledger.result()
    ledger.keep(result)
    return result
