"""Fisher scoring for mixtures whose coefficients have GP priors.

Each iteration turns the likelihood into one weighted regression for each coefficient f. With the
score g and the information λ at each input, the working response f + g / λ is smoothed by that
coefficient's GP, with the noise variance 1 / λ (Rigby and Stasinopoulos, 2005). The score is
averaged over the GPs' posterior, which makes this a natural-gradient step of variational inference
(Khan and Lin, 2017), and keeps a regime from collapsing onto a few draws.

The GPs' variances take MacKay's (1992) fixed-point updates. The length scales, which all GPs
share, and the regimes' shapes take gradient steps on the same bound on the evidence.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from qfgp._base.progress import advance
from qfgp._laws.regimes.cells import Cells
from qfgp._laws.regimes.family import Shapes
from qfgp._laws.regimes.features import Features
from qfgp._laws.regimes.likelihood import Mixtures
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._tensors.resources import chunk_rows

PRIOR_DEVIATION = 0.6  # of a GP's smooth part and of its slopes, in its unit; lognormal about this
_SHRINKING = (
    2.0  # of its logarithm on the lower side, so that it may all but vanish; 1 on the upper
)
_SHAPE_PRIOR = 0.35  # standard deviation of a skewness, and of the logarithm of a tail weight
_STEP, _MOMENTUM = 0.7, 0.5  # of the scoring steps
_RATE = 0.12  # of the gradient steps, in the logarithms of length scales and in the shapes
_FARTHEST, _WIDEST = 4.0, 12.0  # units from a coefficient to its working response; to its origin
_KEPT = 4096  # inputs whose features are computed at once; of more, block by block and twice
_SAMPLED_CELLS = 500  # the score is averaged over more posterior samples if the cells are fewer


@dataclass(frozen=True, eq=False)
class Problem:
    """What is fitted: k coefficients, with the prior mean `origin` (k,) and the `unit` (k,).

    A coefficient whose unit is 0 stays at its origin.
    """

    X: Tensor
    counts: Tensor
    cells: Cells
    mixtures: Mixtures
    origin: Tensor
    unit: Tensor
    support: Support
    warp: Warp


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of a fit, with the coefficients in their own `origin` and `unit`.

    Attributes:
        mean: (k, n) the coefficients at the inputs.
        variance: (k, n) their posterior variances.
        deviations: (k, 2) the prior's, of each GP's smooth part and of its slopes.
        features: The GPs' basis, with its length scales.
        shape: (2, R) the regimes' skewness, and the logarithm of their tail weight.
    """

    mean: Tensor
    variance: Tensor
    deviations: Tensor
    features: Features
    shape: Tensor

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.shape[0], self.shape[1].exp())


class Working(NamedTuple):
    """The score and the information (k, n) at an estimate, and the score of the shapes (2, R)."""

    score: Tensor
    information: Tensor
    shape_score: Tensor


def _blocks(count: int, width: int, device: torch.device) -> Iterator[slice]:
    size = max(chunk_rows(device, width), 256)
    return (slice(first, first + size) for first in range(0, count, size))


