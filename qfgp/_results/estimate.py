"""An objective's value and 95% interval at a few points, where their own draws have the last word.

The emulator pools all inputs, and so is the more precise while it is right. At an input that was
run, what it cannot hold (a kink, a jump, a nugget) shows as a gap between it and the input's own
draws. The truth there is the emulator's value plus a local departure, of the variance τ² that the
fit leaves unexplained, raised by as much of the gap as noise cannot explain. The draws then weigh
τ² / (τ² + their noise).
"""

import math
from collections.abc import Sequence

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._emulator import cautions
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.forecast import Forecast
from qfgp._laws.kriging.fit import Kriging
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior, between, errors_of, moments, posterior, probit_ends
from qfgp._objectives import Objective, Probability, Quantile, Term
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.mixture import Mixture
from qfgp._quantiles.noise import quantile_variance

_FALSE_ALARM = 0.1  # the chance that noise alone contradicts the emulator at any of its inputs
_DEFERENCE = 4.0  # how fast the draws take over once they do
_FEWEST_DRAWS = 5  # from which an input's own noise is known well enough to judge by
_HUMILITY = 0.5  # of the GPs' variance at a run, added for their form being only roughly right
_UNPAIRED = 0.01  # of the same: so much never cancels between inputs, however well they are paired
_ROWS = 512


def _own_draws(forecast: Forecast, term: Term, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(m,) a term on each point's own draws, its noise, and their number, which may be 0.

    The error that their seeds are known to have had is taken out.
    """
    law, grid = forecast.law, forecast.law.grid
    assert isinstance(law, CurveLaw) and law.training is not None
    if forecast.environment.names:
        nothing = torch.zeros_like(X[:, 0])
        return nothing, nothing, nothing
    distance, rows = law.encoding.distance(X, law.X).min(1)
    was_run, counts = (distance == 0) & (law.X[rows] == X).all(1), law.observed.counts[rows]
    curves = grid.densify(repair((law.training.curves - law.seed_errors)[rows]))
    value, gradient = forecast.terms(Mixture.single(curves, grid.dense), [term])
    noise = law.own_noise(rows, gradient.by_curve[:, 0, 0])
    if isinstance(term.objective, Quantile):
        noise = noise.maximum(quantile_variance(curves, grid.dense, term.objective.p, counts))
    return value[:, 0], noise, counts.where(was_run, 0)


def _posterior(
    forecast: Forecast, term: Term, X: Tensor, groups: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A term's means (m,), their covariance or only its diagonal, and whose draws object."""
    law, linear = forecast.law, forecast.linearised_terms(X, [term], smooth=True)
    errors, mean = errors_of(forecast, X, linear, sampling=True), linear.values[:, 0]
    smooth, unseen, vectors = errors.smooth[:, 0], errors.unseen[:, 0], errors.sampling[:, 0]
    covariance = between(forecast, X, linear, errors) if groups else smooth
    per_draw = vectors @ vectors.T if groups else vectors.square().sum(1)
    own, noise, counts = _own_draws(forecast, term, X)
    gap = (own - mean).where(counts > 0, 0.0)
    if isinstance(term.objective, Probability):
        share = torch.stack([own, mean]).abs()
        noise = (share * (1 - share)).amax(0) / counts.clamp(min=1)
    level = 1 - _FALSE_ALARM / (2 * len(law.observed.counts))
    freedom = (counts - 1).clamp(1, 1e6).cpu().numpy()
    allowed = noise * noise.new_tensor(stdtrit(freedom, level)).square()
    heard = (counts >= _FEWEST_DRAWS) | ((counts > 0) & law.noiseless)
    excess = (gap.square() - allowed).clamp(min=0) * heard
    local = unseen + _DEFERENCE * excess
    weight = torch.where(heard, local / (local + noise).clamp(min=1e-300), 0.0)
    if law.noiseless and not isinstance(term.objective, Probability):
        weight, noise = heard.double(), torch.zeros_like(noise)
    if law.interpolates:  # which takes each input's draws as exact, and answers as published
        weight = torch.zeros_like(weight)
    # A gap moves nothing if the draws' noise might explain it, but it widens the interval unless
    # the noise that the emulator itself predicts does so too.
    sampled = per_draw.diagonal() if groups else per_draw
    rest = (((1 - weight) * gap).square() - noise.minimum(sampled / counts.clamp(min=1))).clamp(
        min=0
    )
    added = torch.where(weight > 0, weight * noise, unseen) + rest
    if law.pairing is not None:  # most of whose error cancels between near inputs
        covariance, added = covariance * (1 + _HUMILITY), added + _UNPAIRED * smooth
    elif not law.interpolates:
        added = added + _HUMILITY * noise.where(counts > 0, 0.0).minimum(smooth)
    if law.interpolates and not law.shared_error:
        added = added + sampled / law.observed.counts.median()
    kept = (1 - weight).outer(1 - weight) if groups else (1 - weight).square()
    covariance = covariance * kept + law.shared_error * per_draw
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
        parts = [
            _posterior(forecast, own, part, False)
            if outputs.steer
            else moments(forecast, own, part)
            for part in X.split(_ROWS)
        ]
        means.append(torch.cat([part[0] for part in parts]))
        variances.append(torch.cat([part[1] for part in parts]))
    return torch.stack(means, 1), torch.stack(variances, 1)


def contradicted(outputs: Outputs, term: Term, x: Tensor) -> bool:
    """Whether the draws at x (d,) lie beyond what their noise and the emulator's error allow."""
    forecast, own = outputs.forecast(term.objective.of).serving(term)
    return bool(_posterior(forecast, own, x[None], False)[2])


def estimate(forecast: Forecast, objective: Objective, X: Tensor) -> Posterior:
    """Estimate the objective at points (m, d).

    Being a posterior, the interval needs no correction for the point having been chosen as best.
    """
    if isinstance(objective, Quantile):
        cautions.check_levels(forecast.law, X.new_tensor([objective.p]))
    if not forecast.steers:
        return posterior(forecast, objective, X)
    forecast, term = forecast.serving(Term(objective))
    law, objective = forecast.law, term.objective
    mean, covariance, _ = _posterior(forecast, term, X, True)
    half = law.multiplier(0.95) * covariance.diagonal().clamp(min=0).sqrt()
    table = torch.stack([mean, mean - half, mean + half], 1)
    if isinstance(objective, Probability):
        table[:, 1:] = probit_ends(mean, half, law.known_levels)
    table = forecast.reported(objective, table, table.new_tensor([0, -1, 1]))
    if isinstance(law, Kriging) and law.warp.ends:
        # The arcsine scale cannot tell a share below about one event from none.
        low, high = law.warp.ends
        event = (high - low) / float(law.observed.counts.median())
        table[:, 1] = table[:, 1].where(table[:, 1] > low + event / 2, low)
        table[:, 2] = table[:, 2].where(table[:, 2] < high - event / 2, high)
    return Posterior.of(table, mean, covariance)


def differences(found: Posterior) -> list[tuple[float, tuple[float, float]]]:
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
