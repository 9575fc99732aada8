"""An objective's value and 95% interval at a few points."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._emulator import cautions
from qfgp._emulator.forecast import Belief
from qfgp._emulator.methods import METHODS
from qfgp._emulator.surrogate import Surrogate
from qfgp._objectives import Objective, Probability, Quantile, evaluate
from qfgp._quantiles.distribution import repair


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
    mean, covariance, per_draw = belief.estimate(X, objective)
    covariance = covariance + surrogate.common * per_draw
    if not METHODS[method].noisy and not surrogate.common:
        # Interpolation takes each input's draws as exact; give the interval their own noise.
        covariance += (per_draw.diagonal() / surrogate.observed.counts.median()).diag()
    if not belief.environment.names:
        covariance += _misfit(surrogate, objective, X, mean, per_draw.diagonal()).diag()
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
        table = surrogate.settle(table, table.new_tensor([0, -1, 1]))
    else:
        table = table.clamp(surrogate.support.lower, surrogate.support.upper)
    rows = table.tolist()
    return Estimate([row[0] for row in rows], [(row[1], row[2]) for row in rows], mean, covariance)


def _misfit(
    surrogate: Surrogate, objective: Objective, X: Tensor, mean: Tensor, per_draw: Tensor
) -> Tensor:
    """(m,) the squared gap between the emulator and each point's own draws, beyond their noise.

    Optima often sit on a kink, which a smooth GP rounds off while staying sure of itself.
    """
    was_run, row = (X[:, None] == surrogate.kriging.X).all(-1).max(1)
    seen = surrogate.observed
    curves = surrogate.grid.densify(repair(seen.curves[row]))
    own = evaluate(surrogate.on_lattice(objective), curves, surrogate.grid.dense)
    return was_run * ((own - mean).square() - per_draw / seen.counts[row]).clamp(min=0)
