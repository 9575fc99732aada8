"""The posterior of a statistic, with every source of the emulator's error, and its interval."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._goals.objectives import Objective, Probability, Term
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.forecast import Forecast, Linearised
from qfgp._quantiles.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Posterior:
    """An objective at m points.

    Attributes:
        values: Its estimates, in its own units.
        intervals: Their intervals, by default at 95%.
        mean: (m,) the estimates on a scale that rises with them and has nearly normal errors.
        covariance: (m, m) on that scale.
    """

    values: list[float]
    intervals: list[tuple[float, float]]
    mean: Tensor
    covariance: Tensor

    @staticmethod
    def of(table: Tensor, mean: Tensor, covariance: Tensor) -> "Posterior":
        """From a table (m, 3) of estimates, lower ends and upper ends."""
        rows = table.tolist()
        return Posterior([r[0] for r in rows], [(r[1], r[2]) for r in rows], mean, covariance)


@dataclass(frozen=True, eq=False)
class Errors:
    """The sources of error of o statistics at m points, as variances (m, o).

    Attributes:
        smooth: The GPs' own, with their local inflation.
        factor: (m,) that inflation.
        jumps: What a jump between the runs may add.
        unseen: The nugget's, that of what the basis leaves out, and that of integrating an
            environment on a sample of its states.
        sampling: (m, o, r) as `Law.sampling_errors` gives them; times √`shared_error`, they are
            the error that all inputs share.
    """

    smooth: Tensor
    factor: Tensor
    jumps: Tensor
    unseen: Tensor
    sampling: Tensor
    shared_error: float

    @property
    def total(self) -> Tensor:
        shared = self.shared_error * self.sampling.square().sum(-1)
        total = self.smooth + self.jumps + self.unseen + shared
        return total.nan_to_num(nan=torch.inf, posinf=torch.inf)  # an overflow, far from the data


def errors_of(forecast: Forecast, X: Tensor, linear: Linearised, sampling: bool = False) -> Errors:
    """The sampling errors are left at zero unless the inputs share some, or they are asked for."""
    law, by_node = forecast.law, (len(X), len(forecast.mass))
    factor, added = (one.unflatten(0, by_node) for one in law.inflation(linear.runs))
    squares = linear.loadings.square()
    stake = linear.loadings.abs().sum((0, 2)) + 1e-300 * forecast.mass  # of each node
    factor = (factor[..., 0] * stake).sum(1) / stake.sum(1) if by_node[1] > 1 else factor[:, 0, 0]
    unseen = squares.sum(3).permute(1, 2, 0) @ law.fit.nugget
    by_curve = linear.gradient.by_curve[:, :, 0]
    if forecast.environment.names:
        smooth = forecast.covariance(X, linear.loadings).diagonal(dim1=1, dim2=2)
        by_curve = by_curve.unflatten(0, by_node).sum(1) if len(by_curve) > 1 else by_curve
    else:
        smooth = (squares[..., 0] * law.model.moments(X)[1].T[..., None]).sum(0)
    vectors = torch.zeros_like(smooth[..., None])
    if sampling or law.shared_error:
        vectors = law.sampling_errors(linear.runs, linear.means, linear.gradient)
        vectors = vectors.unflatten(0, by_node).sum(1)
    return Errors(
        smooth=smooth * factor[:, None],
        factor=factor,
        jumps=(squares * added.permute(2, 0, 1)[:, :, None]).sum((0, 3)),
        unseen=unseen
        + law.truncation_variance(by_curve)
        + forecast.environment.variance(linear.by_node),
        sampling=vectors,
        shared_error=law.shared_error,
    )


def between(forecast: Forecast, X: Tensor, linear: Linearised, errors: Errors) -> Tensor:
    """(m, m) the covariance whose diagonal is `errors.smooth`, for one statistic."""
    wider = errors.factor.sqrt()
    return forecast.covariance(X, linear.loadings, between=True) * wider.outer(wider)


def bands(forecast: Forecast, X: Tensor, levels: Tensor, confidence: float) -> Tensor:
    """(m, 2, P) the ends of the intervals of quantiles, as they are reported."""
    linear = forecast.linearised(X, forecast.means(X), lambda one: one.linearised_quantile(levels))
    errors, own = errors_of(forecast, X, linear), levels.repeat(len(X))[:, None]
    ends = _ends(forecast, linear, errors, confidence, lambda one: one.quantile(own))
    return forecast.law.settle(ends, ends.new_tensor([[-1], [1]]))


def posterior(
    forecast: Forecast, objective: Objective, X: Tensor, confidence: float = 0.95
) -> Posterior:
    """The posterior of an objective at a few points (m, d)."""
    terms = [Term(objective)]
    linear = forecast.linearised_terms(X, terms, smooth=False)
    errors, mean = errors_of(forecast, X, linear), linear.values[:, 0]
    shared = errors.sampling[:, 0] * errors.shared_error**0.5
    covariance = between(forecast, X, linear, errors) + shared @ shared.T
    covariance.diagonal().copy_(errors.total[:, 0])
    if isinstance(objective, Probability) and _is_linear(forecast):
        half = forecast.law.multiplier(confidence) * errors.total[:, 0].sqrt()
        ends = probit_ends(mean, half, forecast.law.known_levels)
    else:
        ends = _ends(
            forecast, linear, errors, confidence, lambda one: forecast.terms(one, terms)[0]
        )[..., 0]
    table = torch.cat([mean[:, None], ends], 1)
    table = forecast.reported(objective, table, table.new_tensor([0, -1, 1]))
    return Posterior.of(table, mean, covariance)


def in_scores(error: Tensor, score: Tensor) -> Tensor:
    """The small error of a probability, as one of its normal `score`."""
    return error * (2 * torch.pi) ** 0.5 * (score.square() / 2).exp()


def probit_ends(chance: Tensor, half: Tensor, known_levels: tuple[float, float]) -> Tensor:
    """(m, 2) an interval that is symmetric in the normal score, given its linear half-width.

    It is no surer of 0 or 1 than the draws can be.
    """
    score = ndtri(chance.clamp(*known_levels))
    reach = in_scores(half, score)
    return torch.stack(
        [ndtr(score - reach).minimum(chance), ndtr(score + reach).maximum(chance)], 1
    )


def _is_linear(forecast: Forecast) -> bool:
    """Whether the delta method gives the intervals' ends: for curves, and under an environment."""
    return isinstance(forecast.law, CurveLaw) or bool(forecast.environment.names)


