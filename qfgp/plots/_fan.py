"""The fan of quantiles along one input."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qfgp._base.errors import InputError, check_choice
from qfgp._base.types import Point
from qfgp._goals.objectives import LinearObjective, Mean, Probability, cut_of
from qfgp._spaces.inputs import Input, shown
from qfgp.plots import _style as style
from qfgp.plots._path import path, refused
from qfgp.plots._view import FAN, Subject, View
from qfgp.plots._words import summary

_BAR = 0.5  # a category's width
_LETTERS = 44  # of categories' labels, that fit side by side
_SLANTED = 24  # categories, at most, whose names are slanted
_BARRED: dict[str, Any] = {"fc": (1, 1, 1, 0.6), "ec": style.GREY, "hatch": "//", "lw": 0}
Entries = list[tuple[Any, str]]


def fan(
    subject: Subject,
    name: str,
    at: Point | None = None,
    *,
    of: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median and the central 50% and 90% of new runs, as the input `name` varies.

    The other inputs stay as in the point `at`: by default a result's answer, which is then
    marked, or the middle of an emulator's training inputs. Those that share an equality with
    `name` move to keep it. What a result first asks of the output is drawn too, with its limits.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.fan(em, "x1")
    """
    view = View.of(subject, of)
    check_choice("name", name, view.names)
    j, point = view.names.index(name), view.point("at", at)
    one, X = view.inputs[j], path(view, j, point)
    if len(X) < 2:
        raise InputError(
            f"name is {name!r}, which has only one value; expected an input that varies."
        )
    values, apart = X[:, j], bool(one.labels)
    x = np.arange(len(X), dtype=float) if apart else values

    ax = style.axes(ax)
    if view.fixed:
        height = view.values(Mean(), X)
        entries = [(_line(ax, x, height, apart, style.BLUE, 2), "The same in every run")]
        style.widen(ax)
    else:
        height, entries = _spread(ax, view, X, x, apart)
    entries += _limits(ax, view)
    if view.result is not None and (point == view.result.x).all():
        i = np.searchsorted(values, point[j])
        drawn = view.objective if isinstance(view.objective, LinearObjective) else None
        top = height[i] if drawn is None else view.figure(drawn, point).value
        (star,) = ax.plot(x[i], top, clip_on=False, zorder=4, **style.STAR)
        entries.append((star, f"{view.answer_name}: {shown(one.value(float(point[j])))}"))
    edges = _x_axis(ax, replace(one, log=view.is_log(j)), values)
    spans = []
    if (barred := refused(view, X)).any():
        changes = edges[np.flatnonzero(np.diff(np.r_[False, barred, False]))].reshape(-1, 2)
        spans = [ax.axvspan(start, end, zorder=3, **_BARRED) for start, end in changes]
        entries.append((spans[0], "Not allowed"))
    ax.set_xlim(edges[0], edges[-1])
    moved = [view.names[k] for k in np.flatnonzero((point != X).any(0)) if k != j]
    others = " and ".join(moved) if len(moved) < 3 else f"{len(moved)} others"
    words = f"{name}, with {others} making up the difference" if moved else name
    style.label(ax, words, view.output)
    room = np.ptp(ax.get_ylim())
    style.legend_above(ax, entries)
    for span in spans:  # clear of the legend
        span.set_height(room / np.ptp(ax.get_ylim()))
    return ax


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, apart: bool, colour: str, width: float) -> Any:
    if apart:
        return ax.hlines(y, x - _BAR / 2, x + _BAR / 2, color=colour, lw=width)
    return ax.plot(x, y, color=colour, lw=width)[0]


def _spread(
    ax: Axes, view: View, X: np.ndarray, x: np.ndarray, apart: bool
) -> tuple[np.ndarray, Entries]:
    """Draw the ranges, the median and the objective; return the last one's heights."""
    lowest, lower, height, upper, highest = view.quantiles(X, FAN).T

    def band(low: np.ndarray, high: np.ndarray, colour: str) -> Any:
        if apart:
            ax.use_sticky_edges = False
            return ax.bar(x, high - low, _BAR, low, color=colour)[0]
        return ax.fill_between(x, low, high, color=colour, lw=0)

    entries = [
        (band(lowest, highest, style.PALE), "9 runs in 10"),
        (band(lower, upper, style.LIGHT), "Half of the runs"),
        (_line(ax, x, height, apart, style.BLUE, 2), "Median"),
    ]
    if isinstance(view.objective, LinearObjective) and summary(view.objective) != "median":
        height = view.values(view.objective, X)
        line = _line(ax, x, height, apart, style.ORANGE, 1.6)
        entries.append((line, summary(view.objective).capitalize()))
    if lowest.min() < 0 < highest.max():
        ax.axhline(0, color=style.INK, lw=0.7)
    return height, entries


def _limits(ax: Axes, view: View) -> Entries:
    """Draw the limits on the objective drawn, or the value that its probability is about."""
    objective = view.objective
    if isinstance(objective, Probability):
        marks = [("Threshold:", cut_of(objective))] if cut_of(objective) else []
    else:
        own = [one for one in view.constraints if one.objective == objective]
        sides = [(("at least", one.at_least), ("at most", one.at_most)) for one in own]
        marks = [(f"Required: {w}", y) for pair in sides for w, y in pair if y is not None]
    entries: Entries = []
    for words, y in marks:
        low, high = ax.get_ylim()
        if 2 * low - high < y < 2 * high - low:  # one further off would flatten the fan
            ax.set_ylim(min(low, y - (high - low) / 20), max(high, y + (high - low) / 20))
            entries.append((ax.axhline(y, color=style.RED, lw=1, ls="--"), f"{words} {y:g}"))
    return entries


def _x_axis(ax: Axes, one: Input, values: np.ndarray) -> np.ndarray:
    """Set the scale and ticks for this input, and return the edges of each value's stretch."""
    if one.labels:
        labels = [style.text(shown(one.value(code)), 16) for code in values.tolist()]
        widest = max(len(line) for label in labels for line in label.split("\n"))
        turn: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        look = style.PLAIN | (turn if widest * len(labels) > _LETTERS else {})
        if len(labels) > _SLANTED:  # so many would overlap, unless they stand upright and small
            look = style.PLAIN | {"rotation": 90, "fontsize": max(240 / len(labels), 1)}
            labels = [one.replace("\n", " ") for one in labels]
        ax.set_xticks(range(len(labels)), labels, **look)
        ax.grid(False, axis="x")
        return np.arange(len(values) + 1) - 0.5
    middles = (values[1:] + values[:-1]) / 2
    if one.log:
        style.logarithmic(ax, values[0], values[-1])
        middles = np.sqrt(values[1:]) * np.sqrt(values[:-1])
    elif (values == values.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return np.r_[values[0], middles, values[-1]]
