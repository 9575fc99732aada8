"""What a study is for, as the planner sees it. Storage, execution and the commands do not know."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import Tensor

from qfgp._confirmation.runs import Runs
from qfgp._search.budget import Request
from qfgp._storage.trial import Trial

State = TypeVar("State")
Answer_co = TypeVar("Answer_co", covariant=True)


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
        block: The trials whose seed it may share.
        seed: For any random choice that planning makes.
        closing: If it is one of the closing calls, the number left, this one included.
        inputs: Those that the closing calls are for, if the user named any.
        design: Gives the points of the initial design's sequence that no trial has taken.
    """

    n: int
    block: Sequence[Trial]
    seed: int
    closing: int
    inputs: Sequence[Sequence[float]]
    design: Callable[[], Iterator[Tensor]]


@dataclass(frozen=True, eq=False)
class Decision:
    """All the simulator's inputs for the next call, and whether it should have the block's seed."""

    x: Tensor
    paired: bool = True


class Purpose(Protocol[State, Answer_co]):
    """The part of a study that proposes trials after the design, and gives the answer.

    It holds caches only. All that it must remember is in its state, which the study stores with
    each trial, so that a resumed study repeats one that was left alone.
    """

    @property
    def outputs(self) -> Sequence[str | None]:
        """The names of the outputs that every call must give; None stands for the only one."""

    def summarise(self, draws: Mapping[str | None, np.ndarray]) -> tuple[float, ...]:
        """A trial's `values`, from the draws of `outputs` under those names."""

    def restore(self, stored: dict[str, Any]) -> State:
        """A state from its JSON values, which are empty at first."""

    def store(self, state: State) -> dict[str, Any]:
        """The inverse of `restore`."""

    def step(self, evidence: Evidence, call: Call, state: State) -> tuple[Decision, State]:
        """The next call and the new state; `StudyFinished` if there is no reason to go on."""

    def answer(self, evidence: Evidence, state: State, stopped: str | None) -> Answer_co:
        """What the trials so far tell."""
