"""Every figure of a result. It is measured on an input's own runs if they are enough for it.

Otherwise the result's emulator predicts it, as far as those runs allow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qfgp._confirmation.comparison import Comparison, compare, reach
from qfgp._confirmation.estimate import TAIL, Estimate
from qfgp._confirmation.runs import Key, Runs
from qfgp._draws.calls import is_each
from qfgp._emulator.cautions import check_levels
from qfgp._goals.goal import Goal, log_probability
from qfgp._goals.objectives import Constraint, Objective, Quantile, Term, allows, margins_of
from qfgp._laws.feasibility import feasibility
from qfgp._laws.integration import integrating
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior, posterior

POSSIBLE = 0.025  # the chance of being feasible, below which an input is ruled out
SCENARIOS = 256  # that stand for an environment in a predicted figure
AT_ONCE = 32  # points whose posterior is worked out together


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
        runs: Those that measure each input.
        comparisons: The effective number of inputs that the answer was picked from.
        published: Whether values are the emulator's even so, as the paper has them.
    """

    goal: Goal
    laws: Outputs
    runs: Runs
    answer: Key
    comparisons: float = 1.0
    published: bool = False
    _suited: dict[tuple[Term, ...], Outputs] = field(default_factory=dict, init=False)

    @property
    def _tail(self) -> float:
        return 2 * TAIL / (1 + self.comparisons)

    def tensor(self, inputs: Sequence[Key]) -> Tensor:
        return torch.tensor(inputs, dtype=torch.float64, device=self.laws.device)

    def laws_for(self, *terms: Term) -> Outputs:
        """The laws, with scenarios of any environment that suit these terms at the answer."""
        if not self.laws.environment.names:
            return self.laws
        if terms not in self._suited:
            X = self.tensor([self.answer])
            self._suited[terms] = integrating(self.laws, X, terms, SCENARIOS)
        return self._suited[terms]

    def predict(self, inputs: Sequence[Key], objective: Objective) -> Posterior:
        """An objective at a few inputs, by the emulator alone."""
        return predict(self.laws_for(Term(objective)), objective, self.tensor(inputs))

    def own(self, x: Key, objective: Objective) -> Estimate | None:
        """The objective on the input's own runs, however few."""
        self.laws.check_number(objective.of)
        return self.runs.estimate(x, objective)

    def _count(self, x: Key, own: Estimate) -> int:
        """The runs behind an estimate, which are fewer than the entries of their lists."""
        each = is_each(own.objective.of or "", self.runs.outputs)
        return self.runs.count(x) if each else own.n

    def _measured(self, x: Key, objective: Objective) -> Estimate | None:
        own = self.own(x, objective)
        return own if own and own.enough and not self.published else None

    def measured(self, x: Key, objective: Objective) -> Figure | None:
        """The figure that `at` gives, if the input's own runs are enough for it."""
        own = self._measured(x, objective)
        return self._on_runs(x, own) if own else None

    def _against_answer(self, x: Key, objective: Objective) -> Comparison | None:
        first, second = (self._measured(one, objective) for one in (self.answer, x))
        return compare(first, second) if first and second else None

    def at(self, x: Key, objective: Objective) -> Figure:
        """An objective at an input."""
        return self.each([x], objective)[0]

    def each(self, inputs: Sequence[Key], objective: Objective) -> list[Figure]:
        """The same at each of many."""
        measured = {x: own for x in inputs if (own := self._measured(x, objective))}
        found = {x: self._on_runs(x, own) for x, own in measured.items()}
        others = [x for x in inputs if x not in found]
        for part in (others[i : i + AT_ONCE] for i in range(0, len(others), AT_ONCE)):
            predicted = self.predict(part, objective)
            for x, value, ends in zip(part, predicted.values, predicted.intervals, strict=True):
                found[x] = self._within(Figure(value, ends), self.own(x, objective))
        return [found[x] for x in inputs]

    def _on_runs(self, x: Key, own: Estimate) -> Figure:
        objective = own.objective
        paired = (
            x != self.answer and not self.goal.objectives[1:] and self._against_answer(x, objective)
        )
        if not (paired and paired.paired):
            return Figure(own.value, own.interval(self._tail), self._count(x, own))
        # Their common runs tell the difference better than x's runs tell its level.
        first, (low, high) = self.at(self.answer, objective), paired.interval(self._tail)
        value, gap = first.value - paired.value, paired.value
        below = math.hypot(first.value - first.interval[0], high - gap)
        above = math.hypot(first.interval[1] - first.value, gap - low)
        value, low, high = np.clip([value, value - below, value + above], *own.limits).tolist()
        return Figure(value, (low, high), self._count(x, own))

    def quantiles(self, x: Key, of: str | None, levels: Tensor) -> np.ndarray:
        """(P,) the values that `at` gives for these levels, made to rise with them."""
        each = [Quantile(p, of=of) for p in levels.tolist()]
        if not each or self.own(x, each[0]) is None:
            ends = sorted(each, key=lambda one: one.p)[:: max(len(each) - 1, 1)]
            forecast = (self.laws_for(*map(Term, ends)) if each else self.laws).forecast(of)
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
        if measured := self._against_answer(x, objective):
            runs = self._count(x, measured.second)
            return Figure(measured.value, measured.interval(self._tail), runs)
        # Where a figure is predicted, so is the difference, if all runs agree with the emulator.
        found = self.predict([self.answer, x], objective)
        a, b = self.each([self.answer, x], objective)
        pairs = zip((a, b), found.values, strict=True)
        if self.published or all(
            one.interval[0] <= value <= one.interval[1] for one, value in pairs
        ):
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
        return self.each_feasible([x])[0]

    def each_feasible(self, inputs: Sequence[Key]) -> list[tuple[bool, float]]:
        """The same for each of many."""
        found = [self.meeting(inputs, one) for one in self.goal.constraints]
        return [
            (all(own[x][0] for own in found), math.prod((own[x][1] for own in found), start=1.0))
            for x in inputs
        ]

    def meeting(self, inputs: Sequence[Key], one: Constraint) -> dict[Key, tuple[bool, float]]:
        """The same for one constraint, by input."""
        found = {}
        for x in inputs:
            if own := self._measured(x, one.objective):
                power = self.comparisons if x == self.answer else 1  # Šidák's correction
                found[x] = allows(one, own.value), own.chance(one.at_least, one.at_most) ** power
        if others := [x for x in inputs if x not in found]:
            laws = self.laws_for(*margins_of(one))
            holds, odds = (own.tolist() for own in feasibility(laws, [one], self.tensor(others)))
            found |= zip(others, zip(holds, odds, strict=True), strict=True)
        return found
