"""Every figure of a result. It is measured on an input's own runs if they are enough for it.

Otherwise the result's emulator predicts it, as far as those runs allow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qfgp._confirmation.comparison import Comparison, compare, reach
from qfgp._confirmation.estimate import TAIL, Estimate
from qfgp._confirmation.runs import Key, Runs
from qfgp._emulator.cautions import check_levels
from qfgp._goal import Goal, log_probability
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior, moments, posterior
from qfgp._objectives import Objective, Quantile, allows


class Figure(NamedTuple):
    """A value with its 95% interval, and the runs that it was measured on; 0 if it is predicted."""

    value: float
    interval: tuple[float, float]
    runs: int = 0


def predict(laws: Outputs, objective: Objective, X: Tensor) -> Posterior:
    """An objective at a few points (m, d), by the emulator alone."""
    forecast = laws.forecast(objective.of)
    if isinstance(objective, Quantile):
        check_levels(forecast.law, X.new_tensor([objective.p]))
    return posterior(forecast, objective, X)


def predict_feasible(laws: Outputs, goal: Goal, X: Tensor) -> tuple[Tensor, Tensor]:
    """(m,) whether the emulator expects each point to meet the constraints, and its chance to."""
    met, chance = torch.ones_like(X[:, 0], dtype=torch.bool), torch.zeros_like(X[:, 0])
    for term in goal.terms[len(goal.objectives) :]:
        forecast = laws.forecast(term.objective.of)
        parts = zip(*(moments(forecast, term, part) for part in forecast.chunks(X)), strict=True)
        mean, variance = map(torch.cat, parts)
        met, chance = met & (mean >= 0), chance + log_probability(mean, variance)
    return met, chance.exp()


def differences(found: Posterior) -> list[Figure]:
    """The first point's predicted value less each point's."""
    deviation = found.covariance.diagonal().clamp(min=1e-300).sqrt()
    correlations = (found.covariance[0] / (deviation[0] * deviation)).clamp(-1, 1).nan_to_num(0)
    reaches = [
        (v - low, high - v) for v, (low, high) in zip(found.values, found.intervals, strict=True)
    ]
    results = []
    for value, own, r in zip(found.values, reaches, correlations.tolist(), strict=True):
        gap = found.values[0] - value
        results.append(
            Figure(gap, (gap - reach(reaches[0], own, r), gap + reach(own, reaches[0], r)))
        )
    return results


def chances_better(found: Posterior, sign: float) -> list[float]:
    """The probability that each point's objective is in truth better than the first's."""
    joint = found.covariance
    variance = joint.diagonal() + joint[0, 0] - 2 * joint[0]
    return log_probability(sign * (found.mean - found.mean[0]), variance).exp().tolist()


@dataclass(frozen=True, eq=False)
class Figures:
    """The figures at any input, beside those of the `answer`.

    Attributes:
        laws: Those of the result's emulator, with the environment mixed in.
        runs: None if no input's own runs measure the goal, as under an environment.
        comparisons: The effective number of inputs that the answer was picked from.
        published: Whether values are the emulator's even so, as the paper has them.
    """

    goal: Goal
    laws: Outputs
    runs: Runs | None
    answer: Key
    comparisons: float = 1.0
    published: bool = False

    @property
    def _tail(self) -> float:
        return 2 * TAIL / (1 + self.comparisons)

    def tensor(self, inputs: Sequence[Key]) -> Tensor:
        return torch.tensor(inputs, dtype=torch.float64, device=self.laws.device)

    def own(self, x: Key, objective: Objective) -> Estimate | None:
        """The objective on the input's own runs, however few."""
        self.laws.name_of(objective.of)
        return self.runs.estimate(x, objective) if self.runs else None

    def _against_answer(self, x: Key, objective: Objective) -> Comparison | None:
        first, second = (self.own(one, objective) for one in (self.answer, x))
        measured = first and second and first.enough and second.enough and not self.published
        return compare(first, second) if first and second and measured else None

    def at(self, x: Key, objective: Objective) -> Figure:
        """An objective at an input."""
        own = self.own(x, objective)
        if own is None or not own.enough or self.published:
            found = predict(self.laws, objective, self.tensor([x]))
            return self._within(Figure(found.values[0], found.intervals[0]), own)
        paired = (
            x != self.answer and not self.goal.objectives[1:] and self._against_answer(x, objective)
        )
        if not (paired and paired.paired):
            return Figure(own.value, own.interval(self._tail), own.n)
        # Their common runs tell the difference better than x's runs tell its level.
        first, (low, high) = self.at(self.answer, objective), paired.interval(self._tail)
        value, gap = first.value - paired.value, paired.value
        below = math.hypot(first.value - first.interval[0], high - gap)
        above = math.hypot(first.interval[1] - first.value, gap - low)
        value, low, high = np.clip([value, value - below, value + above], *own.limits).tolist()
        return Figure(value, (low, high), own.n)

    def quantiles(self, x: Key, of: str | None, levels: Tensor) -> np.ndarray:
        """(P,) the values that `at` gives for these levels, made to rise with them."""
        each = [Quantile(p, of=of) for p in levels.tolist()]
        if not each or self.own(x, each[0]) is None:
            forecast = self.laws.forecast(of)
            check_levels(forecast.law, levels)
            return forecast.quantiles(self.tensor([x]), levels)[0].cpu().numpy()
        order, found = levels.argsort().cpu().numpy(), [self.at(x, one) for one in each]
        values, measured = (np.array([found[i][j] for i in order]) for j in (0, 2))
        if measured.any():  # which are the middle levels, and stay as they are
            first = np.flatnonzero(measured)[0]
            values[:first] = values[:first].clip(max=values[first])
        return np.maximum.accumulate(values)[order.argsort()]

    def _within(self, predicted: Figure, own: Estimate | None) -> Figure:
        """A prediction, held to what an input's runs do tell: one end, or that it is wrong."""
        if own is None or own.n < 2:
            return predicted
        (low, high), (least, most), value = (
            predicted.interval,
            own.interval(self._tail),
            predicted.value,
        )
        if self.published:
            return Figure(value, (min(least, value), max(most, value)), own.n * own.enough)
        if high < least or low > most:
            low, value, high = min(low, least), own.value, max(high, most)
        if own.n >= own.needed(-1):
            low, high = least, max(high, own.value)
        if own.n >= own.needed(1):
            low, high = min(low, own.value), most
        return Figure(min(max(value, low), high), (low, high))

    def difference(self, x: Key, objective: Objective) -> Figure:
        """The answer's objective less that at x."""
        if x == self.answer:
            return Figure(0.0, (0.0, 0.0), self.at(x, objective).runs)
        if found := self._against_answer(x, objective):
            return Figure(found.value, found.interval(self._tail), found.second.n)
        if self.runs is None or self.published:
            return differences(predict(self.laws, objective, self.tensor([self.answer, x])))[1]
        return self._mixed(x, objective)

    def _mixed(self, x: Key, objective: Objective) -> Figure:
        """The same where a figure is predicted: the emulator's, if all runs agree with it."""
        found = predict(self.laws, objective, self.tensor([self.answer, x]))
        a, b = (self.at(one, objective) for one in (self.answer, x))
        pairs = zip((a, b), found.values, strict=True)
        if all(one.interval[0] <= value <= one.interval[1] for one, value in pairs):
            return differences(found)[1]
        first, second = ((v - low, high - v) for v, (low, high), _ in (a, b))
        gap = a.value - b.value
        return Figure(gap, (gap - reach(first, second, 0), gap + reach(second, first, 0)))

    def chance_better(self, x: Key) -> float | None:
        """The confidence that x has the better first objective, if both are measured."""
        found = self._against_answer(x, self.goal.objectives[0])
        return found.chance(-self.goal.terms[0].sign) if found else None

    def feasible(self, x: Key) -> tuple[bool, float]:
        """Whether an input is expected to meet the constraints, and the chance that it does."""
        met, chance = True, 1.0
        for one in self.goal.constraints:
            own = self.own(x, one.objective)
            if own and own.enough and not self.published:
                power = self.comparisons if x == self.answer else 1  # Šidák's correction
                found = allows(one, own.value), own.chance(one.at_least, one.at_most) ** power
            else:
                alone = Goal(self.goal.objectives, self.goal.directions, (one,))
                holds, odds = predict_feasible(self.laws, alone, self.tensor([x]))
                found = bool(holds), float(odds)
            met, chance = met and found[0], chance * found[1]
        return met, chance
