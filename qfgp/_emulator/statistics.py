"""A mean, a CVaR or a probability of each input's own draws, all of them, with its error."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._emulator.surrogate import Surrogate
from qfgp._objectives import CVaR, Objective, Probability
from qfgp._quantiles.distribution import cdf

_NEIGHBOURS = 8  # the fewest inputs whose draws tell what an input's own may have missed
_NEAR_SHARE = 0.25  # of all inputs, if that is more
_STEADY = 0.1  # a sample variance's squared relative variance, at which it counts for half


@dataclass(frozen=True, eq=False)
class Statistic:
    """Each field has shape (n,)."""

    value: Tensor
    variance: Tensor  # N times that of `value`


def own_statistic(surrogate: Surrogate, objective: Objective) -> Statistic:
    """The objective of each input's draws, from their means in the cells of the level grid."""
    seen, grid = surrogate.observed, surrogate.grid
    if isinstance(objective, Probability):
        value = _share(surrogate, objective)
        second = value * (1 - value)
        fourth = second * (1 - 3 * second)
    else:
        weights, scores, spreads = grid.weights, seen.cells, seen.spreads
        if isinstance(objective, CVaR):  # the mean of cut + (draw - cut) / share, within the tail
            lower = grid.edges.clamp(max=objective.p).diff()
            inside = (lower if objective.tail == "lower" else weights - lower) / weights
            cut = grid.at(seen.steps, weights.new_tensor([objective.p]))
            scores = cut + (scores - cut) * inside / objective._share
            spreads = spreads * inside / objective._share
        middle = scores[:, len(weights) // 2, None]  # so that a constant stays exact
        value = middle[:, 0] + (scores - middle) @ weights
        squares = (scores - value[:, None]).square() + spreads.square()
        second = squares @ weights
        unit = second.max().clamp(min=1e-150)  # keeps the fourth powers finite
        # A cell's spread may be all that of a rare draw, as far out as its pull on the mean says.
        pull = (seen.cells - seen.steps).abs() / seen.spreads.clamp(min=1e-300)
        rarity = (pull**-2).minimum(seen.counts[:, None] * weights).clamp(min=1)
        fourth = (
            (squares / unit).square() + (rarity - 1) * (spreads.square() / unit).square()
        ) @ weights
        return Statistic(value, unit * _steadied(surrogate, second / unit, fourth))
    return Statistic(value, _steadied(surrogate, second, fourth))


def _share(surrogate: Surrogate, objective: Probability) -> Tensor:
    """(n,) the share of draws in the tail."""
    seen, grid, cut = surrogate.observed, surrogate.grid, objective._cut
    under = seen.steps < cut if objective._lower else seen.steps <= cut
    low = seen.steps.masked_fill(~under, -torch.inf).amax(1, keepdim=True)
    high = seen.steps.masked_fill(under, torch.inf).amin(1, keepdim=True)
    # Where the draws leap across the cut, a cell's mean says how many of them lie on each side.
    part = ((high - seen.cells) / (high - low)).clamp(0, 1)
    below = torch.where((high - low).isfinite(), part, under.double()) @ grid.weights
    leap = any(a <= cut <= b for a, b in surrogate.warp.gaps) or cut in surrogate.support.atoms
    if not (leap or surrogate.support.step):
        between = cdf(seen.steps, grid, low.new_full((1,), cut), objective._lower)[:, 0]
        below = between.where((high - low).isfinite()[:, 0], below)
    below = (below * seen.counts).round() / seen.counts
    return below if objective._lower else 1 - below


def _steadied(surrogate: Surrogate, second: Tensor, fourth: Tensor) -> Tensor:
    """(n,) variances per draw, leaning on the neighbours' where rare outcomes make them erratic.

    An input that happened to see no rare loss would otherwise claim to be known exactly.
    """
    X, counts = surrogate.model.X[: len(second)], surrogate.observed.counts
    count = min(max(_NEIGHBOURS, int(_NEAR_SHARE * len(X))), len(X))
    near = surrogate.encoding.distance(X, X).topk(count, largest=False).indices
    voice = counts[near] / counts[near].sum(1, keepdim=True)
    pooled = (voice * second[near]).sum(1) / (1 - 1 / counts[near].mean(1)).clamp(min=0.5)
    tails = (voice * fourth[near]).sum(1) / (voice * second[near].square()).sum(1).clamp(min=1e-300)
    erratic = ((tails - 1).clamp(min=2) / counts).square()
    own = second * counts / (counts - 1).clamp(min=1)
    return torch.lerp(own, pooled, erratic / (erratic + _STEADY))
