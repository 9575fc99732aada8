"""Every input that a study has run, as a table."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._confirmation.runs import Key
from qfgp._results.figures import POSSIBLE, Figure, Figures
from qfgp._results.history import input_columns
from qfgp._search.settings import Settings
from qfgp._storage.trial import Trial

if TYPE_CHECKING:
    import pandas as pd


def ranking(
    settings: Settings, figures: Figures, allowed: Sequence[Key], trials: Sequence[Trial]
) -> "pd.DataFrame":
    """See `Result.ranking`. Only the `allowed` inputs may be the answer."""
    import pandas as pd

    width, goal = len(settings.space.names), settings.goal
    runs, failures = Counter[Key](), Counter[Key]()
    for trial in trials:
        x = tuple(trial.x[:width].tolist())
        runs[x] += (trial.n - trial.lost) * (trial.state == "complete")
        failures[x] += trial.state == "failed"
    worked = [x for x in runs if runs[x]]
    found = {
        one: dict(zip(worked, figures.each(worked, one), strict=True)) for one in goal.statistics
    }
    feasible = dict(zip(worked, figures.each_feasible(worked), strict=True))
    eligible, (first, sign, *_) = set(allowed), goal.terms[0]

    def could_be_best(x: Key) -> bool:
        if x not in eligible or feasible[x][1] < POSSIBLE:
            return False
        if x == figures.answer or not figures.feasible(figures.answer)[0]:
            return True
        terms = goal.terms[: len(goal.objectives)]
        return any(_may_gain(figures, x, t.objective, t.sign, found[t.objective]) for t in terms)

    hopeful = {x: could_be_best(x) for x in worked}

    def rank(x: Key) -> tuple[Any, ...]:
        if not runs[x]:
            return (4,)
        kind = 0 if x == figures.answer else 3 if x not in eligible else 1 if feasible[x][0] else 2
        return kind, -feasible[x][1] * (kind == 2), -sign * found[first][x].value

    inputs = sorted((x for x in runs if runs[x] or failures[x]), key=rank)
    columns: dict[str, Any] = {
        "runs": [runs[x] for x in inputs],
        "failures": [failures[x] for x in inputs],
    }
    for objective, own in found.items():
        rows = [own.get(x, Figure(np.nan, (np.nan, np.nan))) for x in inputs]
        columns[objective.label] = [one.value for one in rows]
        for j, end in enumerate(("lower", "upper")):
            columns[f"{objective.label} {end}"] = [one.interval[j] for one in rows]
    columns["measured"] = [
        bool(runs[x]) and all(own[x].runs for own in found.values()) for x in inputs
    ]
    if goal.constraints:
        columns["chance_feasible"] = [feasible[x][1] if runs[x] else np.nan for x in inputs]
    columns["could_be_best"] = [hopeful.get(x, False) for x in inputs]
    named = input_columns(settings.space.inputs, np.array(inputs))
    return pd.DataFrame(named | {"ranking_" * (k in named) + k: v for k, v in columns.items()})


def _may_gain(
    figures: Figures, x: Key, objective: Any, sign: float, found: dict[Key, Figure]
) -> bool:
    """Whether the interval of its difference from the answer leaves it a gain, or a tie."""
    own, best = found[x], found.get(figures.answer) or figures.at(figures.answer, objective)
    if own.runs and best.runs:
        return min(sign * end for end in figures.difference(x, objective).interval) <= 0
    return max(sign * end for end in own.interval) >= min(sign * end for end in best.interval)
