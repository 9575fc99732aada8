"""The inputs that might yet beat the answer, from the whole space."""

import math

import torch
from torch import Tensor

from qfgp._acquisition.improvement import log_probability
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import QFEI, LinearAcquisition
from qfgp._arrays import group_rows
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.outputs import Outputs
from qfgp._objectives import Probability
from qfgp._results.estimate import Estimate, differences, estimate, judged
from qfgp._search.settings import Settings

_RUNNERS_UP = 4
_POOL = 24  # from each source: the inputs run, the best predicted, and the most promising
_NEAR = 0.02  # in the encoding's distance: a continuous rival this near is the same choice
_POSSIBLE = 0.025  # the chance of being feasible, below which an input promises no gain


def chances_better(found: Estimate, sign: float) -> Tensor:
    """(m,) the probability that each point's objective is in truth better than the first's."""
    joint = found.covariance
    variance = joint.diagonal() + joint[0, 0] - 2 * joint[0]
    return log_probability(sign * (found.mean - found.mean[0]), variance).exp()


def rivals(
    settings: Settings, outputs: Outputs, ranked: Tensor, unrun: Tensor | None
) -> tuple[Tensor, float | None]:
    """The answer and its runners-up (·, d), and the most that any input might still gain on it.

    `ranked` holds the feasible inputs that were run, the answer first. Without the `unrun` ones of
    `promising`, only they can be rivals, and the gain cannot be told.
    """
    goal, space, known = settings.goal, settings.space, unrun is not None
    X = ranked[:_POOL] if unrun is None else group_rows(torch.cat([ranked[:_POOL], unrun]))[0]
    term = goal.terms[0]
    found = estimate(outputs.forecast(term.objective.of), term.objective, X)
    mean, variance = judged(outputs, X, goal.terms)
    possible = goal.log_feasible(mean, variance) > math.log(_POSSIBLE)
    ends = [max(-term.sign * end for end in interval) for _, interval in differences(found)]
    gain = max(
        [0.0, *(end for end, may in zip(ends[1:], possible[1:].tolist(), strict=True) if may)]
    )

    order = (term.sign * found.mean).argsort(descending=True, stable=True)
    order = order[chances_better(found, term.sign)[order].argsort(descending=True, stable=True)]
    distance = outputs.encoding.first(X.shape[1]).distance(X, X)
    free, chosen = goal.feasible(mean), [0]
    while len(chosen) <= _RUNNERS_UP:
        free = free & (distance[chosen[-1]] > (0 if space.size else _NEAR))
        if not free.any():
            break
        chosen.append(int(order[free[order]][0]))
    return X[chosen], gain if known else None


def promising(
    settings: Settings, emulator: QuantileEmulator, outputs: Outputs, best: Tensor
) -> Tensor:
    """The space's best points by their prediction, and by their promise."""
    goal, space, (objective,) = settings.goal, settings.space, settings.objectives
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
