"""A mean, a CVaR or a probability of each input's own draws, all of them, with its error."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._goals.objectives import CVaR, Objective, Probability, cut_of, is_lower, tail_share
from qfgp._laws.curves.law import CurveLaw
from qfgp._quantiles.distribution import cdf
from qfgp._quantiles.empirical import Samples
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.ordered import lending

_NEIGHBOURS = 8  # the fewest inputs whose draws tell what an input's own may have missed
_NEAR_SHARE = 0.25  # of the inputs that lend, if that is more
_STEADY = 0.1  # a sample variance's squared relative variance, at which it counts for half
_REMOTE = 6.0  # interquartile ranges from an input's median, beyond which an outcome is a rare one
_PLENTY = 18.0  # rare outcomes at an input, at which its own count for half of their variance
FEWEST_DRAWS = 3.0  # at a typical input, or in a CVaR's tail there


@dataclass(frozen=True, eq=False)
class Source:
    """The draws at inputs X (n, d), and the law of their quantiles if one has been fitted."""

    encoding: Encoding
    X: Tensor
    grid: LevelGrid
    observed: Samples
    support: Support
    warp: Warp
    curves: CurveLaw | None = None


@dataclass(frozen=True, eq=False)
class Statistic:
    """Each field has shape (n,)."""

    value: Tensor
    variance: Tensor  # N times that of `value`
    rare: Tensor  # the part of that which is owed to rare outcomes
    excess: Tensor  # what those add to `value`


def own_statistic(source: Source, objective: Objective, least: float = 0.0) -> Statistic:
    """The objective of each input's draws, from their means in the cells of the level grid.

    An outcome that is to count as rare lies at `least` so far from its input's median.
    """
    seen, grid = source.observed, source.grid
    if isinstance(objective, Probability):
        value = _share(source, objective)
        second, nothing = value * (1 - value), torch.zeros_like(value)
        rare = _rare_variance(source, second, second * (1 - 3 * second), nothing)
        return Statistic(value, rare, rare, nothing)
    low, middle, high = grid.at(seen.steps, grid.levels.new_tensor([0.25, 0.5, 0.75])).split(1, 1)
    remote = (seen.cells - middle).abs() + seen.spreads > (_REMOTE * (high - low)).clamp(min=least)
    value, second, fourth = _moments(source, objective, seen.cells, seen.spreads)
    plain, usual, tails = _moments(
        source, objective, seen.cells.where(~remote, middle), seen.spreads * ~remote
    )
    unit = second.max().clamp(min=1e-150)  # keeps the fourth powers finite
    second, usual = second / unit, usual.minimum(second) / unit
    bulk = _steadied(source, usual, tails * usual.square())
    rare = _rare_variance(source, second - usual, fourth * (second - usual).square(), bulk)
    return Statistic(value, unit * (bulk + rare), unit * rare, value - plain)


def _moments(
    source: Source, objective: Objective, cells: Tensor, spreads: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """(n,) a mean or a CVaR, with the variance and the kurtosis of each draw's part in it."""
    seen, grid = source.observed, source.grid
    weights, scores = grid.weights, cells
    pull = (cells - seen.steps).abs() / spreads.clamp(min=1e-300)
    if isinstance(objective, CVaR):  # the mean of cut + (draw - cut) / share, within the tail
        level, side = weights.new_tensor([objective.p]), 1 if objective.tail == "upper" else -1
        lower = grid.edges.clamp(max=objective.p).diff()
        inside = (weights - lower if side > 0 else lower) / weights
        cut = grid.at(seen.steps, level)
        few = seen.counts * tail_share(objective) < FEWEST_DRAWS
        if few.any():  # whose own cut would be a rare outcome itself, and hide its weight
            law = source.curves
            assert law is not None
            curves = law.curves(law.model.mean(law.X))
            cut = law.real(grid.dense.at(curves, level)).where(few[:, None], cut)
            inside = inside.where(~few[:, None], 1.0)
        inside = inside * (side * (cells - cut) + spreads > 0)
        scores = cut + (cells - cut) * inside / tail_share(objective)
        spreads = spreads * inside / tail_share(objective)
    middle = scores[:, len(weights) // 2, None]  # so that a constant stays exact
    value = middle[:, 0] + (scores - middle) @ weights
    squares = (scores - value[:, None]).square() + spreads.square()
    second = (squares @ weights)[:, None]
    # A cell's spread may be all that of a rare draw, as far out as its pull on the mean says.
    rarity = (pull**-2).minimum(seen.counts[:, None] * weights).clamp(min=1)
    squares, within = (part / second.clamp(min=1e-300) for part in (squares, spreads.square()))
    return value, second[:, 0], (squares.square() + (rarity - 1) * within.square()) @ weights


def _share(source: Source, objective: Probability) -> Tensor:
    """(n,) the share of draws in the tail."""
    seen, grid, cut = source.observed, source.grid, cut_of(objective)
    under = seen.steps < cut if is_lower(objective) else seen.steps <= cut
    low = seen.steps.masked_fill(~under, -torch.inf).amax(1, keepdim=True)
    high = seen.steps.masked_fill(under, torch.inf).amin(1, keepdim=True)
    # Where the draws leap across the cut, a cell's mean says how many of them lie on each side.
    part = ((high - seen.cells) / (high - low)).clamp(0, 1)
    below = torch.where((high - low).isfinite(), part, under.double()) @ grid.weights
    leap = any(a <= cut <= b for a, b in source.warp.gaps) or cut in source.support.atoms
    if not (leap or source.support.step):
        between = cdf(seen.steps, grid, low.new_full((1,), cut), is_lower(objective))[:, 0]
        below = between.where((high - low).isfinite()[:, 0], below)
    below = (below * seen.counts).round() / seen.counts
    return below if is_lower(objective) else 1 - below


def _neighbours(source: Source) -> Tensor:
    """(n, k) the rows of each input and those nearest to it, itself first."""
    X, found = source.X, []
    lenders, blocks = lending(len(X), X.device)
    count = min(max(_NEIGHBOURS, int(_NEAR_SHARE * len(lenders))), len(lenders))
    for rows in blocks:
        distance = source.encoding.distance(X[rows], X[lenders])
        distance.masked_fill_(rows[:, None] == lenders, torch.inf)
        found.append(
            torch.cat([rows[:, None], lenders[distance.topk(count - 1, largest=False).indices]], 1)
        )
    return torch.cat(found)


def _steadied(source: Source, second: Tensor, fourth: Tensor) -> Tensor:
    """(n,) variances per draw, leaning on the neighbours' where few draws make them erratic."""
    counts, near = source.observed.counts, _neighbours(source)
    voice = counts[near] / counts[near].sum(1, keepdim=True)
    pooled = (voice * second[near]).sum(1) / (1 - 1 / counts[near].mean(1)).clamp(min=0.5)
    tails = (voice * fourth[near]).sum(1) / (voice * second[near].square()).sum(1).clamp(min=1e-300)
    erratic = ((tails - 1).clamp(min=2) / counts).square()
    own = second * counts / (counts - 1).clamp(min=1)
    return torch.lerp(own, pooled, erratic / (erratic + _STEADY))


def share_told(seen: Tensor) -> Tensor:
    """How far the other inputs speak for one that has `seen` so many rare outcomes."""
    return 1 / (1 + (seen / _PLENTY) ** 2)


def _rare_variance(source: Source, second: Tensor, fourth: Tensor, bulk: Tensor) -> Tensor:
    """(n,) the variance that rare outcomes add to `bulk`, given their moments in each sample.

    An input that happened to see no rare loss must not claim to be known exactly, nor one that did
    count for less: either would drop the losses from the fit. So, unless an input saw plenty, the
    other inputs tell their variance: its neighbours, and all inputs as far as the neighbours could
    have seen none by luck. Where it fits better, they are in proportion to `bulk` instead.
    """
    counts, near = source.observed.counts, _neighbours(source)
    total, peaks = counts * second, counts * fourth
    if len(counts) < 2 or not peaks.any():
        return second
    draws = counts[near[:, 1:]].sum(1)
    local = total[near[:, 1:]].sum(1) / draws
    expected = total.sum().square() / peaks.sum() * draws / counts.sum()
    absolute = torch.lerp(local, total.sum() / counts.sum(), (-expected / 2).exp())
    size = (peaks[near].sum(1) / total[near].sum(1).clamp(min=1e-300)).clamp(min=1e-300)
    seen = (counts * local / size).maximum(total.square() / peaks.clamp(min=1e-300))
    told = share_told(seen)
    relative = bulk * (told @ (total / bulk).where(bulk > 0, 0.0)) / (told @ counts)

    def deviance(rare: Tensor) -> float:
        variance = (bulk + rare).clamp(min=1e-150)
        return float(((bulk + second) / variance + variance.log())[bulk + second > 0].sum())

    return min((torch.lerp(second, guess, told) for guess in (absolute, relative)), key=deviance)
