"""Inputs whose values are worse beyond compare.

They count as failures. The emulator that steers the search is fitted to the others alone, so that
it need not climb a cliff.
"""

from collections.abc import Sequence

import numpy as np

from qfgp._confirmation.runs import Key, Runs
from qfgp._goals.goal import SURE
from qfgp._goals.objectives import Probability, is_lower
from qfgp._search.settings import Settings

_REMOTE = 8.0  # times the spread of all better inputs: a gap so wide is a cliff
_WORKING_SHARE = 0.25  # of the design's inputs, at least, lie on a cliff's better side


def higher_is_better(settings: Settings) -> float:
    """1 if the first objective gains when every run gives more, and else -1."""
    objective, sign, *_ = settings.goal.terms[0]
    return -sign if isinstance(objective, Probability) and is_lower(objective) else sign


def beyond_cliff(settings: Settings, runs: Runs) -> set[Key]:
    """The inputs whose typical run lies beyond a remote gap, on the side that is worse."""
    if not settings.linear or not settings.method.replicates:
        return set()
    least, median, most, _ = runs.ranges(settings.objectives[0].of).T
    order = np.argsort(-(height := higher_is_better(settings) * median), kind="stable")
    inputs, design = list(runs.calls), set(runs.design)
    designed = np.cumsum([inputs[i] in design for i in order])
    spread = (
        height[order[0]]
        - height[order]
        + np.cumsum((most - least)[order]) / np.arange(1, len(order) + 1) / 2
    )
    remote = (-np.diff(height[order]) > _REMOTE * spread[:-1]) & (spread[:-1] > 0)
    remote &= designed[:-1] >= max(_WORKING_SHARE * designed[-1], 2)
    if not remote.any():
        return set()
    near, far = ([inputs[i] for i in rows] for rows in np.split(order, [remote.argmax() + 1]))
    return set(far) if _dominated(settings, runs, near, far) else set()


def _dominated(settings: Settings, runs: Runs, near: Sequence[Key], far: Sequence[Key]) -> bool:
    """Whether the far inputs are worse in the objective too, and a near one is surely feasible."""
    sign = settings.goal.terms[0].sign
    ours, theirs = (
        [sign * (runs.calls[x][0].values or (0,))[0] for x in own] for own in (near, far)
    )

    def feasible(x: Key) -> bool:
        found = ((runs.estimate(x, one.objective), one) for one in settings.constraints)
        return all(own and own.chance(one.at_least, one.at_most) > SURE for own, one in found)

    return max(theirs) < max(ours) and any(map(feasible, near))
