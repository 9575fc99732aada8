"""An objective's value and 95% interval at a few points."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._acquisition.belief import Belief
from qfgp._emulator import cautions
from qfgp._emulator.methods import METHODS
from qfgp._objectives import Objective, Probability, Quantile


@dataclass(frozen=True, eq=False)
class Estimate:
    values: list[float]
    intervals: list[tuple[float, float]]
    mean: Tensor  # (m,) the values, before any rounding to the output's lattice
    covariance: Tensor  # (m, m)


def estimate(belief: Belief, objective: Objective, X: Tensor, method: str) -> Estimate:
    """Estimate the objective at points (m, d).

    Being a posterior, the interval needs no correction for the point having been chosen as best.
    """
    surrogate = belief.surrogate
    mean, covariance = belief.estimate(X, objective, surrogate.common)
    if not METHODS[method].noisy and not surrogate.common:
        # Interpolation takes each input's draws as exact; give the interval their own noise.
        alone = belief.estimate(X, objective, 1 / float(surrogate.observed.counts.median()))[1]
        covariance = covariance.diagonal_scatter(alone.diagonal())
    half = surrogate.multiplier(0.95) * covariance.diagonal().clamp(min=0).sqrt()
    table = torch.stack([mean, mean - half, mean + half], 1)
    if isinstance(objective, Probability):
        # Symmetric in the normal score, and no surer of 0 or 1 than the draws can be.
        score = ndtri(mean.clamp(*surrogate.told))
        reach = half * (2 * torch.pi) ** 0.5 * (score.square() / 2).exp()
        table = torch.stack([mean, ndtr(score - reach).minimum(mean), ndtr(score + reach)], 1)
        table[:, 2].clamp_(min=mean)
    elif isinstance(objective, Quantile):
        cautions.check_levels(surrogate, mean.new_tensor([objective.p]))
        table = surrogate.support.settle(table)
    else:
        table = table.clamp(surrogate.support.lower, surrogate.support.upper)
    rows = table.tolist()
    return Estimate([row[0] for row in rows], [(row[1], row[2]) for row in rows], mean, covariance)
