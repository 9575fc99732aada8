"""What the page says of the answer against the first start."""

from typing import Any

import numpy as np

from qfgp._goals.objectives import Objective
from qfgp._report import words
from qfgp._report.outputs import amount_at, change
from qfgp._results import printing
from qfgp._results.result import Result, basis_of, by_objective, settings_of
from qfgp.plots._view import View


def against_start(view: View, result: Result) -> dict[str, Any] | None:
    """The start's settings, the gain in each objective, and how it stands with the constraints."""
    settings = settings_of(result)
    if not settings.start:
        return None
    x = np.array(settings.start[0])
    feasible, chance = basis_of(result).figures.feasible(settings.start[0])
    aims = zip(settings.objectives, settings.directions, strict=True)
    return {
        "settings": view.describe(x),
        "same": bool((x == result.x).all()),
        "measured": bool(result.compare(x).runs),
        "gains": [_gain(view.about(one), result, x, one, direction) for one, direction in aims],
        "feasible": feasible,
        "chance_feasible": printing.chance(chance),
        "constraints": [
            amount_at(view.about(one.objective), one.objective, x) for one in settings.constraints
        ],
    }


def _gain(
    view: View, result: Result, x: np.ndarray, objective: Objective, direction: str
) -> dict[str, Any]:
    ((value, (low, high)),) = by_objective(result.compare(x, objective))
    size = change(view, objective, abs(value), (low, high) if value >= 0 else (-high, -low))
    unsure = low <= 0 <= high
    return {
        "title": words.sentence(view.title(objective)),
        "equal": value == 0 or (unsure and not size.interval),
        "better": (value > 0) == (direction == "maximize"),
        "size": size,
        "before": amount_at(view, objective, x).value,
        "unsure": unsure and bool(size.interval),
    }
