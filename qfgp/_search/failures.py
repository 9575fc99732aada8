"""Where the simulator works, as a classifier learns it from the calls that failed.

An acquisition is weighted by the chance of being on the working side (Bachoc, Helbert and Picheny,
2020).
"""

from collections.abc import Collection
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr

from qfgp._confirmation.runs import Key, Runs
from qfgp._gp.classifier import Classifier, fit_classifier
from qfgp._spaces.domain import Domain

WORKS = 1.0  # the normal score of the chance that a call works, below which that is in doubt
_MOST_LABELS = 100  # of each kind: failures, the inputs nearest to them, and the rest
_SHUNNED = 1e4  # in the logarithm of an acquisition, for each normal deviation beyond the edge


class Failures:
    """The inputs that worked, and the chance that any other will. Those `far` count as failed."""

    def __init__(
        self, space: Domain, runs: Runs, device: torch.device, far: Collection[Key] = ()
    ) -> None:
        self._space, self._device = space, device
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
            encoding = self._space.encoding(torch.cat([failed, worked])).first(width)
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
