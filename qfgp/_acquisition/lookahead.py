"""Noise-aware QFEI: how much a run of N draws is expected to improve the answer itself.

QFEI values knowing a point exactly. A noisy run at x only moves the posterior mean at each z, by
a normal amount. Against the incumbent z*, that move has the variance

    s²(z, x) = Σ_j (w · R_j)² (cov_j(z, x) - cov_j(z*, x))² / (MSE_j(x) + noise_j(x) / N).

The score of x is the best expected improvement, over the rivals z, of mean(z) - mean(z*) with
that variance: a closed-form lower bound on the knowledge gradient.
"""

import torch
from torch import Tensor

from qfgp._acquisition.improvement import log_expected_improvement
from qfgp._acquisition.qfei import QFEI


def look_ahead(qfei: QFEI, leader: Tensor, rivals: Tensor, X: Tensor, counts: Tensor) -> Tensor:
    """(c, m) log worth of runs of `counts` (c,) draws at X, for rivals (z, d) of a leader."""
    reference = torch.cat([leader[None], rivals])
    mean, variances = qfei.moments(reference)
    variance = X.new_zeros(())
    for surrogate, loadings in qfei.parts():
        cross, own = surrogate.model.covariance(reference, X)
        moves = (cross[:, 1:] - cross[:, :1]).square() * loadings[:, 0, None, None].square()
        spread = (own + surrogate.noise_of(X, counts[:, None]).mT).clamp(min=1e-150)
        variance = variance + (moves / spread[:, :, None, :]).sum(1)
    gap = -(mean[1:, 0] - mean[0, 0]).abs()
    feasible = qfei.goal.log_feasible(mean, variances)
    return (log_expected_improvement(gap[:, None], variance) + feasible[1:, None]).amax(1)
