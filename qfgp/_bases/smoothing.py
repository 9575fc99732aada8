"""The Monte Carlo roughness of estimated curves, so that it can be taken out.

A curve f is seen with noise of covariance c Σ. Its second differences D f, in the normal score,
are given a white prior of variance τ S, where S follows the local slope. The expected noise is
then c Σ Dᵀ (c D Σ Dᵀ + τ S)⁻¹ D f: a smoothing spline that leaves normal quantile functions
alone. Each curve's τ is its likeliest, so one with a real kink or jump is hardly touched.
"""

import torch
from torch import Tensor

from qfgp._quantiles.levels import LevelGrid

_FEWEST_LEVELS = 20


def roughness(curves: Tensor, covariance: Tensor, factors: Tensor, grid: LevelGrid) -> Tensor:
    """The expected noise in curves (k, L), each seen with `covariance` times its factor (k,)."""
    z, p = grid.scores, grid.levels
    slope = (covariance.diagonal() / (p * (1 - p))).sqrt() * (-z.square() / 2).exp()
    if len(grid) < _FEWEST_LEVELS or not slope.median() > 0:
        return torch.zeros_like(curves)
    first = torch.diag(torch.ones_like(z)).diff(dim=0) / z.diff()[:, None]
    deviation = (slope[1:-1] + slope.median()) * (z[2:] - z[:-2]).sqrt()
    D = first.diff(dim=0) / deviation[:, None]
    noise, vectors = torch.linalg.eigh(D @ covariance @ D.T)
    D = vectors.T @ D
    seen = curves @ D.T
    noise = factors[:, None] * noise.clamp(min=1e-12 * noise[-1])
    tau = noise[:, -1:] * torch.logspace(-10, 3, 53, dtype=z.dtype, device=z.device)
    total = noise[:, None, :] + tau[:, :, None]
    # Averaging over τ by its likelihood keeps the result continuous in the data.
    weight = (-(total.log() + seen[:, None, :].square() / total).sum(-1) / 2).softmax(1)
    return factors[:, None] * (seen * (weight[:, :, None] / total).sum(1)) @ D @ covariance
