"""Empirical quantile functions, and their expectation given few draws."""

from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from qfgp._quantiles.levels import LevelGrid
from qfgp._tensors.ordered import segment_sums

_HEAD = 256


@dataclass(frozen=True, eq=False)
class Samples:
    """All that the emulator needs from the draws at n inputs, whatever their number.

    Attributes:
        curves: (n, L) empirical quantiles.
        steps: (n, L) the draw that each level falls on, without interpolation.
        ties: (n, L) where each level lies within its run of equal draws, in (-1/2, 1/2).
            Adding `h * ties` spreads equal draws evenly over a cell of width h.
        counts: (n,) numbers of draws.
        head: (n, 256) the first draws in the order they came, padded with NaN.
        cells: (n, L) the mean of the draws in each level's cell, so that every draw counts.
        spreads: (n, L) their standard deviation within it.
    """

    curves: Tensor
    steps: Tensor
    ties: Tensor
    counts: Tensor
    head: Tensor
    cells: Tensor
    spreads: Tensor

    @staticmethod
    def join(parts: "list[Samples]") -> "Samples":
        return Samples(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Samples)))

    def take(self, rows: Tensor) -> "Samples":
        return Samples(*(getattr(self, f.name)[rows] for f in fields(Samples)))


def sort_rows(draws: Tensor) -> Tensor:
    """Sort along the last axis; on a CPU NumPy's vectorised sort is several times faster."""
    if draws.device.type == "cpu":
        return torch.from_numpy(np.sort(draws.numpy(), axis=-1))
    return draws.sort(-1).values


def _ranks(levels: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Hazen's rule: draw i of N, from 0, stands at level (i + 1/2) / N; flat beyond the ends."""
    position = (levels * count - 0.5).clamp(0, count - 1)
    below = position.floor().long()
    return below, (below + 1).clamp(max=count - 1), position - below


def summarise(draws: Tensor, grid: LevelGrid) -> Samples:
    """Summarise draws (n, N) with one sort."""
    count = draws.shape[1]
    ordered = sort_rows(draws).contiguous()
    below, above, t = _ranks(grid.levels, count)
    low, high = ordered[:, below], ordered[:, above]

    def within_tie(values: Tensor, rank: Tensor) -> Tensor:
        first = torch.searchsorted(ordered, values)
        run = torch.searchsorted(ordered, values, right=True) - first
        return ((rank - first).double() + 0.5) / run - 0.5

    cells, spreads = _by_cell(ordered, grid)
    head = draws.new_full((len(draws), _HEAD), torch.nan)
    head[:, :count] = draws[:, :_HEAD]
    return Samples(
        curves=torch.lerp(low, high, t),
        steps=torch.where(t < 0.5, low, high),
        ties=torch.lerp(within_tie(low, below), within_tie(high, above), t),
        counts=draws.new_full((len(draws),), count),
        head=head,
        cells=cells,
        spreads=spreads,
    )


def _by_cell(ordered: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
    """(n, L) means and standard deviations in each cell; a draw on an edge is shared."""
    count = ordered.shape[1]
    position, middle = grid.edges * count, ordered[:, count // 2, None]
    index = position.floor().long().clamp(max=count - 1)
    centred, found = ordered - middle, []
    for values in (centred, centred.square()):
        shared = values[:, index] * (position - index)
        found.append((segment_sums(values, index) + shared.diff()) / position.diff())
    return middle + found[0], (found[1] - found[0].square()).clamp(min=0).sqrt()


def expectation_matrix(grid: LevelGrid, count: int) -> Tensor:
    """(L, L) matrix A: the empirical curve of `count` draws from a curve Q has mean A Q."""
    return _expectation_matrix(tuple(grid.levels.tolist()), count).to(grid.levels.device)


@lru_cache(maxsize=128)
def _expectation_matrix(levels: tuple[float, ...], count: int) -> Tensor:
    # The i-th smallest of N draws is Q(U) with U ~ Beta(i, N + 1 - i). A piecewise linear Q is a
    # sum of ramps, and E (U - p)⁺ = E U · P(Beta(a + 1, b) > p) - p · P(Beta(a, b) > p).
    p = np.array(levels)
    below, above, t = _ranks(torch.from_numpy(p), count)
    ranks, index = torch.stack([below, above]).unique(return_inverse=True)
    a = ranks.numpy()[:, None] + 1.0
    b = count + 1 - a
    ramps = a / (count + 1) * betainc(b, a + 1, 1 - p) - p * betainc(b, a, 1 - p)
    climbed = -np.diff(ramps) / np.diff(p)  # the share of each segment that lies below U
    order = torch.from_numpy(-np.diff(climbed, prepend=1.0, append=0.0))
    return torch.lerp(order[index[0]], order[index[1]], t[:, None])
