"""The search's rule: steps within the trust region, steps beyond it, and some that only explore."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import torch

from qfgp._errors import StudyFinished
from qfgp._optimum.gradient import Suggestion, suggest, suggest_jointly
from qfgp._optimum.position import Position
from qfgp._search.fitting import points_of
from qfgp._search.purpose import Call, Decision

_SPACE_FILLING = 0.25  # the share of all calls that fill the space, up to one in each cycle
_UNTAKEN = 32  # points of the design's sequence, of which exploring takes the most remote
_WIDE = 5  # calls of a cycle that search the whole space, if one emulator serves all of it


def search(position: Position, call: Call) -> Suggestion:
    """The next run. Only a step over the whole space tells what is left to gain."""
    settings, trials = position.settings, position.evidence.trials
    if _is_flat(position) and (x := next(call.design(), None)) is not None:
        return Suggestion(Decision(x))
    if not settings.linear:
        return suggest_jointly(position.whole, call)
    reviewed = position.review()
    searched = sum(trial.kind == "search" for trial in trials)
    spread = len(trials) - searched + position.state.explored
    sparse = spread < _SPACE_FILLING * len(trials) and settings.method.replicates
    if sparse and not searched % settings.block and (found := _explore(position, call)):
        return found
    since = position.results - (position.state.reviewed or 0)
    if position.state.region and not reviewed and (position.is_local or since >= _WIDE):
        with suppress(StudyFinished):  # nothing is left to run there
            return _within_region(position, call)
    if position.is_local and (region := position.state.region):
        with suppress(StudyFinished):  # or anywhere else
            found = suggest(replace(position.whole, covered=position.window().space._extent), call)
            gain = math.inf if position.state.gain is None else position.state.gain
            return replace(found, gain=max(found.gain, gain), best=[region.centre])
    return suggest(position.whole, call)


def _is_flat(position: Position) -> bool:
    """Whether every input so far gave the same values, which tells nothing of where to go."""
    runs, terms = position.evidence.runs, position.settings.goal.terms
    return all(runs.is_flat(term.objective.of) for term in terms)


def _within_region(position: Position, call: Call) -> Suggestion:
    """A local emulator's best input becomes the region's centre."""
    position.update(gain=0.0)  # should nothing be left to run
    found = suggest(position.within_region(), call)
    if position.is_local and (region := position.state.region):
        position.update(
            region=replace(region, centre=found.best[0]) if found.best else None,
            gain=found.gain if math.isfinite(found.gain) else None,
        )
    return replace(found, gain=math.inf)


def _explore(position: Position, call: Call) -> Suggestion | None:
    """A point far from all others, whatever the emulator expects: it may be wrong there."""
    if not (untaken := list(islice(call.design(), _UNTAKEN))):
        return None
    X = torch.stack(untaken).to(position.tensor([]).device)
    run = points_of(position.evidence.trials, X.shape[1], X.device)
    room = position.settings.space._encoding(run).distance(X, run).amin(1)
    position.update(explored=position.state.explored + 1)
    return Suggestion(Decision(X[(room.log() + position.regimes.penalty(X)).argmax()]))
