"""What the page says: plain values for `page.html`, which escapes them."""

from itertools import combinations
from typing import Any

import numpy as np

from qfgp import plots
from qfgp._objectives import CVaR, Mean, Objective, Probability, Quantile
from qfgp._report import words
from qfgp._report.figures import svg
from qfgp._results.result import Choice, Result
from qfgp._storage.trial import Trial
from qfgp.plots._diagnostics import draw_indices, main_objective
from qfgp.plots._fan import stops
from qfgp.plots._view import View, setting

_FANS, _FRONTS = 5, 3  # the most pictures of each kind
_REASONS, _REASON_LENGTH, _EXAMPLES = 20, 600, 3
_TAIL = 0.05


def contents(view: View) -> dict[str, Any]:
    """The template's variables; `study` is None for an emulator alone."""
    subject, result = view.result or view.emulator, view.result
    counts, X = view.surrogate.observed.counts, view.surrogate.model.X
    ranges = zip(view.emulator.input_names, X.amin(0).tolist(), X.amax(0).tolist(), strict=True)
    return {
        "output": view.emulator.output_name or "the output",
        "named": view.emulator.output_name,
        "point": list(zip(view.names, map(setting, view.centre.tolist()), strict=True)),
        "environment": view.outputs.environment.names,
        "ranges": [(name, setting(low), setting(high)) for name, low, high in ranges],
        "inputs": words.count(len(X), "setting"),
        "draws": words.count(int(counts.sum()), "outcome") if counts.isfinite().all() else None,
        "risks": _risks(view),
        "outcomes": svg("outcomes", plots.outcomes, subject),
        "drivers": _drivers(view),
        "trust": _trust(view),
        "study": None if result is None else _study(view, result),
    }


def _amount(view: View, objective: Objective) -> words.Amount:
    found = view.estimate(objective, view.centre[None])
    return words.amount(objective, found.values[0], found.intervals[0])


def _bad_tails(view: View) -> set[str]:
    """The tails that the objectives shun; both for an emulator alone."""
    if view.result is None:
        return {"lower", "upper"}
    settings = view.result._settings
    return {
        "lower" if (direction == "maximize") != isinstance(objective, Probability) else "upper"
        for objective, direction in zip(settings.objectives, settings.directions, strict=True)
    }


def _risks(view: View) -> list[tuple[str, words.Amount]]:
    """Summaries of the distribution at the answer, leaving out tails that the data cannot tell."""
    (low, high), bad = view.surrogate.known_levels, _bad_tails(view)
    negative = view.below(view.centre[None], np.zeros(1))[0, 0]
    lower, upper = low <= _TAIL, high >= 1 - _TAIL
    rows = [
        (low <= 0.5 <= high, "Typical outcome (median)", Quantile(0.5)),
        (True, "Average outcome", Mean()),
        (lower, "1 outcome in 20 is below", Quantile(_TAIL)),
        (lower and "lower" in bad, "Average of those lowest", CVaR(_TAIL)),
        (upper, "1 outcome in 20 is above", Quantile(1 - _TAIL)),
        (upper and "upper" in bad, "Average of those highest", CVaR(1 - _TAIL, "upper")),
        (
            max(low, 1e-3) < negative < min(high, 1 - 1e-3),
            "Chance of less than zero",
            Probability(),
        ),
    ]
    return [(title, _amount(view, objective)) for shown, title, objective in rows if shown]


def _drivers(view: View) -> dict[str, Any]:
    subject, objective = view.result or view.emulator, main_objective(view)
    indices = view.emulator.sobol(objective, n=2048)
    order = np.argsort(-indices.total, kind="stable").tolist()
    varied = [j for j in order if j < len(view.names) and len(stops(view, j)) > 1][:_FANS]
    return {
        "title": view.title(objective),
        "leader": indices.names[order[0]] if len(order) > 1 and indices.total.any() else None,
        "bars": len(order) > 1 and svg("drivers", draw_indices, indices, view.title(objective)),
        "fans": [
            (view.names[j], svg(f"fan{j}", plots.fan, subject, view.names[j])) for j in varied
        ],
    }


