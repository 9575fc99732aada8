"""What the page says: plain values for `page.html`, which escapes them."""

from itertools import combinations
from typing import Any

import numpy as np

from qfgp import plots
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._goals.objectives import Probability
from qfgp._report import outputs, safety, words
from qfgp._report.figures import svg
from qfgp._report.start import against_start
from qfgp._results import printing
from qfgp._results.printing import source
from qfgp._results.result import Choice, Result, basis_of, by_objective, settings_of
from qfgp._results.spending import Spending
from qfgp._spaces.inputs import Input, describe, shown
from qfgp._storage.causes import by_cause, reason_of
from qfgp._storage.trial import Trial
from qfgp.plots._shown import numbers_of, pairable, series_of
from qfgp.plots._view import Subject, View, constraints_of, laws_of
from qfgp.plots._words import limits

_FRONTS, _PAIRS = 3, 2  # the most pictures of trade-offs, and of outputs against each other
_OTHERS = 12  # the most outputs outside the goal, since each needs a fit
_LABELS = 20
_REASONS, _EXAMPLES = 20, 3


def contents(subject: Subject) -> dict[str, Any]:
    """The template's variables; `study` is None for an emulator alone."""
    views, others = _views(subject)
    view, result = views[0], views[0].result
    counts, x = view.law.observed.all_counts, view.centre
    covered = outputs.in_full(views, x)
    inputs = zip(view.outputs.encoding.inputs, view.runs.T, strict=True)
    linear = view.space.limits if view.space else None
    trials = result.history if result else view.survey.trials if view.survey else ()
    return {
        "named": ", ".join(one.name for one in views if one.name),
        "point": view.settings(x),
        "answer_name": view.answer_name,
        "environment": view.outputs.environment.names,
        "ranges": [(one.name, _range(one, column)) for one, column in inputs],
        "limits": linear.texts if linear else (),
        "equalities": bool(linear and linear.equal.any()),
        "inputs": words.count(len(counts), "setting"),
        "draws": words.count(int(counts.sum()), "run") if counts.isfinite().all() else None,
        "outputs": covered,
        "worst": max(covered, key=lambda one: one["trust"]["doubt"]),
        "others": [outputs.in_brief(one, x) for one in others[:_OTHERS]],
        "more_others": [one.output for one in others[_OTHERS:]],
        "series": [
            outputs.over_time(one, x, i) for i, one in enumerate(series_of(subject)[:_OTHERS])
        ],
        "pairs": _pairs(views, others[:_OTHERS], x),
        "study": None if result is None else _study(view, result),
        "emulation": view.survey and safety.emulation(view, view.survey),
        "maps": safety.maps(view),
        **failures([trial for trial in trials if trial.state == "failed"]),
    }


def _views(subject: Subject) -> tuple[list[View], list[View]]:
    """The outputs to cover in full, a goal's or all that an emulator can fit, and the others."""
    every = {view.key: view for view in numbers_of(subject)}
    if isinstance(subject, QuantileEmulator) and (boundary := constraints_of(subject)):
        keys = [laws_of(subject).name_of(one.objective.of) for one in boundary]
    elif isinstance(subject, QuantileEmulator):
        keys = [key for key, view in every.items() if not outputs.fault(view)]
    else:
        stored = View.of(subject).outputs
        keys = [stored.name_of(term.objective.of) for term in settings_of(subject).goal.terms]
    others = [view for key, view in every.items() if key not in keys]
    return [every[key] for key in dict.fromkeys(keys)], others


def _pairs(views: list[View], others: list[View], x: np.ndarray) -> list[dict[str, Any]]:
    """The first output against each of the next few."""
    found = pairable([*views, *(one for one in others if not outputs.fault(one))])
    return [
        {
            "words": f"{found[0].output} and {one.output}",
            "picture": svg(f"pair{i}", plots.joint, one.subject, found[0].key, one.key, x),
        }
        for i, one in enumerate(found[1 : 1 + _PAIRS])
    ]


def _range(one: Input, column: np.ndarray) -> str:
    """The values of an input that were simulated."""
    values = [shown(one.value(number)) for number in np.unique(column).tolist()]
    if not one.labels:
        return f"{values[0]} to {values[-1]}"
    more = len(values) - _LABELS
    return ", ".join(values[:_LABELS]) + (f" and {more:,} more" if more > 0 else "")


def _amounts(view: View, result: Result, choice: Choice | Result) -> list[words.Amount]:
    rows = zip(settings_of(result).objectives, by_objective(choice), strict=True)
    return [outputs.amount(view.about(one), one, *own) for one, own in rows]


def _tied(view: View, result: Result, choice: Choice) -> bool:
    """Whether a runner-up has the answer's very value, as counts and costs give."""
    (own,), (best,) = (_amounts(view, result, one) for one in (choice, result))
    return choice.value == result.value or (own == best and not own.interval)


def _closeness(view: View, result: Result, choice: Choice) -> float:
    """A runner-up's chance of being better, which is even for a tie."""
    return 0.5 if _tied(view, result, choice) else choice.chance_better or 0.0


