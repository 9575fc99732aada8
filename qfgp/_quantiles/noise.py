"""Monte Carlo noise of empirical quantile functions.

With N draws, Cov(Q̂(p), Q̂(q)) ≈ Q'(p) Q'(q) (min(p, q) - p q) / N: a Brownian bridge scaled by
the slope of the quantile function (Bahadur's representation).
"""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor
from torch.special import ndtr

from qfgp._quantiles.levels import LevelGrid
from qfgp._tensors.resources import chunk_rows


def slopes(curves: Tensor, grid: LevelGrid) -> Tensor:
    """dQ/dp on the grid, shaped like the curves; exact for normal outputs on any grid."""

    def across(values: Tensor) -> Tensor:
        padded = torch.cat([values[..., :1], values, values[..., -1:]], -1)
        return padded[..., 2:] - padded[..., :-2]

    return across(curves).clamp(min=0) / (across(grid.scores) * _density(grid.scores))


def steady_slopes(curves: Tensor, grid: LevelGrid, draws: float) -> Tensor:
    """Like `slopes`, for curves as rough as a sample of `draws`, and flat beyond its ends."""
    half = 2 * draws ** (-1 / 3)
    room = max(NormalDist().inv_cdf(1 - 0.5 / min(max(draws, 1), 1e12)) - half, 0)
    centre = grid.scores.clamp(-room, room)
    rise = grid.at(curves, ndtr(centre + half)) - grid.at(curves, ndtr(centre - half))
    return rise.clamp(min=0) / (2 * half * _density(grid.scores))


def _density(scores: Tensor) -> Tensor:
    return (-scores.square() / 2).exp() / (2 * torch.pi) ** 0.5


def bridge(grid: LevelGrid) -> Tensor:
    """(L, L) covariance of the Brownian bridge."""
    p = grid.levels
    return torch.minimum(p[:, None], p) - p[:, None] * p


def draw_variance(slope: Tensor, grid: LevelGrid, weights: Tensor) -> Tensor:
    """N times the variance of `weights @ curve`: slopes (n, L) and weights (k, L) give (n, k)."""
    covariance, parts = bridge(grid), slope.split(2 * chunk_rows(slope.device, weights.numel()))
    found = [
        ((scaled := part[:, None, :] * weights) @ covariance * scaled).sum(-1) for part in parts
    ]
    return torch.cat(found).clamp(min=0)


@dataclass(frozen=True, eq=False)
class CurveNoise:
    """The noise of n curves: a scaled bridge each, plus a shift common to all of a curve's levels.

    Attributes:
        amplitude: (n, L) what multiplies the bridge; slope / √N given many draws.
        shift: (n,) the variance of the shift, which is all the noise of a single draw.
    """

    grid: LevelGrid
    amplitude: Tensor
    shift: Tensor

    def along(self, weights: Tensor) -> Tensor:
        """(n, k) variances of the k linear summaries `weights @ curve`."""
        shifted = self.shift[:, None] * weights.sum(-1).square()
        return draw_variance(self.amplitude, self.grid, weights) + shifted

    def by_level(self) -> Tensor:
        """(n, L) variances."""
        p = self.grid.levels
        return self.amplitude.square() * p * (1 - p) + self.shift[:, None]

    def pooled(self, share: Tensor) -> Tensor:
        """(L, L) covariance, averaged over the curves with the weights `share`."""
        products = self.amplitude.T @ (share[:, None] * self.amplitude)
        return products * bridge(self.grid) + share @ self.shift

    def scaled(self, factor: float) -> "CurveNoise":
        """This noise with its variance multiplied by `factor`."""
        return CurveNoise(self.grid, self.amplitude * factor**0.5, self.shift * factor)
