"""The setting that would be best for another goal, with no new run, and a study's Pareto set."""

from typing import Any

import numpy as np
from torch import Tensor

from qfgp._explore.answers import signs
from qfgp._explore.asked import Asked
from qfgp._explore.figures import compared, estimate, measured
from qfgp._explore.source import Edition
from qfgp._goals.goal import SURE, Goal
from qfgp._goals.objectives import Probability
from qfgp._laws.feasibility import feasibility
from qfgp._report import words
from qfgp._results import printing
from qfgp._results.direct import predicted_best
from qfgp._results.figures import Figure
from qfgp._results.printing import source
from qfgp._results.result import by_objective, settings_of
from qfgp.plots._view import View, array

_NO_MARGIN = "It keeps little margin from a limit, and may break it. Tighten the limit to be safer."


def best(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For an `objective` under `constraints`, beside the `pinned` setting."""
    view, result, pinned = edition.views[0], edition.result, asked["pinned"].point()
    limits = [row.constraint() for row in asked["constraints"].each()]
    direction = asked["objective"]["direction"].choice(("maximize", "minimize"))
    goal = Goal.create(asked["objective"].objective(), direction, limits)
    if result and result.feasible and _terms(view, goal) == _terms(view, settings_of(result).goal):
        x, feasible, chance = result.x, True, result.chance_feasible  # which its own runs decided
    else:
        X, feasible = _predicted(edition, goal, view.tensor(np.stack([pinned, view.centre])))
        x, chance = array(X[0]), float(feasibility(view.outputs, goal.constraints, X)[1])
    shown = [*goal.objectives, *(settings_of(result).objectives if result else ())]
    each = [(view.about(one), one) for one in (*shown, *(c.objective for c in limits))]
    titled, pair = {own.title(one): (own, one) for own, one in each}, np.stack([x, pinned])
    return {
        "x": x.tolist(),
        "feasible": feasible,
        "settings": view.settings(x),
        "simulated": bool((view.trained == x).all(1).any()),
        "chance": printing.chance(chance) if limits else None,
        "rows": [compared(own, one, pair, title) for title, (own, one) in titled.items()],
        "measured": [
            text for pair in titled.values() for text in measured(*pair, x, "that setting")
        ],
        "doubts": signs(edition, x)["doubts"] + [_NO_MARGIN] * (feasible and chance < SURE),
    }


def _terms(view: View, goal: Goal) -> list[tuple[str, float, float]]:
    """A goal, in a form that does not depend on how its outputs are named."""
    return [(view.about(t.objective).title(t.objective), t.sign, t.limit) for t in goal.terms]


def _predicted(edition: Edition, goal: Goal, also: Tensor) -> tuple[Tensor, bool]:
    view = edition.views[0]
    if (known := view.restrictions) is None:
        return predicted_best(view.outputs, edition.space, goal, also=also)
    return predicted_best(view.outputs, edition.space, goal, known.known(also), also, known.fails)


def front(edition: Edition) -> dict[str, Any] | None:
    """The result's Pareto set, with the figures that it gives."""
    view, result = edition.views[0], edition.result
    if result is None or not result.pareto:
        return None
    settings = settings_of(result)
    aims = [(view.about(one), one) for one in settings.objectives]
    return {
        "objectives": [
            {
                "title": words.sentence(own.title(one)),
                "higher": direction == "maximize",
                "chance": isinstance(one, Probability),
            }
            for (own, one), direction in zip(aims, settings.directions, strict=True)
        ],
        "plans": [
            {
                "x": plan.x.tolist(),
                "settings": view.describe(plan.x),
                "source": source(plan.runs),
                "balanced": bool((plan.x == result.x).all()),
                "cells": [
                    estimate(own, one, Figure(*found))
                    for (own, one), found in zip(aims, by_objective(plan), strict=True)
                ],
            }
            for plan in result.pareto
        ],
    }