def _ends(
    forecast: Forecast,
    linear: Linearised,
    errors: Errors,
    confidence: float,
    statistic: Callable[[Mixture], Tensor],
) -> Tensor:
    """(m, 2, o) the intervals of statistics, by the delta method where that will do.

    A statistic of a mixture is far from linear: a small change of a share can move a quantile to
    another regime. So the coefficients are moved to their likeliest values that would change the
    linearised statistic by that much, and the statistic is computed there (Hasofer and Lind, 1974).
    """
    values, multiplier = linear.values, forecast.law.multiplier(confidence)
    half = multiplier * errors.total.sqrt()
    if _is_linear(forecast):
        return torch.stack([values - half, values + half], 1)
    loadings = linear.loadings[..., 0].permute(1, 2, 0)
    law, variances = forecast.law, forecast.law.model.moments(linear.runs)[1]
    direction = loadings * variances[:, None]
    move = (direction * (half / (direction * loadings).sum(-1))[..., None]).nan_to_num(0, 0, 0)
    across = law.across_jumps(linear.means, multiplier * variances.sqrt())
    moved = [linear.means[:, None] + side * move for side in (-1, 1)]
    moved += [one[:, None].expand_as(move) for one in across]
    found = [statistic(law.mixture(means.flatten(0, 1))).view_as(values) for means in moved]
    return torch.stack(torch.stack([values, *found]).aminmax(dim=0), 1)
