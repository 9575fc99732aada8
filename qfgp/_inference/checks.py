"""What a posterior is worth: whether its intervals hold on unseen runs, and what it leaves open."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qfgp._inference.likelihood import Block
from qfgp._inference.posterior import Posterior
from qfgp._inference.randoms import Randoms
from qfgp._inference.ridge import Prediction
from qfgp._tensors.ordered import some_rows

CONFIDENCE = 0.9
_TESTED, _CANDIDATES = 200, 500
_FALSE_ALARM, _SLACK = 0.01, 0.03  # of the test of coverage, and the shortfall that it lets pass
_BINS, _ALIKE, _TIED = 10, 0.8, 0.95


class Coverage(NamedTuple):
    """For each input, the share of so many `runs` whose true value lay in its own interval."""

    shares: Tensor
    runs: int

    @property
    def short(self) -> list[int]:
        """The inputs for which that share is too low to be chance."""
        least = stats.binom.ppf(_FALSE_ALARM / len(self.shares), self.runs, CONFIDENCE - _SLACK)
        return (self.shares * self.runs < least).nonzero()[:, 0].tolist()


def _ranks(block: Block, X: Tensor) -> Tensor:
    """(n, d) the level of each tested run's input in the posterior that its own numbers give."""
    density, randoms = block.density, Randoms(0, X.device)
    assert density is not None
    rows = some_rows(len(X), _CANDIDATES, X.device)
    X, Y, unseen = X[rows], density.Y[rows], density.unseen[:, rows]
    gaps = torch.cdist(Y, block.standing).amin(1).masked_fill(~unseen.any(0), torch.inf)
    tested = gaps.argsort(stable=True)[: min(_TESTED, int(unseen.any(0).sum()))]
    found = Prediction(*(own[rows] for own in density.regression.held_out))
    logs = density.by_member(density.X[rows], Y[tested, None], found)
    weights = logs.masked_fill(~unseen.T[tested, :, None], -torch.inf).logsumexp(1).softmax(1)
    own = X[tested, None]
    below, equal = ((weights[..., None] * side).sum(1) for side in (own > X, own == X))
    return below + equal * randoms.uniform(*below.shape)


def coverage(posterior: Posterior) -> Coverage | None:
    """Simulation-based calibration (Talts et al., 2018), on the runs most like the observations.

    Each run in turn plays the observation, with the runs' inputs as its prior. It is judged by the
    regressions and the members of the ensemble that left it out.
    """
    likelihood = posterior.likelihood
    block = max(likelihood.blocks, key=lambda one: len(one.rows))
    if block.density is None:
        return None
    ranks = _ranks(block, likelihood.runs.X)
    return Coverage(((ranks - 0.5).abs() <= CONFIDENCE / 2).double().mean(0), len(ranks))


def runs_within(posterior: Posterior) -> int:
    """The number of runs that lie where a study would place 99% of its next ones."""
    heights = posterior.target(posterior.wide).sort().values
    least = heights[len(heights) // 100]
    return int((posterior.target.at(posterior.likelihood.runs.X) >= least).sum())


def overlaps(posterior: Posterior) -> np.ndarray:
    """(d,) the share of each input's prior and posterior that they have in common."""
    found = []
    for one, before, after in zip(
        posterior.space.inputs,
        *(X.T.cpu().numpy() for X in (posterior.prior, posterior.points)),
        strict=True,
    ):
        edges = np.quantile(before, np.arange(1, _BINS) / _BINS, method="lower")
        edges = np.unique(one.codes or edges)
        counts = (
            np.bincount(edges.searchsorted(x), minlength=len(edges) + 1) for x in (before, after)
        )
        found.append(np.minimum(*(own / own.sum() for own in counts)).sum())
    return np.array(found)


def undetermined(posterior: Posterior) -> list[int]:
    """The inputs whose posterior is nearly their prior. A fixed input is not among them."""
    varies = (posterior.prior != posterior.prior[:1]).any(0).cpu().numpy()
    return np.flatnonzero((overlaps(posterior) >= _ALIKE) & varies).tolist()


def tied(posterior: Posterior) -> list[tuple[int, int]]:
    """The pairs of numeric inputs of which the data fix a combination far better than either."""
    X, inputs = posterior.points.cpu().numpy(), posterior.space.inputs
    used = [j for j, one in enumerate(inputs) if not one.labels and np.ptp(X[:, j])]
    if len(used) < 2:
        return []
    strong = np.abs(np.corrcoef(stats.rankdata(X[:, used], axis=0).T)) >= _TIED
    return [(used[i], used[j]) for i, j in zip(*np.nonzero(np.triu(strong, 1)), strict=True)]
