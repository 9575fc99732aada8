"""An objective on one input's own runs, with confidence bounds that assume no form of law.

All four objectives have the same bound (Gaffke, 2005; Learned-Miller and Thomas, 2019). The runs
get the Dirichlet weights of a Bayesian bootstrap, together with one imagined run at the extreme of
what the output can be, and the bound is a quantile of the weighted objective. For a quantile that
is the interval between two order statistics, and for a probability it is Clopper and Pearson's.
For a mean or a CVaR, a gamma law with the same three moments stands for the weighted mean.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from qfgp._goals.objectives import (
    CVaR,
    Objective,
    Probability,
    Quantile,
    cut_of,
    is_lower,
    of_draws,
    tail_share,
)

TAIL = 0.025  # of a 95% interval, on each side
WIDEST_SHARE = 0.2  # runs are enough only if they would have shown a tail of this probability
_CUTS = np.array([0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.0])  # as multiples of a CVaR's share


@dataclass(frozen=True, eq=False)
class Sample:
    """One output's runs at one input.

    Attributes:
        values: (n,) finite numbers.
        keys: (n,) a label for each run's random numbers. Runs with equal keys are paired.
        extremes: The least and the greatest value that a further run could be expected to give.
        exact: Whether the output is known not to be random.
    """

    values: np.ndarray
    keys: np.ndarray
    extremes: tuple[float, float]
    exact: bool = False


class Estimate(ABC):
    """One objective on one sample. A `side` is -1 for the lower end, and 1 for the upper."""

    def __init__(self, objective: Objective, sample: Sample) -> None:
        self.objective, self.sample, self.n = objective, sample, len(sample.values)

    @cached_property
    def value(self) -> float:
        return of_draws(self.objective, self.sample.values)

    @property
    def keys(self) -> np.ndarray:
        """Those of its independent units, which are its runs unless a subclass has others."""
        return self.sample.keys

    def on(self, units: np.ndarray) -> "Estimate":
        """The same objective on some of the units."""
        part = replace(self.sample, values=self.sample.values[units], keys=self.keys[units])
        return estimate(self.objective, part)

    @property
    @abstractmethod
    def influence(self) -> np.ndarray:
        """Each unit's pull on the estimate, up to a positive factor and a constant."""

    @abstractmethod
    def _bound(self, side: int, tail: float) -> float: ...

    @abstractmethod
    def _below(self, limit: float, strict: bool) -> float: ...

    def _share(self, side: int) -> float:
        """The probability of the outcomes that decide the bound on this side."""
        return WIDEST_SHARE

    @property
    def limits(self) -> tuple[float, float]:
        """The values that the objective can take."""
        return self.sample.extremes

    def bound(self, side: int, tail: float = TAIL) -> float:
        """A value that the truth lies beyond with the probability `tail`, at most."""
        if self.sample.exact:
            return self.value
        found = float(np.clip(self._bound(side, tail), *self.limits))
        return side * max(side * found, side * self.value)

    def interval(self, tail: float = TAIL) -> tuple[float, float]:
        return self.bound(-1, tail), self.bound(1, tail)

    def chance(self, at_least: float | None, at_most: float | None) -> float:
        """The confidence that the truth lies within these limits, as a mid-p value gives it."""
        low, high = (-math.inf if at_least is None else at_least), at_most
        if self.sample.exact:
            return float(low <= self.value <= (math.inf if high is None else high))
        upto = 1.0 if high is None else self._below(high, False)
        return max(upto - (0.0 if at_least is None else self._below(low, True)), 0.0)

    def needed(self, side: int | None = None) -> int:
        """The runs from which a bound, or both, no longer rest on the imagined run alone."""
        if self.sample.exact:
            return 1
        share = min(WIDEST_SHARE, *(self._share(one) for one in ([side] if side else [-1, 1])))
        return math.ceil(math.log(TAIL) / math.log1p(-share))

    @property
    def scatter(self) -> float:
        """How far a run's pull usually lies from the median one, if rare runs can outweigh that."""
        return math.inf

    @property
    def enough(self) -> bool:
        return self.n >= self.needed()


def _beta_cdf(events: int, n: int, p: float) -> float:
    """The mid-p confidence that a chance is below p, given so many events in n runs."""
    return float(stats.binom.sf(events, n, p) + stats.binom.pmf(events, n, p) / 2)


class OfQuantile(Estimate):
    objective: Quantile

    @cached_property
    def _ordered(self) -> np.ndarray:
        low, high = self.sample.extremes
        return np.r_[low, np.sort(self.sample.values), high]

    @cached_property
    def value(self) -> float:
        """A value that a run gave, so that a count stays a count."""
        return float(self._ordered[max(math.ceil(self.objective.p * self.n - 1e-9), 1)])

    @property
    def influence(self) -> np.ndarray:
        return np.sign(self.sample.values - self.value)

    def _share(self, side: int) -> float:
        return self.objective.p if side < 0 else 1 - self.objective.p

    def _bound(self, side: int, tail: float) -> float:
        # The number of runs beyond the true quantile is binomial.
        beyond = math.floor(np.nan_to_num(special.bdtrik(tail, self.n, self._share(side))) + 1)
        beyond *= (1 - self._share(side)) ** self.n <= tail
        return float(self._ordered[beyond if side < 0 else self.n + 1 - beyond])

    def _below(self, limit: float, strict: bool) -> float:
        values = self.sample.values
        count = int((values < limit if strict else values <= limit).sum())
        return 1 - _beta_cdf(count, self.n, self.objective.p)


