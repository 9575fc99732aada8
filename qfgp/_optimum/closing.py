"""The closing calls: rounds among ever fewer finalists, each round on a new seed.

Each round has about half of the calls that are left, as in successive halving (Karnin, Koren and
Somekh, 2013). An input that the runs have shown to be worse takes no part, so the calls go where
they separate the finalists, and then to the answer, to measure it and settle its constraints.
Rivals get only those calls that the leader can do without and still be measured.
"""

import math
from collections.abc import Iterator

import torch

from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import Utility
from qfgp._confirmation.runs import Key
from qfgp._confirmation.selection import Selection
from qfgp._optimum import environment
from qfgp._optimum.position import Position, confirming_noise
from qfgp._search.budget import FEWEST_STRATA
from qfgp._search.failures import WORKS
from qfgp._search.purpose import Call, Decision

_FINALISTS = 4  # in a round, at most


def close(position: Position, call: Call) -> Decision:
    """The next closing call: the next of the present round, or the first of a new one.

    Inputs that the user names get their runs, but are no finalists for that alone.
    """
    state, named = position.state, [list(x) for x in call.inputs]
    if position.settings.space.environment.names:
        plans = list(map(tuple, named)) or _round(position, call)
        return environment.sampled(position, plans, call)
    queue = [x for x in state.queue if x in named or not named]
    if first := not queue:
        if not named:
            position.review(now=not position.finalists)
        queue = (named or [list(x) for x in _round(position, call)])[: call.closing]
    finals = state.finals if position.finalists else []
    finals = finals if named else [*finals, len(position.evidence.trials)]
    position.update(queue=queue[1:], finals=finals)
    return Decision(position.tensor(queue[0]), paired=not first)


def _to_come(call: Call) -> int:
    """About so many of the closing runs that are left go to the answer."""
    return call.n * (call.closing + 1) // 2


def _round(position: Position, call: Call) -> list[Key]:
    left: float = call.n * call.closing
    size = max(call.closing // 2, 1)
    if sampled := position.settings.space.environment.names:
        # The runs that measure a plan depend on their weights, which every round chooses anew.
        left, size = math.inf, 2 ** (environment.rounds(call) - 1)
    selection = position.selection(_to_come(call), left)
    if len(selection.goal.objectives) > 1:
        most = max(call.closing // (environment.rounds(call) * FEWEST_STRATA), 1)
        return _of_front(position, selection)[: most if sampled else None]
    size = min(_FINALISTS, size)
    if not sampled and (lacking := selection.lacking(selection.leader)) <= left:
        spare = int((left - lacking) // call.n)  # the calls that measuring the leader leaves over
        if not spare:
            return [selection.leader]
        size = min(size, spare + 1)
    chosen: list[Key] = []
    for x in _finalists(position, selection, call):
        if x is not None and x not in chosen:
            chosen.append(x)
        if len(chosen) == size:
            break
    return chosen


def _finalists(position: Position, selection: Selection, call: Call) -> Iterator[Key | None]:
    """The inputs that a round should run, the most deserving first."""
    begun, leader = bool(position.finalists), selection.leader
    runs = selection.runs
    # In a batch, a new finalist's first call may still be out.
    yield from (x for x in position.finalists if x not in runs.calls and x not in runs.failures)
    if position.settings.space.environment.names:  # each round tells the emulator much more
        if not begun or environment.rounds(call) > 1:
            yield environment.predicted_best(position, leader, _to_come(call), call.seed)
    elif not begun and selection.feasible(leader) and not position.settings.selects:
        yield _predicted_best(position, call)
    challenger = selection.challenger(leader)
    if leader in position.finalists and selection.chance(leader) >= selection.sure(1):
        yield challenger  # since the leader needs no more runs to be confirmed
    yield leader
    contenders = selection.contenders(leader)
    starts = [
        x for x in position.settings.start[:1] if runs.failures[x] <= len(runs.calls.get(x, ()))
    ]
    yield from starts if not begun else ()
    yield selection.fallback(leader)
    yield from (x for x in starts if not selection.is_sharp(leader, x))
    yield challenger
    best = selection.best_by_runs()
    yield best if best in contenders else None
    yield from contenders
    if not selection.feasible(leader):
        yield from selection.hopefuls()


def _predicted_best(position: Position, call: Call) -> Key | None:
    """The point of most expected utility, run or not, with room for its constraints' confirming."""
    surrogate = position.nearest
    if surrogate.space.lost_where or not len(surrogate.ranked):
        return None
    leaders, failures = surrogate.leaders, position.failures
    noise = confirming_noise(surrogate, leaders[:1], _to_come(call))[0]
    utility = Utility(surrogate.outputs, surrogate.qfei.goal, surrogate.floor, noise)
    least = failures.scores(leaders[:1]).clamp(max=WORKS)

    def penalty(X: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(X[:, 0]).masked_fill(failures.scores(X) < least, -torch.inf)

    found = maximise(surrogate.space, utility, 1, penalty, leaders, call.seed).X
    return tuple(found[0].tolist()) if len(found) else None


def _of_front(position: Position, selection: Selection) -> list[Key]:
    """The Pareto set's most balanced input, and then those with the fewest runs."""
    if not (front := selection.front):
        return [selection.leader]
    balanced = selection.balanced(front)
    return [balanced, *sorted((x for x in front if x != balanced), key=selection.runs.count)]
