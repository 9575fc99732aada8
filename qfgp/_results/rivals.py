"""The inputs that might yet beat the answer, from the whole space."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._acquisition.improvement import log_probability
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import QFEI, LinearAcquisition
from qfgp._arrays import group_rows
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior
from qfgp._objectives import Probability
from qfgp._results.estimate import differences, estimate, judged
from qfgp._results.views import Views
from qfgp._search.planner import Findings
from qfgp._search.settings import Settings
from qfgp._spaces.space import Space

_RUNNERS_UP = 4
_POOL = 24  # from each source: the inputs run, the best predicted, and the most promising
_NEAR = 0.02  # in the encoding's distance: a continuous rival this near is the same choice
_POSSIBLE = 0.025  # the chance of being feasible, below which an input promises no gain


def chances_better(found: Posterior, sign: float) -> Tensor:
    """(m,) the probability that each point's objective is in truth better than the first's."""
    joint = found.covariance
    variance = joint.diagonal() + joint[0, 0] - 2 * joint[0]
    return log_probability(sign * (found.mean - found.mean[0]), variance).exp()


class Rival(NamedTuple):
    x: Tensor
    value: float
    interval: tuple[float, float]
    chance_better: float


def rivals(
    settings: Settings, views: Views, run: Tensor, ranked: Tensor, unrun: Tensor | None
) -> tuple[list[Rival], float | None]:
    """The answer and its runners-up, and the most that any input might still gain on it.

    `ranked` holds the feasible ones of the inputs `run` that the near emulator serves, the answer
    first. Without the `unrun` ones of `promising`, only inputs that were run can be rivals, and
    the gain cannot be told.
    """
    goal, pool, gain = settings.goal, [ranked], 0.0
    found: list[Rival] = []
    if len(far := run[~views.holds(run)]):
        pool.append(far[judged(views.whole, far, goal.terms)[0][:, 0].argsort(descending=True)])
    X = group_rows(
        torch.cat([*(one[:_POOL] for one in pool), ranked[:0] if unrun is None else unrun])
    )[0]
    near = views.holds(X)
    for outputs, points in ((views.near, X[near]), (views.whole, torch.cat([X[:1], X[~near]]))):
        if not found or len(points) > 1:
            own, most = _against_first(settings, outputs, points)
            found, gain = found + own[bool(found) :], max(gain, most)
    first, *others = found
    others.sort(key=lambda one: (-one.chance_better, -goal.terms[0].sign * one.value))
    chosen, encoding = [first], views.whole.encoding.first(X.shape[1])
    for one in others:
        apart = encoding.distance(one.x[None], torch.stack([other.x for other in chosen])).min()
        if len(chosen) <= _RUNNERS_UP and apart > (0 if settings.space.size else _NEAR):
            chosen.append(one)
    return chosen, None if unrun is None else gain


def _against_first(settings: Settings, outputs: Outputs, X: Tensor) -> tuple[list[Rival], float]:
    """The first point and the feasible others, and the most that any might gain on the first."""
    goal, term = settings.goal, settings.goal.terms[0]
    found = estimate(outputs.forecast(term.objective.of), term.objective, X)
    mean, variance = judged(outputs, X, goal.terms)
    possible = (goal.log_feasible(mean, variance) > math.log(_POSSIBLE)).tolist()
    ends = [max(-term.sign * end for end in interval) for _, interval in differences(found)]
    gain = max([0.0, *(end for end, may in zip(ends[1:], possible[1:], strict=True) if may)])
    chances, kept = chances_better(found, term.sign).tolist(), goal.feasible(mean).tolist()
    rows = zip(X, found.values, found.intervals, chances, strict=True)
    return [Rival(*row) for i, row in enumerate(rows) if kept[i] or not i], gain


def promising(settings: Settings, findings: Findings, best: Tensor) -> Tensor:
    """The space's best points by their prediction, and by their promise."""
    found = _promising(settings, findings.emulator, settings.space, best)
    if findings.local is None:
        return found
    return torch.cat([_promising(settings, findings.local, findings.part, best), found])


def _promising(
    settings: Settings, emulator: QuantileEmulator, space: Space, best: Tensor
) -> Tensor:
    goal, (objective,) = settings.goal, settings.objectives
    outputs = emulator._outputs.mixing(space._environment)
    served = outputs.forecast(objective.of).serving(goal.terms[0])[1].objective
    if not settings.linear or isinstance(served, Probability):
        joint = JointQFEI(outputs, goal)
        joint.lead(best[:1])
        return maximise(space, joint, 2 * _POOL, known=best[:2]).X
    promise = QFEI(
        emulator, objective, 0.0, direction=goal.directions[0], constraints=goal.constraints
    )
    promise.best = promise.moments(best[:1])[0][0, 0]
    found = [maximise(space, promise, _POOL, known=best[:2]).X]
    if not goal.constraints:
        found.append(maximise(space, LinearAcquisition(outputs, goal), _POOL, known=best[:2]).X)
    return torch.cat(found)
