"""The k GPs on all pairs of a "left" and a "right" point, which share out the inputs.

A product kernel factors over such pairs: R(left + right) = R(left) ∘ R(right). So a grid of a·b
points needs only a + b kernel rows, and the rest is matrix products. Both kinds of point are
given as full rows, with zero in the other kind's columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from qfgp._gp.kernels import correlation
from qfgp._gp.kriging import Kriging
from qfgp._gp.likelihood import features
from qfgp._runtime import chunk_rows

_BLOCK = 50  # columns of the triangular factor per product; the zeros beyond a block are skipped
_ROUNDING = 1e-15  # error of a long sum, as a share of the sizes of its terms


def _products(factors: Tensor, index: Tensor) -> Tensor:
    """(k, q, m) products of pairs of the columns of factors (k, m, ·)."""
    columns = factors.mT.contiguous()
    return columns.index_select(1, index[0]).mul_(columns.index_select(1, index[1]))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Fixed right points, to pair with any left ones.

    Each of the `parts` is some columns and points (m, d) that hold them. The right points are all
    their combinations, the last part varying fastest.
    """

    kriging: Kriging
    parts: Sequence[tuple[Sequence[int], Tensor]]

    @cached_property
    def right(self) -> Tensor:
        """(b, d)"""
        points = torch.zeros_like(self.kriging.X[:1])
        for _, part in self.parts:
            points = (points[:, None] + part).flatten(0, 1)
        return points

    @cached_property
    def _right_columns(self) -> list[int]:
        return [j for columns, _ in self.parts for j in columns]

    @cached_property
    def _left_columns(self) -> list[int]:
        return [j for j in range(self.kriging.X.shape[1]) if j not in self._right_columns]

    def _correlate(self, A: Tensor, B: Tensor, columns: Sequence[int]) -> Tensor:
        """(k, a, b) some columns' factor of the correlation between scaled points."""

        def pick(matrix: Tensor) -> Tensor:
            return torch.cat([matrix[:, :0], *(matrix[:, j : j + 1] for j in columns)], 1)

        return correlation(self.kriging.kernel, pick(self.kriging.lengthscale), pick(A), pick(B))

    def _factors(self, X: Tensor, columns: Sequence[int]) -> Tensor:
        """(k, m, d + 1 + n) some columns' factor of the trend's regressors and the correlations."""
        U = self.kriging.scale(X)
        own = [u if j in columns else torch.ones_like(u) for j, u in enumerate(U.T)]
        R = self._correlate(U, self.kriging.U, columns)
        return torch.cat([features(torch.stack(own, 1)).expand(len(R), -1, -1), R], -1)

    def _left_factors(self, left: Tensor) -> Tensor:
        return self._factors(left, self._left_columns)

    @cached_property
    def _right_factors(self) -> Tensor:
        factors = self._factors(self.right[:1], [])
        for columns, part in self.parts:
            factors = (factors[:, :, None] * self._factors(part, columns)[:, None]).flatten(1, 2)
        return factors

    @cached_property
    def _whitener(self) -> Tensor:
        """(k, d + 1 + n, n), upper triangular below its first d + 1 rows."""
        return torch.cat(self.kriging.white_terms[::-1], 1)

    def means(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior means."""
        weights = torch.cat(self.kriging.mean_terms[::-1], 1)
        return (self._left_factors(left) * weights[:, None, :]) @ self._right_factors.mT

    def variances(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior variances."""
        A, B, G = self._left_factors(left), self._right_factors, self._whitener
        k, b, n = len(G), B.shape[1], G.shape[2]
        t, blocks = G.shape[1] - n, -(-n // _BLOCK)
        prior = self.kriging.trend_variance[:, None, :] * A[..., :t].square()
        total = self.kriging.signal[:, None, None] + prior @ B[..., :t].square().mT
        rows = max(1, chunk_rows(left.device, n // blocks) // max(b, n))
        for j, i in product(range(k), range(blocks)):
            first, last = n * i // blocks, n * (i + 1) // blocks
            block = G[j, : t + last, first:last].T.contiguous()
            right = B[j, :, : t + last].T.contiguous()
            for start in range(0, len(left), rows):
                scaled = A[j, start : start + rows, None, : t + last] * block
                white = (scaled.flatten(0, 1) @ right).view(-1, last - first, b)
                total[j, start : start + rows] -= white.square_().sum(1)
        return total.clamp_(min=0)

    @cached_property
    def _quadratic(self) -> tuple[Tensor, Tensor, Tensor]:
        """Index pairs (2, q), the right points' terms (k, q, b), and the constant (k,)."""
        G, t = self._whitener, self.kriging.trend.shape[1]
        form = -G @ G.mT
        form.diagonal(dim1=1, dim2=2)[:, :t] += self.kriging.trend_variance
        index = torch.triu_indices(*form.shape[1:], device=G.device)
        weights = form.flatten(1).index_select(1, index[0] * form.shape[1] + index[1])
        weights = weights * (2 - (index[0] == index[1]).double())
        terms = _products(self._right_factors, index).mul_(weights[:, :, None])
        return index, terms, self.kriging.signal + _ROUNDING * weights.abs().sum(1)

    def variance_bounds(self, left: Tensor) -> Tensor:
        """(k, a, b) the variances, rounded up; much faster than `variances` for a small n.

        The variance is a quadratic form in the factors. Written out term by term, it is a single
        matrix product, with no pass over the grid for each training input.
        """
        index, terms, constant = self._quadratic
        own = _products(self._left_factors(left), index)
        return torch.baddbmm(constant[:, None, None], own.mT, terms)

    def covariance(self, left: Tensor, weights: Tensor) -> Tensor:
        """(k, m, r, r) covariances within m groups of r weighted sums over the right points.

        Each sum has its own left point, (m, r, d), and weights (k, m, r, b).
        """
        kriging, (m, r, d) = self.kriging, left.shape
        k = len(weights)
        summed = (weights.flatten(1, 2) @ self._right_factors) * self._left_factors(
            left.flatten(0, 1)
        )
        white = (summed @ self._whitener).view(k, m, r, -1)
        regressors = summed[..., : d + 1].view(k, m, r, -1)
        trend = (regressors * kriging.trend_variance[:, None, None, :]) @ regressors.mT
        U, V = kriging.scale(left), kriging.scale(self.right)
        gaps = (U[:, :, None] - U[:, None, :]).reshape(-1, d)
        apart = self._correlate(gaps, torch.zeros_like(gaps[:1]), self._left_columns).view(
            k, m, r, r
        )
        within = (weights.flatten(1, 2) @ self._correlate(V, V, self._right_columns)).view_as(
            weights
        ) @ weights.mT
        return kriging.signal[:, None, None, None] * apart * within + trend - white @ white.mT
