"""One simulator call and the check of its draws: all that a worker runs. Imports no torch."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from qfgp._errors import InputError, SimulatorError

Simulator = Callable[[np.ndarray, int, int], Any]


@dataclass(frozen=True)
class Outcome:
    """The draws of a call, or the reason why there are none."""

    draws: np.ndarray | None = None
    reason: str | None = None
    trace: str = ""
    lost: bool = False  # the call was cut short, perhaps through no fault of its input
    seconds: float = 0.0


def check_draws(draws: Any, n: int) -> np.ndarray:
    """Return a copy of one call's draws, as `n` finite float64 numbers."""
    if hasattr(draws, "detach"):
        draws = draws.detach().cpu()
        draws = (draws.double() if draws.is_floating_point() else draws).numpy()
    try:
        if draws is None or isinstance(draws, str | bytes) or np.iscomplexobj(draws):
            raise TypeError
        array = np.array(np.ma.filled(np.ma.asarray(draws).astype(float), np.nan))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The draws are {draws!r:.60}; expected {n} real numbers.") from None
    if array.size != n or array.squeeze().ndim > 1:
        raise InputError(f"The draws have shape {array.shape}; expected {n} numbers, shape ({n},).")
    if bad := int(np.count_nonzero(~np.isfinite(array))):
        raise InputError(f"{bad} of the {n} draws are NaN or infinite; expected finite numbers.")
    return array.reshape(n)


def call(simulator: Simulator, x: list[float], n: int, seed: int) -> Outcome:
    """Run the simulator. Its failures come back as text, which any executor can carry."""
    start = time.monotonic()
    try:
        draws = simulator(np.array(x, dtype=float), n, seed)
    except (Exception, SystemExit) as error:
        return failure(error, lost=getattr(error, "interrupted", False) is True)
    try:
        return Outcome(check_draws(draws, n), seconds=time.monotonic() - start)
    except InputError as error:
        return Outcome(reason=str(error))


def failure(error: BaseException, *, lost: bool = False, prefix: str = "") -> Outcome:
    """The outcome of a call that raised."""
    if isinstance(error, SimulatorError):
        return Outcome(reason=prefix + str(error), lost=lost)
    frames = error.__traceback__ and error.__traceback__.tb_next
    trace = "".join(traceback.format_exception(type(error), error, frames)) if frames else ""
    reason = f"{prefix}{type(error).__name__}: {error}".removesuffix(": ")
    return Outcome(reason=reason, trace=trace, lost=lost)


def serve(descriptor: int) -> None:
    """Be a worker process: receive a simulator, then answer calls until the driver hangs up."""
    os.set_inheritable(descriptor, False)
    driver = Connection(descriptor)
    try:
        payload = driver.recv_bytes()
        try:
            simulator = pickle.loads(payload)
        except Exception as error:
            driver.send(failure(error, prefix="A worker could not load the simulator: "))
            return
        driver.send(None)
        while True:
            outcome = call(simulator, *driver.recv())
            sys.stdout.flush()
            driver.send(outcome)
    except (EOFError, ConnectionError):
        return
