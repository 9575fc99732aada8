"""One simulator call and the check of its draws: all that a worker runs. Imports no torch."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol

import numpy as np

from qfgp._draws import Draws, call_draws
from qfgp._errors import InputError, SimulatorError

Work = Callable[..., Any]  # a simulator, or some runs of one: a function of x, n and seed


class Call(NamedTuple):
    """`simulator(x, n, seed)`, and what its caller knows it by."""

    id: Any
    x: list[float]
    n: int
    seed: Any


@dataclass(frozen=True)
class Outcome:
    """The draws of a call, and the reason why there are none, or why some are lost."""

    draws: Draws | None = None
    reason: str | None = None
    trace: str = ""
    lost: bool = False  # the call was cut short, perhaps through no fault of its input
    seconds: float = 0.0


Arrival = tuple[Call, Outcome]


class Engine(Protocol):
    """Takes calls, and gives back one outcome for each."""

    def capacity(self) -> int:
        """How many calls can run at once, now."""

    def put(self, call: Call) -> None:
        """Run this call as soon as there is room."""

    def wait(self) -> None:
        """Let calls advance; return when an outcome has arrived, or after a moment."""

    def arrived(self) -> list[Arrival]:
        """Take the outcomes that have arrived."""

    def halt(self) -> None:
        """Start no further call."""


def call(simulator: Work, x: list[float], n: int, seed: Any) -> Outcome:
    """Run the simulator. Its failures come back as text, which any executor can carry."""
    start = time.monotonic()
    try:
        draws = simulator(np.array(x, dtype=float), n, seed)
    except (Exception, SystemExit) as error:
        return failure(error, lost=getattr(error, "interrupted", False) is True)
    try:
        outcome = draws if isinstance(draws, Outcome) else Outcome(call_draws(draws, n))
        return replace(outcome, seconds=time.monotonic() - start)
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
