"""The distribution of one regime: the sinh-arcsinh family (Jones and Pewsey, 2009).

With Z standard normal, a skewness ε and a tail weight τ, the standardised variable is

    U = (sinh(τ asinh Z + ε) - sinh ε) / (τ cosh ε).

It is Z itself for ε = 0 and τ = 1, and its tails are heavier for τ > 1. Its median is 0 and its
slope in Z there is 1, so that the shape changes the meaning of neither location nor scale.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_FARTHEST = 4.0  # asinh of a normal score; the density there is about 1e-160
_NODES = 48


@dataclass(frozen=True, eq=False)
class Shapes:
    """The skewness (K,) and the tail weight (K,) of K regimes, which lie along the last axis."""

    skew: Tensor
    tail: Tensor

    def standardised(self, scores: Tensor) -> Tensor:
        """(..., K) the values of U at normal scores (..., 1)."""
        bent = (self.tail * scores.asinh() + self.skew).sinh()
        return (bent - self.skew.sinh()) / (self.tail * self.skew.cosh())

    def scores(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The normal scores of values u (..., K), and their derivatives in u."""
        bent = torch.addcmul(self.skew.sinh(), u, self.tail * self.skew.cosh())
        root = (1 + bent.square()).sqrt()
        side = bent.detach().sign() + (bent == 0)
        angle = (side * (side * bent + root).log() - self.skew) / self.tail  # asinh, but faster
        growth = angle.clamp(-_FARTHEST, _FARTHEST).exp()
        decay = growth.reciprocal()
        return (growth - decay) / 2, (growth + decay) * (self.skew.cosh() / 2) / root

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        """Normal scores (N, 1) and their weights (N,)."""
        z = torch.linspace(-5, 5, _NODES, dtype=self.skew.dtype, device=self.skew.device)
        return z[:, None], (-z.square() / 2).softmax(0)

    def variance(self) -> Tensor:
        """(K,) the variance of U."""
        z, weights = self._quadrature()
        u = self.standardised(z)
        return weights @ (u - weights @ u).square()

    def information(self) -> tuple[Tensor, Tensor]:
        """(K,) one draw's Fisher information on the location, at unit scale, and the log scale."""
        z, weights = self._quadrature()
        angle, root = self.tail * z.asinh() + self.skew, (1 + z.square()).sqrt()
        slope = angle.cosh() / (self.skew.cosh() * root)
        score = (z + self.tail * angle.tanh() / root - z / root.square()) / slope
        return weights @ score.square(), weights @ (score * self.standardised(z) - 1).square()
