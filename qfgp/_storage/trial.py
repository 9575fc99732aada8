"""One simulator call, as a study records it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qfgp._base.types import Value
from qfgp._spaces.inputs import Input, params_of

State = Literal["pending", "complete", "failed"]
Kind = Literal["added", "initial", "search", "confirm"]
LONGEST_REASON = 2000  # characters that are stored
SHOWN_REASON = 450  # and that a summary shows


class Stratum(NamedTuple):
    """A call's place in a stratified sample of the environment, whose calls share a `sample`.

    It is the one at `place` among `strata`, and stands for the probability `mass`. `pooled` is as
    `Scenarios` has it.
    """

    sample: int
    place: int
    strata: int
    mass: float
    pooled: float


class Layout(NamedTuple):
    """How a series is stored: its number of steps, its kind of index, and `Paths.holds`."""

    steps: int
    labels: str
    holds: bool


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulator call: run `simulator(trial.x, trial.n, trial.seed)` and tell the study.

    Attributes:
        id: The trial's position in its study, from 0.
        x: The `(d,)` input in the space's order, environmental inputs last. A category is its
            code; `params` has the values by name.
        n: The number of draws.
        seed: The seed to simulate with, in [0, 2**31). None for runs made earlier.
        kind: "added" by `Study.add`, part of the "initial" design, chosen by the "search" (its
            closing calls included), or asked for by `Study.confirm`: "confirm".
        state: "pending", "complete" or "failed".
        values: Each objective on this call's own draws, once it is complete.
        reason: Why the trial failed, or why the first of a complete trial's lost runs did. A long
            one keeps its two ends.
        lost: How many of a complete trial's `n` draws are NaN or missing.

    Examples:
        >>> import qfgp
        >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), replications=2)
        >>> trial = study.ask()
        >>> trial.id, trial.n, trial.state
        (0, 2, 'pending')
    """

    id: int
    x: np.ndarray
    n: int
    seed: int | None
    kind: Kind
    state: State = "pending"
    values: tuple[float, ...] | None = None
    reason: str | None = None
    lost: int = 0
    _outputs: tuple[str, ...] = field(default=(), repr=False)  # of its stored draws
    _series: Mapping[str, Layout] = field(default_factory=dict, repr=False)  # those among them
    _allowed: bool = field(default=True, repr=False)  # known to pass the space's `where`
    _inputs: tuple[Input, ...] = field(default=(), repr=False)
    _stratum: Stratum | None = field(default=None, repr=False)

    @property
    def params(self) -> dict[str, Value]:
        """The input by name, as int, float, str or bool."""
        return params_of(self._inputs, self.x)

    def _key(self) -> tuple[object, ...]:
        return (self.id, tuple(self.x.tolist()), self.n, self.seed)

    def __eq__(self, other: object) -> bool:
        """Trials are equal when they are the same call, whatever has become of it."""
        return isinstance(other, Trial) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def outputs_in(trial: Trial) -> tuple[str, ...]:
    """The names of the outputs among its stored draws."""
    return trial._outputs


def series_in(trial: Trial) -> Mapping[str, Layout]:
    """Those of them that are series."""
    return trial._series


def width_of(trial: Trial) -> int:
    """The numbers in each of its runs."""
    return len(trial._outputs) + sum(own.steps for own in trial._series.values())


def is_allowed(trial: Trial) -> bool:
    """Whether its input is known to pass the space's `where`."""
    return trial._allowed


def stratum_of(trial: Trial) -> Stratum | None:
    """Its place in a sample, if its environment was drawn from the law to measure a figure."""
    return trial._stratum
