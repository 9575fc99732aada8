"""What a study is for, as the planner sees it. Storage, execution and the commands do not know."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from qfgp._confirmation.runs import Runs
from qfgp._search.budget import Allowance, Request
from qfgp._search.totals import Totals
from qfgp._storage.trial import Stratum, Trial

State = TypeVar("State")
Answer = TypeVar("Answer")
FRESH, SAME = -1, -2  # in place of a seed: a new one, or that of the call before


@dataclass(frozen=True, eq=False)
class Evidence:
    """A study's trials, their runs pooled by input, and any runs that the user has asked for."""

    trials: Sequence[Trial]
    runs: Runs
    request: Request | None = None


@dataclass(frozen=True, eq=False)
class Call:
    """What is settled of the next call.

    Attributes:
        n: Its number of draws.
        most: The most draws that the budget has left for one.
        room: The number of calls that it has left, which may be infinite.
        block: The trials whose seed it may share.
        seed: For any random choice that planning makes.
        closing: If it is one of the closing calls, the number left, this one included.
        inputs: Those that the closing calls are for, if the user named any.
        design: Gives the points of the initial design's sequence that no trial has taken.
    """

    n: int
    most: int
    room: float
    block: Sequence[Trial]
    seed: int
    closing: int
    inputs: Sequence[Sequence[float]]
    design: Callable[[], Iterator[Tensor]]


class Planned(NamedTuple):
    """One of several calls that are decided at once. It is stored as JSON until it is issued."""

    x: list[float]
    n: int
    seed: int = FRESH
    stratum: Stratum | None = None


@dataclass(frozen=True, eq=False)
class Decision:
    """All the simulator's inputs for the next call, and whether it should have the block's seed.

    With `calls`, of which `x` is the first, they are issued in turn before the next step.
    """

    x: Tensor
    paired: bool = True
    calls: Sequence[Planned] = ()

    @staticmethod
    def of(calls: Sequence[Planned]) -> "Decision":
        return Decision(torch.tensor(calls[0].x, dtype=torch.float64), False, calls)


class Purpose(Protocol[State, Answer]):
    """The part of a study that proposes trials after the design, and gives the answer.

    It holds caches only. All that it must remember is in its state, which the study stores with
    each trial, so that a resumed study repeats one that was left alone.
    """

    @property
    def outputs(self) -> Sequence[str | None]:
        """The names of the outputs that every call must give; None stands for the only one.

        If there are no names, every call must give those that were observed or, without
        observations, all the outputs that any has given.
        """

    def summarise(self, draws: Mapping[str | None, np.ndarray]) -> tuple[float, ...]:
        """A trial's `values`, from the draws of `outputs` under those names."""

    def restore(self, stored: dict[str, Any]) -> State:
        """A state from its JSON values, which are empty at first."""

    def store(self, state: State) -> dict[str, Any]:
        """The inverse of `restore`."""

    def allowance(
        self, totals: Totals, evidence: Evidence | None, n_iterations: int | None, largest: int
    ) -> Allowance:
        """The next call's draws, at most `largest`; `StudyFinished` if the budget has none left.

        There is no `evidence` for a call of the design.
        """

    def step(self, evidence: Evidence, call: Call, state: State) -> tuple[Decision, State]:
        """The next call and the new state; `StudyFinished` if there is no reason to go on."""

    def answer(self, evidence: Evidence, state: State, stopped: str | None) -> Answer:
        """What the trials so far tell."""

    def keep(self, answer: Answer) -> dict[str, Any]:
        """As JSON values, the part of an answer that needs the space's `where`."""

    def recall(self, answer: Answer, kept: dict[str, Any]) -> Answer:
        """An answer that was made without the `where`, with that part."""
