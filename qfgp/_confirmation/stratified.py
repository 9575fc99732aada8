"""An objective on calls whose environments are a stratified sample of their law.

A call stands for its stratum, and its runs share that weight. Every objective comes down to the
weighted mean of a score, whose variance is told by the differences between neighbouring calls. As
for unweighted runs, a gamma law with three moments gives the bounds, and one more run is imagined
that pulls as hard as any did (Fay and Feuer, 1997). A quantile's bounds are those of its tail's
probability, inverted (Woodruff, 1952). Where calls failed, a bound takes the extreme on its side.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qfgp._confirmation.estimate import (
    TAIL,
    WIDEST_SHARE,
    Estimate,
    GammaLaw,
    OfCVaR,
    OfMean,
    Sample,
)
from qfgp._goals.objectives import CVaR, Objective, Probability, Quantile, cut_of, is_lower
from qfgp._spaces.scenarios import stratified_variance

_NEAREST = 10  # runs that came nearest to an event that none had: the imagined one is like them
_SKEW = 8 / 3  # makes the cubed residuals of one lone event its third moment under a gamma law
_FEWEST_CALLS = math.ceil(math.log(TAIL) / math.log1p(-WIDEST_SHARE))


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Sample):
    """The runs of K calls, which are in order within each of one or more samples.

    Attributes:
        keys: (K,) a label for each call's stratum. Calls with equal keys are paired.
        call: (n,) the call that made each run.
        sample: (K,) the sample that each call belongs to.
        mass: (K,) the probability that it stands for; that of a sample is its share of the runs.
        pooled: (K,) as `Scenarios` has it, times that share.
        failed: (K,) the part of `mass` that belongs to neighbouring calls that failed.
    """

    call: np.ndarray
    sample: np.ndarray
    mass: np.ndarray
    pooled: np.ndarray
    failed: np.ndarray

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.call, minlength=len(self.mass))

    @cached_property
    def weights(self) -> np.ndarray:
        """(n,) those of the runs."""
        return (self.mass / self.counts)[self.call]

    @cached_property
    def _samples(self) -> list[slice]:
        edges = [0, *np.flatnonzero(np.diff(self.sample)) + 1, len(self.sample)]
        return [slice(*pair) for pair in pairwise(edges) if pair[1] - pair[0] > 1]

    @cached_property
    def order(self) -> np.ndarray:
        return self.values.argsort(kind="stable")

    def of_calls(self, calls: np.ndarray) -> "Survey":
        """Some of the calls, given in increasing order."""
        kept, total = np.isin(self.call, calls), self.mass[calls].sum()
        return replace(
            self,
            values=self.values[kept],
            call=np.searchsorted(calls, self.call[kept]),
            **{name: getattr(self, name)[calls] for name in ("keys", "sample")},
            **{name: getattr(self, name)[calls] / total for name in ("mass", "pooled", "failed")},
        )

    def mean(self, scores: np.ndarray) -> float:
        return float(scores[0] + self.weights @ (scores - scores[0]))  # a constant stays exact

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The least runs at which the weighted distribution function reaches these levels."""
        ranks = np.searchsorted(self.weights[self.order].cumsum(), levels - 1e-12)
        return self.values[self.order[ranks.clip(max=len(self.values) - 1)]]

    def _by_call(self, scores: np.ndarray) -> np.ndarray:
        return np.bincount(self.call, scores) / self.counts

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """(K,) each call's mean score less its neighbours', times its mass."""
        means, found = self._by_call(scores), np.zeros_like(self.mass)
        for own in self._samples:
            padded = np.pad(means[own], 1, mode="reflect")
            found[own] = means[own] - (padded[:-2] + padded[2:]) / 2
        return found * self.mass

    def pull(self, scores: np.ndarray, extreme: float, side: int) -> float:
        """How far the imagined run moves the mean score, if no score goes beyond `extreme`."""
        mean = self.mean(scores)
        if (most := float((side * self.weights * (scores - mean)).max())) > 0:
            return most
        edge = self.values[self.order[::-side][:_NEAREST][-1]]
        return float(self.weights[side * self.values >= side * edge].max()) * abs(extreme - mean)

    def law(self, scores: np.ndarray, extreme: float, side: int) -> GammaLaw:
        """The one whose quantiles bound the mean score on this side."""
        mean, pull = self.mean(scores), self.pull(scores, extreme, side)
        unit = max(float(np.abs(scores - mean).max()), pull) or 1.0
        scaled = (scores - mean) / unit
        means = self._by_call(scaled)
        second = sum(
            stratified_variance(means[own], self.mass[own], self.pooled[own])
            for own in self._samples
        )
        third = _SKEW * (self.residuals(scaled) ** 3).sum() + 2 * (side * pull / unit) ** 3
        moved = mean + side * pull + float(self.failed @ (extreme - mean - unit * means))
        second += (pull / unit) ** 2
        most = 2 * second**1.5  # no weighted mean is more skewed than one run's part in it
        return GammaLaw(moved, unit, float(second), float(np.clip(third, -most, most)))


