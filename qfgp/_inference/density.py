"""The density of a few numbers given the inputs: a regression, and a mixture for what it leaves.

The mixture starts as that of all the residuals. A small network then lets its shares, locations and
scales vary with the inputs (Bishop, 1994), as far as runs that it has not seen bear that out. Each
member of the ensemble has a bootstrap sample of the runs, so the members differ as fits to new runs
would (Breiman, 1996).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from qfgp._inference.gaussians import Gaussians, fit_gaussians, picked
from qfgp._inference.randoms import Randoms
from qfgp._inference.ridge import Prediction, Ridge, drawn_in, fit_ridge
from qfgp._tensors.resources import chunk_rows

MEMBERS = 8
_PARTS, _RUNS_PER_NUMBER = (1, 2, 4, 8), 6  # sizes of mixture, and the runs that each mean needs
_PRICE = 0.005  # the mean log density that twice the parts must gain
_FLOOR, _EM_STEPS = 0.02, 20  # the narrowest part, over the spread of all the residuals
_WIDTH, _BATCH, _RATE, _CHECK = 16, 96, 0.01, 10
_WIDE, _FREEDOM = 3.0, 4  # the scale and the degrees of freedom of a Student law for outliers


class Mixtures(NamedTuple):
    """Each member's law of the standardised residuals at n inputs."""

    log_shares: Tensor  # (M, K, n)
    means: Tensor  # (M, K, n, k)
    log_scales: Tensor  # (M, K, n, k)
    roots: Tensor  # (M, K, k, k)

    def log_density(self, residuals: Tensor) -> Tensor:
        """(..., M, n) for residuals (..., M, 1, n, k)."""
        z = ((residuals - self.means) * (-self.log_scales).exp()) @ self.roots
        size = self.roots.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return (self.log_shares + size - (self.log_scales + z.square() / 2).sum(-1)).logsumexp(-2)


@dataclass(frozen=True, eq=False)
class Network:
    """It changes each member's `start`, and does not while its last layers are zero. Float32."""

    start: Gaussians
    weights: Tensor
    inputs: int

    @property
    def shapes(self) -> list[tuple[int, int]]:
        K, k = self.start.means.shape[1:]
        hidden = [(self.inputs, _WIDTH), (1, _WIDTH), (_WIDTH, _WIDTH), (1, _WIDTH)]
        of_parts = [(_WIDTH, K * (2 * k + 1)), (1, K * (2 * k + 1)), (K * k, k), (K, k)]
        return [*hidden, *of_parts, (_WIDTH + self.inputs, 2 * k)]

    def __call__(self, features: Tensor) -> Mixtures:
        """For features (M, n, ·), which end with the regression's k means.

        A part may follow those means more or less than the others do, as an atom follows none.
        """
        (K, k), start = self.start.means.shape[1:], self.start
        parts = self.weights.split([a * b for a, b in self.shapes], 1)
        first, a, second, b, third, c, shear, slope, common = (
            own.unflatten(1, shape) for own, shape in zip(parts, self.shapes, strict=True)
        )
        hidden = silu(torch.baddbmm(b, silu(torch.baddbmm(a, features, first)), second))
        own = torch.baddbmm(c, hidden, third, alpha=_WIDTH**-0.5)
        own = own.unflatten(2, (K, -1)).transpose(1, 2)
        shared = torch.cat([hidden, features], 2) @ common * _WIDTH**-0.5
        shift, log_scales = shared[:, None].chunk(2, 3)
        widths = start.roots.square().sum(3).rsqrt()[:, :, None]
        means = start.means[:, :, None] + shift + own[..., :k] * widths
        eye = torch.eye(k, dtype=shear.dtype, device=shear.device)
        return Mixtures(
            (start.log_shares[..., None] + 4 * own[..., -1]).log_softmax(1),
            means + slope[:, :, None] * features[:, None, :, -k:],
            (log_scales + own[..., k:-1]).clamp(-4, 4),
            start.roots @ (eye + shear.unflatten(1, (K, k)).triu(1) / k**0.5),
        )


