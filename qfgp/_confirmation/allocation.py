"""Ranking and selection among named alternatives: which is best, and which to run next.

Names tell nothing of each other, so each alternative is judged by its own runs. The next run goes
to the leader or to a challenger, as in top-two sampling (Russo, 2020). The challenger is the one
likeliest to be both better and feasible, with a penalty on the runs that it has had (Jourdan et
al., 2022). The leader's share follows the optimal computing budget allocation (Chen et al., 2000).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from qfgp._confirmation.runs import Key, Pool, Runs
from qfgp._confirmation.selection import Proposal
from qfgp._confirmation.smoothed import Smoothed, influence, smoothed
from qfgp._goals.goal import SURE, Goal, risk_of
from qfgp._goals.objectives import Objective

_CAUTION = 0.5  # standard errors off each estimate, so that a few lucky runs do not lead
_SLOPES = 0.3  # how much inputs differ in their response to a seed's luck, as a share of the usual
_SCORE = 1.96


def _normal_score(gap: np.ndarray, variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Nearly the normal score with the tail of this Student statistic (Wallace, 1959)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        square = np.nan_to_num(gap**2 / variance, nan=0.0, posinf=1e300)
    return np.sign(gap) * np.sqrt((freedom - 0.5) * np.log1p(square / freedom))


class Standing:
    """How m `inputs` stand on their runs so far, for a goal of one objective.

    Attributes:
        counts: (m,) their numbers of runs.
        values: (m,) the objective, where more is better, without the luck that they have in common.
        tie: The usual correlation of two inputs' runs with the same seed.
    """

    def __init__(self, goal: Goal, runs: Runs, inputs: Sequence[Key], loss: float) -> None:
        self.inputs, self._goal, self._runs, self._loss = inputs, goal, runs, loss
        objective, sign, *_ = goal.terms[0]
        self._own, pools = self._smoothed(objective), self._pools(objective)
        self.counts = np.array([len(pool.values) for pool in pools], dtype=float)
        self.tie, luck, self._luck_variance = self._common_luck(objective, pools)
        self.values = sign * (self._own.values - luck)
        self._margins = [
            (side * (found.values - limit), found)
            for one in goal.constraints
            for found in [self._smoothed(one.objective)]
            for side, limit in ((1, one.at_least), (-1, one.at_most))
            if limit is not None
        ]

    def _pools(self, objective: Objective) -> list[Pool]:
        name = self._runs.name_of(objective.of)
        return [pool for x in self.inputs if (pool := self._runs.pool(x, name))]

    def _smoothed(self, objective: Objective) -> Smoothed:
        return smoothed(objective, self._pools(objective), self._runs.is_random(objective.of))

    def _common_luck(self, objective: Objective, pools: list[Pool]) -> tuple[float, Any, Any]:
        """`tie`; and (m,) each estimate's luck with the variance of that.

        The input with most runs is a control variate (Nelson and Matejcik, 1995): it shows how
        lucky another's seeds were. The slopes of their common runs lean on the slope of all.
        """
        first = int(self.counts.argmax())
        order = pools[first].keys.argsort(kind="stable")
        keys, pulls = pools[first].keys[order], influence(objective, pools[first])[order]
        luck, aa, ab, bb, shared = np.zeros((5, len(pools)))
        for i, pool in enumerate(pools):
            places = np.searchsorted(keys, pool.keys).clip(max=len(keys) - 1)
            if i != first and (common := keys[places] == pool.keys).sum() > 1:
                a, b = pulls[places[common]], influence(objective, pool)[common]
                luck[i], a = a.sum() / len(common), a - a.mean()
                aa[i], ab[i], bb[i], shared[i] = a @ a, a @ b, b @ b, len(a) - 1
        if ab.sum() <= 0:
            return 0.0, 0 * luck, 0 * luck
        tie, slope = ab.sum() / np.sqrt(aa.sum() * bb.sum()), ab.sum() / aa.sum()
        noise = max(1 - tie**2, 1e-12) * bb.sum() / shared.sum()
        prior = noise / (_SLOPES * slope) ** 2
        slopes = (ab + prior * slope) / (aa + prior)
        return (
            tie * shared.sum() / (shared.sum() + 1),
            luck * slopes,
            luck**2 * noise / (aa + prior),
        )

    def _log_feasible(self, counts: np.ndarray) -> np.ndarray:
        found = np.zeros_like(counts)
        for margin, own in self._margins:
            score = _normal_score(margin, own.variances / counts, own.freedom)
            found += np.where((own.variances == 0) & (margin >= 0), 0.0, log_ndtr(score))
        return found

    @cached_property
    def _feasible(self) -> np.ndarray:
        return np.all([self.counts > 0, *(margin >= 0 for margin, _ in self._margins)], 0)

    @cached_property
    def order(self) -> np.ndarray:
        """The rows of the feasible inputs by their expected utility, and then of the others."""
        chances = np.exp(log_chances := self._log_feasible(self.counts))
        error = np.sqrt((1 - self.tie) * self._own.variances / self.counts + self._luck_variance)
        utility = self.values - _CAUTION * error - self._loss * risk_of(chances)
        return np.lexsort([-np.where(self._feasible, utility, log_chances), ~self._feasible])

    def proposal(self) -> Proposal:
        rows, chances = self.order, np.exp(self._log_feasible(self.counts))
        inputs, values = [self.inputs[row] for row in rows], self.values[rows, None]
        return Proposal(inputs, values, self._feasible[rows], chances[rows], self._loss)

    def _gaps(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m,) how much better each input looks than the leader, and the variance of that."""
        first, each = self.order[0], self._own.variances
        more = np.maximum(counts, counts[first])
        apart = each + each[first] - 2 * self.tie * np.sqrt(each * each[first])
        alone = np.where(counts < more, each * (1 / counts - 1 / more), 0)
        alone += each[first] * (1 / counts[first] - 1 / more)
        variance = apart / more + (1 - self.tie**2) * alone + self._luck_variance
        return self.values - self.values[first], variance

    def next(self, counts: np.ndarray, paired: bool) -> int:
        """The row to run next, once each input has had so many runs (m,)."""
        first, feasible = int(self.order[0]), self._log_feasible(counts)
        if not self._feasible[first]:
            return int((feasible - np.log(counts)).argmax())
        doubt = feasible + log_ndtr(_normal_score(*self._gaps(counts), self._own.freedom))
        risk = -np.expm1(feasible[first])
        doubt[first] = np.log(max(risk, 1e-300)) if risk else -np.inf
        row = int((doubt - np.log(counts)).argmax())
        if risk > 1 - SURE and counts[first] <= counts[row]:
            return first
        each = self._own.variances
        rivals = (counts > counts.min()) | (np.arange(len(counts)) == row)
        rivals &= (each > 0) & (np.arange(len(counts)) != first)
        balance = (1 - self.tie) * each[first] * (counts[rivals] ** 2 / each[rivals]).sum()
        behind = counts[first] ** 2 < balance or (paired and counts[first] <= counts[row])
        return first if behind else row

    def expected_gain(self) -> float:
        """The most that any other input is expected to improve on the leader."""
        gap, variance = self._gaps(self.counts)
        error = np.sqrt(variance).clip(min=1e-300)
        score = (gap / error).clip(-40, 40)
        gains = error * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) + gap * ndtr(score)
        gains *= np.exp(self._log_feasible(self.counts))
        return float(np.delete(gains, self.order[0]).max(initial=0))

    def possible_gain(self, x: Key, unrun: int) -> float:
        """The highest upper end of a 95% interval for another input's gain on x.

        Any `unrun` ones are taken to be like those that were run.
        """
        (gap, variance), row = self._gaps(self.counts), self.inputs.index(x)
        ends = gap - gap[row] + _SCORE * np.sqrt(variance + variance[row])
        possible = np.exp(self._log_feasible(self.counts)) > (1 - SURE) / 2
        ends = np.delete(np.where(possible, ends, 0), row)
        if unrun:
            ends = np.r_[ends, gap.mean() - gap[row] + _scores_of_best(unrun) * gap.std()]
        return float(ends.max(initial=0))


def _scores_of_best(count: int) -> float:
    """The 97.5% quantile of the greatest of so many standard normal draws."""
    return float(ndtri(ndtr(_SCORE) ** (1 / count)))
