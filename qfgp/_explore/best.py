"""The input that would be best for another goal, with no new run, and what the change costs."""

from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._acquisition.goal import Goal
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import Merit
from qfgp._arrays import group_rows
from qfgp._explore.form import compared, constraint_of, controls, objective_of
from qfgp._explore.source import Edition
from qfgp._objectives import Probability
from qfgp._report import words
from qfgp._results.estimate import judged
from qfgp.plots._view import array

_SPREAD = 1024  # points of the space's design, where no scan serves the goal


def best(edition: Edition, asked: dict[str, Any]) -> dict[str, Any]:
    """For a `goal` of rows, the objective first; beside a study's answer, or else the `pinned`."""
    (first, *rest), view, result = asked["goal"], edition.views[0], edition.result
    limits = [constraint_of(row, edition) for row in rest]
    goal = Goal.create(objective_of(first, edition), first["direction"], limits)
    if (
        result
        and result.feasible
        and not result.pareto
        and asked["goal"] == controls(edition)["goal"]
    ):
        x, chance = result.x, result.chance_feasible  # which a local emulator may know better
    else:
        X = _candidates(edition, goal)
        mean, variance = judged(view.subject._outputs, X, goal.terms)
        if not (feasible := goal.feasible(mean)).any():
            return {"x": None}
        row = goal.merit(mean, variance, goal.floor(mean)).where(feasible, -torch.inf).argmax()
        x, chance = array(X[row]), float(goal.log_feasible(mean, variance)[row].exp())
    pair = np.stack([x, result.x if result else view.point("pinned", asked["pinned"])])
    shown = [*goal.objectives, *(one.objective for one in limits)]
    shown += result._settings.objectives if result else ()
    rows = {row["title"]: row for row in (compared(view.about(one), one, pair) for one in shown)}
    return {
        "x": pair[0].tolist(),
        "beside": view.answer_name if result else "Pinned",
        "settings": view.settings(pair[0]),
        "simulated": bool((view.trained == pair[0]).all(1).any()),
        "chance": words.chance(chance) if limits else None,
        "rows": list(rows.values()),
    }


def _candidates(edition: Edition, goal: Goal) -> Tensor:
    """The runs that the space allows and, unless its `where` is lost, its best other points."""
    view, space = edition.views[0], edition.space
    outputs, runs = view.subject._outputs, view.tensor(view.trained)
    runs = runs[space._snap(runs)[1]]
    if space._lost_where:
        assert edition.result is not None
        allowed = [t.x[: runs.shape[1]].tolist() for t in edition.result.history if t._allowed]
        return runs[[x in allowed for x in runs.tolist()]]
    served = outputs.serving(goal.terms)[1][0].objective
    if outputs.environment.names or isinstance(served, Probability):
        found = torch.stack(list(islice(space._design(0, "sobol"), _SPREAD)))[:, : runs.shape[1]]
    else:
        floor = (
            goal.floor(judged(outputs, runs, goal.terms)[0]) if len(runs) else runs.new_zeros(())
        )
        found = maximise(space, Merit(outputs, goal, floor), 16).X
    return group_rows(torch.cat([runs, found.to(runs.device)]))[0]