@dataclass(frozen=True, eq=False)
class Density:
    """It is fitted to R runs, which have the inputs X (R, p) and the numbers Y (R, k).

    Attributes:
        follows: (k,) which numbers have the regression's mean taken off, to give their residuals.
        spread: (k,) that of the residuals.
        root: (k, k) whitens them once they are divided by it.
        unseen: (M, R) the runs that each member's bootstrap sample left out.
    """

    X: Tensor
    Y: Tensor
    regression: Ridge
    follows: Tensor
    spread: Tensor
    root: Tensor
    network: Network
    unseen: Tensor

    def _laws(self, X: Tensor, found: Prediction) -> tuple[Mixtures, Tensor]:
        """With the residuals' unit (m, k), which grows with the regression's own error."""
        features = _features(X, found.mean).expand(MEMBERS, -1, -1)
        return self.network(features), self.spread * (1 + found.doubt * self.follows).sqrt()

    def by_member(self, X: Tensor, Y: Tensor, found: Prediction | None = None) -> Tensor:
        """(c, M, m) the log densities of Y (c, m or 1, k) at X (m, p), up to a constant.

        One more run may be unlike all those so far, so a wide Student law has the share of one. It
        also leads a search toward an observation that is far from every run.
        """
        found = self.regression(X) if found is None else found
        (laws, unit), k, parts = self._laws(X, found), len(self.spread), []
        for own in Y.split(max(chunk_rows(X.device, laws.means.numel() // 16) // 16, 1)):
            residuals = ((own - found.mean * self.follows) / unit).clamp(-1e12, 1e12)
            logs = laws.log_density(residuals.float()[:, None, None]).double()
            squares = (residuals @ self.root / _WIDE).square().sum(-1)
            wide = -(k + _FREEDOM) / 2 * (squares / _FREEDOM).log1p() - math.log(len(self.X))
            parts.append(logs.logaddexp(wide[:, None] + (self.root.diagonal() / _WIDE).log().sum()))
        return torch.cat(parts) - unit.log().sum(1)

    def sample(self, X: Tensor, randoms: Randoms) -> Tensor:
        """(m, k) the numbers of a new run at each input."""
        (laws, unit), m = self._laws(X, found := self.regression(X)), len(X)
        rows = torch.arange(m, device=X.device)
        part = picked(laws.log_shares[rows % MEMBERS, :, rows], randoms.uniform(m))
        at = (rows % MEMBERS, part)
        noise = (randoms.normal(m, 1, unit.shape[1]) @ laws.roots.double().inverse()[at])[:, 0]
        residuals = laws.means[*at, rows] + laws.log_scales[*at, rows].exp() * noise
        return found.mean * self.follows + unit * residuals


def _features(X: Tensor, mean: Tensor) -> Tensor:
    return torch.cat([drawn_in(X), drawn_in(mean)], 1).float()


def _score(logs: Tensor, unseen: Tensor, k: int) -> float:
    """The runs' mean log density under the members that have not seen them; outliers are capped."""
    own = logs.masked_fill(~unseen, -torch.inf).logsumexp(0) - unseen.sum(0).clamp(min=1).log()
    return float(own.nan_to_num(-torch.inf).clamp(min=-10 - 2 * k).mean())


def fit_density(X: Tensor, Y: Tensor, follows: Tensor, sizes: Tensor, updates: int) -> Density:
    """From standardised runs in groups, as for `fit_ridge`, with so many `updates` at most."""
    regression, randoms, (R, k) = fit_ridge(X, Y, sizes), Randoms(0, X.device), Y.shape
    mean, doubt = regression.held_out
    residuals = (Y - mean * follows) / (1 + doubt * follows).sqrt()
    spread = residuals.square().mean(0).sqrt().clamp(min=1e-9)
    residuals, groups = residuals / spread, len(sizes)
    counts = [own.bincount(minlength=groups) for own in randoms.below(groups, MEMBERS, groups)]
    weights = torch.stack(counts).repeat_interleave(sizes, 1).double()
    unseen = weights == 0

    def worth(one: Gaussians) -> float:
        return _score(one.log_density(residuals), unseen, k) - _PRICE * math.log2(len(one.means[0]))

    tried = [K for K in _PARTS if K == 1 or K * (k + 1) * _RUNS_PER_NUMBER <= R]
    start = max((fit_gaussians(residuals, weights, K, _FLOOR, _EM_STEPS) for K in tried), key=worth)
    features = _features(X, mean)
    network = _trained(start, features, residuals.float(), weights, updates, randoms)
    root = fit_gaussians(residuals, torch.ones_like(weights[:1]), 1, _FLOOR, 1).roots[0, 0]
    return Density(X, Y, regression, follows, spread, root, network, unseen)


def _trained(
    start: Gaussians,
    features: Tensor,
    residuals: Tensor,
    weights: Tensor,
    updates: int,
    randoms: Randoms,
) -> Network:
    """By Adam, with a running mean of its steps. The best network on the unseen runs is kept."""
    network = Network(Gaussians(*(own.float() for own in start)), features, features.shape[1])
    layers = [features.new_zeros(MEMBERS, *shape) for shape in network.shapes]
    for own in layers[0], layers[2]:
        own.copy_(randoms.normal(*own.shape) / own.shape[1] ** 0.5)
    mean = torch.cat([own.flatten(1) for own in layers], 1)
    network = replace(network, weights=mean.clone().requires_grad_())
    optimiser = torch.optim.AdamW([network.weights], _RATE, (0.9, 0.99))
    drawn = torch.stack([randoms.resampled(own.log(), len(own)) for own in weights])

    def tested() -> float:
        laws = replace(network, weights=mean)(features.expand(MEMBERS, -1, -1))
        return _score(laws.log_density(residuals), weights == 0, residuals.shape[1])

    kept, best, when = mean.clone(), tested(), 0
    for update in range(1, updates + 1):
        rows = drawn.gather(1, randoms.below(len(features), MEMBERS, _BATCH))
        with torch.enable_grad():
            loss = -network(features[rows]).log_density(residuals[rows][:, None]).mean(1).sum()
            (slope,) = torch.autograd.grad(loss, network.weights)
        size = slope.norm(dim=1, keepdim=True).nan_to_num(torch.inf)
        network.weights.grad = slope.nan_to_num(0, 0, 0) / size.clamp(min=1)
        optimiser.step()
        mean.lerp_(network.weights.detach(), min(8 / update, 1))
        if update % _CHECK == 0 and (now := tested()) > best:
            kept, best, when = mean.clone(), now, update
        elif update >= 1.5 * when + 3 * _CHECK:
            break
    return replace(network, weights=kept)
