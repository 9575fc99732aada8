"""Prediction by k conditioned GPs: the fast path of `CoefficientModel`.

With W the inverse Cholesky factor of the training covariance and c(x) the covariances between x
and the training inputs, the mean is trend(x) + c(x)ᵀ Wᵀ W (y - trend) and the variance is
prior(x) - |W c(x)|². Everything here is batched over the k GPs and never reads a value back from
the device.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qfgp._gp.kernels import correlation
from qfgp._gp.likelihood import features, invert_factor
from qfgp._runtime import chunk_rows


@dataclass(frozen=True, eq=False)
class Kriging:
    """k GPs conditioned on n inputs. X is in the user's units, U = (X - centre) / span."""

    kernel: str
    centre: Tensor  # (d,)
    span: Tensor  # (d,)
    X: Tensor  # (n, d)
    y: Tensor  # (k, n)
    noise: Tensor  # (k, n)
    lengthscale: Tensor  # (k, d)
    signal: Tensor  # (k,)
    trend: Tensor  # (k, d + 1) prior mean of the constant and the slopes
    trend_variance: Tensor  # (k, d + 1) their prior variance

    def scale(self, X: Tensor) -> Tensor:
        return (X - self.centre) / self.span

    @cached_property
    def U(self) -> Tensor:
        return self.scale(self.X)

    def prior_covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """(k, a, b) between scaled points."""
        smooth = correlation(self.kernel, self.lengthscale, A, B) * self.signal[:, None, None]
        return smooth + (features(A) * self.trend_variance[:, None, :]) @ features(B).T

    @cached_property
    def root(self) -> Tensor:
        """W, shape (k, n, n)."""
        n = len(self.U)
        rows = self.U.split(chunk_rows(self.U.device, n))
        K = torch.cat([self.prior_covariance(part, self.U) for part in rows], 1)
        K.diagonal(dim1=1, dim2=2).add_(self.noise)
        return invert_factor(torch.linalg.cholesky_ex(K).L)

    @cached_property
    def alpha(self) -> Tensor:
        """(k, n) K⁻¹ (y - trend)."""
        residual = self.y - self.trend @ features(self.U).T
        return (self.root.mT @ (self.root @ residual[:, :, None]))[..., 0]

    @cached_property
    def mean_terms(self) -> tuple[Tensor, Tensor]:
        """Weights of the correlations (k, n) and of the trend's regressors (k, d + 1)."""
        learnt = self.trend_variance * (self.alpha @ features(self.U))
        return self.signal[:, None] * self.alpha, self.trend + learnt

    @cached_property
    def white_terms(self) -> tuple[Tensor, Tensor]:
        """Matrices (k, n, n) and (k, d + 1, n) that take correlations and regressors to W c(x)."""
        lift = (self.root @ features(self.U)).mT * self.trend_variance[:, :, None]
        return (self.root.mT * self.signal[:, None, None]).contiguous(), lift

    def prior_variance(self, U: Tensor) -> Tensor:
        """(k, m)"""
        return self.signal[:, None] + self.trend_variance @ features(U).square().T

    def correlate(self, U: Tensor) -> Tensor:
        """(k, m, n) correlations of scaled points with the training inputs."""
        return correlation(self.kernel, self.lengthscale, U, self.U)

    def mean_from(self, R: Tensor, U: Tensor) -> Tensor:
        """(k, m) posterior means, given R = correlate(U)."""
        weights, trend = self.mean_terms
        return (weights[:, None, :] @ R.mT)[:, 0] + trend @ features(U).T

    def whiten(self, R: Tensor, U: Tensor) -> Tensor:
        """(k, m, n) W c(x), given R = correlate(U)."""
        smooth, lift = self.white_terms
        return (features(U) @ lift).baddbmm_(R, smooth)

    def variance_from(self, R: Tensor, U: Tensor) -> Tensor:
        """(k, m) posterior variances, given R = correlate(U)."""
        explained = torch.linalg.vector_norm(self.whiten(R, U), dim=-1).square()
        return (self.prior_variance(U) - explained).clamp(min=0)

    def chunks(self, X: Tensor) -> tuple[Tensor, ...]:
        """Scaled points, in chunks that suit the device."""
        rows = max(chunk_rows(X.device, self.y.numel()), min(len(self.X) // 8, 256))
        return self.scale(X).split(rows)

    def mean(self, X: Tensor) -> Tensor:
        """(m, k) posterior means."""
        return torch.cat([self.mean_from(self.correlate(U), U).T for U in self.chunks(X)])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """(m, k) posterior means and variances, differentiable in X."""
        means, variances = [], []
        for U in self.chunks(X):
            R = self.correlate(U)
            means.append(self.mean_from(R, U).T)
            variances.append(self.variance_from(R, U).T)
        return torch.cat(means), torch.cat(variances)

    def covariance(self, Z: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior covariances (k, z, m) between a few points, and the variances (k, m) at X."""
        A, B = self.scale(Z), self.scale(X)
        first, second = (self.whiten(self.correlate(U), U) for U in (A, B))
        own = (self.prior_variance(B) - second.square().sum(-1)).clamp(min=0)
        return self.prior_covariance(A, B) - first @ second.mT, own

    def fitted(self) -> Tensor:
        """(n, k) posterior means at the training inputs."""
        return (self.y - self.noise * self.alpha).T

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """(n, k) mean and variance of each noise-free value, given the other inputs alone."""
        precision = self.root.square().sum(1)
        return (self.y - self.alpha / precision).T, (1 / precision - self.noise).clamp(min=0).T

    def subset(self, rows: Tensor) -> "Kriging":
        """The same GPs given some of the inputs only, so with no smaller a variance anywhere."""
        return replace(self, X=self.X[rows], y=self.y[:, rows], noise=self.noise[:, rows])

    def outputs(self, rows: Tensor) -> "Kriging":
        """Some of the k GPs."""
        batched = ("y", "noise", "lengthscale", "signal", "trend", "trend_variance")
        return replace(self, **{name: getattr(self, name)[rows] for name in batched})

    def believing(self, X: Tensor, noise: Tensor) -> "Kriging":
        """The same means, with the variance that runs at X with noise (m, k) would leave."""
        floor = self.noise.amin(1, keepdim=True).minimum(1e-8 * self.signal[:, None])
        return replace(
            self,
            X=torch.cat([self.X, X]),
            y=torch.cat([self.y, self.mean(X).T], 1),
            noise=torch.cat([self.noise, noise.T + floor], 1),
        )
