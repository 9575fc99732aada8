"""The solver for qfgp's own product kernels.

A product kernel factors over pairs of points: R(left + right) = R(left) ∘ R(right). So a grid of
a·b points needs only a + b kernel rows, and the rest is matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from qfgp._gp.kernels import chord_errors, correlation
from qfgp._gp.solver import Pairs, Parts, Solver
from qfgp._tensors.resources import chunk_rows
from qfgp._tensors.runtime import constant

_BLOCK = 50  # columns of the triangular factor per product; the zeros beyond a block are skipped
_ROUNDING = 1e-15  # error of a long sum, as a share of the sizes of its terms


def _products(factors: Tensor, index: Tensor) -> Tensor:
    """(k, q, m) products of pairs of the columns of factors (k, m, ·)."""
    columns = factors.mT.contiguous()
    return columns.index_select(1, index[0]).mul_(columns.index_select(1, index[1]))


@dataclass(frozen=True, eq=False)
class TunedSolver(Solver):
    """One of `kernels.KERNELS` on the inputs' coordinates, with length scales (k, d)."""

    kernel: str
    lengthscale: Tensor

    _BY_GP = (*Solver._BY_GP, "lengthscale")

    @constant
    def U(self) -> Tensor:
        return self.coordinates.scale(self.X)

    def between(self, A: Tensor, B: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """(k, a, b) the correlation between coordinates, or some columns' factor of it."""
        arrays, categorical = (self.lengthscale, A, B), self.coordinates.layout.categorical
        if columns is not None:
            first, second, third = (
                torch.cat([one[:, :0], *(one[:, j : j + 1] for j in columns)], 1) for one in arrays
            )
            arrays, categorical = (first, second, third), tuple(categorical[j] for j in columns)
        return correlation(self.kernel, *arrays, categorical)

    def within(self, U: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """(k, m, q, q) the same within groups of coordinates (m, q, d)."""
        gaps = U[:, :, None] - U[:, None, :]
        flat = gaps.flatten(0, 2)
        origin = flat.new_zeros(1, flat.shape[1])
        return self.between(flat, origin, columns).view(len(self.y), *gaps.shape[:3])

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        scale = self.coordinates.scale
        return self.between(scale(A), self.U if B is self.X else scale(B))

    def correlation_within(self, X: Tensor) -> Tensor:
        return self.within(self.coordinates.scale(X))

    def own_correlation(self, X: Tensor) -> Tensor:
        return X.new_ones(1, 1)

    def sag(self, column: int, width: Tensor) -> tuple[Tensor, Tensor]:
        """(..., k) `chord_errors` of the GPs, for stretches so wide (...) in one coordinate."""
        sag, drift = chord_errors(self.kernel, width[..., None] / self.lengthscale[:, column])
        layout, root, width = self.coordinates.layout, self.signal.sqrt(), width[..., None]
        slope = self.trend_variance[:, layout.owners.index(column)]
        sag, drift = sag * root, (drift * root).hypot(width * slope.sqrt())
        if (square := self._square(column)) is None:
            return sag, drift
        bend = self.trend_variance[:, square].sqrt()  # and a coordinate is within ±1/2
        turning = 1 + layout.interaction**2 * (len(layout.squared) - 1) / 4  # by the products too
        return sag.hypot(bend * width.square() / 4), drift.hypot(bend * width * turning**0.5)

    def _square(self, column: int) -> int | None:
        """Where a coordinate's square is among the regressors, if it is."""
        squared = self.coordinates.layout.squared
        return squared.index(column) - len(squared) if column in squared else None

    def mean_sag(self, column: int, width: Tensor) -> Tensor:
        """(..., k) the most by which the posterior mean departs from a chord so wide (...)."""
        sag = chord_errors(self.kernel, width[..., None] / self.lengthscale[:, column])[0]
        sag = sag * self.signal.sqrt() * self.mean_norm
        if (square := self._square(column)) is None:
            return sag
        return sag + self.mean_terms[1][:, square].abs() * width[..., None].square() / 4

    @constant
    def mean_norm(self) -> Tensor:
        """(k,) the norm, under the kernel, of the posterior mean less its trend."""
        rows = self._chunks(self.X)
        R = torch.cat([self.alpha[:, None] @ self.correlation(part, self.X).mT for part in rows], 2)
        square = (R[:, 0] * self.alpha).sum(1).clamp(min=0)
        return (self.signal * (square + _ROUNDING * self.alpha.abs().sum(1).square())).sqrt()

    def pairs(self, parts: Parts) -> "FactoredPairs":
        return FactoredPairs(self, parts)


@dataclass(frozen=True, eq=False)
class FactoredPairs(Pairs):
    """`Pairs` through the kernel's factors."""

    solver: TunedSolver

    @cached_property
    def _right_columns(self) -> list[int]:
        return [j for columns, _ in self.parts for j in columns]

    @cached_property
    def _left_columns(self) -> list[int]:
        return [j for j in range(self.solver.X.shape[1]) if j not in self._right_columns]

    def _factors(self, X: Tensor, columns: Sequence[int]) -> Tensor:
        """(k, m, t + n) some columns' factor of the trend's regressors and the correlations."""
        U, layout = self.solver.coordinates.scale(X), self.solver.coordinates.layout
        R = self.solver.between(U, self.solver.U, columns)
        return torch.cat([layout.factors(U, columns).expand(len(R), -1, -1), R], -1)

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
        """(k, t + n, n), upper triangular below its first t rows."""
        return torch.cat(self.solver.white_terms[::-1], 1)

    def means(self, left: Tensor) -> Tensor:
        weights = torch.cat(self.solver.mean_terms[::-1], 1)
        return (self._left_factors(left) * weights[:, None, :]) @ self._right_factors.mT

    def variances(self, left: Tensor) -> Tensor:
        A, B, G = self._left_factors(left), self._right_factors, self._whitener
        k, b, n = len(G), B.shape[1], G.shape[2]
        t, blocks = G.shape[1] - n, -(-n // _BLOCK)
        prior = self.solver.trend_variance[:, None, :] * A[..., :t].square()
        total = self.solver.signal[:, None, None] + prior @ B[..., :t].square().mT
        rows = max(1, chunk_rows(left.device, -(-n // blocks)) // max(b, n))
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
        G, t = self._whitener, self.solver.trend.shape[1]
        form = -G @ G.mT
        form.diagonal(dim1=1, dim2=2)[:, :t] += self.solver.trend_variance
        index = torch.triu_indices(*form.shape[1:], device=G.device)
        weights = form.flatten(1).index_select(1, index[0] * form.shape[1] + index[1])
        weights = weights * (2 - (index[0] == index[1]).double())
        terms = _products(self._right_factors, index).mul_(weights[:, :, None])
        return index, terms, self.solver.signal + _ROUNDING * weights.abs().sum(1)

    def variance_bounds(self, left: Tensor) -> Tensor:
        """(k, a, b) the variances, rounded up; much faster than `variances` for a small n.

        The variance is a quadratic form in the factors. Written out term by term, it is a single
        matrix product, with no pass over the grid for each training input.
        """
        index, terms, level = self._quadratic
        own = _products(self._left_factors(left), index)
        return torch.baddbmm(level[:, None, None], own.mT, terms)

    def covariance(self, left: Tensor, weights: Tensor) -> Tensor:
        solver, (k, m, r, _) = self.solver, weights.shape
        factors = self._left_factors(left.flatten(0, 1)).unflatten(1, left.shape[:2])
        summed = (weights.flatten(1, 2) @ self._right_factors).unflatten(1, (m, r)) * factors
        white = (summed.flatten(1, 2) @ self._whitener).unflatten(1, (m, r))
        regressors = summed[..., : solver.trend.shape[1]]
        trend = (regressors * solver.trend_variance[:, None, None, :]) @ regressors.mT
        apart = solver.within(solver.coordinates.scale(left), self._left_columns)
        V = solver.coordinates.scale(self.right)
        within = weights.flatten(1, 2) @ solver.between(V, V, self._right_columns)
        within = within.view(k, m, r, len(V)) @ weights.mT
        return solver.signal[:, None, None, None] * apart * within + trend - white @ white.mT
