"""The search's one rule: which emulator chooses the next run, and by what."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

from torch import Tensor

from qfgp._errors import StudyFinished
from qfgp._search.budget import Budget
from qfgp._search.neighbourhood import Neighbourhood, choose_neighbourhood
from qfgp._search.settings import Settings
from qfgp._search.sight import Sight
from qfgp._search.step import Call, Decision, Step


class Situation(Protocol):
    """What a policy is shown. It may set `near` and `reviewed`, which the study remembers."""

    settings: Settings
    near: Neighbourhood | None  # where the search is local
    reviewed: int | None  # the number of results when that was last chosen

    @property
    def complete(self) -> int:
        """The number of results."""

    def step(self, near: Neighbourhood | None) -> Step:
        """The emulator of a neighbourhood, or of all inputs."""

    def spread(self) -> Tensor | None:
        """The next point of the design, if one is left."""


@dataclass(frozen=True)
class Policy:
    """How a study searches. `benchmarks/ablation.py` measures what each field is worth.

    Attributes:
        budget: The sizes of adaptive calls, and the number of final ones.
        block: A block has so many calls more than there are inputs. They may share a seed. Once in
            as many results, a review chooses the neighbourhood and searches the whole space.
        local: Whether a neighbourhood may have a model of its own, which then serves until the
            next review.
        fewest: A neighbourhood has at least so many points for each input, and ten more.
        margin: By how much its model must predict better; see `choose_neighbourhood`.
        width: Of its part of the space; see `Neighbourhood.window`.
        wide: Without a local model, so many calls from a review on search the whole space, and
            the others close in on the best input. With None, none do.
        close: The width of their part of the space.
        sight: How a step looks ahead; with None, QFEI alone chooses.
    """

    budget: Budget = field(default_factory=Budget)
    block: int = 3
    local: bool = True
    fewest: int = 4
    margin: float = 0.05
    width: float = 1.0
    wide: int | None = 5
    close: float = 0.5
    sight: Sight | None = field(default_factory=Sight)

    def block_size(self, settings: Settings) -> int:
        return len(settings.inputs) + self.block

    def decide(self, now: Situation, call: Call) -> Decision:
        """The next run. Only a search of the whole space tells what is left to gain."""
        since = math.inf if now.reviewed is None else now.complete - now.reviewed
        review = since >= self.block_size(now.settings) or call.first_final
        if review or now.near is None:
            whole = now.step(None)
            if whole.flat and (x := now.spread()) is not None:
                return Decision(x)
            if not now.settings.linear:
                return whole.improve_jointly(call)
            if review:
                now.near, now.reviewed = self.neighbourhood(whole, now.near), now.complete
        with suppress(StudyFinished):  # nothing is left to run in that part
            if now.near is not None and (call.finals_after is not None or not review):
                return self._locally(now, now.near, call)
            if now.near is None and not review and since >= (self.wide or math.inf):
                close = now.step(None).close_in(self._fewest(now.settings), self.close)
                return replace(self._choose(close, call), gain=math.inf)
        if (near := now.near) is None:
            return self._choose(now.step(None), call)
        decision = self._choose(now.step(None).beyond(near, self.width), call)
        gain = max(decision.gain, math.inf if near.gain is None else near.gain)
        return replace(decision, answer=[near.centre], gain=gain)

    def _locally(self, now: Situation, near: Neighbourhood, call: Call) -> Decision:
        """Choose by the local model, whose best input becomes the neighbourhood's centre."""
        now.near = replace(near, gain=0.0)  # should nothing be left to run
        decision = self._choose(now.step(near), call)
        gain = decision.gain if math.isfinite(decision.gain) else None
        now.near = replace(near, centre=decision.answer[0], gain=gain) if decision.answer else None
        return replace(decision, gain=math.inf)

    def neighbourhood(self, whole: Step, last: Neighbourhood | None) -> Neighbourhood | None:
        """Where to search locally. A user's own kernel speaks for the whole space."""
        settings = whole.settings
        if not self.local or not settings.linear or settings.has_own_kernel:
            return None
        fewest = self._fewest(settings)
        return choose_neighbourhood(whole.qfei, whole.ranked, last, fewest, self.margin)

    def _fewest(self, settings: Settings) -> int:
        return self.fewest * len(settings.inputs) + 10

    def _choose(self, step: Step, call: Call) -> Decision:
        if call.finals_after is not None and step.repeats and len(step.ranked):
            return step.confirm(call, rival=call.finals_after % 2 == 1)
        return step.improve(call, self.sight)


POLICIES = {
    "auto": Policy(),
    "paper": Policy(Budget(finals=0), local=False, wide=None, sight=None),
}
