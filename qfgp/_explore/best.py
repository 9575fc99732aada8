"""The input that would be best for another goal, with no new run, and what the change costs."""

from typing import Any

import numpy as np

from qfgp._explore.form import compared, constraint_of, controls, objective_of
from qfgp._explore.source import Edition
from qfgp._goals.goal import Goal
from qfgp._laws.feasibility import feasibility
from qfgp._report import words
from qfgp._results.direct import predicted_best
from qfgp._results.result import basis_of, settings_of
from qfgp.plots._view import array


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
        x, chance = result.x, result.chance_feasible  # which its own runs decided
    else:
        lost = result and edition.space.lost_where  # so only points known to be allowed will do
        among = view.tensor(basis_of(result).selection.order) if result and lost else None
        X, feasible = predicted_best(view.outputs, edition.space, goal, among)
        if not feasible:
            return {"x": None}
        x, chance = array(X[0]), float(feasibility(view.outputs, goal.constraints, X)[1])
    pair = np.stack([x, result.x if result else view.point("pinned", asked["pinned"])])
    shown = [*goal.objectives, *(one.objective for one in limits)]
    shown += settings_of(result).objectives if result else ()
    rows = {row["title"]: row for row in (compared(view.about(one), one, pair) for one in shown)}
    return {
        "x": pair[0].tolist(),
        "beside": view.answer_name if result else "Pinned",
        "settings": view.settings(pair[0]),
        "simulated": bool((view.trained == pair[0]).all(1).any()),
        "chance": words.chance(chance) if limits else None,
        "rows": list(rows.values()),
    }
