"""Mixtures of normal laws, fitted by the EM algorithm (Dempster, Laird and Rubin, 1977)."""

from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._tensors.ordered import running_totals, shuffled


class Gaussians(NamedTuple):
    """K parts in k dimensions. Densities leave out the constant (2π)^(−k/2)."""

    log_shares: Tensor  # (..., K)
    means: Tensor  # (..., K, k)
    roots: Tensor  # (..., K, k, k) upper triangular: (x − mean) @ root is standard normal

    def log_parts(self, X: Tensor) -> Tensor:
        """(..., K, n) each part's share times its density at X (n, k)."""
        z = (X - self.means[..., None, :]) @ self.roots
        size = self.log_shares + self.roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return size[..., None] - z.square().sum(-1) / 2

    def log_density(self, X: Tensor) -> Tensor:
        return self.log_parts(X).logsumexp(-2)

    def sample(self, uniform: Tensor, normal: Tensor) -> Tensor:
        """(n, k) from uniform numbers (n,) and standard normal ones (n, k)."""
        part = picked(self.log_shares, uniform)
        return self.means[part] + (normal[:, None] @ self.roots.inverse()[part])[:, 0]


def picked(log_shares: Tensor, uniform: Tensor) -> Tensor:
    """(n,) the part that each uniform number falls in, for shares (K,) or (n, K)."""
    return (uniform[:, None] >= running_totals(log_shares.double().exp())[..., :-1]).sum(1)


def fit_gaussians(X: Tensor, weights: Tensor, count: int, floor: float, steps: int) -> Gaussians:
    """A mixture of `count` parts for the rows X (n, k), under each row of `weights` (b, n).

    The first part starts with the rows near the middle, and each other around a random row. A
    covariance is drawn toward the shape of all the rows, and is nowhere narrower than `floor` times
    their spread.
    """
    (n, k), centred = X.shape, X - X.mean(0)
    eye = torch.eye(k, dtype=X.dtype, device=X.device)
    whole = centred.T @ centred / n
    whole = whole + 1e-10 * (whole.diagonal() + 1e-10).diag()
    white, precision = centred @ torch.linalg.cholesky(whole).inverse().T, whole.inverse()
    starts = white[shuffled(len(weights) * count * n, X.device)[: len(weights) * count] % n]
    owned = -torch.cdist(starts, white).square().view(len(weights), count, n) / 2
    owned[:, 0] = k - 2 * white.square().sum(1)
    for _ in range(steps if count > 1 else 1):
        owned = owned.softmax(1) * weights[:, None]
        mass = owned.sum(2) + 1e-3
        means = (owned @ X + 1e-3 * X.mean(0)) / mass[..., None]
        gaps = X - means[:, :, None]
        scatter = (gaps * owned[..., None]).mT @ gaps
        size = ((scatter * precision).sum((2, 3)) / k + 0.25) / (mass + 0.25)
        covariance = (scatter + k * size[..., None, None] * whole) / (mass[..., None, None] + k)
        lower = torch.linalg.cholesky(covariance + floor**2 * whole)
        roots = torch.linalg.solve_triangular(lower, eye, upper=False).mT
        found = Gaussians((mass / mass.sum(1, keepdim=True)).log(), means, roots)
        owned = found.log_parts(X)
    return found
