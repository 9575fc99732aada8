"""The search's one rule: which emulator chooses the next run, and by what."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

from torch import Tensor

from qfgp._errors import StudyFinished
from qfgp._search.budget import Budget
from qfgp._search.neighbourhood import Neighbourhood, choose_neighbourhood
from qfgp._search.settings import Settings
from qfgp._search.step import Call, Decision, Step


class Situation(Protocol):
    """What a policy is shown. It may set `near` and `reviewed`, which the study remembers."""

    settings: Settings
    complete: int  # the number of results
    near: Neighbourhood | None  # where the search is local
    reviewed: int | None  # the number of results when that was last chosen

    def step(self, near: Neighbourhood | None) -> Step:
        """The emulator of a neighbourhood, or of all inputs."""

    def spread(self) -> Tensor | None:
        """The next point of the design, if one is left."""


@dataclass(frozen=True)
class Policy:
    """How a study searches. `benchmarks/ablation.py` measures what each field is worth.

    Attributes:
        budget: The sizes of adaptive calls, and the number of final ones.
        block: A block has so many calls more than there are inputs. They may share a seed, and
            the first is a review: it chooses the neighbourhood, and searches the whole space.
        fewest: A local model has at least so many points for each input, and ten more; with None
            there is no local model.
        margin: By how much it must predict better; see `choose_neighbourhood`.
        width: Of its part of the space; see `Neighbourhood.window`.
        anchored: With paired draws, whether QFEI takes the best input's value as known. The error
            that all inputs share then does not count as a chance to improve on it.
        reaches: Multiples of the way from the best input to QFEI's peaks, at which the look-ahead
            tries further points; with None, QFEI alone chooses.
        settled: QFEI's weight beside the look-ahead. It chooses once no one run is likely to
            change the answer.
    """

    budget: Budget = field(default_factory=Budget)
    block: int = 3
    fewest: float | None = 4
    margin: float = 0.05
    width: float = 1.0
    wide: int = 5
    close: float = 0.5
    anchored: bool = True
    reaches: Sequence[float] | None = (0.25, 0.5, 2, 4, -1, -2, -4)
    settled: float = 1e-3

    def block_size(self, settings: Settings) -> int:
        return len(settings.inputs) + self.block

    def decide(self, now: Situation, call: Call, finals_after: int | None) -> Decision:
        """The next run; `finals_after` is None, or how many follow it if it is a final one."""
        period = self.block_size(now.settings)
        review = now.reviewed is None or now.complete >= now.reviewed + period
        if review or now.near is None:
            whole = now.step(None)
            if whole.flat and (x := now.spread()) is not None:
                return Decision(x)
            if not now.settings.linear:
                return whole.improve_jointly(call)
            if review:
                now.near, now.reviewed = self.neighbourhood(whole, now.near), now.complete
        if now.near is not None and (finals_after is not None or not review):
            with suppress(StudyFinished):  # nothing is left to run there
                decision = self._choose(now.step(now.near), call, finals_after)
                now.near = now.near.at(decision.answer[0]) if decision.answer else None
                return replace(decision, gain=math.inf)  # only the whole space can end a search
        step = now.step(None)
        if now.near is None and now.complete >= (now.reviewed or 0) + self.wide:
            with suppress(StudyFinished):
                close = step.close_in(self._fewest(now.settings), self.close)
                return replace(self._choose(close, call, finals_after), gain=math.inf)
        decision = self._choose(step, call, finals_after)
        return decision if now.near is None else replace(decision, answer=[now.near.centre])

    def neighbourhood(self, whole: Step, last: Neighbourhood | None) -> Neighbourhood | None:
        """Where to search locally. A user's own kernel speaks for the whole space."""
        settings = whole.settings
        if self.fewest is None or not settings.linear or settings.has_own_kernel:
            return None
        fewest = self._fewest(settings)
        return choose_neighbourhood(whole.qfei, whole.ranked, last, fewest, self.margin)

    def _fewest(self, settings: Settings) -> int:
        return int((self.fewest or 0) * len(settings.inputs)) + 10

    def _choose(self, step: Step, call: Call, finals_after: int | None) -> Decision:
        if finals_after is not None and step.repeats and len(step.ranked):
            return step.confirm(call, rival=finals_after % 2 == 1)
        return step.improve(call, self.anchored, self.reaches, self.settled)


POLICIES = {
    "auto": Policy(),
    "paper": Policy(Budget(finals=0), wide=10**9, fewest=None, anchored=False, reaches=None),
}
