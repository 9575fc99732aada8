"""What the page says of where constraints hold, and of the study that made an emulator."""

from itertools import combinations
from typing import Any

from qfgp import plots
from qfgp._report import words
from qfgp._report.figures import svg
from qfgp._results.emulation import percent
from qfgp._results.spending import Spending
from qfgp._results.survey import Survey
from qfgp.plots._slice import leading
from qfgp.plots._view import View, constraints_of
from qfgp.plots._words import limits

_INPUTS = 3  # those that matter most, whose pairs are mapped


def maps(view: View) -> list[dict[str, Any]]:
    """Pictures through the view's centre. A search gets one, and named alternatives none."""
    constraints, settings = constraints_of(view.subject), view.settings(view.centre)
    if not constraints or (view.result and view.space and view.space.named):
        return []
    order, found = leading(view, constraints)[: 2 if view.result else _INPUTS], []
    for i, pair in enumerate(list(combinations(order, 2)) or [tuple(order)] * bool(order)):
        names = [view.names[j] for j in pair]
        rest = ", ".join(" = ".join(own) for j, own in enumerate(settings) if j not in pair)
        found.append(
            {
                "words": f"Changing {' and '.join(names)}" + (f", with {rest}." if rest else "."),
                "picture": svg(f"map{i}", plots.boundary, view.subject, *names),
            }
        )
    return found


def emulation(view: View, survey: Survey) -> dict[str, Any]:
    """The boundary with its shares, each output's error, and the runs behind them."""
    settings, shares = survey.settings, survey.shares
    done = [trial for trial in survey.trials if trial.state == "complete"]
    states = [trial.state for trial in survey.trials]
    lost = sum(trial.lost for trial in done)
    return {
        "constraints": [
            (words.sentence(view.about(one.objective).title(one.objective)), limits(one))
            for one in settings.constraints
        ],
        "shares": shares and [(k, percent(own), own) for k, own in shares._asdict().items()],
        "failing": survey.failing and percent(survey.failing),
        "errors": [(name or "the output", percent(own)) for name, own in survey.errors.items()],
        "environment": settings.space.environment.names,
        "rough": survey.rough,
        "runs": words.count(sum(trial.n for trial in done), "run"),
        "lost": lost and f"{lost:,}",
        "calls": words.count(len(states), "simulator call"),
        "failed": states.count("failed"),
        "pending": states.count("pending"),
        "spending": Spending.of(settings, survey.trials, survey.stopped),
    }
