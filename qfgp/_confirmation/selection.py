"""Ranking and selection: the emulator proposes an order of the inputs, and their runs decide.

The answer is the first proposed input that no other input's runs beat, with the finalists before
the rest. It is confirmed when its own runs measure every figure of the goal, show that it meets
the constraints, and were not all made before it was singled out.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qfgp._confirmation.comparison import Comparison, compare
from qfgp._confirmation.estimate import TAIL, Estimate
from qfgp._confirmation.runs import Key, Runs
from qfgp._goals.goal import SURE, Goal, risk_of
from qfgp._goals.objectives import Constraint, allows

_OPEN = 0.1  # the chance of being feasible, from which that is worth settling
_SHARP = 1 / 3  # of a difference: the half-width of its interval, at most
_UNTRIED = 1000  # runs to advise for an input that has none to judge by
_MOST_GROWTH = 20  # of an input's runs, in one piece of advice about rare outcomes
_POWER = 0.84  # normal deviations, for further runs to settle a question four times in five


@dataclass(frozen=True, eq=False)
class Proposal:
    """What the emulator says of the m inputs that could be the answer, the best first.

    Attributes:
        values: (m, o) the objectives in their own units, signed so that more is better.
        feasible: (m,) whether each input is expected to meet the constraints.
        chances: (m,) the probabilities that it does.
        loss: What breaking a constraint costs, in the first objective's units.
    """

    inputs: Sequence[Key]
    values: np.ndarray
    feasible: np.ndarray
    chances: np.ndarray
    loss: float


def undominated(values: np.ndarray) -> np.ndarray:
    """(m,) which rows of values (m, o) no other row beats in one column and matches in the rest."""
    kept = np.ones(len(values), dtype=bool)
    for row in values[np.argsort(-values[:, 0], kind="stable")]:
        kept &= ~((row >= values).all(1) & (row > values).any(1))
    return kept


@dataclass(frozen=True, eq=False)
class Selection:
    """The choice among the proposed inputs.

    Attributes:
        finalists: The inputs that were run again to confirm the answer.
        looks: How often the user has asked for more such runs. Each time the verdict needs a
            greater chance of being feasible, so that asking until it is favourable gains nothing.
        left: The most such runs that an input may still get. While there are any, a finalist has
            too few to speak for its constraints, unless they rule it out.
    """

    goal: Goal
    runs: Runs
    proposal: Proposal
    finalists: Collection[Key] = ()
    looks: int = 0
    left: float = 0
    _contenders: dict[Key, list[Key]] = field(default_factory=dict, init=False)

    # One input

    def estimates(self, x: Key) -> list[Estimate]:
        """The objectives, then the constraints' statistics, on an input's runs, if it has any."""
        found = [self.runs.estimate(x, one) for one in self.goal.statistics]
        return [one for one in found if one] if all(found) else []

    def lacking(self, x: Key) -> float:
        """The further runs that an input needs to measure every figure of the goal."""
        return max((max(one.needed() - one.n, 0) for one in self.estimates(x)), default=math.inf)

    def measured(self, x: Key) -> bool:
        return not self.lacking(x)

    def _has_spread(self, x: Key) -> bool:
        """Whether its runs tell anything of their own error; a single one may not."""
        return self.runs.count(x) > self._is_random and bool(self.estimates(x))

    @cached_property
    def _is_random(self) -> bool:
        return any(map(self.runs.is_random, self.goal.outputs))

    def _limited(self, x: Key) -> Iterator[tuple[Constraint, Estimate]]:
        found = self.estimates(x)[len(self.goal.objectives) :]
        return zip(self.goal.constraints, found, strict=False)

    def chance(self, x: Key) -> float:
        """The confidence, by its own runs, that an input meets the constraints."""
        return math.prod(own.chance(one.at_least, one.at_most) for one, own in self._limited(x))

    def meets(self, x: Key) -> bool:
        """Whether its own estimates lie within the constraints' limits."""
        return bool(self.estimates(x)) and all(allows(c, e.value) for c, e in self._limited(x))

    @cached_property
    def _rows(self) -> dict[Key, int]:
        return {x: row for row, x in enumerate(self.proposal.inputs)}

    def _run_again(self, x: Key) -> bool:
        """Whether an input has runs that were made after it had been singled out."""
        calls = self.runs.calls.get(x, ())
        return len(calls) > 1 or any(trial.kind == "confirm" for trial in calls)

    @cached_property
    def _final(self) -> set[Key]:
        """The finalists, and any other input that was run again, as much as one of them."""
        runs = self.runs
        least = min((runs.count(x) for x in self.finalists if x in runs.calls), default=math.inf)
        again = (x for x in self._rows if self._run_again(x) and runs.count(x) >= least)
        return {*self.finalists, *again}

    @cached_property
    def _feasibility(self) -> tuple[np.ndarray, np.ndarray]:
        """(m,) which inputs count as feasible, and with what chance.

        The emulator speaks for an input, unless that is a finalist or its own runs are decisive.
        But no answer may have a measured figure that breaks a limit.
        """
        feasible, chances = self.proposal.feasible.copy(), self.proposal.chances.copy()
        doubt, settled = (1 - SURE) / len(chances), not self.left
        for x, row in self._rows.items() if self.goal.constraints else ():
            if self._has_spread(x):
                own, final = self.chance(x), x in self._final
                decisive = min(own, 1 - own) < (1 - SURE if final else doubt)
                if decisive or (final and settled and self.measured(x)):
                    feasible[row], chances[row] = self.meets(x), own
                elif settled and final:
                    chances[row] = min(chances[row], own)
                elif settled and self.measured(x):
                    feasible[row] &= self.meets(x)
        return feasible, chances

    def feasible(self, x: Key) -> bool:
        return bool(self._feasibility[0][self._rows[x]])

    def _chance_of(self, x: Key) -> float:
        """That of being feasible, of any input that has runs."""
        return self._feasibility[1][self._rows[x]] if x in self._rows else self.chance(x)

    # Two inputs

    def compare(self, x: Key, y: Key, j: int = 0) -> Comparison:
        """The j-th objective at x, less that at y."""
        first, second = (self.runs.estimate(one, self.goal.objectives[j]) for one in (x, y))
        assert first is not None and second is not None
        return compare(first, second)

    def least_gain(self, x: Key, y: Key, tail: float, j: int = 0) -> float:
        """A lower confidence bound on how much better x is than y."""
        sign = int(self.goal.terms[j].sign)
        return sign * self.compare(x, y, j).bound(-sign, tail)

    def beats(self, x: Key, y: Key) -> bool:
        """Whether the runs show x to be the better choice, in every objective.

        Any input but a finalist is one of many that might have been lucky (Bonferroni's rule). A
        risk of breaking a constraint counts against x, as far as its own runs leave one.
        """
        if x == y or not (self.feasible(x) and self._has_spread(x) and self.estimates(y)):
            return False
        final = x in self.finalists and y in self.finalists
        tail = TAIL if final else min(2 * TAIL / len(self._rows), TAIL)
        ours, theirs = risk_of(np.array([self.chance(x), self._chance_of(y)]))
        margin = self.proposal.loss * max(ours - theirs, 0)
        every = range(len(self.goal.objectives))
        return all(self.least_gain(x, y, tail, j) > (0 if j else margin) for j in every)

    # The choice

    @cached_property
    def order(self) -> list[Key]:
        """The feasible inputs first, and among them the finalists by their expected utility.

        A finalist that the runs which are left cannot measure comes after the others.
        """
        proposal, (feasible, chances) = self.proposal, self._feasibility
        utility = proposal.values[:, 0] - proposal.loss * risk_of(chances)
        final = np.array([x in self._final for x in proposal.inputs]) & feasible
        pairs = zip(proposal.inputs, final, strict=True)
        short = np.array([bool(own) and self.lacking(x) > self.left for x, own in pairs])
        rows = np.lexsort([np.where(final, -utility, 0), short, ~final, ~feasible])
        return [proposal.inputs[row] for row in rows]

    def _unbeaten(self, x: Key) -> Key:
        """x, or else the first input that beats it and is not beaten in turn."""
        passed = {x}
        while better := next((y for y in self.order if y not in passed and self.beats(y, x)), None):
            passed.add(x := better)
        return x

    @cached_property
    def leader(self) -> Key:
        """The answer for one objective; if nothing is feasible, the input that comes nearest."""
        return self._unbeaten(self.order[0])

    @cached_property
    def proposed_front(self) -> list[Key]:
        """For several objectives, the emulator's Pareto set."""
        rows = np.flatnonzero(self._feasibility[0])
        return [self.proposal.inputs[row] for row in rows[undominated(self.proposal.values[rows])]]

    @cached_property
    def front(self) -> list[Key]:
        """The same and the finalists, with each input that is beaten replaced."""
        final = [x for x in self.order if x in self.finalists and self.feasible(x)]
        return list(dict.fromkeys(map(self._unbeaten, [*self.proposed_front, *final])))

    def balanced(self, front: Sequence[Key]) -> Key:
        """The input of a Pareto set that is nearest to the ideal point; a finalist, if it has any.

        Each objective is scaled by its range on the set.
        """
        values = self.proposal.values[[self._rows[x] for x in front]]
        shortfall = values.max(0) - values
        distance = np.linalg.norm(shortfall / shortfall.max(0).clip(min=1e-300), axis=1)
        return front[np.lexsort([distance, [x not in self.finalists for x in front]])[0]]

    # The rivals of an input

    def contenders(self, x: Key) -> list[Key]:
        """The other feasible inputs that x does not surely beat, in the order proposed."""

        def contends(y: Key) -> bool:
            every = range(len(self.goal.objectives))
            if not (self._has_spread(y) and self.estimates(x)):
                return True
            return any(self.least_gain(x, y, TAIL, j) < 0 for j in every)

        if x not in self._contenders:
            self._contenders[x] = [
                y for y in self.order if y != x and self.feasible(y) and contends(y)
            ]
        return self._contenders[x]

    def challenger(self, x: Key) -> Key | None:
        """The input that would gain most on x by proving feasible, if that is worth its risk."""
        chances, values = self._feasibility[1], self.proposal.values[:, 0]
        gains = values - values[self._rows[x]]
        hopes = chances * gains * (chances > _OPEN) * (gains > self.proposal.loss / 2)
        return (
            self.proposal.inputs[hopes.argmax()] if self.goal.constraints and hopes.any() else None
        )

    def fallback(self, x: Key) -> Key | None:
        """If x may yet prove infeasible, the best input that is much likelier not to."""
        feasible, chances = self._feasibility
        risk = 1 - chances[self._rows[x]]
        safer = feasible & (1 - chances < risk / 2) & (risk > 1 - SURE)
        utility = self.proposal.values[:, 0] - self.proposal.loss * risk_of(chances)
        row = int(np.where(safer, utility, -np.inf).argmax())
        return self.proposal.inputs[row] if safer.any() else None

    def hopefuls(self) -> list[Key]:
        """The inputs whose own runs lie within the limits, the likeliest to be feasible first."""
        return sorted(filter(self.meets, self.order), key=lambda x: -self.chance(x))

    def best_by_runs(self) -> Key | None:
        """The input with the best cautious bound on its first objective, among those feasible."""
        sign = int(self.goal.terms[0].sign)
        found = {x: e[0] for x in self.order if self.feasible(x) and (e := self.estimates(x))}
        scores = {x: (sign * e.bound(-sign, 0.25), sign * e.value) for x, e in found.items()}
        return max(scores, key=scores.__getitem__, default=None)

    # The verdict

    def comparisons(self, x: Key) -> float:
        """The effective number of inputs that x was picked from, itself included.

        The best of several looks better than it is. A contender counts in proportion to its runs:
        a few lucky runs cannot flatter an input that has many more. An interval at x has the tail
        probability 0.05 / (1 + this number) on each side.
        """
        own = self.runs.count(x) or math.inf
        return 1 + sum(min(self.runs.count(y) / own, 1) for y in self.contenders(x))

    def is_sharp(self, x: Key, y: Key) -> bool:
        """Whether both inputs are measured, and their difference is known to within a third."""
        if not (self.measured(x) and self.measured(y)):
            return False
        each = (self.compare(x, y, j) for j in range(len(self.goal.objectives)))
        return all(np.ptp(one.interval()) / 2 <= _SHARP * abs(one.value) for one in each)

    def sure(self, further: int = 0) -> float:
        """The chance of being feasible that confirms an answer, now or after `further` looks."""
        return 1 - (1 - SURE) / (1 + self.looks + further) ** 2

    def repeated(self, x: Key) -> bool:
        """Whether x was run again on new seeds, or has no contender that luck could have hidden."""
        exact = all(one.sample.exact for one in self.estimates(x))
        return exact or x in self.finalists or self._run_again(x) or not self.contenders(x)

    def imprecision(self, x: Key) -> float:
        """Above 1 if rare outcomes leave x's first objective too vague for its runs to tell.

        That is when it may be worse by more than a run's usual scatter, and by more than it leads
        the design's median input. The search's inputs are no measure, as they gather round x.
        """
        own, sign = self.estimates(x)[0], int(self.goal.terms[0].sign)
        reach, values = sign * (own.value - own.bound(-sign)), self.proposal.values[:, 0]
        rows = [self._rows[y] for y in self.runs.design if y in self._rows]
        lead = min(sign * own.value, values.max()) - np.median(values[rows] if rows else values)
        return reach / max(own.scatter, lead, 1e-300) if own.scatter else 0.0

    def shortfall(self, x: Key, chance: float) -> int:
        """How many further runs at x would confirm it, if its estimates are about right."""
        if not (found := self.estimates(x)):
            return _UNTRIED
        own = self.runs.count(x)
        wanted = max(*(one.needed() for one in found), own * (1 if self.repeated(x) else 2))
        if (vague := self.imprecision(x)) > 1:
            wanted = max(wanted, math.ceil(own * min(2 * vague, _MOST_GROWTH)))
        if chance < self.sure():
            # The evidence, as a normal score, grows with the root of the number of runs.
            score = max(abs(float(ndtri(self.chance(x)))), 0.5)
            target = float(ndtri(self.sure(1))) + _POWER
            wanted = max(wanted, math.ceil(own * max((target / score) ** 2, 2)))
        return max(wanted - own, 0)
