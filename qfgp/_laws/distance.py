"""How far a predicted distribution is expected to lie from the true one.

The Wasserstein distance is the mean absolute error of the quantile function. Here that function is
first averaged over a few equal stretches of levels, since such averages are smooth in a mixture's
shares. Each has a nearly normal error, whose mean size is √(2/π) times its standard deviation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._goals.objectives import CVaR, Mean, Term
from qfgp._laws.forecast import Forecast
from qfgp._laws.posterior import errors_of
from qfgp._quantiles.mixture import Gradient, Mixture

_STRETCHES = 6
_ROUNDING = 1e-9  # of the output's size: a smaller spread is none


class Distance(NamedTuple):
    """The expected distance at m points, over the output's standard deviation across them all.

    Attributes:
        values: (m,)
        weights: (k, m) their derivatives in each coefficient's variance.
    """

    values: Tensor
    weights: Tensor


def _averages(forecast: Forecast, mixture: Mixture) -> tuple[Tensor, Gradient]:
    """The quantile function's average over each stretch, from its integrals up to their ends."""
    ends = [i / _STRETCHES for i in range(1, _STRETCHES)]
    terms = [*(Term(CVaR(p), p * _STRETCHES) for p in ends), Term(Mean(), _STRETCHES)]
    values, gradient = forecast.terms(mixture, terms)
    values, *slopes = (own.diff(dim=1, prepend=0 * own[:, :1]) for own in (values, *gradient))
    return values, Gradient(*slopes)


def expected_distance(forecast: Forecast, X: Tensor) -> Distance:
    """For points (m, d) that stand for a space, without an environment."""
    means, distances, weights = [], [], []
    for part in forecast.chunks(X, _STRETCHES):
        linear = forecast.linearised(part, forecast.means(part), lambda m: _averages(forecast, m))
        errors = errors_of(forecast, part, linear)
        deviations = errors.total.sqrt().clamp(min=1e-145)
        slopes = linear.loadings[..., 0].square() / (2 * deviations)
        means.append(torch.stack([linear.values.mean(1), forecast.deviation(part)]))
        distances.append(deviations.mean(1))
        weights.append(slopes.mean(2) * errors.factor)
    mean, deviation = torch.cat(means, 1)
    spread = (mean.var(correction=0) + deviation.square().mean()).sqrt()
    unit = torch.where(spread > _ROUNDING * mean.abs().max(), (2 / math.pi) ** 0.5 / spread, 0.0)
    return Distance(torch.cat(distances) * unit, (torch.cat(weights, 1) * unit).nan_to_num(0, 0))
