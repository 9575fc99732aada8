"""The order statistics of a few or many draws from a given quantile function.

The a-th smallest of N draws is Q(U), where U has the law Beta(a, N + 1 - a) whatever Q is (David
and Nagaraja, 2003).
"""

from functools import lru_cache

import numpy as np
import torch
from scipy.special import betaincinv, ndtr
from torch import Tensor

from qfgp._quantiles.levels import LevelGrid
from qfgp._tensors.resources import chunk_rows

_SCORES = np.linspace(-4, 4, 33)  # of U, at which Q is summed
_DISTINCT, _EXACT, _RATIO = 8, 40, 1.15  # of many different counts, the large ones are grouped


def ranks(levels: Tensor, counts: Tensor) -> Tensor:
    """(n, L) the rank a, from 1, of the draw that each level falls on."""
    return (levels * counts[:, None]).floor().minimum(counts[:, None] - 1) + 1


def rounded_counts(counts: Tensor) -> Tensor:
    """The counts, rounded so that few different ones remain."""
    if len(counts.unique()) <= _DISTINCT:
        return counts
    rungs = ((counts / _EXACT).log() / np.log(_RATIO)).round()
    return torch.where(counts > _EXACT, _EXACT * _RATIO**rungs, counts).round()


@lru_cache(maxsize=128)
def _nodes(orders: tuple[float, ...], count: float) -> Tensor:
    a = np.array(orders)[:, None]
    return torch.from_numpy(betaincinv(a, count + 1 - a, ndtr(_SCORES))).clamp(1e-15, 1 - 1e-15)


def order_moments(curves: Tensor, grid: LevelGrid, counts: Tensor) -> tuple[Tensor, Tensor]:
    """(n, L) the mean and the deviation of the draw at each level, of `counts` from each curve."""
    weights = curves.new_tensor(-(_SCORES**2) / 2).softmax(0)
    mean, deviation, sizes = (
        torch.empty_like(curves),
        torch.empty_like(curves),
        rounded_counts(counts),
    )
    for size in sizes.unique():
        orders, place = ranks(grid.levels, size[None])[0].unique(return_inverse=True)
        nodes = _nodes(tuple(orders.tolist()), float(size)).to(curves.device)
        for rows in (sizes == size).nonzero()[:, 0].split(chunk_rows(curves.device, nodes.numel())):
            values = grid.at(curves[rows], nodes.flatten()).unflatten(1, nodes.shape)
            middle = values[..., len(weights) // 2]  # taken out first, so that a constant is exact
            values = values - middle[..., None]
            mean[rows] = (middle + values @ weights)[:, place]
            variance = values.square() @ weights - (values @ weights).square()
            deviation[rows] = variance.clamp(min=0).sqrt()[:, place]
    return mean, deviation
