"""Mixtures of distributions given by quantile functions.

Shapes: curves (m, S, L) are m mixtures of S increasing curves, and mass (S,) sums to one.
"""

import torch
from torch import Tensor

from qfgp._quantiles.distribution import cdf, pdf
from qfgp._quantiles.levels import LevelGrid

_BISECTIONS = 44


def member_levels(curves: Tensor, grid: LevelGrid, y: Tensor, strict: bool = False) -> Tensor:
    """(m, S, T) each member's P(Y ≤ y), or P(Y < y), for y (m, T)."""
    return cdf(curves, grid, y[:, None, :], strict)


def member_densities(curves: Tensor, grid: LevelGrid, y: Tensor) -> Tensor:
    """(m, S) each member's density at y (m,), kept finite on atoms."""
    spread = (curves[..., -1].amax(1) - curves[..., 0].amin(1)).clamp(min=1e-150)
    return pdf(curves, grid, y[:, None, None])[..., 0].minimum(1e6 / spread[:, None])


def quantile(curves: Tensor, mass: Tensor, grid: LevelGrid, p: Tensor) -> Tensor:
    """(m, P) quantiles of the mixtures, by bisection between those of their members."""
    low, high = grid.at(curves, p).aminmax(dim=1)
    for _ in range(_BISECTIONS if len(mass) > 1 else 0):
        middle = low / 2 + high / 2
        reached = mass @ member_levels(curves, grid, middle) >= p
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    return high
