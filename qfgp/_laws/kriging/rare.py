"""What rare outcomes add to a mean or a CVaR, pooled over the inputs by Poisson regression.

A handful of huge losses would drown all that the other draws tell, and a search would flee from
wherever one happened to fall. But their expected sum has one sign, and changes by factors. So it is
the intensity of a log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998), whose
counts are the losses in units of their typical size. With few of them it stays nearly flat.
"""

from dataclasses import replace

import torch
from torch import Tensor

from qfgp._goals.objectives import CVaR, Objective, tail_share
from qfgp._gp.kernels import correlation
from qfgp._laws.kriging.statistics import Source, Statistic, own_statistic, share_told
from qfgp._laws.pairing import Pairing

_SMALLEST = 0.25  # of the typical size: a lesser outcome would be remote at only some inputs
_VARIANCES = (0.25, 1.0, 6.0)  # of the log intensity
_LENGTHS = (0.5, 1.5)  # in the inputs' typical distance from their mean
_FRAILTY = 4.0  # the variance of a seed's effect, where inputs with one seed share their losses
_LEVEL = 10.0  # the variance of the constant
_MOST_STEPS, _LONGEST_STEP, _CONVERGED = 20, 2.0, 0.01


def pooled(
    source: Source, objective: Objective, own: Statistic, pairing: Pairing | None
) -> Statistic:
    """`own`, with the rare outcomes that each input can expect in place of those that it saw."""
    counts = source.observed.counts
    if not own.excess.any():
        return own
    size = float(counts @ own.rare / (counts @ own.excess.abs()))
    least = _SMALLEST * size * (tail_share(objective) if isinstance(objective, CVaR) else 1)
    far = own_statistic(source, objective, least)
    side = (counts @ (far.excess * far.excess.abs())).sign()
    events = counts * (side * far.excess).clamp(min=0) / size
    if not events.any():
        return own
    expected = expected_events(source.encoding.embed(source.X), events, counts, pairing)
    told = share_told(expected.maximum(events))
    value = far.value + side * told * (expected - events) * size / counts
    doubt = (expected * size).square() / counts / (1 + events.sum())  # that of the rate
    return replace(far, value=value, variance=far.variance + told * (doubt - far.rare))


def expected_events(U: Tensor, events: Tensor, counts: Tensor, pairing: Pairing | None) -> Tensor:
    """(n,) at points U (n, ·) with so many draws, averaged over a few priors by their evidence."""
    U = U - U.mean(0)
    U = U / U.square().sum(1).mean().sqrt().clamp(min=1e-300)
    lengths = U.new_tensor(_LENGTHS)[:, None].expand(-1, U.shape[1])
    R = torch.cat([correlation("matern52", lengths, U, U, (False,) * U.shape[1]), (U @ U.T)[None]])
    K = smooth = (U.new_tensor(_VARIANCES)[:, None, None, None] * R).flatten(0, 1) + _LEVEL
    if pairing is not None:
        K, smooth = torch.cat([K, K + _FRAILTY * pairing.overlap]), smooth.repeat(2, 1, 1)
    weights, evidence = laplace(K, events, counts * events.sum() / counts.sum())
    shares = ((smooth @ weights[..., None])[..., 0] + counts.log()).softmax(1)
    return events.sum() * evidence.softmax(0) @ shares


def laplace(K: Tensor, events: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
    """Laplace's approximation for Poisson `events` (n,) with the means `exposure` · exp(f).

    For each prior covariance K (g, n, n) of f, it gives K⁻¹ times the mode (g, n), and the log
    evidence (g,) up to a constant (Rasmussen and Williams, 2006, section 3.4).
    """
    f, weights, eye = torch.zeros_like(K[:, 0]), torch.zeros_like(K[:, 0]), torch.eye(len(events))
    for _ in range(_MOST_STEPS):
        mean = exposure * f.exp()
        root, target = mean.sqrt()[..., None], (mean * f + events - mean)[..., None]
        factor = torch.linalg.cholesky(root * K * root.mT + eye.to(K))
        step = (target - root * torch.cholesky_solve(root * (K @ target), factor))[..., 0] - weights
        move = (K @ step[..., None])[..., 0]
        share = _LONGEST_STEP / move.amax(1, keepdim=True).clamp(min=_LONGEST_STEP)
        f, weights = f + share * move, weights + share * step
        if move.abs().max() < _CONVERGED:
            break
    fit = (events * f - exposure * f.exp() - weights * f / 2).sum(1)
    return weights, fit - factor.diagonal(dim1=1, dim2=2).log().sum(1)
