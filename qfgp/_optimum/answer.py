"""From where a search stands to its `Result`."""

from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.maximise import is_exhaustive, maximise
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._confirmation.runs import Key
from qfgp._confirmation.selection import Selection, undominated
from qfgp._emulator.emulator import QuantileEmulator, adopting, fit_settings_of, outputs_of
from qfgp._laws.posterior import posterior
from qfgp._optimum.position import Position, measuring
from qfgp._optimum.surrogate import Surrogate
from qfgp._results.figures import POSSIBLE, Figures, differences
from qfgp._results.history import History
from qfgp._results.result import Basis, Result, about, choice_at
from qfgp._search.failures import Failures
from qfgp._spaces.domain import Domain
from qfgp._spaces.scenarios import NO_ENVIRONMENT

_COUNTED = 10**5  # named alternatives, at most, that are gone through to count the allowed ones
_POOL = 16  # rivals from each source: the best predicted, and the most promising


def answer(
    position: Position, selection: Selection, fitted: QuantileEmulator, stopped: str | None
) -> Result:
    """The selection's answer with its figures; `fitted` holds the curves of all complete trials."""
    settings, trials = position.settings, position.evidence.trials
    space, goal = settings.space, settings.goal
    whole = {*selection.finalists, *selection.order[:2], *settings.start}
    runs = measuring(settings, position.evidence.runs.after(trials, whole).detached(whole), trials)
    selection = replace(selection, runs=runs)
    scenarios = position.whole.scenarios if space.environment.names else NO_ENVIRONMENT
    laws = outputs_of(fitted).mixing(scenarios).chosen(fit_settings_of(fitted))
    published = not settings.method.replicates and not selection.finalists
    x = selection.order[0] if published else selection.leader
    figures = Figures(goal, laws, runs, x, published=published)
    front = _front(selection, figures) if len(goal.objectives) > 1 else []
    x = selection.balanced(front) if front else x
    figures = replace(figures, answer=x, comparisons=selection.comparisons(x))
    tried = position.tensor(list(dict.fromkeys(tuple(t.x[: len(x)].tolist()) for t in trials)))
    run = position.tensor(
        list(dict.fromkeys(one[: len(x)] for one in position.evidence.runs.calls))
    )
    never_run = _never_run(space, tried)
    unrun: list[Key] = []
    gain = None
    if figures.feasible(x)[0] and len(goal.objectives) == 1 and not space.lost_where:
        if settings.selects:
            gain = position.standing.possible_gain(x, never_run or 0)
        else:
            unrun, gain = _promising(position, x)
    outside = int((~space.snap(run)[1]).sum())
    failures = Failures(space, position.evidence.runs, laws.device)
    return Result(
        **about(settings, selection, figures),
        history=History(settings, trials),
        emulator=adopting(copy(fitted), laws.mixing(NO_ENVIRONMENT)),
        exhaustive=is_exhaustive(space, settings.linear) or settings.selects,
        stopped=stopped,
        pareto=tuple(choice_at(settings, figures, one) for one in front),
        possible_gain=gain,
        never_run=never_run,
        _basis=Basis(settings, figures, selection, unrun, outside, failures),
    )


def _never_run(space: Domain, tried: Tensor) -> int | None:
    """Of named alternatives, how many are not among these points (m, d)."""
    if not space.named or space.lost_where or not space.size:
        return None
    count = space.size
    if space.where is not None or len(space.limits):
        if count > _COUNTED:
            return None
        count = sum(1 for _ in space.design(0, "random"))
    return count - int(space.snap(tried)[1].sum())


def _front(selection: Selection, figures: Figures) -> list[Key]:
    """The Pareto set, less any input that another beats in the very figures that are reported."""
    if not (inputs := [x for x in selection.front if figures.feasible(x)[0]]):
        return []
    terms = figures.goal.terms[: len(figures.goal.objectives)]
    values = np.array([[t.sign * figures.at(x, t.objective).value for t in terms] for x in inputs])
    kept = undominated(values)
    return [inputs[i] for i in np.argsort(-values[:, 0], kind="stable") if kept[i]]


def _promising(position: Position, x: Key) -> tuple[list[Key], float]:
    """The points that the search would try next, and the most that any of them might gain on x."""
    best, runs, surrogates = position.tensor([x]), position.evidence.runs, [position.whole]
    if (region := position.state.region) and (beyond := position.beyond(region)).covers(best):
        surrogates = [position.nearest, beyond]
    found = [_best_of(one, best) for one in surrogates]
    gain = max(_gain(one, best, X) for one, X in zip(surrogates, found, strict=True))
    points = dict.fromkeys(map(tuple, torch.cat(found).tolist()))
    return [point for point in points if point not in runs.failures], gain


def _best_of(surrogate: Surrogate, best: Tensor) -> Tensor:
    """One emulator's best points by their promise and by their prediction, if a call would work."""

    def penalty(X: Tensor) -> Tensor:
        return surrogate.failures.barrier(X).masked_fill(surrogate.covers(X), -torch.inf)

    acquisitions: list[Acquisition] = []
    if not surrogate.settings.linear:
        acquisitions.append(joint := JointQFEI(surrogate.outputs, surrogate.settings.goal))
        joint.lead(best)
    else:
        acquisitions.append(surrogate.qfei)
        if not surrogate.settings.constraints:
            acquisitions.append(LinearAcquisition(surrogate.outputs, surrogate.qfei.goal))
    found = [
        maximise(surrogate.space, one, _POOL, penalty, best, rough=True) for one in acquisitions
    ]
    X = torch.cat([part for one in found for part in (one.X, one.peaks)])
    return X[penalty(X) == 0] if len(X) else X


def _gain(surrogate: Surrogate, best: Tensor, X: Tensor) -> float:
    """The highest upper end of a 95% interval for the gain of a point that may be feasible."""
    goal, X = surrogate.settings.goal, torch.cat([best, X])
    outputs, terms = surrogate.outputs.serving(goal.terms)
    mean, covariance = outputs.moments(X, terms)
    chances = goal.log_feasible(mean, covariance.diagonal(dim1=1, dim2=2)).exp().tolist()
    found = posterior(outputs.forecast(terms[0].objective.of), terms[0].objective, X)
    ends = (max(-terms[0].sign * end for end in one.interval) for one in differences(found))
    return max([0.0, *(end for end, p in zip(ends, chances, strict=True) if p > POSSIBLE)])
