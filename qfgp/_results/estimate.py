"""An objective's value and 95% interval at a few points, where their own draws have the last word.

The emulator pools all inputs, and so is the more precise while it is right. At an input that was
run, what it cannot hold (a kink, a jump, a nugget) shows as a gap between it and the input's own
draws. The truth there is the emulator's value plus a local departure, of the variance τ² that the
fit leaves unexplained, raised by as much of the gap as noise cannot explain. The draws then weigh
τ² / (τ² + their noise).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._emulator import cautions
from qfgp._emulator.direct import Direct
from qfgp._emulator.forecast import Forecast
from qfgp._emulator.outputs import Outputs
from qfgp._objectives import Objective, Probability, Quantile, Term

_FALSE_ALARM = 0.1  # the chance that noise alone contradicts the emulator at any of its inputs
_DEFERENCE = 4.0  # how fast the draws take over once they do
_FEWEST_DRAWS = 5  # from which an input's own noise is known well enough to judge by
_HUMILITY = 0.5  # of the GPs' variance at a run, added for their form being only roughly right
_UNPAIRED = 0.01  # of the same: so much never cancels between inputs, however well they are paired
_ROWS = 512


@dataclass(frozen=True, eq=False)
class Estimate:
    values: list[float]
    intervals: list[tuple[float, float]]
    mean: Tensor  # (m,) the values, on a scale that rises with them and has normal errors
    covariance: Tensor  # (m, m)


def _posterior(
    forecast: Forecast, term: Term, X: Tensor, groups: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A term's means (m,), their covariance or only its diagonal, and whose draws object."""
    surrogate = forecast.surrogate
    mean, covariance, per_draw, unseen = forecast.joint(X, term, groups)
    smooth = covariance.diagonal() if groups else covariance
    own, noise, counts = forecast.of_own_draws(X, term)
    gap = (own - mean).where(counts > 0, 0.0)
    if isinstance(term.objective, Probability):
        share = torch.stack([own, mean]).abs()
        noise = (share * (1 - share)).amax(0) / counts.clamp(min=1)
    level = 1 - _FALSE_ALARM / (2 * len(surrogate.observed.counts))
    freedom = (counts - 1).clamp(1, 1e6).cpu().numpy()
    allowed = noise * noise.new_tensor(stdtrit(freedom, level)).square()
    heard = (counts >= _FEWEST_DRAWS) | ((counts > 0) & surrogate.noiseless)
    excess = (gap.square() - allowed).clamp(min=0) * heard
    local = unseen + _DEFERENCE * excess
    weight = torch.where(heard, local / (local + noise).clamp(min=1e-300), 0.0)
    if surrogate.noiseless and not isinstance(term.objective, Probability):
        weight, noise = heard.double(), torch.zeros_like(noise)
    if surrogate.interpolates:  # which takes each input's draws as exact, and answers as published
        weight = torch.zeros_like(weight)
    # A gap moves nothing if the draws' noise might explain it, but it widens the interval unless
    # the noise that the emulator itself predicts does so too.
    sampled = per_draw.diagonal() if groups else per_draw
    rest = (((1 - weight) * gap).square() - noise.minimum(sampled / counts.clamp(min=1))).clamp(
        min=0
    )
    added = torch.where(weight > 0, weight * noise, unseen) + rest
    if surrogate.pairing is not None:  # most of whose error cancels between near inputs
        covariance, added = covariance * (1 + _HUMILITY), added + _UNPAIRED * smooth
    elif not surrogate.interpolates:
        added = added + _HUMILITY * noise.where(counts > 0, 0.0).minimum(smooth)
    if surrogate.interpolates and not surrogate.shared_error:
        added = added + sampled / surrogate.observed.counts.median()
    kept = (1 - weight).outer(1 - weight) if groups else (1 - weight).square()
    covariance = covariance * kept + surrogate.shared_error * per_draw
    covariance = covariance + (added.diag() if groups else added)
    return (
        torch.lerp(mean, mean + gap, weight),
        covariance,
        (excess > 0) & (gap.square() > 4 * (unseen + smooth)) & (noise > 0),
    )


def judged(outputs: Outputs, X: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """Means and variances (m, o) of a goal's terms, as an answer is judged by them."""
    means, variances = [], []
    for term in terms:
        forecast, own = outputs.forecast(term.objective.of).serving(term)
        parts = [_posterior(forecast, own, part, False) for part in X.split(_ROWS)]
        means.append(torch.cat([part[0] for part in parts]))
        variances.append(torch.cat([part[1] for part in parts]))
    return torch.stack(means, 1), torch.stack(variances, 1)


def contradicted(outputs: Outputs, term: Term, x: Tensor) -> bool:
    """Whether the draws at x (d,) lie beyond what their noise and the emulator's error allow."""
    forecast, own = outputs.forecast(term.objective.of).serving(term)
    return bool(_posterior(forecast, own, x[None], False)[2])


def estimate(forecast: Forecast, objective: Objective, X: Tensor) -> Estimate:
    """Estimate the objective at points (m, d).

    Being a posterior, the interval needs no correction for the point having been chosen as best.
    """
    if isinstance(objective, Quantile):
        cautions.check_levels(forecast.surrogate, X.new_tensor([objective.p]))
    forecast, term = forecast.serving(Term(objective))
    surrogate, objective = forecast.surrogate, term.objective
    mean, covariance, _ = _posterior(forecast, term, X, True)
    half = surrogate.multiplier(0.95) * covariance.diagonal().clamp(min=0).sqrt()
    table = torch.stack([mean, mean - half, mean + half], 1)
    if isinstance(objective, Probability):
        # Symmetric in the normal score, and no surer of 0 or 1 than the draws can be.
        score = ndtri(mean.clamp(*surrogate.known_levels))
        reach = half * (2 * torch.pi) ** 0.5 * (score.square() / 2).exp()
        table = torch.stack([mean, ndtr(score - reach).minimum(mean), ndtr(score + reach)], 1)
        table[:, 2].clamp_(min=mean)
    table = forecast.reported(objective, table, table.new_tensor([0, -1, 1]))
    if isinstance(surrogate, Direct) and surrogate.warp.ends:
        # The arcsine scale cannot tell a share below about one event from none.
        low, high = surrogate.warp.ends
        event = (high - low) / float(surrogate.observed.counts.median())
        table[:, 1] = table[:, 1].where(table[:, 1] > low + event / 2, low)
        table[:, 2] = table[:, 2].where(table[:, 2] < high - event / 2, high)
    rows = table.tolist()
    intervals = [(row[1], row[2]) for row in rows]
    return Estimate([row[0] for row in rows], intervals, mean, covariance)


def differences(found: Estimate) -> list[tuple[float, tuple[float, float]]]:
    """The first point's value less each point's, with its 95% interval.

    The two intervals are combined with their correlation (Zou and Donner, 2008), which keeps
    their skew.
    """
    deviation = found.covariance.diagonal().clamp(min=1e-300).sqrt()
    correlations = (found.covariance[0] / (deviation[0] * deviation)).clamp(-1, 1).tolist()
    first, (low, high), results = found.values[0], found.intervals[0], []

    def reach(a: float, b: float, r: float) -> float:
        return math.sqrt(max(a * a + b * b - 2 * r * a * b, 0))

    for value, (a, b), r in zip(found.values, found.intervals, correlations, strict=True):
        gap = first - value
        ends = gap - reach(first - low, b - value, r), gap + reach(high - first, value - a, r)
        results.append((gap, ends))
    return results
