"""An objective's value and 95% interval at a few points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._emulator import cautions
from qfgp._emulator.forecast import Forecast
from qfgp._emulator.surrogate import Surrogate
from qfgp._objectives import Objective, Probability, Quantile, Term, of_curves
from qfgp._quantiles.distribution import repair


@dataclass(frozen=True, eq=False)
class Estimate:
    values: list[float]
    intervals: list[tuple[float, float]]
    mean: Tensor  # (m,) the values, before any rounding to the output's lattice
    covariance: Tensor  # (m, m)


def estimate(forecast: Forecast, objective: Objective, X: Tensor) -> Estimate:
    """Estimate the objective at points (m, d).

    Being a posterior, the interval needs no correction for the point having been chosen as best.
    """
    surrogate = forecast.surrogate
    mean, covariance, per_draw = forecast.joint(X, objective)
    covariance = covariance + surrogate.shared_error * per_draw
    if surrogate.interpolates and not surrogate.shared_error:
        # Interpolation takes each input's draws as exact; give the interval their own noise.
        covariance += (per_draw.diagonal() / surrogate.observed.counts.median()).diag()
    if not forecast.environment.names:
        covariance += _misfit(surrogate, objective, X, mean, per_draw.diagonal()).diag()
    half = surrogate.multiplier(0.95) * covariance.diagonal().clamp(min=0).sqrt()
    table = torch.stack([mean, mean - half, mean + half], 1)
    if isinstance(objective, Probability):
        # Symmetric in the normal score, and no surer of 0 or 1 than the draws can be.
        score = ndtri(mean.clamp(*surrogate.known_levels))
        reach = half * (2 * torch.pi) ** 0.5 * (score.square() / 2).exp()
        table = torch.stack([mean, ndtr(score - reach).minimum(mean), ndtr(score + reach)], 1)
        table[:, 2].clamp_(min=mean)
    elif isinstance(objective, Quantile):
        cautions.check_levels(surrogate, mean.new_tensor([objective.p]))
    rows = forecast.reported(objective, table, table.new_tensor([0, -1, 1])).tolist()
    return Estimate([row[0] for row in rows], [(row[1], row[2]) for row in rows], mean, covariance)


def difference(
    forecast: Forecast, objective: Objective, X: Tensor
) -> tuple[float, tuple[float, float]]:
    """The objective at the first of two points less that at the second, and its 95% interval."""
    found = estimate(forecast, objective, X)
    value, joint = found.values[0] - found.values[1], found.covariance
    if (X[0] == X[1]).all():
        return 0.0, (0.0, 0.0)
    variance = (joint[0, 0] + joint[1, 1] - 2 * joint[0, 1]).clamp(min=0)
    half = forecast.surrogate.multiplier(0.95) * float(variance.sqrt())
    low, high = (float(found.mean[0] - found.mean[1]) + side * half for side in (-1, 1))
    if isinstance(objective, Probability):
        # Near 0 and 1 the variance says too little, so combine the two intervals (Newcombe, 1998).
        (a, b), (c, d) = found.intervals
        first, second = found.values
        low = max(value - math.hypot(first - a, d - second), -1.0)
        high = min(value + math.hypot(b - first, second - c), 1.0)
    elif isinstance(objective, Quantile) and (step := forecast.surrogate.support.step):
        low, high = step * math.floor(low / step), step * math.ceil(high / step)
    return value, (min(low, value), max(high, value))


def _misfit(
    surrogate: Surrogate, objective: Objective, X: Tensor, mean: Tensor, per_draw: Tensor
) -> Tensor:
    """(m,) the squared gap between the emulator and each point's own draws, beyond their noise.

    Optima often sit on a kink, which a smooth GP rounds off while staying sure of itself.
    """
    was_run, row = (X[:, None] == surrogate.model.X).all(-1).max(1)
    seen = surrogate.observed
    curves = surrogate.grid.densify(repair(seen.curves[row]))
    own = of_curves(surrogate.spread_out(Term(objective)).objective, curves, surrogate.grid.dense)
    return was_run * ((own - mean).square() - per_draw / seen.counts[row]).clamp(min=0)
