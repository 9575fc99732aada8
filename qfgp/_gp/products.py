"""The k GPs on all pairs of a "left" and a "right" point, which share out the inputs.

A product kernel factors over such pairs: R(left + right) = R(left) ∘ R(right). So a grid of a·b
points needs only a + b kernel rows, and the rest is matrix products. Both kinds of point are
given as full rows, with zero in the other kind's columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._gp.kernels import correlation
from qfgp._gp.kriging import Kriging
from qfgp._gp.likelihood import features
from qfgp._runtime import chunk_rows

_BLOCK = 50  # columns of the triangular factor per product; the zeros beyond a block are skipped


@dataclass(frozen=True, eq=False)
class Pairs:
    """Fixed right points (b, d), which hold the inputs `columns`, to pair with any left ones."""

    kriging: Kriging
    columns: Sequence[int]
    right: Tensor

    @cached_property
    def _on_right(self) -> Tensor:
        index = torch.arange(self.right.shape[1], device=self.right.device)
        return sum((index == j for j in self.columns), index < 0)

    def _correlate(self, A: Tensor, B: Tensor, right: bool) -> Tensor:
        """(k, a, b) one side's factor of the correlation between scaled points."""
        columns = [j for j in range(A.shape[1]) if (j in self.columns) == right]

        def pick(matrix: Tensor) -> Tensor:
            return torch.cat([matrix[:, :0], *(matrix[:, j : j + 1] for j in columns)], 1)

        return correlation(self.kriging.kernel, pick(self.kriging.lengthscale), pick(A), pick(B))

    def _factors(self, X: Tensor, right: bool) -> Tensor:
        """(k, m, d + 1 + n) one side's factor of the trend's regressors and the correlations."""
        U = self.kriging.scale(X)
        regressors = features(torch.where(self._on_right == right, U, 1.0))
        R = self._correlate(U, self.kriging.U, right)
        return torch.cat([regressors.expand(len(R), -1, -1), R], -1)

    @cached_property
    def _right_factors(self) -> Tensor:
        return self._factors(self.right, True)

    @cached_property
    def _whitener(self) -> Tensor:
        """(k, d + 1 + n, n), upper triangular below its first d + 1 rows."""
        return torch.cat(self.kriging.white_terms[::-1], 1)

    def means(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior means."""
        weights = torch.cat(self.kriging.mean_terms[::-1], 1)
        return (self._factors(left, False) * weights[:, None, :]) @ self._right_factors.mT

    def variances(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior variances."""
        A, B, G = self._factors(left, False), self._right_factors, self._whitener
        k, b, n = len(G), B.shape[1], G.shape[2]
        t = G.shape[1] - n
        prior = self.kriging.trend_variance[:, None, :] * A[..., :t].square()
        total = self.kriging.signal[:, None, None] + prior @ B[..., :t].square().mT
        edges = [n * i // -(-n // _BLOCK) for i in range(-(-n // _BLOCK) + 1)]
        rows = max(1, 2 * chunk_rows(left.device, edges[1]) // max(b, n))
        for j in range(k):
            for first, last in zip(edges[:-1], edges[1:], strict=True):
                block, right = G[j, : t + last, first:last].T, B[j, :, : t + last]
                for start in range(0, len(left), rows):
                    scaled = A[j, start : start + rows, None, : t + last] * block
                    white = (right @ scaled.flatten(0, 1).T).view(b, -1, last - first)
                    explained = torch.linalg.vector_norm(white, dim=-1).square_()
                    total[j, start : start + rows] -= explained.T
        return total.clamp_(min=0)

    def covariance(self, left: Tensor, weights: Tensor) -> Tensor:
        """(k, m, r, r) covariances within m groups of r weighted sums over the right points.

        Each sum has its own left point, (m, r, d), and weights (k, m, r, b).
        """
        kriging, (m, r, d) = self.kriging, left.shape
        k = len(weights)
        summed = (weights.flatten(1, 2) @ self._right_factors) * self._factors(
            left.flatten(0, 1), False
        )
        white = (summed @ self._whitener).view(k, m, r, -1)
        regressors = summed[..., : d + 1].view(k, m, r, -1)
        trend = (regressors * kriging.trend_variance[:, None, None, :]) @ regressors.mT
        U, V = kriging.scale(left), kriging.scale(self.right)
        gaps = (U[:, :, None] - U[:, None, :]).reshape(-1, d)
        apart = self._correlate(gaps, torch.zeros_like(gaps[:1]), False).view(k, m, r, r)
        within = (weights.flatten(1, 2) @ self._correlate(V, V, True)).view_as(weights) @ weights.mT
        return kriging.signal[:, None, None, None] * apart * within + trend - white @ white.mT
