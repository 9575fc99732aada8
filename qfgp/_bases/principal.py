"""A centred principal basis that keeps signal and leaves Monte Carlo noise out.

1. Take the principal directions of the curves, with levels that are very noisy weighted down.
2. Keep those along which the curves differ by more than their noise, or differ smoothly.
3. Take the Monte Carlo roughness out of the centre and the kept functions.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._bases.smoothing import roughness
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise

_NOISY_LEVEL = 10.0  # times the median level's noise deviation: where a level's weight is halved
_EVIDENCE = 3.0  # standard deviations of the test statistics under pure noise
_UNSMOOTHED = 0.5  # share of the basis's own noise taken to survive smoothing
_NEGLIGIBLE = 1e-9  # of the leading direction's variance


@dataclass(frozen=True, eq=False)
class Size:
    """How many directions to keep: `exactly` that many, or those with signal, `at_most`."""

    exactly: int | None
    at_most: int
    untested: int = 3  # kept anyway: a GP can find a shift, scale or skew that the tests miss


def principal_basis(
    U: Tensor, curves: Tensor, noise: CurveNoise, share: Tensor, size: Size, focus: Tensor
) -> tuple[Basis, Tensor]:
    """Return the basis, and (r, L) rows whose outer products sum to the covariance it leaves out.

    U (n, d) are the inputs in [-1/2, 1/2], and `share` (n,) their weights, with sum one. The
    linear summaries `focus` (f, L) are reproduced exactly, at the cost of one function each.
    """
    grid = noise.grid
    centre = curves[0] + share @ (curves - curves[0])
    weighted = (curves - centre) * share.sqrt()[:, None]
    pooled = noise.pooled(share)
    metric = level_metric(pooled.diagonal(), grid)

    values, vectors = _descending((weighted * metric).T @ (weighted * metric))
    rank = min(int((values > _NEGLIGIBLE * values[0]).sum()), len(curves) - 1)
    if rank == 0:
        nothing = torch.zeros_like(curves[:1])
        return Basis(centre, nothing, nothing, torch.zeros_like(curves[:, :1])), nothing
    projector = (vectors[:, :rank] / values[:rank].sqrt()).T * metric
    if size.exactly is not None:
        projector = projector[: size.exactly]
    else:
        projector = projector[: 2 * size.at_most]
        keep = _has_signal(U, weighted @ projector.T, share[:, None] * noise.along(projector))
        keep[: size.untested] = True
        projector = projector[keep][: size.at_most]

    for summary in focus:
        projector = _extend(projector, summary, weighted)
    scores = weighted @ projector.T
    functions = torch.linalg.solve(scores.T @ scores, scores.T @ weighted)
    coefficients, residual = (curves - centre) @ projector.T, weighted - scores @ functions

    # The centre and the functions are weighted sums of noisy curves, so smooth them. Only the
    # part outside the basis changes, which leaves the coefficients as they are.
    weights = torch.cat([share[:, None], share[:, None] * coefficients], 1)
    size_of_noise = noise.by_level() @ metric.square()
    factors = (size_of_noise / (share @ size_of_noise + 1e-300)) @ weights.square()
    curves = torch.cat([centre[None], functions])
    rough = roughness(curves, pooled, factors, grid)
    curves = curves - rough + rough @ projector.T @ functions
    basis = Basis(curves[0], curves[1:], projector, coefficients)
    return basis, _leftover(basis, residual, pooled, share, metric)


def level_metric(noise: Tensor, grid: LevelGrid) -> Tensor:
    """(L,) roots of the levels' weights, less where their `noise` (L,) is far above the usual."""
    tolerated = _NOISY_LEVEL**2 * noise.median() + 1e-300
    return (grid.weights * tolerated / (tolerated + noise)).sqrt()


def _descending(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), vectors.flip(1)


def _has_signal(U: Tensor, scores: Tensor, noise: Tensor) -> Tensor:
    """Which columns of scores (n, K) exceed their noise (n, K), in all or in their smooth part."""

    def exceeds(observed: Tensor, expected: Tensor, spread: Tensor) -> Tensor:
        return observed > expected + _EVIDENCE * (2 * spread).sqrt()

    in_all = exceeds(scores.square().sum(0), noise.sum(0), noise.square().sum(0))
    regressors = torch.cat([U, U.square()], 1)
    left, singular, _ = torch.linalg.svd(regressors - regressors.mean(0), full_matrices=False)
    smooth = left[:, singular > 1e-8 * singular[0]]
    expected = smooth.square().T @ noise
    observed = (smooth.T @ scores).square().sum(0)
    return in_all | exceeds(observed, expected.sum(0), 2 * expected.square().sum(0))


def _extend(projector: Tensor, summary: Tensor, weighted: Tensor) -> Tensor:
    """Add a row for what the white coefficients miss of a linear summary, if they miss any."""
    target = weighted @ summary
    missed = summary - target @ (weighted @ projector.T) @ projector
    spread = (weighted @ missed).norm()
    if spread.square() <= _NEGLIGIBLE * target.square().sum() or len(projector) >= len(target) - 1:
        return projector
    return torch.cat([projector, missed[None] / spread])


def _leftover(
    basis: Basis, residual: Tensor, pooled: Tensor, share: Tensor, metric: Tensor
) -> Tensor:
    """The covariance of the residuals less their noise, plus the noise of the basis itself."""
    k = len(basis.functions)
    keep = torch.diag(torch.ones_like(metric)) - basis.projector.T @ basis.functions
    noise = keep.T @ pooled @ keep
    used = min((k + 1) * float(share.square().sum()), 0.9)  # degrees of freedom spent, as a share
    scale = metric.outer(metric)
    values, vectors = torch.linalg.eigh((residual.T @ residual / (1 - used) - noise) * scale)
    signal = (vectors * values.clamp(min=0)) @ vectors.T
    values, vectors = torch.linalg.eigh(signal + _UNSMOOTHED * used * noise * scale)
    kept = values > _NEGLIGIBLE * values[-1].abs()
    return (vectors[:, kept] * values[kept].sqrt()).T / metric
