"""A study's progress, and the trade-off between its objectives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qfgp._base.errors import InputError
from qfgp._goals.objectives import Objective, Probability
from qfgp._laws.feasibility import feasibility
from qfgp._results.result import Result, settings_of
from qfgp.plots import _style as style
from qfgp.plots._diagnostics import MOST_VECTOR_DOTS
from qfgp.plots._view import View, array

_BETTER = {"maximize": "higher", "minimize": "lower"}


def _view(result: object) -> View:
    if not isinstance(result, Result):
        raise InputError(
            f"result is a {type(result).__name__}; expected the Result of qfgp.optimize(...) or "
            "study.result()."
        )
    return View.of(result)


def _position(result: Result, objective: Objective) -> int:
    objectives = settings_of(result).objectives
    if objective not in objectives:
        raise InputError(f"The objective is {objective!r}; expected one of {list(objectives)}.")
    return objectives.index(objective)


def _title(view: View, result: Result, j: int) -> str:
    settings, objective = settings_of(result), settings_of(result).objectives[j]
    hint = f"({_BETTER[settings.directions[j]]} is better)".replace(" ", style.UNBROKEN)
    return f"{view.about(objective).title(objective)} {hint}"


def _eligible(view: View, result: Result, X: np.ndarray) -> np.ndarray:
    """(m,) the points that lie in the space and are expected to meet the constraints."""
    goal, points = settings_of(result).goal, view.tensor(X)
    inside = settings_of(result).space.snap(points)[1]
    return array(inside & feasibility(view.outputs, goal.constraints, points)[0])


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, eligible: np.ndarray, words: str) -> list[Any]:
    """Draw eligible points filled and the rest hollow, and return their legend entries."""
    look: dict[str, Any] = {"ms": 4, "mew": 0.8, "rasterized": len(x) > MOST_VECTOR_DOTS}
    kinds = (
        (eligible, style.LIGHT, style.LIGHT, words),
        (~eligible, "none", style.GREY, "Infeasible"),
    )
    return [
        (ax.plot(x[rows], y[rows], "o", mfc=face, mec=edge, **look)[0], name)
        for rows, face, edge, name in kinds
        if rows.any()
    ]


def convergence(
    result: Result, objective: Objective | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each call's objective on its own draws, and the best feasible input run so far.

    The best is as the final emulator predicts it: the best of the calls' own values
    would reward lucky draws. `objective` picks one of several, by default the first.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> from qfgp.simulators import bimodal
        >>> space = qfgp.Box(bimodal.inputs)
        >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
        >>> ax = qfgp.plots.convergence(result)
    """
    view, settings = _view(result), settings_of(result)
    j = 0 if objective is None else _position(result, objective)
    done = [trial for trial in result.history if trial.values is not None]
    calls, own = np.array([(t.id + 1, t.values[j]) for t in done if t.values]).T
    X = np.array([trial.x[: len(view.names)] for trial in done])
    eligible = _eligible(view, result, X)
    aim = settings.objectives[j]
    values = np.where(eligible, view.about(aim).values(aim, X), np.nan)
    best = (np.fmax if settings.directions[j] == "maximize" else np.fmin).accumulate(values)

    ax = style.axes(ax)
    words = "One call, one environment" if view.outputs.environment.names else "One call"
    entries = _dots(ax, calls, own, eligible, words)
    if eligible.any():
        (line,) = ax.step(calls, best, where="post", color=style.BLUE, lw=2)
        entries.append((line, "Best so far, predicted"))
    if settings.start and len(rows := np.flatnonzero((np.array(settings.start[0]) == X).all(1))):
        entries.append((ax.plot(calls[rows[0]], own[rows[0]], **style.START)[0], "Start"))
    if searched := [trial.id + 1 for trial in result.history if trial.kind == "search"]:
        span = ax.axvspan(
            searched[0] - 0.5, searched[-1] + 0.5, color=style.ORANGE, alpha=0.1, lw=0
        )
        entries.append((span, "Guided search"))
    if failed := [trial.id + 1 for trial in result.history if trial.state == "failed"]:
        ax.margins(y=0.1)
        floor = ax.get_xaxis_transform()
        (marks,) = ax.plot(failed, [0.03] * len(failed), "x", color=style.RED, transform=floor)
        entries.append((marks, "Failed"))
    ax.set_xlim(0, len(result.history) + 1)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if isinstance(aim, Probability):
        style.percent(ax.yaxis)
    style.label(ax, "simulator call", _title(view, result, j))
    style.legend_above(ax, entries)
    return ax


def pareto(
    result: Result, objectives: Sequence[Objective] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The Pareto set with its 95% intervals, among the predictions at all inputs run.

    `objectives` picks two of the study's, by default the first two.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> from qfgp.simulators import brownian
        >>> goals = [qfgp.Quantile(0.1), qfgp.Quantile(0.9)]
        >>> result = qfgp.optimize(brownian, qfgp.Box(brownian.inputs), goals, n_iterations=0)
        >>> ax = qfgp.plots.pareto(result)
    """
    view, known = _view(result), settings_of(result).objectives
    if len(known) < 2:
        raise InputError(
            "result has one objective; expected several. Use plots.convergence, or give the study "
            "a list of objectives."
        )
    chosen = known[:2] if objectives is None else objectives
    if not isinstance(chosen, Sequence) or len(chosen) != 2:
        raise InputError(f"objectives is {objectives!r}; expected two of {list(known)}.")
    pair = [_position(result, objective) for objective in chosen]
    x, y = (view.about(known[j]).values(known[j], view.trained) for j in pair)
    eligible = _eligible(view, result, view.trained)

    ax = style.axes(ax)
    entries = _dots(ax, x, y, eligible, "Other runs, predicted")
    if result.pareto:
        values = np.array([choice.value for choice in result.pareto])[:, pair]
        ends = np.array([choice.interval for choice in result.pareto])[:, pair]
        across, up = np.abs(ends - values[..., None]).transpose(1, 2, 0)
        x, y = values.T
        front = ax.errorbar(x, y, up, across, fmt="o", color=style.BLUE, ms=5, elinewidth=0.8)
        entries.append((front.lines[0], "Best trade-offs"))
    if start := settings_of(result).start:
        where = (view.about(known[j]).figure(known[j], np.array(start[0])).value for j in pair)
        entries.append((ax.plot(*where, **style.START)[0], "Start"))
    (star,) = ax.plot(*np.array(result.value)[pair], zorder=4, **style.STAR)
    entries.append((star, "Most balanced" if result.feasible else view.answer_name))
    for axis, j in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        if isinstance(known[j], Probability):
            style.percent(axis)
    style.label(ax, *(_title(view, result, j) for j in pair))
    style.legend_above(ax, entries)
    return ax
