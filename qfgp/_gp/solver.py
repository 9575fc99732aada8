"""Exact GP algebra for any kernel: what stands behind `CoefficientModel`.

With W the inverse Cholesky factor of the training covariance and c(x) the covariances between x
and the training inputs, the mean is trend(x) + c(x)ᵀ Wᵀ W (y - trend) and the variance is
prior(x) - |W c(x)|² (Rasmussen and Williams, algorithm 2.1). Everything is batched over the k GPs,
takes points in the user's units, and never reads a value back from the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from qfgp._gp.coordinates import Coordinates
from qfgp._gp.likelihood import invert_factor
from qfgp._gp.runs import Runs
from qfgp._tensors.resources import chunk_rows
from qfgp._tensors.runtime import constant

Parts = Sequence[tuple[Sequence[int], Tensor]]
_LEAST_NEWS = 1e-4  # of an observation's noise: so much is left, whatever rounding says


def padded(shared: Tensor, n: int) -> Tensor:
    """(..., n, n) a covariance of the first inputs' noise, which later ones have no part in."""
    return torch.nn.functional.pad(shared, (0, n - shared.shape[-1]) * 2)


@dataclass(frozen=True, eq=False)
class Solver(ABC):
    """k GPs given n inputs, with the covariance signal · correlation + the trend's own."""

    coordinates: Coordinates
    X: Tensor  # (n, d)
    y: Tensor  # (k, n)
    noise: Tensor  # (k, n)
    signal: Tensor  # (k,)
    trend: Tensor  # (k, t) prior means of the regressors' weights
    trend_variance: Tensor  # (k, t) their prior variances
    shared: Tensor | None = field(default=None, kw_only=True)  # (k, n, n) more noise, correlated
    runs: Runs | None = field(default=None, kw_only=True)  # if these data only stand for others

    _BY_GP: ClassVar[tuple[str, ...]] = ("y", "noise", "signal", "trend", "trend_variance")

    @abstractmethod
    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        """(k, a, b) the kernel between points (a, d) and (b, d), without `signal`."""

    @abstractmethod
    def correlation_within(self, X: Tensor) -> Tensor:
        """(k, m, q, q) the same within each of m groups of points (m, q, d)."""

    def own_correlation(self, X: Tensor) -> Tensor:
        """(k, m) the same between each point and itself, or what broadcasts to that."""
        return self.correlation_within(X[:, None])[..., 0, 0]

    def pairs(self, parts: Parts) -> "Pairs":
        """These GPs on all pairs of any left point and the right points that `parts` give."""
        return Pairs(self, parts)

    @property
    def width(self) -> int:
        """A point's numbers in its correlations, or in its distances along each input."""
        return max(self.y.numel(), self.X.numel())

    def regressors(self, X: Tensor) -> Tensor:
        return self.coordinates.layout.regressors(self.coordinates.scale(X))

    def prior_covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """(k, a, b)"""
        linear = (self.regressors(A) * self.trend_variance[:, None, :]) @ self.regressors(B).T
        return linear.addcmul_(self.correlation(A, B), self.signal[:, None, None])

    def prior_variance(self, X: Tensor) -> Tensor:
        """(k, m)"""
        linear = self.trend_variance @ self.regressors(X).square().T
        return self.signal[:, None] * self.own_correlation(X) + linear

    @property
    def seen(self) -> "Solver | Runs":
        """What holds the observations themselves, and their held-out values."""
        return self if self.runs is None else self.runs

    @constant
    def root(self) -> Tensor:
        """W, shape (k, n, n)."""
        rows = self.X.split(chunk_rows(self.X.device, self.width))
        K = torch.cat([self.prior_covariance(part, self.X) for part in rows], 1)
        K.diagonal(dim1=1, dim2=2).add_(self.noise)
        if self.shared is not None:
            K.add_(self.shared)
        return invert_factor(torch.linalg.cholesky_ex(K).L)

    @constant
    def alpha(self) -> Tensor:
        """(k, n) K⁻¹ (y - trend)."""
        residual = self.y - self.trend @ self.regressors(self.X).T
        return (self.root.mT @ (self.root @ residual[:, :, None]))[..., 0]

    @constant
    def mean_terms(self) -> tuple[Tensor, Tensor]:
        """Weights of the correlations (k, n) and of the trend's regressors (k, t)."""
        learnt = self.trend_variance * (self.alpha @ self.regressors(self.X))
        return self.signal[:, None] * self.alpha, self.trend + learnt

    @constant
    def white_terms(self) -> tuple[Tensor, Tensor]:
        """Matrices (k, n, n) and (k, t, n) that take correlations and regressors to W c(x)."""
        lift = (self.root @ self.regressors(self.X)).mT * self.trend_variance[:, :, None]
        return (self.root.mT * self.signal[:, None, None]).contiguous(), lift

    @constant
    def held_out(self) -> tuple[Tensor, Tensor]:
        """(n, k) mean and variance of each noise-free value, given the other inputs alone."""
        if self.shared is None:
            return (self.y - self.misses).T, (1 / self.precision - self.noise).clamp(min=0).T
        # From the posterior given all inputs, take back what each one's own value told.
        noise = self.shared + torch.diag_embed(self.noise)
        white = self.root @ noise
        gain = 1 - (white * self.root).sum(1)
        variance = noise.diagonal(dim1=1, dim2=2) - white.square().sum(1)
        variance = variance + gain.square() / self.precision
        return self.fitted() - (gain * self.misses).T, variance.clamp(min=0).T

    @property
    def whole_noise(self) -> Tensor:
        """(k, n) each observation's noise variance, its shared part included."""
        if self.shared is None:
            return self.noise
        return self.noise + self.shared.diagonal(dim1=1, dim2=2)

    @constant
    def precision(self) -> Tensor:
        """(k, n) one over the variance of each observation, given the others."""
        return self.root.square().sum(1)

    @property
    def misses(self) -> Tensor:
        """(k, n) each observation less its prediction from the others."""
        return self.alpha / self.precision

    def fitted(self) -> Tensor:
        """(n, k) posterior means at the training inputs."""
        return (self.y - self.noise * self.alpha - self.shared_errors).T

    @property
    def shared_errors(self) -> Tensor:
        """(k, n) the posterior mean of the shared noise."""
        if self.shared is None:
            return torch.zeros_like(self.y)
        return (self.shared @ self.alpha[:, :, None])[..., 0]

    def _mean(self, R: Tensor, H: Tensor) -> Tensor:
        """(m, k) from correlations (k, m, n) with the training inputs and regressors (m, t)."""
        weights, trend = self.mean_terms
        return ((weights[:, None, :] @ R.mT)[:, 0] + trend @ H.T).T

    def _whiten(self, R: Tensor, H: Tensor) -> Tensor:
        """(k, m, n) W c(x)."""
        smooth, lift = self.white_terms
        return (H @ lift).baddbmm_(R, smooth)

    def _terms(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.correlation(X, self.X), self.regressors(X)

    def _variance(self, X: Tensor, H: Tensor, white: Tensor) -> Tensor:
        prior = self.signal[:, None] * self.own_correlation(X) + self.trend_variance @ H.square().T
        return (prior - torch.linalg.vector_norm(white, dim=-1).square()).clamp(min=0)

    def _chunks(self, X: Tensor, group: int = 1) -> tuple[Tensor, ...]:
        rows = chunk_rows(X.device, self.width * max(len(self.X), group) // len(self.X))
        if not X.is_cuda:  # fewer would leave the products with a large factor slow
            rows = max(rows, min(len(self.X) // 8, 256))
        return X.split(max(rows // group, 1))

    def mean(self, X: Tensor) -> Tensor:
        """(m, k) posterior means."""
        return torch.cat([self._mean(*self._terms(part)) for part in self._chunks(X)])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """(m, k) posterior means and variances, differentiable in X."""
        means, variances = [], []
        for part in self._chunks(X):
            R, H = self._terms(part)
            means.append(self._mean(R, H))
            variances.append(self._variance(part, H, self._whiten(R, H)).T)
        return torch.cat(means), torch.cat(variances)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means (m, q, k) and covariances (m, k, q, q) within m groups of points (m, q, d)."""
        k, q = len(self.y), X.shape[1]
        if q == 1:
            mean, variance = self.moments(X[:, 0])
            return mean[:, None], variance[:, :, None, None]
        means, covariances = [], []
        for part in self._chunks(X, q):
            R, H = self._terms(part.flatten(0, 1))
            means.append(self._mean(R, H).view(len(part), q, k))
            white, H = self._whiten(R, H).unflatten(1, (len(part), q)), H.unflatten(0, (-1, q))
            prior = self.correlation_within(part) * self.signal[:, None, None, None]
            prior = prior + (H * self.trend_variance[:, None, None, :]) @ H.mT
            covariances.append((prior - white @ white.mT).transpose(0, 1))
        return torch.cat(means), torch.cat(covariances)

    def covariance(self, Z: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior covariances (k, z, m) between a few points, and the variances (k, m) at X."""
        R, H = self._terms(X)
        first, second = self._whiten(*self._terms(Z)), self._whiten(R, H)
        return self.prior_covariance(Z, X) - first @ second.mT, self._variance(X, H, second)

    def news(self, Z: Tensor, X: Tensor, noise: Tensor, shared: Tensor | None) -> Tensor:
        """(k, z, m) how far one deviation of an observation at X moves the means at Z.

        Its noise has the variance (k, m), and the covariance `shared` (k, m, n) with the data's.
        """
        R, H = self._terms(X)
        white = self._whiten(R, H)
        if shared is not None:
            white = white + shared @ self.root.mT
        variance = self.prior_variance(X) + noise - white.square().sum(-1)
        variance = variance.maximum(_LEAST_NEWS * noise)
        cross = self.prior_covariance(Z, X) - self._whiten(*self._terms(Z)) @ white.mT
        return cross / variance.clamp(min=1e-150).sqrt()[:, None]

    def given(self, rows: Tensor) -> Self:
        """The same GPs given some of the inputs only, so with no smaller a variance anywhere."""
        shared = None if self.shared is None else self.shared[:, rows][:, :, rows]
        return replace(
            self, X=self.X[rows], y=self.y[:, rows], noise=self.noise[:, rows], shared=shared
        )

    def outline(self, rows: Tensor) -> tuple[Self, Tensor]:
        """The GPs given their own means at some inputs, and a factor (k,) that bounds their error.

        Anywhere, these means are within that many of their deviations of the whole fit's. It is
        the norm, under the kernel, of what they leave out of those.
        """
        means, prior = self.fitted().T, self.trend @ self.regressors(self.X).T
        part = replace(self, y=means).given(rows)
        whole, held = (
            (one.alpha * own).sum(1)
            for one, own in ((self, means - prior), (part, (means - prior)[:, rows]))
        )
        return part, ((whole - held).clamp(min=0) + 1e-6 * whole.abs()).sqrt()

    def informative_rows(self, importance: Tensor) -> Iterator[Tensor]:
        """Training rows, each telling most of the GP that matters most: pivoted Cholesky steps."""
        main = self.select((importance * self.signal).argmax()[None])
        covariance = main.prior_covariance(main.X, main.X)[0]
        noise, free = main.noise[0], torch.ones_like(main.noise[0])
        for _ in range(len(noise)):
            total = (covariance.diagonal() + noise).clamp(min=1e-150)
            gain = torch.linalg.vector_norm(covariance, dim=1).square_().div_(total).nan_to_num_()
            row = gain.add_(1e-300).mul_(free).argmax(0, keepdim=True)
            column = covariance.index_select(0, row)[0]
            covariance.addr_(column, column / total.index_select(0, row), alpha=-1)
            free.index_fill_(0, row, 0.0)
            yield row

    def select(self, rows: Tensor) -> Self:
        """Some of the k GPs."""
        own = {name: getattr(self, name)[rows] for name in self._BY_GP}
        if (runs := self.runs) is not None:
            runs = Runs(runs.summary.select(rows), runs.X, runs.y[rows], runs.noise[rows])
        shared = None if self.shared is None else self.shared[rows]
        return replace(self, **own, shared=shared, runs=runs)

    def expecting(self, X: Tensor, noise: Tensor, shared: Tensor | None = None) -> Self:
        """The same means, with the variance that runs at X with noise (m, k) would leave.

        `shared` (k, m, n + m) is the covariance of their further noise with all inputs'.
        """
        floor = self.noise.amin(1, keepdim=True).minimum(1e-8 * self.signal[:, None])
        n, y = len(self.X), self.mean(X).T
        whole = None if self.shared is None else padded(self.shared, n + len(X))
        if shared is not None and whole is not None:
            whole[:, n:], whole[:, :, n:] = shared, shared.mT
            y = y + (shared[:, :, :n] @ self.alpha[:, :, None])[..., 0]
        return replace(
            self,
            X=torch.cat([self.X, X]),
            y=torch.cat([self.y, y], 1),
            noise=torch.cat([self.noise, noise.T + floor], 1),
            shared=whole,
        )

    def inflated(self, factor: Tensor) -> Self:
        """The same means, with each GP's covariances multiplied by its factor (k,)."""
        larger = replace(
            self,
            noise=self.noise * factor[:, None],
            signal=self.signal * factor,
            trend_variance=self.trend_variance * factor[:, None],
            shared=None if self.shared is None else self.shared * factor[:, None, None],
        )
        vars(larger)["root"] = self.root / factor.sqrt()[:, None, None]  # no need to factor again
        if (runs := self.runs) is not None:
            return larger.standing_for(runs.X, runs.y, runs.noise * factor[:, None])
        return larger

    def standing_for(self, X: Tensor, y: Tensor, noise: Tensor) -> Self:
        """The same, as the summary of these observations."""
        summary = replace(self, runs=None)
        whole = replace(summary, runs=Runs(summary, X, y, noise))
        if "root" in vars(self):
            vars(summary)["root"] = vars(whole)["root"] = self.root
        return whole

    def arrays(self) -> dict[str, Tensor]:
        """The data and hyperparameters, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


@dataclass(frozen=True, eq=False)
class Pairs:
    """The GPs on all pairs of a "left" and a "right" point, which share out the inputs.

    Both kinds of point are full rows, with zero in the other kind's columns. Each of the `parts` is
    some columns and points (m, d) that hold them. The right points are all their combinations, the
    last part varying fastest. This plain form lists the pairs, and so serves any kernel.
    """

    solver: Solver
    parts: Parts

    @constant
    def right(self) -> Tensor:
        """(b, d)"""
        points = torch.zeros_like(self.solver.X[:1])
        for _, part in self.parts:
            points = (points[:, None] + part).flatten(0, 1)
        return points

    def means(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior means."""
        X = (left[:, None] + self.right).flatten(0, 1)
        return self.solver.mean(X).T.unflatten(1, (len(left), len(self.right)))

    def variances(self, left: Tensor) -> Tensor:
        """(k, a, b) posterior variances."""
        X = (left[:, None] + self.right).flatten(0, 1)
        return self.solver.moments(X)[1].T.unflatten(1, (len(left), len(self.right)))

    def variance_bounds(self, left: Tensor) -> Tensor:
        """(k, a, b) no less than the variances; meant for few training inputs."""
        return self.variances(left)

    def covariance(self, left: Tensor, weights: Tensor) -> Tensor:
        """(k, m, r, r) covariances within m groups of r weighted sums over the right points.

        Each sum has its own left point, (m, r, d), and weights (k, m, r, b). Left points of shape
        (m, 1, d) serve all the sums of their group.
        """
        shared, r, b = left.shape[1] == 1, *weights.shape[2:]
        rows = max(
            chunk_rows(left.device, max(len(weights), left.shape[2]) * (left.shape[1] * b) ** 2)
            // 16,
            1,
        )
        found = []
        for part, own in zip(left.split(rows), weights.split(rows, 1), strict=True):
            joint = self.solver.joint((part[:, :, None] + self.right).flatten(1, 2))[1]
            if shared:
                found.append(own @ joint.transpose(0, 1) @ own.mT)
            else:
                blocks = joint.view(len(part), -1, r, b, r, b)
                found.append(torch.einsum("kmra,mkrasb,kmsb->kmrs", own, blocks, own))
        return torch.cat(found, 1)
