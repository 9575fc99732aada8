"""An engine that shares the runs of each call among another engine's workers."""

import math
from dataclasses import dataclass, field, replace

from qfgp._base.errors import InputError
from qfgp._execution.call import Arrival, Call, Engine, Outcome
from qfgp._execution.runs import Share, joined, run_seeds

_PARTS_PER_WORKER = 4  # so that workers finish together when runs take different times


@dataclass
class _Progress:
    call: Call
    parts: list[Call]
    outcomes: dict[int, Outcome] = field(default_factory=dict)


class Sharing:
    """Splits calls into parts for `inner`, and joins their outcomes in the order of the runs.

    With `singly`, each run is a part, so that a time-out counts for one run and loses only that.
    """

    def __init__(self, inner: Engine, max_lost: float, singly: bool) -> None:
        self._inner, self._max_lost, self._singly = inner, max_lost, singly
        self._calls: dict[int, _Progress] = {}
        self._tried_again: set[tuple[int, int]] = set()

    def capacity(self) -> int:
        return self._inner.capacity()

    def put(self, call: Call) -> None:
        workers, seeds = self._inner.capacity(), run_seeds(call.seed, call.n)
        size = call.n if workers == 1 else math.ceil(call.n / (_PARTS_PER_WORKER * workers))
        size, spare = 1 if self._singly else size, int(self._max_lost * call.n + 1e-9)
        shares = [Share(seeds[first : first + size], spare) for first in range(0, call.n, size)]
        parts = [Call((call.id, i), call.x, len(own.seeds), own) for i, own in enumerate(shares)]
        self._calls[call.id] = _Progress(call, parts)
        for part in parts:
            self._inner.put(part)

    def wait(self) -> None:
        self._inner.wait()

    def arrived(self) -> list[Arrival]:
        found = []
        for part, outcome in self._inner.arrived():
            id, index = part.id
            if id not in self._calls:  # another of its parts met a fault of the machine
                continue
            if outcome.machine:
                found.append((self._calls.pop(id).call, outcome))
                continue
            if outcome.lost and part.id not in self._tried_again:
                self._tried_again.add(part.id)
                self._inner.put(part)
                continue
            progress = self._calls[id]
            progress.outcomes[index] = outcome
            if len(progress.outcomes) == len(progress.parts):
                found.append((progress.call, _whole(self._calls.pop(id))))
        return found

    def halt(self) -> None:
        self._inner.halt()


def _whole(progress: _Progress) -> Outcome:
    """The call's draws, if there are any, and the first reason why a run was lost."""
    outcomes = [progress.outcomes[i] for i in range(len(progress.parts))]
    fault = next((one for one in outcomes if one.reason), Outcome())
    try:
        draws = joined(
            [(a.draws or {}, b.n) for a, b in zip(outcomes, progress.parts, strict=True)]
        )
    except InputError as error:
        return Outcome(reason=str(error))
    reason = fault.reason or (None if draws else "Every run returned None; expected numbers.")
    seconds = sum(one.seconds for one in outcomes)
    return replace(fault, draws=draws or None, reason=reason, lost=False, seconds=seconds)
