"""An emulator's figures over a study's whole space: its error, and the shares that are safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qfgp._goals.goal import SURE
from qfgp._laws.distance import expected_distance
from qfgp._laws.feasibility import feasibility
from qfgp._laws.outputs import Outputs
from qfgp._search.failures import Failures
from qfgp._search.fitting import points_of
from qfgp._search.settings import Settings
from qfgp._storage.trial import Trial
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_POINTS = 4096


class Shares(NamedTuple):
    """The shares of a space that are safe, unsafe and undecided. They add up to 1.

    A point is safe if the chance that its constraints hold is at least 95%, and unsafe if that is
    at most 5%. It is undecided between the two, and wherever the simulator's calls fail.
    """

    safe: float
    unsafe: float
    undecided: float


@dataclass(eq=False)
class Survey:
    """It averages over a sample of the space, for the outputs that are `judged`."""

    settings: Settings
    trials: Sequence[Trial]
    outputs: Outputs
    judged: list[str]
    failures: Failures
    stopped: str | None
    _recalled: bool = False

    @property
    def rough(self) -> bool:
        """Whether the design's inputs stand for the space, since its `where` is not known."""
        return bool(self.settings.space.lost_where) and not self._recalled

    @cached_property
    def _points(self) -> Tensor:
        space, device = self.settings.space, self.outputs.device
        if not space.lost_where:
            return space.sample(_POINTS, self.settings.seed % 2**31).to(device)
        design = [trial for trial in self.trials if trial.kind == "initial"] or self.trials
        return points_of(design, len(space.names), device)

    def fails(self, X: Tensor) -> Tensor:
        """(m,) which points lie beyond the edge of where the simulator works."""
        return self.failures.barrier(X) < 0

    @cached_property
    def failing(self) -> float:
        """The share of the space that does."""
        return float(self.fails(self._points).double().mean())

    @cached_property
    @within_means
    @outside_inference
    def errors(self) -> dict[str, float]:
        """Each output's expected Wasserstein distance over its deviation, where calls work."""
        X = self._points[~self.fails(self._points)] if self.failing < 1 else self._points
        found = {k: expected_distance(self.outputs.forecast(k), X).values for k in self.judged}
        return {name: float(own.mean()) for name, own in found.items()}

    @cached_property
    @within_means
    @outside_inference
    def shares(self) -> Shares | None:
        if not self.settings.constraints:
            return None
        chance = feasibility(self.outputs, self.settings.constraints, self._points)[1]
        safe, unsafe = torch.stack([chance >= SURE, chance <= 1 - SURE]) & ~self.fails(self._points)
        return Shares(*(float(own.double().mean()) for own in (safe, unsafe, ~(safe | unsafe))))

    def reached(self) -> str | None:
        """Words for the accuracy that the study asks for, if the emulator has it."""
        if (wanted := self.settings.accuracy) is None:
            return None
        if self.shares is not None:
            if self.shares.undecided - self.failing > wanted:
                return None
            return f"The undecided share of the space is within the accuracy of {wanted:g}."
        if not all(error <= wanted for error in self.errors.values()):
            return None
        return f"The error is within the accuracy of {wanted:g}."

    @property
    def figures(self) -> dict[str, Any]:
        """All of them, as JSON values."""
        return {"errors": self.errors, "shares": self.shares, "failing": self.failing}

    def take(self, figures: dict[str, Any]) -> None:
        """Have these `figures`, which were made while the space's `where` was known."""
        self.errors, self.failing, self._recalled = figures["errors"], figures["failing"], True
        self.shares = figures["shares"] and Shares(*figures["shares"])
