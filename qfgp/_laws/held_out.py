"""A law's predictions for each input from the others, and tests of their shape."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from qfgp._laws.law import SAMPLED, Law
from qfgp._laws.scores import crps, input_weights, standardised_excess
from qfgp._quantiles.mixture import Mixture
from qfgp._tensors.ordered import some_rows

_ORDER_STATISTICS = 50  # of one input's draws, which stand for all
_WAVES = 6  # cosines in the smooth test
_FEWEST_INPUTS = 8  # in a region
_SLICES = 3  # regions along each coordinate
_VARIES = (
    3.0  # times the change from leaving an input out: means that differ by more define regions
)
_COARSEST = 0.03  # probability that one level stands for
_THRESHOLDS, _COMPARED = 128, 1500  # at which, and inputs with which, the neighbours are scored
_NEIGHBOURS = (3, 8, 20, 50)


class Misfit(NamedTuple):
    """How the held-out draws in one region depart from their predicted distribution.

    Attributes:
        chance: The p-value, with Bonferroni's correction for all the regions that were tested.
        size: The root mean square of the share of draws below a quantile less its level.
        column: The input that defines the region; -1 for the predicted mean, and None for all.
        rows: (n,) which inputs lie in it.
        level: The level at which the departure is largest.
        share: The share of the draws that lie below the quantile of that level.
    """

    chance: float
    size: float
    column: int | None
    rows: Tensor
    level: float
    share: float


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Leave-one-input-out predictions, in closed form with the hyperparameters held."""

    law: Law

    @cached_property
    def rows(self) -> Tensor:
        """All the law's inputs, or a sample of very many."""
        return some_rows(len(self.law.X), SAMPLED, self.law.device)

    @cached_property
    def steps(self) -> Tensor:
        return self.law.observed.steps[self.rows]

    @cached_property
    def counts(self) -> Tensor:
        return self.law.observed.counts[self.rows]

    @cached_property
    def means(self) -> Tensor:
        return self.law.model.held_out()[0][self.rows]

    @cached_property
    def variances(self) -> tuple[Tensor, Tensor]:
        """(n, k) the coefficients' variances, and what a jump may add to them."""
        factor, added = self.law.inflation(self.law.X[self.rows], held_out=True)
        return self.law.model.held_out()[1][self.rows] * factor, added

    @cached_property
    def mixture(self) -> Mixture:
        return self.law.mixture(self.means)

    @cached_property
    def predictive(self) -> Mixture:
        return self.law.predictive(self.means, self.variances[0])

    @cached_property
    def latent_means(self) -> Tensor:
        """(n,) the predicted means on the latent scale."""
        return self._latent_means(self.mixture)

    def _latent_means(self, mixture: Mixture) -> Tensor:
        return (mixture.masses * mixture.curves.clamp(*self.law.latent_bounds).flatten(1)).sum(1)

    @property
    def shows_draws(self) -> bool:
        """Whether the levels lie close enough for the steps to stand for the draws."""
        return bool(self.law.grid.weights.max() <= _COARSEST)

    def score(self, means: Tensor, spread: Tensor) -> Tensor:
        """(n,) a proper score in the output's own units, given the `means` (n,) of the draws.

        It is the CRPS, which hardly sees a rare loss, plus the squared error of the mean. That is
        weighted as the CRPS weighs it for a normal output with the deviation `spread`.
        """
        law, mixture = self.law, self.mixture
        values = replace(mixture, curves=law.values(mixture.curves))
        miss = (mixture.masses * law.cell_means(mixture.curves).flatten(1)).sum(1) - means
        return crps(values, self.steps, law.grid) + miss.square() / (2 * torch.pi**0.5 * spread)

    def _below(self, y: Tensor, strict: bool) -> Tensor:
        return self.predictive.cdf(self.law.cut(y, strict), strict)

    @cached_property
    def _transforms(self) -> tuple[Tensor, Tensor]:
        """(n, w) the draws' probability integral transforms: intervals, where a draw is tied."""
        levels = self.law.grid.levels
        count = int(self.counts.max().clamp(max=_ORDER_STATISTICS))
        wanted = (torch.arange(count, dtype=levels.dtype, device=levels.device) + 0.5) / count
        draws = self.steps[:, (levels - wanted[:, None]).abs().argmin(1)]
        under = self._below(draws, strict=True)
        return under, self._below(draws, strict=False).maximum(under + 1e-7)

    def shares_below(self, levels: Tensor) -> Tensor:
        """(n, P) the share of each input's draws below its predictive quantiles.

        A draw that equals one is shared out, as by Czado, Gneiting and Held (2009).
        """
        under, upto = (one[..., None] for one in self._transforms)
        return ((levels - under) / (upto - under)).clamp(0, 1).mean(1)

    def _regions(self) -> list[tuple[int | None, Tensor]]:
        X, categorical = self.law.X[self.rows], self.law.encoding.layout.categorical
        found: list[tuple[int | None, Tensor]] = [
            (None, torch.ones_like(X[:, 0], dtype=torch.bool))
        ]
        # Where the output hardly varies, a held-out mean is mostly the opposite of the own draws.
        own = self._latent_means(self.law.mixture(self.law.model.fitted()[self.rows]))
        varies = self.latent_means.std() > _VARIES * (self.latent_means - own).std()
        for j, values in [(-1, self.latent_means)] * bool(varies) + list(enumerate(X.T)):
            if j < 0:  # by value, since ranks would sort a cluster of inputs by their own draws
                steps = (values - values.min()) / (values.max() - values.min())
                values = (_SLICES * steps).floor().clamp(max=_SLICES - 1)
            elif not categorical[j]:
                cuts = values.sort().values[[len(X) * i // _SLICES for i in range(1, _SLICES)]]
                values = torch.bucketize(values.contiguous(), cuts, right=True)
            found += [(j, values == one) for one in values.unique()]
        return [(j, rows) for j, rows in found if rows.sum() >= _FEWEST_INPUTS]

    def misfits(self) -> list[Misfit]:
        """Neyman's (1937) smooth test of the transforms' uniformity, region by region.

        The regions are the thirds of the runs along each input, the thirds of the predicted mean's
        range, and each category. The variance is the larger of the draws' own and that between
        inputs. Common random numbers raise it, by as much as they repeat the draws.
        """
        if not self.shows_draws:
            return []
        under, upto = (one[..., None] for one in self._transforms)
        waves = torch.pi * torch.arange(1, _WAVES + 1, dtype=under.dtype, device=under.device)
        half = (upto - under) / 2 * waves
        cosines = (2**0.5 * ((upto + under) / 2 * waves).cos() * half.sin() / half).mean(1)
        own = (half.sin() / half).square().mean(1) / self.counts[:, None]
        levels = torch.linspace(0.05, 0.95, 19, dtype=under.dtype, device=under.device)
        regions, found, shares = self._regions(), [], self.shares_below(levels)
        law = self.law
        repeated = (
            law.pairing.redundancy(law.encoding, law.X, law.observed.counts) if law.pairing else 1
        )
        for column, rows in regions:
            weights = input_weights(self.counts[rows])
            mean = weights @ cosines[rows]
            between = weights.square() @ (cosines[rows] - mean).square()
            variance = repeated * between.maximum(weights.square() @ own[rows])
            ratio = float((mean.square() / variance).mean())
            chance = len(regions) * stats.f.sf(ratio, _WAVES, _WAVES * (len(weights) - 1))
            size = float(((mean.square() - variance) / waves.square()).sum().clamp(min=0).sqrt())
            below = weights @ shares[rows]
            worst = (below - levels).abs().argmax()
            found.append(
                Misfit(chance, size, column, rows, float(levels[worst]), float(below[worst]))
            )
        return found

    def lead_of_neighbours(self) -> float:
        """The standard errors by which the pooled draws of the nearest inputs score better."""
        rows = some_rows(len(self.rows), _COMPARED, self.law.device)
        X, steps, grid = self.law.X[self.rows][rows], self.steps[rows], self.law.grid
        pooled = steps[:, (grid.levels > 0.01) & (grid.levels < 0.99)].flatten()
        pooled = torch.cat([pooled, steps[:, 0], steps[:, -1]]).sort().values
        ends = torch.cat([pooled[:: -(-len(pooled) // _THRESHOLDS)], pooled[-1:]]).unique()
        if len(ends) < 2 or not self.shows_draws:
            return 0.0
        middles = (ends[:-1] + ends.diff() / 2).repeat(len(rows), 1)
        seen = grid.edges[torch.searchsorted(steps, middles, right=True)]
        predicted = self._below(middles[:1].expand(len(self.rows), -1), strict=False)[rows]
        order = self.law.encoding.distance(X, X).fill_diagonal_(torch.inf).argsort(stable=True)
        counts, ours = self.counts[rows], (predicted - seen).square() @ ends.diff()
        nearest = (order[:, : min(count, len(rows) - 1)] for count in _NEIGHBOURS)
        theirs = ((seen[near].mean(1) - seen).square() @ ends.diff() for near in nearest)
        best = min(theirs, key=lambda scores: float(scores @ input_weights(counts)))
        return standardised_excess(ours, best, counts)
