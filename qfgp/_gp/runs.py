"""The observations behind a solver that holds only a summary of them; see `sparse`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from qfgp._tensors.runtime import constant

if TYPE_CHECKING:
    from qfgp._gp.solver import Solver

_MOST_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Runs:
    """Some or all of them, which answer the questions that an exact `Solver` does of its own."""

    summary: "Solver"
    X: Tensor  # (n, d)
    y: Tensor  # (k, n)
    noise: Tensor  # (k, n)
    shared = None

    def take(self, rows: Tensor) -> "Runs":
        return replace(self, X=self.X[rows], y=self.y[:, rows], noise=self.noise[:, rows])

    @constant
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """(k, n) means and variances, and the part of those that the summary cannot hold."""
        summary, found = self.summary, []
        plain = replace(summary, shared=None)
        for part in summary._chunks(self.X):
            R, H = summary._terms(part)
            variances = (one._variance(part, H, one._whiten(R, H)) for one in (summary, plain))
            found.append(torch.stack([summary._mean(R, H).T, *variances]))
        mean, variance, unheld = torch.cat(found, 2)
        return mean, variance, unheld.minimum(variance)

    @constant
    def _kept(self) -> Tensor:
        """(k, n) one less each observation's leverage on the summary."""
        _, variance, unheld = self._moments
        return 1 - ((variance - unheld) / (self.noise + unheld)).nan_to_num().clamp(
            0, _MOST_LEVERAGE
        )

    def fitted(self) -> Tensor:
        return self._moments[0].T

    @property
    def alpha(self) -> Tensor:
        return (self.y - self._moments[0]) / self.noise

    @property
    def misses(self) -> Tensor:
        return (self.y - self._moments[0]) / self._kept

    @property
    def precision(self) -> Tensor:
        return self._kept / (self.noise + self._moments[2])

    @constant
    def held_out(self) -> tuple[Tensor, Tensor]:
        _, variance, unheld = self._moments
        return (self.y - self.misses).T, (unheld + (variance - unheld) / self._kept).T
