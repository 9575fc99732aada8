"""Scores by an emulator's predictions alone: the constraints' shortfall, and the best objective."""

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._goals.goal import Goal
from qfgp._goals.objectives import LinearObjective
from qfgp._laws.outputs import Outputs

_SAMPLED = 256  # points over which the terms' spread is taken
_BELOW_ALL = -1e150  # times its shortfall, the score of a point that is not feasible


class Shortfall(Acquisition):
    """Zero if a point is feasible, and else less by its misses, in each margin's spread at X."""

    def __init__(self, outputs: Outputs, goal: Goal, X: Tensor) -> None:
        super().__init__(outputs, goal)
        spread = self.predicted(X[:: len(X) // _SAMPLED + 1]).std(0, correction=0)
        self.unit = spread.where(spread > 0, 1.0)

    def predicted(self, X: Tensor) -> Tensor:
        """(m, o) the goal's terms at points (m, d)."""
        found = X.new_zeros(len(X), len(self.terms))
        for name, own in self.outputs.by_output(self.terms).items():
            forecast, terms = self.outputs.forecast(name), [self.terms[i] for i in own]
            parts = forecast.chunks(X, len(own))
            found[:, own] = torch.cat(
                [forecast.terms(forecast.mixture(x), terms)[0] for x in parts]
            )
        return found

    def scaled(self, X: Tensor) -> Tensor:
        return self.predicted(X) / self.unit

    def value(self, mean: Tensor) -> Tensor:
        return (mean / self.unit)[..., 1:].clamp(max=0).sum(-1)

    def score(self, X: Tensor) -> Tensor:
        return self.value(self.predicted(X[:, 0]))


def _feasible_first(mean: Tensor, shortfall: Shortfall) -> Tensor:
    missed = shortfall.value(mean)
    return mean[..., 0].where(missed == 0, _BELOW_ALL * (1 - missed))


class _Linear(LinearAcquisition):
    def __init__(self, outputs: Outputs, goal: Goal, shortfall: Shortfall) -> None:
        super().__init__(outputs, goal)
        self.shortfall = shortfall

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        return _feasible_first(mean, self.shortfall)

    def score(self, X: Tensor) -> Tensor:
        return _feasible_first(self.predicted(X[:, 0]), self.shortfall)


class _General(Acquisition):
    def __init__(self, outputs: Outputs, goal: Goal, shortfall: Shortfall) -> None:
        super().__init__(outputs, goal)
        self.shortfall = shortfall

    def score(self, X: Tensor) -> Tensor:
        return _feasible_first(self.shortfall.predicted(X[:, 0]), self.shortfall)


def best_feasible(outputs: Outputs, goal: Goal, shortfall: Shortfall) -> Acquisition:
    """The predicted objective, with every feasible point above every other."""
    linear = isinstance(goal.objectives[0], LinearObjective) and not outputs.environment.names
    return (_Linear if linear else _General)(outputs, goal, shortfall)
