"""One simulator call and the check of its draws: all that a worker runs. Imports no torch."""

import errno
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol

import numpy as np

from qfgp._base.errors import InputError, MachineError, SimulatorError, shortened
from qfgp._children.forks import children_end_here, not_inherited
from qfgp._draws.calls import Draws, UnfitDraws, call_draws

Work = Callable[..., Any]  # a simulator, or some runs of one: a function of x, n and seed
# A disk that is full, read-only, failing or no longer mounted, or a machine out of file handles.
MACHINE_FAULTS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.ESTALE, errno.ENFILE}
_LONGEST = 10_000  # characters of an error or of its traceback that go back to the driver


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
    machine: bool = False  # the machine is at fault, so the study stops and the trial stays pending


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
        with children_end_here():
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
    machine = isinstance(error, MachineError) or (
        isinstance(error, OSError) and error.errno in MACHINE_FAULTS
    )
    reason, trace = str(error), ""
    if not isinstance(error, SimulatorError | UnfitDraws):
        frames = error.__traceback__ and error.__traceback__.tb_next
        trace = "".join(traceback.format_exception(type(error), error, frames)) if frames else ""
        reason = f"{type(error).__name__}: {error}".removesuffix(": ")
    reason, trace = shortened(prefix + reason, _LONGEST), shortened(trace, _LONGEST)
    return Outcome(reason=reason, trace=trace, lost=lost, machine=machine)


def serve(descriptor: int) -> None:
    """Be a worker process: receive a simulator, then answer calls until the driver hangs up.

    Each request comes with a number, and its reply gives that number and the sender's process id.
    """
    os.set_inheritable(descriptor, False)
    with not_inherited(Connection(descriptor)) as driver, suppress(EOFError, ConnectionError):
        number, payload = driver.recv()
        try:
            with children_end_here():
                simulator = pickle.loads(payload)
        except Exception as error:
            outcome = failure(error, prefix="A worker could not load the simulator: ")
            driver.send((number, os.getpid(), replace(outcome, machine=True)))
            return
        driver.send((number, os.getpid(), None))
        while True:
            number, arguments = driver.recv()
            outcome = call(simulator, *arguments)
            sys.stdout.flush()
            driver.send((number, os.getpid(), outcome))