def _trust(view: View) -> dict[str, Any]:
    found, (low, high) = view.emulator.validate(), view.surrogate.known_levels
    asked = [row[0] for row in view.result._settings.goal.terms] if view.result else []
    levels = [one.p for one in asked if isinstance(one, Quantile | CVaR)]
    return {
        "trusted": found.trusted,
        "verdict": found.verdict,
        "error": f"{100 * found.error:,.{0 if found.error >= 0.1 else 2}f}%",
        "coverage": f"{found.coverage:.0%}",
        "draw_coverage": f"{found.draw_coverage:.0%}",
        "too_rare": any(not low <= p <= high for p in levels),
        "validation": svg("validation", plots.validation, view.emulator),
        "calibration": svg("calibration", plots.calibration, view.emulator),
    }


def _amounts(result: Result, choice: Choice | Result) -> list[words.Amount]:
    objectives = result._settings.objectives
    if len(objectives) == 1:
        return [words.amount(objectives[0], choice.value, choice.interval)]
    rows = zip(objectives, choice.value, choice.interval, strict=True)
    return [words.amount(*row) for row in rows]


def _closeness(result: Result, choice: Choice) -> float:
    """A runner-up's chance of being better; an equal value, as counts give, is a tie."""
    return 0.5 if choice.value == result.value else choice.chance_better or 0.0


def _alternative(view: View, result: Result, choice: Choice | Result) -> dict[str, Any]:
    chance = standing = None
    if isinstance(choice, Choice) and result.runners_up:
        closeness = _closeness(result, choice)
        chance = "the same value" if choice.value == result.value else words.chance(closeness)
        standing = words.standing(closeness)
    return {
        "settings": [
            {"name": name, "value": setting(value), "differs": value != chosen}
            for name, value, chosen in zip(view.names, choice.x.tolist(), result.x, strict=True)
        ],
        "amounts": _amounts(result, choice),
        "chosen": bool((choice.x == result.x).all()),
        "chance": chance,
        "standing": standing,
    }


def _study(view: View, result: Result) -> dict[str, Any]:
    settings, size = result._settings, result._settings.space.size
    aims = zip(settings.objectives, settings.directions, _amounts(result, result), strict=True)
    chances = [_closeness(result, choice) for choice in result.runners_up]
    listed: tuple[Choice | Result, ...] = result.pareto
    if result.runners_up:
        listed = (result, *result.runners_up)
    pairs = list(combinations(settings.objectives, 2))[:_FRONTS]
    states = [trial.state for trial in result.history]
    return {
        "feasible": result.feasible,
        "chance_feasible": words.chance(result.chance_feasible),
        "objectives": [
            {
                "title": words.sentence(view.title(objective)),
                "aim": "as high as possible" if direction == "maximize" else "as low as possible",
                "meaning": words.meaning(objective),
                "amount": amount,
            }
            for objective, direction, amount in aims
        ],
        "constraints": [
            (words.sentence(view.title(c.objective)), words.limits(c), _amount(view, c.objective))
            for c in settings.constraints
        ],
        "alternatives": [_alternative(view, result, choice) for choice in listed],
        "comparison": words.comparison(chances) if chances else None,
        "fronts": [svg(f"front{i}", plots.pareto, result, pair) for i, pair in enumerate(pairs)],
        "convergence": svg("convergence", plots.convergence, result),
        "calls": words.count(len(states), "simulator call"),
        "states": {state: states.count(state) for state in ("complete", "failed", "pending")},
        "tried": f"{len(view.trained):,}",
        "size": None if size is None else f"{size:,}",
        "exhaustive": result.exhaustive,
        "stopped": result.stopped,
        **_failures(view, [trial for trial in result.history if trial.state == "failed"]),
    }


def _failures(view: View, failed: list[Trial]) -> dict[str, Any]:
    """Failed trials by their message, the most frequent first."""
    groups: dict[str, list[Trial]] = {}
    for trial in failed:
        groups.setdefault(_shortened(trial.reason or "no reason given"), []).append(trial)
    ranked = sorted(groups.items(), key=lambda item: -len(item[1]))
    return {
        "failures": [
            {
                "reason": reason,
                "count": words.count(len(trials), "call"),
                "examples": [(trial.id, view.describe(trial.x)) for trial in trials[:_EXAMPLES]],
                "more": len(trials[_EXAMPLES:]),
            }
            for reason, trials in ranked[:_REASONS]
        ],
        "other_failures": sum(len(trials) for _, trials in ranked[_REASONS:]),
    }


def _shortened(reason: str) -> str:
    """Both ends of a long message, since its cause may be at either, without control codes."""
    half = _REASON_LENGTH // 2
    kept = reason if len(reason) <= 2 * half else f"{reason[:half]} … {reason[-half:]}"
    return "".join(c if c.isprintable() or c == "\n" else " " for c in kept)
