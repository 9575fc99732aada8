"""The likelihood of several candidate mixtures at once, and their Fisher information.

A mixture's parts are its regimes and its atoms. Coefficients have the shape (..., k), and hold the
R regimes' locations, then their log scales, then the log odds of all P parts, regimes first.

A count has the probability of its whole cell, and a value on a bound has that of everything
beyond it, as in censored regression (Tobin, 1958).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._laws.law import latent_bounds
from qfgp._laws.regimes.cells import Cells
from qfgp._laws.regimes.family import Shapes
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp

_LEAST_LIKELIHOOD = 1e-100
_MOST_ODDS, _MOST_SCALE = 30.0, 330.0  # logarithms within which nothing overflows


def _upper_tail(scores: Tensor) -> Tensor:
    return (scores * 0.5**0.5).erfc() / 2


@dataclass(frozen=True, eq=False)
class Mixtures:
    """C mixtures with R regimes among them, each of which has all A atoms as well.

    Attributes:
        members: (P, C) 1 where a part belongs to a mixture, and else 0; P is R + C A.
        atoms: (A,) the atoms' values, in the output's units.
    """

    members: Tensor
    atoms: Tensor

    @property
    def regimes(self) -> int:
        return len(self.members) - self.members.shape[1] * len(self.atoms)

    def split(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Locations (..., R), scales (..., R) and shares (..., P)."""
        sizes = [self.regimes, self.regimes, len(self.members)]
        location, log_scale, log_odds = coefficients.split(sizes, -1)
        odds = log_odds.clamp(-_MOST_ODDS, _MOST_ODDS).exp()
        return (
            location,
            log_scale.clamp(-_MOST_SCALE, _MOST_SCALE).exp(),
            odds / (odds @ self.members @ self.members.T),
        )

    def log_likelihood(self, coefficients: Tensor, shapes: Shapes, cells: Cells) -> Tensor:
        """(..., r, C) that of each row of cells, given coefficients (..., r, k) there."""
        location, scale, shares = (one[..., None, :] for one in self.split(coefficients))
        low, slope = shapes.scores((cells.low[..., None] - location) / scale)
        if cells.high is None:
            each = (-low.square() / 2).exp() * slope / (scale * ((2 * math.pi) ** 0.5 / cells.span))
            each = each * ~torch.isin(cells.values, self.atoms)[..., None]
            if cells.censored.any():
                side = cells.censored[..., None]
                each = torch.where(side != 0, _upper_tail(side * low), each)
        else:
            high = shapes.scores((cells.high[..., None] - location) / scale)[0]
            low = low.masked_fill(cells.censored[..., None] < 0, -40.0)
            high = high.masked_fill(cells.censored[..., None] > 0, 40.0)
            side = (low + high).detach().sign() + (low == -high)  # subtract the smaller tails
            each = side * (_upper_tail(side * low) - _upper_tail(side * high))
        count = self.regimes
        total = (each * shares[..., :count]) @ self.members[:count]
        if len(self.atoms):
            hit = (cells.values[..., None] == self.atoms).double()
            own = shares[..., 0, count:].unflatten(-1, (-1, len(self.atoms)))
            total = total + hit @ own.mT
        return ((total + _LEAST_LIKELIHOOD).log() * cells.weights[..., None]).sum(-2)

    def information(
        self, coefficients: Tensor, shapes: Shapes, support: Support, warp: Warp, variances: Tensor
    ) -> Tensor:
        """(n, k) one draw's Fisher information on each coefficient, if its part were known.

        That is the complete-data information of the EM algorithm. The coefficients are nearly
        orthogonal under it, so independent GPs give a statistic its right sampling variance.
        """
        location, scale, shares = self.split(coefficients)
        low, high = (
            _upper_tail(shapes.scores(((end - location) / scale).clamp(-1e9, 1e9))[0])
            for end in latent_bounds(support, warp)
        )
        # A censored draw still tells which side it lies on, which counts most near the bound.
        seen = shares[:, : self.regimes] * (1 - (1 - (low - high)).square())
        on_location, on_scale = shapes.information()
        blur = 1 + (support.step / (warp.slope(location) * scale)).square() / 12  # by rounding
        own = [seen * on_location / (scale.square() * blur), seen * on_scale / blur.square()]
        # That of log odds is averaged over their posterior, by the probit approximation.
        damping = (1 + math.pi / 8 * variances[:, 2 * self.regimes :]).rsqrt()
        mean = (damping * shares.logit(1e-15)).sigmoid()
        return torch.cat([*own, damping * mean * (1 - mean)], 1)
