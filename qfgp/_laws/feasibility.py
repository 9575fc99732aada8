"""The posterior probability that constraints hold, by the first-order reliability method.

A constraint's margin is linearised in the coefficients, and divided by its standard deviation. That
ratio is the reliability index (Hasofer and Lind, 1974). A mixture is far from linear, so there the
derivatives only give directions, along which the limit is sought. The nearest crossing counts.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._goals.objectives import Constraint, Probability, Quantile, Term, margins_of
from qfgp._laws.forecast import Forecast
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import errors_of, in_scores
from qfgp._laws.regimes.law import RegimeLaw

_TINY, _FARTHEST = 1e-200, 1e6  # a variance, and an index
_REACH, _HALVINGS = 5.0, 7  # of the search along a line, in standard deviations


class Reliability(NamedTuple):
    """A margin at m points.

    Attributes:
        score: (m,) its reliability index, which is at least 0 where it is expected to be met.
        weights: (k, m) the share of its variance that each coefficient's variance makes, per unit.
    """

    score: Tensor
    weights: Tensor


class _Linear(NamedTuple):
    """A term at m points: its `values` and `deviation` (m,), and its `loadings` (m, k)."""

    values: Tensor
    deviation: Tensor
    loadings: Tensor
    weights: Tensor


def _linearised(forecast: Forecast, term: Term, X: Tensor) -> _Linear:
    linear = forecast.linearised_terms(X, [term], smooth=False)
    errors = errors_of(forecast, X, linear)
    variance, loadings = errors.total[:, 0].clamp(min=_TINY), linear.loadings[:, :, 0]
    weights = loadings.square().sum(-1) * errors.factor / variance
    return _Linear(linear.values[:, 0], variance.sqrt(), loadings[..., 0].T, weights)


def _distance(met: Callable[[Tensor], Tensor], now: Tensor, means: Tensor, step: Tensor) -> Tensor:
    """(m,) after how many steps (m, k) of the coefficients `met` is no longer `now`."""
    found, rows = torch.full_like(means[:, 0], torch.inf), met(means + _REACH * step) != now
    if rows.any():
        means, step, now = means[rows], step[rows], now[rows]
        low = torch.zeros_like(means[:, 0])
        for width in _REACH / 2.0 ** np.arange(1, _HALVINGS + 1):
            low = low + width * (met(means + (low + width)[:, None] * step) == now)
        found[rows] = low + _REACH / 2 ** (_HALVINGS + 1)
    return found


def _ways(
    forecast: Forecast, law: RegimeLaw, term: Term, X: Tensor, linear: _Linear
) -> Iterator[Reliability]:
    """The sizes of a mixture's indices, for each way in which its verdict may be wrong."""
    (means, variances), now = law.model.moments(X), linear.values >= 0
    quantile = term.objective if isinstance(term.objective, Quantile) else None

    def met(coefficients: Tensor) -> Tensor:
        mixture = law.mixture(coefficients)
        if quantile is None:
            return forecast.terms(mixture, [term])[0][:, 0] >= 0
        cut = law.cut(X.new_tensor([term.limit]), bool(term.strict)).expand(len(coefficients), 1)
        return term.sign * (quantile.p - mixture.cdf(cut, bool(term.strict))[:, 0]) >= 0

    def spread(own: _Linear) -> Tensor:
        return (own.loadings.square() * variances).sum(1).clamp(min=_TINY).sqrt()

    # The coefficients' errors stand for all the statistic's, of which they may be only a part.
    unit = linear.deviation / spread(linear) * (1 - 2 * now.double())

    def along(own: _Linear) -> Tensor:
        """Toward the likeliest coefficients that would move a linearised term to its limit."""
        step = own.loadings * variances * (unit / spread(own))[:, None]
        return _distance(met, now, means, step.nan_to_num(0, 0, 0))

    beyond = (linear.values.abs() / linear.deviation).clamp(min=_REACH)
    yield Reliability(along(linear).minimum(beyond), linear.weights)
    if quantile is not None:  # which a change of the shares can move to another regime
        tail = _linearised(forecast, Term(Probability(above=term.limit), term.sign), X)
        yield Reliability(along(tail), tail.weights)
    for moved, odds, slopes in law.parts.each_side(means) if law.parts.sides.any() else ():
        variance = (slopes.square() * variances).sum(1).clamp(min=_TINY)
        size = (-odds / variance.sqrt()).where(met(moved) != now, torch.inf)
        yield Reliability(size, slopes.T.square() / variance)


def _by_tail(forecast: Forecast, term: Term, level: float, X: Tensor) -> Reliability:
    """The size of a quantile's index, from the normal score of the probability below its limit.

    That probability is an average over an environment, and so is smooth even where the quantile
    lies on an atom, or jumps between regimes.
    """
    event = Probability(below=term.limit) if term.strict else Probability(above=term.limit)
    tail = _linearised(forecast, Term(event), X)
    below = tail.values if term.strict else 1 - tail.values
    low, high = forecast.law.known_levels
    score = ndtri(below.clamp(min(low, level / 2), max(high, (1 + level) / 2)))
    deviation = in_scores(tail.deviation, score)
    return Reliability((score - ndtri(X.new_tensor(level))).abs() / deviation, tail.weights)


def _reliability(forecast: Forecast, term: Term, X: Tensor) -> Reliability:
    margin, deviation, _, weights = linear = _linearised(forecast, term, X)
    size = margin.abs() / deviation
    if isinstance(law := forecast.law, RegimeLaw) and not forecast.environment.names:
        (size, weights), *others = _ways(forecast, law, term, X, linear)
        for other in others:
            weights = other.weights.where(other.score < size, weights)
            size = other.score.where(other.score < size, size)
    elif isinstance(law, RegimeLaw) and isinstance(term.objective, Quantile):
        size, weights = _by_tail(forecast, term, term.objective.p, X)
    else:  # a value that is known exactly may lie on its limit
        size = size.masked_fill((deviation.square() <= 2 * _TINY) & (margin == 0), torch.inf)
    size = size.nan_to_num(0).clamp(max=_FARTHEST)
    if math.isfinite(freedom := law.freedom):  # from Student's law to the normal (Wallace, 1959)
        size = ((freedom - 0.5) * (size.square() / freedom).log1p()).sqrt()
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