class OfProbability(Estimate):
    objective: Probability

    @cached_property
    def influence(self) -> np.ndarray:
        values, cut = self.sample.values, cut_of(self.objective)
        return (values < cut if is_lower(self.objective) else values > cut) * 1.0

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _bound(self, side: int, tail: float) -> float:
        events = float(self.influence.sum())
        if side < 0:
            return special.betaincinv(events, self.n - events + 1, tail) if events else 0.0
        return special.betaincinv(events + 1, self.n - events, 1 - tail) if events < self.n else 1.0

    def _below(self, limit: float, strict: bool) -> float:
        return _beta_cdf(int(self.influence.sum()), self.n, limit)


class GammaLaw:
    """A shifted gamma law with this mean; the central moments are in units of `unit`."""

    def __init__(self, mean: float, unit: float, second: float, third: float) -> None:
        self.mean, self.deviation = mean, unit * math.sqrt(second)
        skew = third / second**1.5 if second > 1e-200 else 0.0
        self._sign, self._shape = math.copysign(1, skew), 4 / max(skew**2, 1e-6)

    @staticmethod
    def of_mean(values: np.ndarray) -> "GammaLaw":
        """That of the mean of values under flat Dirichlet weights."""
        n, mean = len(values), float(values.mean())
        unit = float(np.abs(values - mean).max())
        scaled = (values - mean) / (unit or 1.0)
        second = float(scaled @ scaled) / (n * (n + 1))
        third = 2 * float((scaled * scaled) @ scaled) / (n * (n + 1) * (n + 2))
        return GammaLaw(mean, unit, second, third)

    def quantile(self, level: float) -> float:
        shape = self._shape
        gamma = special.gammaincinv(shape, level if self._sign > 0 else 1 - level)
        return self.mean + self._sign * self.deviation * (gamma - shape) / math.sqrt(shape)

    def below(self, limit: float, strict: bool) -> float:
        if not self.deviation:
            return float(self.mean < limit if strict else self.mean <= limit)
        score = self._sign * (limit - self.mean) / self.deviation
        level = special.gammainc(self._shape, max(self._shape + score * self._shape**0.5, 0))
        return float(level if self._sign > 0 else 1 - level)


class OfMean(Estimate):
    @property
    def influence(self) -> np.ndarray:
        return self.sample.values

    @property
    def scatter(self) -> float:
        return float(np.abs(self.influence - np.median(self.influence)).mean())

    def _scorings(self, values: np.ndarray) -> list[np.ndarray]:
        """Functions of the values, of whose means the objective is the least or the greatest."""
        return [values]

    def _law(self, scores: np.ndarray, side: int) -> GammaLaw:
        """That of the mean of the runs' scores, followed by that of the extreme on this side."""
        return GammaLaw.of_mean(scores)

    @cached_property
    def _laws(self) -> list[list[GammaLaw]]:
        values, ends = self.sample.values, zip((-1, 1), self.sample.extremes, strict=True)
        return [
            [self._law(scores, side) for scores in self._scorings(np.r_[values, extreme])]
            for side, extreme in ends
        ]

    @property
    def _outward(self) -> int:
        """1 if the objective is the least of several means, and -1 if it is the greatest."""
        return 1

    def _bound(self, side: int, tail: float) -> float:
        found = [one.quantile(tail if side < 0 else 1 - tail) for one in self._laws[side > 0]]
        return min(found) if self._outward > 0 else max(found)

    def _below(self, limit: float, strict: bool) -> float:
        best = max if self._outward > 0 else min
        return sum(best(one.below(limit, strict) for one in laws) for laws in self._laws) / 2


class OfCVaR(OfMean):
    """The least over c of the mean of c + (y - c)⁺ / share (Rockafellar and Uryasev, 2000)."""

    objective: CVaR

    @property
    def _outward(self) -> int:
        return 1 if self.objective.tail == "upper" else -1

    def _share(self, side: int) -> float:
        return tail_share(self.objective) if side == self._outward else 1.0

    def _scores(self, values: np.ndarray, cut: float) -> np.ndarray:
        way = self._outward
        return cut + way * (way * (values - cut)).clip(min=0) / tail_share(self.objective)

    def _cuts(self, multiples: np.ndarray) -> np.ndarray:
        # Few runs in the tail leave its edge in doubt by a few runs, which may be many shares.
        shares = multiples * tail_share(self.objective) + 2 * (multiples - 1).clip(min=0) / self.n
        return np.unique(self._quantiles((1 - shares if self._outward > 0 else shares).clip(0, 1)))

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.quantile(self.sample.values, levels, method="inverted_cdf")

    @property
    def influence(self) -> np.ndarray:
        return self._scores(self.sample.values, self._cuts(np.ones(1))[0])

    def _scorings(self, values: np.ndarray) -> list[np.ndarray]:
        return [self._scores(values, cut) for cut in self._cuts(_CUTS)]


def estimate(objective: Objective, sample: Sample) -> Estimate:
    """The objective on a sample that is not empty."""
    if isinstance(objective, Quantile):
        return OfQuantile(objective, sample)
    if isinstance(objective, Probability):
        return OfProbability(objective, sample)
    return (OfCVaR if isinstance(objective, CVaR) else OfMean)(objective, sample)
