"""Regions of the inputs in which standardised draws have different shapes, found by a tree."""

import torch
from torch import Tensor

from qfgp._tensors.ordered import some_rows

_WAVES = 6  # cosines of a draw's rank, whose means tell a shape
_EVIDENCE = 26.0  # of a χ² with so many degrees of freedom: 2 in 10,000 by chance
_CUTS, _DEPTH, _FEWEST = 7, 6, 150  # tried for each feature; of the tree; draws in a region
_LOOKED_AT = 100_000  # draws that choose a cut


def regions(features: Tensor, at: Tensor, draws: Tensor) -> list[Tensor]:
    """The positions of the draws in each region; draw i has the `features` (n, f) of row at[i]."""
    rank = (draws.argsort(stable=True).argsort().double() + 0.5) / len(draws)
    waves = torch.pi * torch.arange(1, _WAVES + 1, dtype=draws.dtype, device=draws.device)
    shares = torch.arange(1, _CUTS + 1, device=draws.device)

    def split(own: Tensor, depth: int) -> list[Tensor]:
        if depth == _DEPTH or len(own) < 2 * _FEWEST:
            return [own]
        seen = own[some_rows(len(own), _LOOKED_AT, own.device)]
        scores, values = (rank[seen, None] * waves).cos(), features[at[seen]]
        scores = (scores - scores.mean(0)) * 2**0.5
        cuts = values[: 2000 * max(len(seen) // 2000, 1) : max(len(seen) // 2000, 1)].sort(0).values
        cuts, gains = cuts[shares * len(cuts) // (_CUTS + 1)].T, []
        for column, where in zip(values.T, cuts, strict=True):
            below = (column <= where[:, None]).double()
            count = below.sum(1)
            rest = len(seen) - count
            gain = (below @ scores).square().sum(1) * len(seen) / (count * rest)
            gains.append(gain.where(count.minimum(rest) >= _FEWEST, 0.0))
        gain, best = torch.cat(gains).max(0)
        if gain < _EVIDENCE:
            return [own]
        below = features[at[own], best // _CUTS] <= cuts.flatten()[best]
        return [*split(own[below], depth + 1), *split(own[~below], depth + 1)]

    return split(torch.arange(len(draws), device=draws.device), 0)
