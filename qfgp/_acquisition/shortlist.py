"""The best points seen so far in a search."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._spaces.domain import Domain
from qfgp._tensors.arrays import group_rows

Penalty = Callable[[Tensor], Tensor]  # (m, d) points to (m,) additions: 0 or less, -inf to bar
FIRST_BATCH, _LAST_BATCH = 128, 2**16
_ROUNDING = 1e-12


class Shortlist:
    """Keeps the `count` best distinct, feasible points that it is offered, the best first."""

    def __init__(
        self, space: Domain, acquisition: Acquisition, count: int, penalty: Penalty | None
    ) -> None:
        self.space, self.acquisition, self.count, self.penalty = space, acquisition, count, penalty
        self.X = torch.zeros(0, len(space.names), dtype=torch.float64, device=acquisition.device)
        self.scores = self.X[:, 0]
        self.peaks = self.X  # where the climbs of an inexact search ended
        self.threshold = -math.inf  # the score that a newcomer must beat
        self.scored = 0

    def offer(self, X: Tensor) -> Tensor:
        """Score points (m, d), keep the best, and return all scores: -inf where infeasible."""
        scores = X.new_full((len(X),), -torch.inf)
        allowed = self.space.feasible(X)
        X = X[allowed]
        if not len(X):
            return scores
        self.scored += len(X)
        found = self.acquisition(X[:, None])
        if self.penalty is not None:
            found = found + self.penalty(X)
        scores[allowed] = found = found.nan_to_num(-torch.inf, neginf=-torch.inf)
        entering = found > self.threshold
        if entering.any():
            self._admit(torch.cat([self.X, X[entering]]), torch.cat([self.scores, found[entering]]))
        return scores

    def penalties(self, X: Tensor) -> Tensor:
        """(m,) what `offer` would add to the scores of points (m, d): -inf where infeasible."""
        added = torch.zeros_like(X[:, 0]) if self.penalty is None else self.penalty(X)
        return added.masked_fill(~self.space.feasible(X), -torch.inf)

    @property
    def cut(self) -> float:
        """What a bound must exceed for its candidate to beat the last by more than rounding."""
        return max(self.threshold * (1 + (_ROUNDING if self.threshold > 0 else -_ROUNDING)), -1e308)

    def offer_best(self, bound: Tensor, points: Callable[[Tensor], Tensor]) -> None:
        """Offer the `points` at those positions whose `bound` (m,) could enter, the best first."""
        ranked, order = bound.sort(descending=True, stable=True)
        start, size = 0, FIRST_BATCH
        while start < (stop := min(start + size, int((ranked > self.cut).sum()))):
            self.offer(points(order[start:stop]))
            start, size = stop, min(4 * size, _LAST_BATCH)

    def _admit(self, X: Tensor, scores: Tensor) -> None:
        scores, order = scores.sort(descending=True, stable=True)
        distinct, position = group_rows(X[order])
        best = scores.new_full((len(distinct),), -torch.inf)
        best.scatter_reduce_(0, position, scores, "amax")
        self.X, self.scores = distinct[: self.count], best[: self.count]
        if len(self.X) == self.count:
            self.threshold = float(self.scores[-1])
