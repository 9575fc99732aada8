"""A result in words, as it prints."""

import html
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._spaces.inputs import describe, params_of

if TYPE_CHECKING:
    from qfgp._results.result import Difference, Result


def as_text(lines: Sequence[tuple[str, str]]) -> str:
    """Titles and their texts, in two columns."""
    width = max(len(title) for title, _ in lines)
    return "\n".join(f"{title:{width}}  {text}" for title, text in lines)


def as_html(lines: Sequence[tuple[str, str]]) -> str:
    """The same as a table, for a notebook."""
    cell = "<tr><th style='text-align:left'>{}</th><td style='text-align:left'>{}</td></tr>"
    return f"<table>{''.join(cell.format(*map(html.escape, line)) for line in lines)}</table>"


def with_interval(value: float, interval: tuple[float, float]) -> str:
    """A value and its interval, with as many digits as the interval's width warrants."""
    if interval[0] == interval[1]:
        return f"{value:.10g}"
    width, size = interval[1] - interval[0], max(map(abs, interval))
    digits = 4 if width <= 0 else min(max(2 + int(math.log10(max(size / width, 1))), 3), 15)
    digits = max(digits, min(int(math.log10(max(size, 1))) + 1, 9))
    return f"{value:.{digits}g} (95% interval {interval[0]:.{digits}g} to {interval[1]:.{digits}g})"


def chance(probability: float) -> str:
    """A percentage that never claims certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def source(runs: int) -> str:
    """Where a figure comes from, in words."""
    return f"measured on {runs:,} run{'s' * (runs > 1)}" if runs else "predicted by the emulator"


def _gain(found: "Difference", direction: str) -> str:
    """A difference in words, with its sign turned into better or worse."""
    value, low, high = np.r_[found.value, found.interval].tolist()
    if low == high == 0:
        return "the same"
    word = "better" if (value > 0) == (direction == "maximize") else "worse"
    size = (value, (low, high)) if value > 0 else (abs(value), (-high, -low))
    return f"{word} by {with_interval(*size)}, {source(found.runs)}"


def changes(result: "Result", other: Any, name: str) -> Iterator[tuple[str, str]]:
    """A line for each objective, against another input."""
    settings = result._settings
    for objective, way in zip(settings.objectives, settings.directions, strict=True):
        title = f"Change in {objective.label}" if settings.objectives[1:] else f"Against {name}"
        yield title, _gain(result.compare(other, objective), way)


def lines(result: "Result") -> list[tuple[str, str]]:
    """A title and a text for each."""
    settings, several = result._settings, len(result._settings.objectives) > 1
    point = describe(result.params)
    title = "Most balanced input" if several else "Best input"
    title = title if result.feasible else "No feasible input; the nearest"
    found = [("Plan" if result._basis.answer else title, point)]
    asked = [(one.label, one) for one in settings.objectives]
    asked += [(one.label, one.objective) for one in settings.constraints]
    for label, objective in asked:
        value, interval, runs = result._at(objective)
        found.append((label, f"{with_interval(value, interval)}, {source(runs)}"))
    if settings.constraints:
        found.append(("Chance that it is feasible", chance(result.chance_feasible)))
    if result.possible_gain is not None:
        most = f"{float(f'{result.possible_gain:.2g}'):,g}"
        basis = "by the alternatives' own runs" if settings.selects else source(0)
        found.append(("Could still gain", f"up to {most}, {basis}"))
    if answer := result._basis.answer:
        found.append(("The study's answer", describe(answer.params)))
        found += changes(result, answer, "the answer")
    if settings.start:
        found.append(("Start", describe(params_of(settings.inputs, settings.start[0]))))
        found += changes(result, settings.start[0], "the start")
    if several:
        found.append(("Pareto set", f"{len(result.pareto)} inputs"))
    done = [trial for trial in result.history if trial.state == "complete"]
    failed = sum(trial.state == "failed" for trial in result.history)
    calls = f"{len(done):,} with {sum(trial.n for trial in done):,} draws"
    calls += f", {result.lost:,} of them lost" if result.lost else ""
    found.append(("Simulator calls", calls + (f"; {failed:,} failed" if failed else "")))
    if outside := result._basis.outside:
        words = f"{outside:,} of the inputs run; they inform the answer, but cannot be it"
        found.append(("Not in the space", words))
    if result.never_run:
        words = f"{result.never_run:,} of the alternatives; any of them may be better"
        found.append(("Never run", words))
    if not result.exhaustive:
        found.append(("Search", "not exhaustive: the space was sampled, then refined"))
    if result.stopped:
        found.append(("Stopped", result.stopped))
    found.append(("Trusted", "yes" if result.trusted else "no"))
    return found + [("Caution", caution) for caution in result.cautions]
