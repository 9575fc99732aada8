"""Every figure of one series. Each is a summary, step by step, of sampled runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import ndtri
from torch import Tensor

from qfgp._draws.paths import Paths
from qfgp._goals.objectives import (
    CVaR,
    Mean,
    Objective,
    Probability,
    Quantile,
    cut_of,
    is_lower,
    tail_share,
)
from qfgp._laws.forecast import Forecast
from qfgp._laws.sampling import runs_at, sample_runs
from qfgp._laws.sequence.chain import Sampled
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.whole import Runs, WholeRuns
from qfgp._spaces.scenarios import NO_ENVIRONMENT, Scenarios

RUNS = 2000  # that are sampled for a figure
Statistic = Callable[[Tensor], Tensor]
"""From runs (m, n, T), with NaN where a run has no value, to figures (m, T, P)."""


@dataclass(frozen=True, eq=False)
class SeriesForecast:
    """A series, which may be derived, at points (m, d) without the environment's inputs.

    `numbers` has the forecasts of the outputs that are not series, if the formula reads any.
    """

    whole: WholeRuns
    name: str
    numbers: Mapping[str, Forecast]
    environment: Scenarios = NO_ENVIRONMENT

    @cached_property
    def observed(self) -> Paths:
        """The runs that were made."""
        found = self.whole.dataset.values(self.name)
        assert isinstance(found, Paths)
        return found

    def _shaped(self, parts: Iterable[Runs], count: int) -> Iterator[Sampled]:
        for part in parts:
            yield Sampled(
                *(a.unflatten(0, (-1, count)) for a in self.whole.derived(self.name, part))
            )

    def sample(self, X: Tensor, count: int, seed: int) -> Tensor:
        """(m, count, T) independent runs."""
        parts = sample_runs(
            self.whole, self.whole.chain_for(self.name), self.numbers, X, count, seed
        )
        return torch.cat([one.values for one in self._shaped(parts, count)])

    def runs(self, X: Tensor) -> Iterator[Tensor]:
        """The runs (·, RUNS, T) that every figure is taken from."""
        whole, chain = self.whole, self.whole.chain_for(self.name)
        parts: Iterable[Runs]
        if len(X) == 1 or self.environment.names:
            parts = (runs_at(whole, chain, self.numbers, self.environment, x, RUNS) for x in X)
        else:
            parts = sample_runs(whole, chain, self.numbers, X, RUNS, 0, common=True)
        return (one.values for one in self._shaped(parts, RUNS))

    def figures(self, X: Tensor, statistic: Statistic) -> Tensor:
        """(m, T, P)"""
        return torch.cat([statistic(one) for one in self.runs(X)])

    def intervals(self, X: Tensor, statistic: Statistic, confidence: float) -> Tensor:
        """(3, m, T, P) the figures, and the two ends of their intervals.

        Each member of the ensemble has left out one fold of the runs, so their spread gives the
        grouped jackknife's variance (Efron and Stein, 1981). It also holds what the fit owes to
        its starting weights, and the noise of sampling.
        """
        found = []
        for runs in self.runs(X):
            members = torch.stack([statistic(runs[:, e::MEMBERS]) for e in range(MEMBERS)])
            variance = (MEMBERS - 1) * (members - members.nanmean(0)).square().nanmean(0)
            centre, half = statistic(runs), float(ndtri((1 + confidence) / 2)) * variance.sqrt()
            found.append(torch.stack([centre, centre - half, centre + half]))
        return torch.cat(found, 1)

    def possible(self, found: Tensor, objective: Objective) -> Tensor:
        """`intervals` of an objective, cut down to the values that it can take."""
        if isinstance(objective, Probability):
            return found.clamp(0, 1)
        for group in self.whole.chain_for(self.name).groups:
            if self.name in group.series:  # and so is not derived
                j, rules = list(group.series).index(self.name), group.law.rules
                found = found.clamp(rules.lower[j], rules.upper[j])
                if isinstance(objective, Quantile):
                    inward = found.new_tensor([0, 0.499, -0.499]).view(3, *[1] * (found.ndim - 1))
                    found = rules.settle(j, found + inward * rules.step[j])
        return found


def quantiles(levels: Tensor) -> Statistic:
    """Values that some run has, so that those of counts are counts."""

    def statistic(runs: Tensor) -> Tensor:
        ordered, counts = runs.mT.contiguous().sort(2).values, (~runs.isnan()).sum(1)
        return ordered.gather(
            2, ((counts[..., None] * levels - 1e-9).ceil() - 1).clamp(min=0).long()
        )

    return statistic


def at_most(cuts: Tensor) -> Statistic:
    return lambda runs: torch.stack([_share(runs, runs <= cut) for cut in cuts], 2)


def deviation(runs: Tensor) -> Tensor:
    return (runs - runs.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()[..., None]


def statistic_of(objective: Objective) -> Statistic:
    """An objective at each step, with P = 1."""

    def statistic(runs: Tensor) -> Tensor:
        if isinstance(objective, Mean):
            return runs.nanmean(1)[..., None]
        if isinstance(objective, Probability):
            cut = cut_of(objective)
            return _share(runs, runs < cut if is_lower(objective) else runs > cut)[..., None]
        assert isinstance(objective, Quantile | CVaR)
        edge = quantiles(runs.new_tensor([objective.p]))(runs)
        if isinstance(objective, Quantile):
            return edge
        beyond = runs - edge.mT
        beyond = beyond.clamp(min=0) if objective.tail == "upper" else beyond.clamp(max=0)
        return edge + beyond.nanmean(1)[..., None] / tail_share(objective)

    return statistic


def _share(runs: Tensor, hits: Tensor) -> Tensor:
    return hits.sum(1).double() / (~runs.isnan()).sum(1)
