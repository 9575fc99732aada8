"""The observations behind a solver that holds only a summary of them; see `sparse`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from qfgp._tensors.arrays import group_rows
from qfgp._tensors.runtime import constant

if TYPE_CHECKING:
    from qfgp._gp.solver import Solver

_LEAST_KEPT = 1e-9  # one less an observation's leverage
_MARGIN = 10  # times the largest rounding error that was seen


def _positions(X: Tensor, Z: Tensor) -> Tensor:
    """(n,) the row of Z that equals each row of X, or -1."""
    groups, m = group_rows(torch.cat([Z, X]))[1], len(Z)
    rows = torch.full_like(groups, -1).scatter(0, groups[:m], torch.arange(m, device=Z.device))
    return rows[groups[m:]]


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

    @property
    def _jitter(self) -> Tensor:
        """(k, 1) what the summary added to every noise, so that it would outweigh rounding."""
        return self.summary.noise[:, :1]

    @constant
    def _left_out(self) -> tuple[Tensor, Tensor]:
        """(k, n) each observation's miss by the others, and the variance of their prediction.

        Both follow from its leverage on the summary. But a nearly exact observation far from all
        others has a leverage that rounding cannot tell from one. It is then an inducing input, and
        the summary leaves out its own value there instead, which errs towards a larger miss.
        """
        mean, variance, unheld = self._moments
        held, noise = variance - unheld, self.noise + unheld + self._jitter
        left = noise - held  # never negative, so where it is, it shows the size of rounding errors
        rounding = (-left).amax(1, keepdim=True).clamp(min=0)
        kept = (left.maximum(rounding) / noise).nan_to_num(1.0).clamp(_LEAST_KEPT, 1)
        misses, variance = (self.y - mean) / kept, unheld + held / kept
        unresolved = left < self._jitter + _MARGIN * rounding
        if len(rows := unresolved.any(0).nonzero()[:, 0]):
            summary, at = self.summary, _positions(self.X[rows], self.summary.X)
            own = unresolved[:, rows] & (at >= 0) & (summary.noise[:, at] <= self._jitter)
            centre, doubt = (one.T[:, at] for one in summary.held_out)
            misses[:, rows] = (self.y[:, rows] - centre).where(own, misses[:, rows])
            variance[:, rows] = doubt.where(own, variance[:, rows])
        return misses, variance

    def fitted(self) -> Tensor:
        return self._moments[0].T

    @property
    def alpha(self) -> Tensor:
        return (self.y - self._moments[0]) / self.noise

    @property
    def misses(self) -> Tensor:
        return self._left_out[0]

    @property
    def precision(self) -> Tensor:
        return 1 / (self._left_out[1] + self.noise + self._jitter)

    @constant
    def held_out(self) -> tuple[Tensor, Tensor]:
        return (self.y - self.misses).T, self._left_out[1].T
