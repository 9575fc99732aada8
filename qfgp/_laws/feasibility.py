"""The posterior probability that constraints hold, by the first-order reliability method.

A constraint's margin is linearised in the coefficients, and divided by its standard deviation. That
ratio is the reliability index (Hasofer and Lind, 1974). A mixture can break a limit in several
ways, each of which is nearly linear on a scale of its own, and the likeliest way counts.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._laws.forecast import Forecast
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import errors_of
from qfgp._laws.regimes.law import RegimeLaw
from qfgp._objectives import Constraint, Probability, Quantile, Term, margins_of

_TINY, _FARTHEST = 1e-200, 1e6  # a variance, and an index
_RAREST = 1e-9  # a smaller probability tells nothing of its own error


class Reliability(NamedTuple):
    """A margin at m points.

    Attributes:
        score: (m,) its reliability index, which is at least 0 where it is expected to be met.
        weights: (k, m) the share of its variance that each coefficient's variance makes, per unit.
    """

    score: Tensor
    weights: Tensor


def _linearised(forecast: Forecast, term: Term, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A term's values and standard deviations (m,), and the `weights` of a `Reliability`."""
    linear = forecast.linearised_terms(X, [term], smooth=False)
    errors = errors_of(forecast, X, linear)
    variance = errors.total[:, 0].clamp(min=_TINY)
    weights = linear.loadings[:, :, 0].square().sum(-1) * errors.factor / variance
    return linear.values[:, 0], variance.sqrt(), weights


def _other_ways(forecast: Forecast, law: RegimeLaw, term: Term, X: Tensor) -> Iterator[Reliability]:
    """The sizes of the indices for a change of the regimes' shares, and for each side of a jump."""
    if isinstance(quantile := term.objective, Quantile):
        tail = Probability(term.limit) if term.strict else Probability(above=term.limit)
        share, deviation, weights = _linearised(forecast, Term(tail), X)
        score = ndtri(share.clamp(_RAREST, 1 - _RAREST))
        gap = score - ndtri(X.new_tensor(quantile.p if term.strict else 1 - quantile.p))
        index = gap.abs() * (-score.square() / 2).exp() / (2 * math.pi) ** 0.5 / deviation
        yield Reliability(index.where((share - 0.5).abs() < 0.5 - _RAREST, torch.inf), weights)
    if law.parts.sides.any():
        means, variances = law.model.moments(X)
        met = forecast.terms(law.mixture(means), [term])[0][:, 0] >= 0
        for moved, odds, slopes in law.parts.each_side(means):
            differs = (forecast.terms(law.mixture(moved), [term])[0][:, 0] >= 0) != met
            variance = (slopes.square() * variances).sum(1).clamp(min=_TINY)
            index = (-odds / variance.sqrt()).where(differs, torch.inf)
            yield Reliability(index, slopes.T.square() / variance)


def _reliability(forecast: Forecast, term: Term, X: Tensor) -> Reliability:
    margin, deviation, weights = _linearised(forecast, term, X)
    size = (margin.abs() / deviation).nan_to_num(0).clamp(max=_FARTHEST)
    if isinstance(law := forecast.law, RegimeLaw) and not forecast.environment.names:
        for other in _other_ways(forecast, law, term, X):
            weights = other.weights.where(other.score < size, weights)
            size = other.score.where(other.score < size, size)
    if math.isfinite(freedom := law.freedom):  # from Student's law to the normal (Wallace, 1959)
        size = ((freedom - 0.5) * (size.square() / freedom).log1p()).sqrt()
    exact = (deviation.square() <= 2 * _TINY) & (margin == 0)  # a limit itself is allowed
    size = size.masked_fill(exact, _FARTHEST)
    return Reliability(size.where(margin >= 0, -size.clamp(min=_TINY)), weights.nan_to_num(0, 0))


def reliability(forecast: Forecast, term: Term, X: Tensor) -> Reliability:
    """That of a constraint's margin, at any number of points."""
    parts = [_reliability(forecast, term, part) for part in forecast.chunks(X)]
    return Reliability(*(torch.cat(own, -1) for own in zip(*parts, strict=True)))


def chance_of(indices: Sequence[Tensor]) -> Tensor:
    """(m,) that of one constraint, from its margins' indices. No value breaks both its limits."""
    return (torch.stack([ndtr(one) for one in indices]).sum(0) - (len(indices) - 1)).clamp(0, 1)


def feasibility(
    outputs: Outputs, constraints: Sequence[Constraint], X: Tensor
) -> tuple[Tensor, Tensor]:
    """(m,) whether each point is expected to meet the constraints, and the chance that it does.

    The errors of different constraints are taken as independent.
    """
    met, chance = torch.ones_like(X[:, 0], dtype=torch.bool), torch.ones_like(X[:, 0])
    for one in constraints:
        forecast = outputs.forecast(one.objective.of)
        indices = [reliability(forecast, term, X).score for term in margins_of(one)]
        met, chance = met & (torch.stack(indices) >= 0).all(0), chance * chance_of(indices)
    return met, chance
