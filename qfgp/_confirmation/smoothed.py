"""A steady estimate of an objective from few runs, with its variance, to allocate further runs by.

A mean, a CVaR and Harrell and Davis's (1982) quantile are all weighted sums of the ordered runs.
With few runs such a sum falls short of a tail, and is extended as a normal law would extend it.
Each input's variance leans on those of the others as far as they agree (Smyth, 2004). No figure
that a user sees comes from here.
"""

from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy import special

from qfgp._confirmation.runs import Pool
from qfgp._goals.objectives import (
    CVaR,
    Objective,
    Probability,
    Quantile,
    cut_of,
    is_lower,
    tail_share,
)

_OWN_SHAPE = 4.0  # runs in the tail, at which an input's own tail counts as much as a normal one
_FREEDOM = (2.0, 50.0)  # the degrees of freedom of the prior on the variances lie between these
_WILD = 1.5  # the typical variance is at most so many times the geometric mean
_MANY = 10_000  # normal scores that stand for the normal law


class Smoothed(NamedTuple):
    """Of m inputs: the estimates, the variances of one run, and the degrees of freedom of those."""

    values: np.ndarray
    variances: np.ndarray
    freedom: np.ndarray


class _Own(NamedTuple):
    value: float
    shortfall: float  # what a normal law would add to it, in its standard deviations
    variance: float  # of the runs
    ratio: float  # that of the estimate's influence, over `variance`
    influence: np.ndarray


def _weights(objective: Objective, n: int) -> np.ndarray:
    if isinstance(objective, Quantile):
        shape = (n + 1) * objective.p, (n + 1) * (1 - objective.p)
        return np.diff(special.betainc(*shape, np.arange(n + 1) / n))
    if isinstance(objective, CVaR):
        weights = np.clip(tail_share(objective) * n - np.arange(n), 0, 1)
        return (weights / weights.sum())[:: 1 if objective.tail == "lower" else -1]
    return np.full(n, 1 / n)


def _scores(n: int) -> np.ndarray:
    """Nearly the expected normal order statistics (Blom, 1958)."""
    return special.ndtri((np.arange(n) + 0.625) / (n + 0.25))


def _influence(ordered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    pulls = np.r_[0, np.cumsum(np.diff(ordered) * (weights[1:] + weights[:-1]) / 2)]
    return len(ordered) * (pulls - pulls.mean())


@lru_cache(64)
def _normal(objective: Objective) -> tuple[float, float, float]:
    """A standard normal law's value and variance per run, and the share of runs that make them."""
    if isinstance(objective, Quantile):
        p, score = objective.p, NormalDist().inv_cdf(objective.p)
        return score, p * (1 - p) / NormalDist().pdf(score) ** 2, min(p, 1 - p)
    scores, weights = _scores(_MANY), _weights(objective, _MANY)
    share = tail_share(objective) if isinstance(objective, CVaR) else 1.0
    return float(weights @ scores), float(_influence(scores, weights).var()), share


def _own(objective: Objective, pool: Pool) -> _Own:
    if (known := pool.known.get(objective)) is not None:
        return known
    values, n = pool.values, len(pool.values)
    if isinstance(objective, Probability):
        events = values < cut_of(objective) if is_lower(objective) else values > cut_of(objective)
        chance = (events.sum() + 0.5) / (n + 1)
        found = _Own(chance, 0.0, chance * (1 - chance), 1.0, events - events.mean())
    else:
        order, weights = values.argsort(kind="stable"), _weights(objective, n)
        (value, ratio, share), ordered = _normal(objective), values[order] - pool.median
        influence = _influence(ordered, weights)[order.argsort()]
        variance = float(ordered.var()) * n / max(n - 1, 1)
        if variance:
            ratio += (influence.var() / ordered.var() - ratio) / (1 + _OWN_SHAPE / (n * share))
        shortfall = value - weights @ _scores(n)
        found = _Own(pool.median + weights @ ordered, shortfall, variance, ratio, influence)
    pool.known[objective] = found
    return found


def influence(objective: Objective, pool: Pool) -> np.ndarray:
    """(n,) each run's pull on the estimate, in the objective's units and with the mean zero."""
    return _own(objective, pool).influence


def smoothed(objective: Objective, pools: Sequence[Pool], random: bool) -> Smoothed:
    """At each input. An output that is not `random` has no error."""
    value, shortfall, variance, ratio = np.array([_own(objective, one)[:4] for one in pools]).T
    freedom = np.array([len(one.values) - 1.0 for one in pools])
    if not random:
        if isinstance(objective, Probability):
            value = value.round()
        return Smoothed(value, 0 * value, freedom + _FREEDOM[1])
    if isinstance(objective, Probability):
        return Smoothed(value, variance, freedom + _FREEDOM[1])
    prior, typical = _FREEDOM[0], float(value.var())
    if (varied := variance > 0).any():
        half = freedom[varied] / 2
        logs = np.log(variance[varied]) - special.digamma(half) + np.log(half)
        precision = 1 / (special.polygamma(1, half) + 2 / _FREEDOM[0])
        middle = np.average(logs, weights=precision)
        excess = np.average((logs - middle) ** 2 - special.polygamma(1, half), weights=precision)
        prior = float(np.clip(2 / max(excess, 1e-9) + 1, _FREEDOM[0], min(_FREEDOM[1], len(pools))))
        # Skewed runs bias the logarithms' mean; a few wild inputs would rule the plain one.
        typical = min(np.average(variance[varied], weights=precision), _WILD * np.exp(middle))
    variance = (prior * typical + freedom * variance) / (prior + freedom)
    return Smoothed(value + shortfall * np.sqrt(variance), ratio * variance, prior + freedom)
