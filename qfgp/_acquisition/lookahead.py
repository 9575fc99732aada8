"""Noise-aware QFEI: how much a run of N draws is expected to improve the answer itself.

QFEI values knowing a point exactly. A noisy run at x only moves the posterior mean at each z, by
a normal amount. Against the incumbent z*, that move has the variance

    s²(z, x) = Σ_j (w · R_j)² (cov_j(z, x) - cov_j(z*, x))² / (MSE_j(x) + noise_j(x) / N).

The score of x is the best expected improvement, over the rivals z, of mean(z) - mean(z*) with
that variance: a closed-form lower bound on the knowledge gradient.
"""

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition, noise_per_draw
from qfgp._acquisition.improvement import log_expected_improvement
from qfgp._acquisition.qfei import QFEI
from qfgp._emulator.emulator import QuantileEmulator


class NoisyQFEI(Acquisition):
    """Scores runs of `count` draws by what they tell of `rivals` (z, d) against `leader` (d,)."""

    def __init__(
        self, emulator: QuantileEmulator, plain: QFEI, leader: Tensor, rivals: Tensor, count: int
    ) -> None:
        super().__init__(emulator)
        self.kriging, self.X_pending, self.plain = plain.kriging, plain.X_pending, plain
        self.reference, self.count = torch.cat([leader[None], rivals]), count

    def score(self, X: Tensor) -> Tensor:
        return self.by_count(X, X.new_full((1,), self.count))[0]

    def by_count(self, X: Tensor, counts: Tensor) -> Tensor:
        """(c, m) scores for each of the sizes `counts` (c,)."""
        kriging, plain = self.kriging, self.plain
        means, variances = kriging.moments(self.reference)
        mean, squares = plain.rows(means), plain.loadings.square()
        feasible = plain.goal.log_feasible(mean, variances @ squares)
        cross, own = kriging.covariance(self.reference, X)
        moves = (cross[:, 1:] - cross[:, :1]).square() * squares[:, 0, None, None]
        noise = noise_per_draw(self.surrogate, X).T / counts[:, None, None]
        spread = (own + noise + self.surrogate.fit.nugget[:, None]).clamp(min=1e-150)
        variance = (moves / spread[:, :, None, :]).sum(1)
        gap = -(mean[1:, 0] - mean[0, 0]).abs()
        return (log_expected_improvement(gap[:, None], variance) + feasible[1:, None]).amax(1)
