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
from qfgp._optimum.position import Position
from qfgp._optimum.surrogate import Surrogate
from qfgp._optimum.verdict import verdict
from qfgp._results.figures import Figures, differences
from qfgp._results.history import History
from qfgp._results.result import Basis, Result, choice_at
from qfgp._spaces.environment import NO_ENVIRONMENT

_POSSIBLE = 0.025  # the chance of being feasible, below which an input promises no gain
_POOL = 16  # rivals from each source: the best predicted, and the most promising


def answer(
    position: Position, selection: Selection, fitted: QuantileEmulator, stopped: str | None
) -> Result:
    """The selection's answer with its figures; `fitted` holds the curves of all complete trials."""
    settings, trials = position.settings, position.evidence.trials
    space, goal = settings.space, settings.goal
    whole = {*selection.finalists, *selection.order[:2], *settings.start}
    selection = replace(selection, runs=selection.runs.after(trials, whole).detached())
    laws = outputs_of(fitted).mixing(space.environment).chosen(fit_settings_of(fitted))
    measures = not space.environment.names
    published = not settings.method.replicates and not selection.finalists
    x = selection.leader if measures and not published else selection.order[0]
    figures = Figures(goal, laws, selection.runs if measures else None, x, published=published)
    front = _front(selection, figures) if len(goal.objectives) > 1 else []
    x = selection.balanced(front) if front else x
    figures = replace(figures, answer=x, comparisons=selection.comparisons(x) if measures else 1)
    best, (feasible, chance) = choice_at(settings, figures, x), figures.feasible(x)
    cautions, more_runs = verdict(settings, selection, figures)
    known = feasible and len(goal.objectives) == 1 and not space.lost_where
    unrun, gain = _promising(position, x) if known else ([], None)
    run = list(dict.fromkeys(one[: len(x)] for one in selection.runs.calls))
    return Result(
        x=best.x,
        value=best.value,
        interval=best.interval,
        history=History(settings, trials),
        emulator=adopting(copy(fitted), laws.mixing(NO_ENVIRONMENT)),
        feasible=feasible,
        chance_feasible=chance,
        exhaustive=is_exhaustive(space, settings.linear),
        stopped=stopped,
        pareto=tuple(choice_at(settings, figures, one) for one in front),
        possible_gain=gain,
        cautions=cautions,
        runs=best.runs,
        more_runs=more_runs,
        _basis=Basis(
            settings,
            figures,
            finalists=[one for one in selection.order if one in selection.finalists],
            allowed=selection.order,
            unrun=unrun,
            outside=int((~space.snap(position.tensor(run))[1]).sum()),
        ),
    )


def _front(selection: Selection, figures: Figures) -> list[Key]:
    """The Pareto set, less any input that another beats in the very figures that are reported."""
    inputs = selection.front if figures.runs else selection.proposed_front
    if not (inputs := [x for x in inputs if figures.feasible(x)[0]]):
        return []
    terms = figures.goal.terms[: len(figures.goal.objectives)]
    values = np.array([[t.sign * figures.at(x, t.objective).value for t in terms] for x in inputs])
    kept = undominated(values)
    return [inputs[i] for i in np.argsort(-values[:, 0], kind="stable") if kept[i]]


def _promising(position: Position, x: Key) -> tuple[list[Key], float]:
    """The points that the search would try next, and the most that any of them might gain on x."""
    best, runs, surrogates = position.tensor([x]), position.evidence.runs, [position.whole]
    if (region := position.state.region) and position.beyond(region).covers(best):
        surrogates = [position.nearest, position.beyond(region)]
    found = [_best_of(one, best) for one in surrogates]
    gain = max(_gain(one, best, X) for one, X in zip(surrogates, found, strict=True))
    points = dict.fromkeys(map(tuple, torch.cat(found).tolist()))
    return [point for point in points if point not in runs.failures], gain


def _best_of(surrogate: Surrogate, best: Tensor) -> Tensor:
    """One emulator's best points by their promise and by their prediction, if a call would work."""

    def penalty(X: Tensor) -> Tensor:
        return surrogate.regimes.barrier(X).masked_fill(surrogate.covers(X), -torch.inf)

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
    return max([0.0, *(end for end, p in zip(ends, chances, strict=True) if p > _POSSIBLE)])
