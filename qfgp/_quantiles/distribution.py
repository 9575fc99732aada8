"""From quantile functions to distributions: monotone repair, cdf, pdf and moments."""

import torch
from torch import Tensor
from torch.special import ndtr

from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.levels import LevelGrid

_PDF_WINDOW = 0.1  # half-width, in normal scores, over which a density is averaged


def is_monotone(curves: Tensor) -> Tensor:
    """(...,) whether each curve never decreases."""
    return (curves.diff() >= 0).all(-1)


def repair(curves: Tensor) -> Tensor:
    """Rearrange curves into increasing order, which leaves a valid curve as it is.

    Sorting never moves a curve away from any increasing one, in any p-norm over the grid.
    """
    return sort_rows(curves)


def restrain(curves: Tensor, error: Tensor) -> Tensor:
    """Pull in the values that cross another level's by more than that level's `error` (L,).

    Near a jump, or far in a tail, a prediction overshoots by more than the whole range of the
    well-known levels, which sorting would then all displace. A valid curve is left as it is.
    """
    if curves.device.type != "cpu":
        return _restrain(curves, error)
    rows = curves.diff().clamp_(max=0).sum(-1) < -error.min()  # the others would not change
    return curves.index_put((rows,), _restrain(curves[rows], error)) if rows.any() else curves


def _restrain(curves: Tensor, error: Tensor) -> Tensor:
    floor = (curves - error).cummax(-1).values
    ceiling = (curves + error).flip(-1).cummin(-1).values.flip(-1)
    return curves.clamp(floor.minimum(ceiling), floor.maximum(ceiling))


def score_of(curves: Tensor, grid: LevelGrid, y: Tensor, strict: bool = False) -> Tensor:
    """Normal score of P(Y ≤ y), or of P(Y < y), for increasing curves (..., L) and y (..., T)."""
    curves = curves.contiguous()
    y = y.expand(*curves.shape[:-1], -1).contiguous()
    last = len(grid) - 1
    place = torch.searchsorted(curves, y, right=not strict)
    beyond = torch.stack([grid.levels[0] / 2, (1 + grid.levels[-1]) / 2])
    tail_a, tail_b, _ = grid.bracket(beyond)
    b = torch.where(place == 0, tail_b[0], place.clamp(max=last))
    a = torch.where(place > last, tail_a[1], (place - 1).clamp(min=0))
    low, high = curves.gather(-1, a), curves.gather(-1, b)
    inside = torch.lerp(grid.scores[a], grid.scores[b], (y - low) / (high - low))
    return torch.where(high > low, inside, torch.where(place == 0, -torch.inf, torch.inf))


def cdf(curves: Tensor, grid: LevelGrid, y: Tensor, strict: bool = False) -> Tensor:
    """P(Y ≤ y), or P(Y < y): the exact inverse of `LevelGrid.at`."""
    return ndtr(score_of(curves, grid, y, strict))


def pdf(curves: Tensor, grid: LevelGrid, y: Tensor) -> Tensor:
    """Density φ(z) dz/dQ, with the slope averaged over a window; infinite on an atom."""
    z = score_of(curves, grid, y)
    centre = z.clamp(-6, 6)
    rise = grid.at(curves, ndtr(centre + _PDF_WINDOW)) - grid.at(curves, ndtr(centre - _PDF_WINDOW))
    height = torch.exp(-z.square() / 2) / (2 * torch.pi) ** 0.5
    return torch.where(height > 0, height * 2 * _PDF_WINDOW / rise, 0.0)


def moments(curves: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation, each (...,)."""
    middle = curves[..., len(grid) // 2, None]  # centred first, so that a constant stays exact
    mean = (curves - middle) @ grid.weights
    variance = (curves - middle - mean[..., None]).square() @ grid.weights
    return mean + middle[..., 0], variance.sqrt()
