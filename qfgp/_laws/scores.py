"""Proper scores of held-out predictions, and the choice between fits by them."""

import torch
from torch import Tensor

from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.mixture import Mixture
from qfgp._tensors.ordered import running_totals
from qfgp._tensors.resources import chunk_rows

_NEAR = 1.1  # times the best score
_CLEARLY = 3.0  # standard errors
_FULL_WEIGHT = 20.0  # draws at which an input counts half as much as one with very many


def input_weights(counts: Tensor) -> Tensor:
    """(n,) with the sum 1. An input's errors are not independent, so more draws add ever less."""
    weights = 1 / (1 / counts + 1 / _FULL_WEIGHT)
    return weights / weights.sum()


def crps(mixture: Mixture, steps: Tensor, grid: LevelGrid) -> Tensor:
    """(n,) the continuous ranked probability score of each mixture for its input's draws.

    It is given as ∫ (F - G)² with G the draws' distribution function, which differs from the score
    by a term that no prediction changes (Gneiting and Raftery, 2007). `steps` (n, L) are the draws
    on the grid.
    """
    values = torch.cat([mixture.curves.flatten(1), steps], 1)
    masses = torch.cat([mixture.masses, -grid.weights.expand_as(steps)], 1)
    rows, found = chunk_rows(values.device, values.shape[1]), []
    for own, signed in zip(values.split(rows), masses.split(rows), strict=True):
        ordered, order = own.sort(stable=True)
        difference = running_totals(signed.gather(1, order))[:, :-1]
        found.append((difference.square() * ordered.diff()).sum(1))
    return torch.cat(found)


def standardised_excess(scores: Tensor, other: Tensor, counts: Tensor) -> float:
    """By how many standard errors the mean of the scores (n,) exceeds that of the other's."""
    weights, excess = input_weights(counts), scores - other
    mean = weights @ excess
    error = (weights * (excess - mean)).norm() * (len(counts) / (len(counts) - 1)) ** 0.5
    return float(mean / error) if mean else 0.0


def simplest(scores: Tensor, losses: Tensor, counts: Tensor) -> int:
    """The first of C fits whose `scores` (C, n) are within one standard error of the best.

    That is the one-standard-error rule (Breiman, Friedman, Olshen and Stone, 1984). With few inputs
    that error is large, so a score must also be within a tenth of the best. And the CRPS hardly
    tells two modes from one, so the logarithmic `losses` must not be clearly worse either.
    """
    means = (scores @ input_weights(counts)).nan_to_num(nan=torch.inf)
    best = int(means.argmin())
    near = (
        i
        for i in range(len(scores))
        if means[i] <= _NEAR * means[best]
        and standardised_excess(scores[i], scores[best], counts) <= 1
        and standardised_excess(losses[i], losses[best], counts) <= _CLEARLY
    )
    return next(near, best)
