"""The search among named alternatives: run each once, and then those that could be the best."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qfgp._base.errors import StudyFinished
from qfgp._confirmation.runs import Key
from qfgp._optimum.gradient import Suggestion
from qfgp._optimum.position import Position
from qfgp._search.purpose import FRESH, Call, Decision, Planned

_GROWTH = 0.25  # of an input's runs: so many more its next call has
_BATCH, _LONGEST = 0.04, 64  # calls planned at once: a share of the runs so far, and at most


def allocate(position: Position, call: Call) -> Suggestion:
    """The next calls. If the budget cannot run every alternative, its second half selects."""
    trials, settings = position.evidence.trials, position.settings
    stages = [(one.seed, one.n) for one in trials if one.kind != "added" and one.seed is not None]
    seed, n = stages[0] if stages else (FRESH, call.n)
    room = min(
        call.room, (call.most + settings.options.call_cost) // (n + settings.options.call_cost)
    )
    unrun = [x.tolist() for x in islice(call.design(), int(min(room, 2**31)) + 1)]
    repeats = position.evidence.runs.can_repeat(settings.goal.outputs)
    if unrun and room and (len(unrun) <= room or len(trials) < room or not repeats):
        count = min(
            _LONGEST, room if len(unrun) <= room or not repeats else (room - len(trials)) / 2
        )
        first = unrun[: math.ceil(count)]
        return Suggestion(
            Decision.of([Planned(x, n, seed if settings.pairs else FRESH) for x in first])
        )
    if not repeats:
        raise StudyFinished("Every candidate has been run, or is running.")
    standing = position.standing
    calls = list(
        islice(_calls(position, call, list(dict.fromkeys(stages))), int(min(_LONGEST, call.room)))
    )
    gain = math.inf if unrun else standing.expected_gain()
    return Suggestion(Decision.of(calls), gain, [list(standing.inputs[standing.order[0]])])


def _calls(position: Position, call: Call, stages: list[tuple[int, int]]) -> Iterator[Planned]:
    """With common seeds, every input goes through the same `stages`, each a seed and a size."""
    settings, standing = position.settings, position.standing
    had: dict[Key, set[tuple[int | None, int]]] = defaultdict(set)
    rows, counts = {x: row for row, x in enumerate(standing.inputs)}, standing.counts.copy()
    for trial in position.evidence.trials:
        had[x := tuple(trial.x.tolist())].add((trial.seed, trial.n))
        if trial.state != "complete" and x in rows:  # a failed call counts, or it would be repeated
            counts[rows[x]] += trial.n
    left, wanted, owed = call.most, _BATCH * counts.sum(), _owed(position, call)
    while wanted > 0 and left >= call.n:
        row = next((i for i, least in owed if counts[i] < least), None)
        row = standing.next(counts, settings.pairs) if row is None else row
        x, seed = standing.inputs[row], FRESH
        n = call.n if isinstance(settings.replications, int) else round(_GROWTH * counts[row])
        n = min(max(n, call.n), left, settings.most_draws)
        if settings.pairs:
            seed, n = next((s for s in stages if s not in had[x] and s[1] <= left), (seed, n))
        yield Planned(list(x), n, seed)
        if settings.pairs and seed == FRESH:  # which the others may follow once it is known
            return
        had[x].add((seed, n))
        counts[row] += n
        left, wanted = left - n - math.ceil(settings.options.call_cost), wanted - n


def _owed(position: Position, call: Call) -> list[tuple[int, float]]:
    """Rows and the runs that they must have: the leader to be measured, and the user's start."""
    standing, starts = position.standing, position.settings.start
    first = int(standing.order[0])
    leader, selection = standing.inputs[first], position.selection()
    needed = max(one.needed() for one in selection.estimates(leader))
    owed = [(first, float(needed))] if call.most < 3 * needed else []
    if starts and starts[0] != leader and starts[0] in standing.inputs:
        row = standing.inputs.index(starts[0])
        if not selection.is_sharp(leader, starts[0]):
            wanted = np.ceil((1 + _GROWTH) * standing.counts[row])
            owed.append((row, min(wanted, max(standing.counts[first] / 2, needed))))
    return owed