def _alternative(view: View, result: Result, choice: Choice | Result) -> dict[str, Any]:
    chance = standing = None
    if isinstance(choice, Choice) and result.runners_up:
        closeness = _closeness(view, result, choice)
        chance = "the same value" if _tied(view, result, choice) else printing.chance(closeness)
        standing = "A tie" if _tied(view, result, choice) else words.standing(closeness)
        if choice.lost_by:
            limit = next(c for c in settings_of(result).constraints if c.label == choice.lost_by)
            wanted = f"{view.about(limit.objective).title(limit.objective)} is {limits(limit)}"
            standing = f"Looks better, but may break the constraint that the {wanted}"
            chance += f"; {printing.chance(choice.chance_feasible)} that it meets the constraints"
    return {
        "settings": [
            {"name": name, "value": value, "differs": differs}
            for (name, value), differs in zip(
                view.settings(choice.x), choice.x != result.x, strict=True
            )
        ],
        "amounts": _amounts(view, result, choice),
        "chosen": bool((choice.x == result.x).all()),
        "source": source(choice.runs)
        if choice.runs or (view.trained == choice.x).all(1).any()
        else "not simulated",
        "chance": chance,
        "standing": standing,
    }


def _gain(result: Result) -> str | None:
    """The most that could still be gained, in words."""
    if result.possible_gain is None:
        return None
    if isinstance(settings_of(result).objectives[0], Probability):
        return f"{100 * result.possible_gain:.2g} percentage points"
    return words.exact(float(f"{result.possible_gain:.2g}"), 0.0).value


def heading(result: Result) -> str:
    """What a result's input is to its reader."""
    settings = settings_of(result)
    if basis_of(result).answer:
        return "The plan in question"
    if not result.feasible:
        return "No setting tried meets the constraints"
    if not Spending.of(settings, result.history, result.stopped).finished:
        return "Best so far: the study is not finished"
    return "Recommended: the most balanced setting" if result.pareto else "Recommended setting"


def _study(view: View, result: Result) -> dict[str, Any]:
    settings, size = settings_of(result), settings_of(result).space.size
    aims = zip(
        settings.objectives, settings.directions, _amounts(view, result, result), strict=True
    )
    chances = [_closeness(view, result, one) for one in result.runners_up if not one.lost_by]
    answer = basis_of(result).answer
    listed: tuple[Choice | Result, ...] = result.pareto
    if result.runners_up:
        listed = (result, *result.runners_up)
    pairs = list(combinations(settings.objectives, 2))[:_FRONTS]
    states = [trial.state for trial in result.history]
    return {
        "heading": heading(result),
        "feasible": result.feasible,
        "answer": answer and view.describe(answer.x),
        "selects": settings.selects,
        "never_run": result.never_run and words.count(result.never_run, "alternative"),
        "chance_feasible": printing.chance(result.chance_feasible),
        "objectives": [
            {
                "title": words.sentence(view.about(objective).title(objective)),
                "aim": "as high as possible" if direction == "maximize" else "as low as possible",
                "meaning": "The same in every run."
                if view.about(objective).fixed
                else words.meaning(objective),
                "amount": amount,
            }
            for objective, direction, amount in aims
        ],
        "constraints": [
            (
                words.sentence(view.about(c.objective).title(c.objective)),
                limits(c),
                outputs.amount_at(view.about(c.objective), c.objective, result.x),
            )
            for c in settings.constraints
        ],
        "cautions": result.cautions,
        "measured": result.runs and words.count(result.runs, "run"),
        "gain": _gain(result),
        "start": against_start(view, result),
        "lost": result.lost and f"{result.lost:,}",
        "runs": words.count(sum(t.n for t in result.history if t.state == "complete"), "run"),
        "alternatives": [_alternative(view, result, choice) for choice in listed],
        "comparison": words.comparison(chances, answer is None) if chances else None,
        "fronts": [svg(f"front{i}", plots.pareto, result, pair) for i, pair in enumerate(pairs)],
        "convergence": svg("convergence", plots.convergence, result),
        "calls": words.count(len(states), "simulator call"),
        "states": {state: states.count(state) for state in ("complete", "failed", "pending")},
        "tried": f"{len(view.trained):,}",
        "size": None if size is None or len(settings.space.limits) else f"{size:,}",
        "exhaustive": result.exhaustive,
        "spending": Spending.of(settings, result.history, result.stopped),
    }


def failures(failed: list[Trial]) -> dict[str, Any]:
    """Failed trials by their cause, the most frequent first."""
    ranked = by_cause(failed)
    return {
        "failures": [
            {
                "reason": reason_of(trials[0]),
                "count": words.count(len(trials), "call"),
                "examples": [(trial.id, describe(trial.params, 6)) for trial in trials[:_EXAMPLES]],
                "more": len(trials[_EXAMPLES:]),
            }
            for trials in ranked[:_REASONS]
        ],
        "other_failures": sum(map(len, ranked[_REASONS:])),
    }
