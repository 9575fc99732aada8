"""The difference between two inputs' objectives, on their own runs.

Each end of its interval is recovered from the ends of the two estimates' intervals (Zou and Donner,
2008), which keeps their skew. Runs on common random numbers correlate the two estimates.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from qfgp._confirmation.estimate import TAIL, Estimate

_SUREST = 6.0  # normal deviations: no chance is told apart from 0 or 1 beyond these


def reach(first: tuple[float, float], second: tuple[float, float], correlation: float) -> float:
    """How far below its estimate a difference may lie, given each term's reach below and above.

    The more the terms are correlated, the more they err on the same side.
    """
    apart = first[0] ** 2 + second[1] ** 2
    if correlation <= 0:
        return math.sqrt(apart - 2 * correlation * first[0] * second[1])
    together = ((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2) / 2
    return math.sqrt((1 - correlation) * apart + correlation * together)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The first estimate less the second. If `paired`, both are on their common runs alone."""

    first: Estimate
    second: Estimate
    correlation: float = 0.0
    paired: bool = False

    @property
    def value(self) -> float:
        return self.first.value - self.second.value

    def bound(self, side: int, tail: float = TAIL) -> float:
        """As `Estimate.bound`."""
        first, second = (
            (one.value - one.bound(-1, tail), one.bound(1, tail) - one.value)
            for one in (self.first, self.second)[::-side]
        )
        return self.value + side * reach(first, second, self.correlation)

    def interval(self, tail: float = TAIL) -> tuple[float, float]:
        return self.bound(-1, tail), self.bound(1, tail)

    def chance(self, sign: float) -> float:
        """The confidence that the true difference has this sign: the level of a bound at zero."""
        if not self.value:
            return 0.5 * (self.bound(-1) < self.bound(1))
        way = int(math.copysign(1, self.value))

        def margin(score: float) -> float:
            return way * self.bound(-way, float(special.ndtr(-score)))

        score = 0.0 if margin(0) <= 0 else _SUREST
        if score and margin(score) < 0:
            score = optimize.brentq(margin, 0, _SUREST, xtol=1e-3)
        return float(special.ndtr(way * sign * score))


def _correlation(first: Estimate, second: Estimate, ours: np.ndarray, theirs: np.ndarray) -> float:
    """That of two estimates whose runs `ours` and `theirs` are paired.

    It is lowered by the share of one run among those that make the variance, since the next pair
    might have differed.
    """
    pulls = [one.influence - one.influence.mean() for one in (first, second)]
    if not all(pull.any() for pull in pulls):
        return 0.0
    a, b = (pull / np.linalg.norm(pull / abs(pull).max()) / abs(pull).max() for pull in pulls)
    return float(a[ours] @ b[theirs]) * (1 - max(float((one**4).sum()) for one in (a, b)))


def compare(first: Estimate, second: Estimate) -> Comparison:
    """Compare on all runs, or on the common ones alone if that is the sharper."""
    _, ours, theirs = np.intersect1d(first.keys, second.keys, return_indices=True)
    if not len(ours):
        return Comparison(first, second)
    whole = Comparison(first, second, _correlation(first, second, ours, theirs))
    m, n, a, b = len(first.keys), len(second.keys), first.on(ours), second.on(theirs)
    if len(ours) == max(m, n) or not a.enough:
        return whole
    every = np.arange(len(ours))
    paired = Comparison(a, b, _correlation(a, b, every, every), paired=True)
    # The variances are compared as the correlations imply them, so that luck has no say.
    spread = 1 / m + 1 / n - 2 * whole.correlation / math.sqrt(m * n)
    return paired if 2 * (1 - paired.correlation) / len(ours) < spread else whole