class _OnSurvey(Estimate):
    """Its independent units are the calls."""

    sample: Survey

    @property
    def _scored(self) -> np.ndarray:
        """(n,) the scores whose mean moves as the objective does."""
        return self.sample.values

    def on(self, units: np.ndarray) -> Estimate:
        return stratified(self.objective, self.sample.of_calls(np.sort(units)))

    @cached_property
    def influence(self) -> np.ndarray:
        return self.sample.residuals(self._scored)

    @property
    def scatter(self) -> float:
        return math.inf  # the sample seeks the rare runs out

    def _resolution(self, side: int) -> float:
        """The weight of one run among those that decide the bound on this side."""
        return 0.0

    def needed(self, side: int | None = None) -> int:
        sides = [side] if side else [-1, 1]
        short = (-math.log(TAIL) * self._resolution(one) / self._share(one) for one in sides)
        return math.ceil(self.n * max(_FEWEST_CALLS / len(self.keys), *short))

    def _tail_resolution(self, level: float, side: int) -> float:
        if self._share(side) >= WIDEST_SHARE:
            return 0.0
        gaps = side * (self.sample.values - self.sample.quantiles(np.array(level)))
        weights = self.sample.weights[gaps > 0 if gaps.max() else gaps == 0]
        return float(weights @ weights / weights.sum())


class _Mean(_OnSurvey, OfMean):
    @cached_property
    def value(self) -> float:
        return self.sample.mean(self._scored)

    def _law(self, scores: np.ndarray, side: int) -> GammaLaw:
        return self.sample.law(scores[:-1], scores[-1], side)


class _CVaR(_Mean, OfCVaR):
    @cached_property
    def _scored(self) -> np.ndarray:
        return self._scores(self.sample.values, self._cuts(np.ones(1))[0])

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.sample.quantiles(levels)

    def _resolution(self, side: int) -> float:
        return self._tail_resolution(self.objective.p, side)


def _tail_law(sample: Survey, cut: float, way: int, strict: bool, side: int) -> GammaLaw:
    """For a bound on this side of the chance that a run lies above the cut, or with -1 below."""
    gaps = way * (sample.values - cut)
    turned = sample if way > 0 else replace(sample, values=-sample.values)
    return turned.law((gaps > 0 if strict else gaps >= 0) * 1.0, float(side > 0), side)


class _Probability(_Mean):
    objective: Probability

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def _way(self) -> int:
        return -1 if is_lower(self.objective) else 1

    @cached_property
    def _scored(self) -> np.ndarray:
        return (self._way * (self.sample.values - cut_of(self.objective)) > 0) * 1.0

    @cached_property
    def _laws(self) -> list[list[GammaLaw]]:
        cut = cut_of(self.objective)
        return [[_tail_law(self.sample, cut, self._way, True, side)] for side in (-1, 1)]


class _Quantile(_OnSurvey):
    objective: Quantile

    @cached_property
    def value(self) -> float:
        return float(self.sample.quantiles(np.array(self.objective.p)))

    @property
    def _scored(self) -> np.ndarray:
        return np.sign(self.sample.values - self.value)

    def _share(self, side: int) -> float:
        return self.objective.p if side < 0 else 1 - self.objective.p

    def _resolution(self, side: int) -> float:
        return self._tail_resolution(self.objective.p, side)

    def _bound(self, side: int, tail: float) -> float:
        """The nearest run beyond which there is surely less than the quantile leaves there."""
        outward = np.unique(self.sample.values)[::side]
        outward = outward[side * outward >= side * self.value]

        def is_bound(cut: float) -> bool:
            law = _tail_law(self.sample, cut, side, True, 1)
            return law.quantile(1 - tail) <= self._share(side)

        found = bisect_left(outward, True, key=is_bound)
        return float(outward[found]) if found < len(outward) else self.limits[side > 0]

    def _below(self, limit: float, strict: bool) -> float:
        laws = (_tail_law(self.sample, limit, 1, not strict, side) for side in (-1, 1))
        return sum(one.below(1 - self.objective.p, False) for one in laws) / 2


def stratified(objective: Objective, sample: Survey) -> Estimate:
    """The objective on a survey that is not empty."""
    kinds: dict[type, type[Estimate]] = {
        Quantile: _Quantile,
        Probability: _Probability,
        CVaR: _CVaR,
    }
    return kinds.get(type(objective), _Mean)(objective, sample)