def working(problem: Problem, estimate: Estimate, generator: torch.Generator, most: int) -> Working:
    """Average the score over at most so many antithetic pairs of samples of the posterior."""
    cells, unit, (k, n) = problem.cells, problem.unit, estimate.mean.shape
    pairs = min(max(most**2 * _SAMPLED_CELLS // cells.values.numel(), 1), most)
    shape, scores = estimate.shape.clone().requires_grad_(), []
    centre = problem.origin + unit * estimate.mean.T
    deviation = unit * estimate.variance.T.sqrt().clamp(max=1)
    for block in _blocks(n, pairs * k * cells.values.numel() // n, unit.device):
        own = cells.of_inputs(block.start, block.stop - block.start)
        # Uniform numbers come in the same order whatever the size of the blocks.
        level = torch.rand(len(centre[block]), pairs, k, dtype=unit.dtype, generator=generator)
        noise = ndtri(level.to(unit.device).clamp(min=1e-15)).transpose(0, 1) * deviation[block]
        samples = (centre[block] + torch.cat([noise, -noise]))[:, own.at].requires_grad_()
        with torch.enable_grad():
            shapes = Shapes(shape[0], shape[1].exp())
            problem.mixtures.log_likelihood(samples, shapes, own).sum().backward()
        assert samples.grad is not None
        scores.append(own.by_input(samples.grad.mean(0).T))
    information = problem.mixtures.information(
        centre, estimate.shapes, problem.support, problem.warp, deviation.square()
    )
    information = (information * problem.counts[:, None] * unit.square()).T
    assert shape.grad is not None
    score = torch.cat(scores, 1) * unit[:, None]
    # Where the information all but vanishes, a large score would throw the regression far off.
    information = information.maximum(score.abs() / _FARTHEST).contiguous()
    return Working(score, information, shape.grad / (2 * pairs))


class Smoothed(NamedTuple):
    """The k regressions' posteriors."""

    mean: Tensor  # (k, n)
    variance: Tensor  # (k, n)
    weights: Tensor  # (k, M) of the features
    deviations: Tensor  # (k, 2) the prior's, updated
    length_score: Tensor  # (d,) the evidence's gradient in the log length scales


def smooth(X: Tensor, estimate: Estimate, sites: Working) -> Smoothed:
    """Regress each working response on the features."""
    features, information = estimate.features, sites.information
    target, prior = information * estimate.mean + sites.score, features.prior(estimate.deviations)
    lengths = features.log_lengths.clone().requires_grad_()
    blocks = list(_blocks(len(X), prior.numel(), X.device))

    def design(rows: slice) -> Tensor:
        with torch.enable_grad():
            return replace(features, log_lengths=lengths).at(X[rows])

    kept = design(slice(None)) if len(X) <= _KEPT else None
    precision, moment = prior.new_zeros(*prior.shape, prior.shape[1]), torch.zeros_like(prior)
    for block in blocks:
        phi = design(block).detach() if kept is None else kept.detach()[:, block].contiguous()
        precision += ((information[:, None, block] * phi).flatten(0, 1) @ phi.T).view_as(precision)
        moment += target[:, block] @ phi.T
    outer, eye = prior[:, :, None] * prior[:, None], torch.diag(torch.ones_like(prior[0]))
    white = torch.cholesky_inverse(torch.linalg.cholesky_ex(precision * outer + eye).L)
    covariance = (white * outer).contiguous()
    weights = (covariance @ moment[..., None])[..., 0]

    means, variances, pulls, signal = [], [], [], estimate.deviations[:, :1].square()
    for block in blocks:
        graph = design(block) if kept is None else kept.detach()[:, block].contiguous()
        phi, own = graph.detach(), information[:, block]
        spread = (covariance.flatten(0, 1) @ phi).view(*prior.shape, -1)
        means.append(weights @ phi)
        variances.append((spread * phi).sum(1) + signal * features.unexplained(phi))
        pull = weights.T @ (target[:, block] - own * means[-1]) - (spread * own[:, None]).sum(0)
        pull[: features.size] += phi[: features.size] * (signal * own).sum(0)
        if graph.requires_grad:
            graph.backward(pull)
        elif kept is not None:
            pulls.append(pull)
        advance(phi.shape[1])
    if kept is not None and kept.requires_grad:
        kept.backward(torch.cat(pulls, 1))
    freedom = 1 - white.diagonal(dim1=1, dim2=2)
    deviations = _mackay(
        estimate.deviations, *map(features.totals, ((weights / prior) ** 2, freedom))
    )
    score = torch.zeros_like(lengths) if lengths.grad is None else lengths.grad
    return Smoothed(torch.cat(means, 1), torch.cat(variances, 1), weights, deviations, score)


def _mackay(deviations: Tensor, squares: Tensor, freedom: Tensor) -> Tensor:
    """Move toward where the weights' squares match their degrees of freedom, given the prior."""
    offset = (deviations / PRIOR_DEVIATION).log()
    precision = torch.ones_like(offset).masked_fill(offset < 0, _SHRINKING**-2)
    move = (squares - freedom - precision * offset) / (squares + freedom + precision)
    return deviations * move.clamp(-0.5, 0.5).exp()


def iterate(problem: Problem, estimate: Estimate, count: int) -> Estimate:
    """Take so many steps, which shrink toward the end so that their sampling noise dies down."""
    generator, velocity = torch.Generator().manual_seed(0), torch.zeros_like(estimate.mean)
    shape, lengths = estimate.shape.clone(), estimate.features.log_lengths.clone()
    optimiser = torch.optim.Adam([shape, lengths], betas=(0.7, 0.9), maximize=True)
    for i in range(count):
        pace = min(1.0, 3 * (1 - i / count))
        sites = working(problem, estimate, generator, 2)
        found = smooth(problem.X, estimate, sites)
        change = found.mean - estimate.mean
        # Newton's step can overshoot by far where a share or a scale is much too small.
        change = change / change.abs().amax(1, keepdim=True).clamp(min=1)
        velocity = _MOMENTUM * pace * velocity + _STEP * max(pace, 0.5) * change
        shape.grad = sites.shape_score - shape / _SHAPE_PRIOR**2
        lengths.grad = found.length_score + estimate.features.prior_score()
        optimiser.param_groups[0]["lr"] = _RATE * pace
        optimiser.step()
        features = replace(estimate.features, log_lengths=lengths.clone())
        estimate = Estimate(
            (estimate.mean + velocity).clamp(-_WIDEST, _WIDEST),
            found.variance,
            found.deviations,
            features,
            shape.clone(),
        )
    return estimate
