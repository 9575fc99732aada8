"""The search's rule: steps within the trust region, steps beyond it, and some that only explore."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import torch

from qfgp._base.errors import StudyFinished
from qfgp._optimum.alternatives import allocate
from qfgp._optimum.environment import suggest_batch
from qfgp._optimum.gradient import Suggestion, suggest, suggest_jointly
from qfgp._optimum.peak import locate_peak
from qfgp._optimum.position import Position
from qfgp._optimum.region import TrustRegion
from qfgp._search.fitting import points_of
from qfgp._search.purpose import Call, Decision

_SPACE_FILLING = 0.25  # the share of all calls that fill the space, up to one in each cycle
_UNTAKEN = 32  # points of the design's sequence, of which exploring takes the most remote
_BEFORE_PEAK = 2  # calls of a cycle, after which the rest may go to locating a surface's peak


def search(position: Position, call: Call) -> Suggestion:
    """The next run. Only a step over the whole space tells what is left to gain."""
    settings, trials = position.settings, position.evidence.trials
    if settings.selects:
        return allocate(position, call)
    flat = all(map(position.evidence.runs.is_flat, settings.goal.outputs))
    if flat and (x := next(call.design(), None)) is not None:  # nothing tells where to go
        return Suggestion(Decision(x))
    if settings.space.environment.names:
        return suggest_batch(position.whole, call)
    if not settings.linear:
        return suggest_jointly(position.whole, call)
    if not settings.method.replicates:
        return suggest(position.whole, call)
    reviewed = position.review()
    turn = sum(trial.kind == "search" for trial in trials) % settings.block
    if not turn and (found := _explore(position, call)):
        return found
    if region := position.state.region:
        with suppress(StudyFinished):  # nothing is left to run on that side of its edge
            return (_beyond if reviewed else _within)(position, region, call)
    elif turn >= _BEFORE_PEAK and not reviewed and (found := _probe(position, call)):
        return found
    return suggest(position.whole, call)


def _within(position: Position, region: TrustRegion, call: Call) -> Suggestion:
    """A step by the region's own emulator, whose best input becomes its centre."""
    position.update(gain=0.0)  # should nothing be left to run
    found = suggest(position.nearest, call)
    position.update(
        region=replace(region, centre=found.best[0]) if found.best else None,
        gain=found.gain if math.isfinite(found.gain) else None,
    )
    return replace(found, gain=math.inf)


def _beyond(position: Position, region: TrustRegion, call: Call) -> Suggestion:
    """A step outside the region, by the emulator of all inputs."""
    found = suggest(position.beyond(region), call)
    gain = math.inf if position.state.gain is None else position.state.gain
    return replace(found, gain=max(found.gain, gain), best=[region.centre])


def _probe(position: Position, call: Call) -> Suggestion | None:
    """The run that best locates a quadratic surface's peak, if only the objective has a say."""
    settings, whole = position.settings, position.whole
    if settings.constraints or len(settings.space.limits):
        return None
    if not (whole.repeats and len(whole.ranked) and whole.is_quadratic):
        return None
    x = locate_peak(whole, call)
    return None if x is None else Suggestion(Decision(x), best=whole.leaders[:1].tolist())


def _explore(position: Position, call: Call) -> Suggestion | None:
    """A point far from all others, whatever the emulator expects: it may be wrong there."""
    trials, explored = position.evidence.trials, position.state.explored
    if explored + sum(trial.kind != "search" for trial in trials) >= _SPACE_FILLING * len(trials):
        return None
    if not (untaken := list(islice(call.design(), _UNTAKEN))):
        return None
    X = position.tensor(torch.stack(untaken).tolist())
    run = points_of(trials, X.shape[1], X.device)
    room = position.settings.space.encoding(run).distance(X, run).amin(1)
    position.update(explored=explored + 1)
    return Suggestion(Decision(X[(room.log() + position.failures.penalty(X)).argmax()]))
