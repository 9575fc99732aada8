"""Where the simulator works. Elsewhere it crashes, or gives values that are worse beyond compare.

Such inputs are a regime of their own. The emulator that steers the search is fitted to the others
alone, so that it need not climb a cliff, and a classifier learns the edge between the two. QFEI is
weighted by the chance of being on the working side (Bachoc, Helbert and Picheny, 2020).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from qfgp._confirmation.runs import Key, Runs
from qfgp._goal import SURE
from qfgp._gp.classifier import Classifier, fit_classifier
from qfgp._objectives import Probability, is_lower
from qfgp._search.settings import Settings

_REMOTE = 8.0  # times the spread of all better inputs: a gap so wide is a cliff
_WORKING_SHARE = 0.25  # of the design's inputs, at least, lie on a cliff's better side
_MOST_LABELS = 100  # of each kind: failures, the inputs nearest to them, and the rest
_SHUNNED = 1e4  # in the logarithm of an acquisition, for each normal deviation beyond the edge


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
    inputs, calls = list(runs.calls), list(runs.calls.values())
    designed = np.cumsum([calls[i][0].kind != "search" for i in order])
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


class Regimes:
    """The inputs that worked, and the chance that any other will."""

    def __init__(self, settings: Settings, runs: Runs, device: torch.device) -> None:
        self._settings, self._device, far = settings, device, beyond_cliff(settings, runs)
        self.working = {
            x: ids for x, ids in zip(runs.calls, runs.groups, strict=True) if x not in far
        }
        self._failed = [*(x for x in runs.calls if x in far), *runs.failures.elements()]
        self._worked = [x for x, ids in self.working.items() for _ in ids[: 1 + runs.failures[x]]]
        # One failure may be chance, but these inputs have shown what they do.
        self.hopeless = [
            *far,
            *(x for x, n in runs.failures.items() if n > len(runs.calls.get(x, ())) + 1),
        ]
        self._classifiers: dict[int, Classifier] = {}

    def _classifier(self, width: int) -> Classifier:
        """Over the first inputs: those that are chosen, or all the simulator's."""
        if width not in self._classifiers:
            failed, worked = (
                torch.tensor(own, dtype=torch.float64, device=self._device)
                for own in (self._failed[-_MOST_LABELS:], self._worked)
            )
            encoding = self._settings.space.encoding(torch.cat([failed, worked])).first(width)
            failed, worked = failed[:, :width], worked[:, :width]
            order = encoding.distance(worked, failed).amin(1).argsort(stable=True)
            rest = order[_MOST_LABELS:]
            rows = torch.cat([order[:_MOST_LABELS], rest[:: len(rest) // _MOST_LABELS + 1]])
            X = torch.cat([failed, worked[rows]])
            labels = torch.arange(len(X), device=X.device) >= len(failed)
            self._classifiers[width] = fit_classifier(encoding, X, labels)
        return self._classifiers[width]

    def scores(self, X: Tensor) -> Tensor:
        """(m,) the normal score of the chance that a call works; infinite if all have."""
        if not self._failed:
            return torch.full_like(X[:, 0], torch.inf)
        return self._classifier(X.shape[1]).scores(X)

    @cached_property
    def _edge(self) -> Tensor | float:
        """The score at which a call is likelier to fail; lower if calls often fail anywhere."""
        if not self._failed:
            return 0.0
        worked = torch.tensor(
            self._worked[-_MOST_LABELS:], dtype=torch.float64, device=self._device
        )
        return (self.scores(worked).median() - 1).clamp(max=0)

    def barrier(self, X: Tensor) -> Tensor:
        """(m,) minus infinity beyond the edge, and else zero."""
        return torch.zeros_like(X[:, 0]).masked_fill(self.scores(X) < self._edge, -torch.inf)

    def penalty(self, X: Tensor) -> Tensor:
        """(m,) what the chance of working adds to the logarithm of an acquisition.

        A failed call tells the emulator nothing, so its promise would last for ever. Hence a point
        beyond the edge is chosen only when nothing else is left.
        """
        scores = self.scores(X)
        return log_ndtr(scores) + _SHUNNED * (scores - self._edge).clamp(max=0)
