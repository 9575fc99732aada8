"""Distributions as densities, and as a histogram of outcomes.

Both take differences of the distribution function, so an atom keeps its probability and shows as
a narrow peak, where `pdf` would be infinite.
"""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from qfgp._base.errors import QFGPWarning
from qfgp._base.types import Point, Points
from qfgp._goals.objectives import Mean, Probability, Quantile
from qfgp.plots import _style as style
from qfgp.plots._curves import MOST_NAMED
from qfgp.plots._view import Subject, View

_TAIL = 0.002  # the probability left out at either end
_CELLS, _BLUR = 400, 7.0  # a density is smoothed over about 2% of the range shown
_FEW = 100  # values of a lattice output that are drawn one by one
_BARS = 40
_MARKED = (Quantile(0.05), Quantile(0.5), Quantile(0.95), Mean())


def value_range(view: View, X: np.ndarray, new: bool = True) -> tuple[float, float]:
    ends = view.quantiles(X, [_TAIL, 1 - _TAIL], new)
    return _widened(view, float(ends.min()), float(ends.max()))


def _widened(view: View, low: float, high: float) -> tuple[float, float]:
    if high - low <= 1e-12 * abs(high) and not view.law.support.step:
        return low - (abs(low) or 1) / 20, high + (abs(low) or 1) / 20
    return low, high


def bar_edges(view: View, low: float, high: float, bars: int) -> np.ndarray:
    """Round edges, which include zero if it is in range; on a lattice, whole cells."""
    if step := view.law.support.step:
        count = round((high - low) / step) + 1
        size = -(-count // bars)
        return low - step / 2 + step * size * np.arange(-(-count // size) + 1)
    locator = MaxNLocator(bars + bars // 4, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(low, high + 1e-3 * (high - low)))


def _certain(view: View, X: np.ndarray, ax: Axes | None, y: str) -> Axes:
    """One bar at each point's value, for an output that is not random."""
    values = view.values(Mean(), X)
    reach = max(np.ptp(values), np.abs(values).max()) / 10 or 1.0
    colours = [style.SERIES[i % len(style.SERIES)] for i in range(len(X))]
    ax = style.axes(ax)
    bars = ax.bar(values, 1.0, (np.ptp(values) + 2 * reach) / 60, color=colours)
    ax.set_xlim(values.min() - reach, values.max() + reach)
    ax.set_yticks([0, 0.5, 1])
    style.percent(ax.yaxis)
    style.label(ax, view.output, y)
    if len(X) == 1:
        style.legend_above(ax, [(bars[0], f"The same in every run: {values[0]:.6g}")])
    elif len(X) <= MOST_NAMED:
        style.legend(ax, list(zip(bars, map(view.describe, X), strict=True)))
    return ax


def densities(
    subject: Subject, X: Points | None = None, *, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """Emulated densities, lightly smoothed; for an output with few values, their probabilities.

    `X` is by default a result's answer, or ten of an emulator's training inputs.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.densities(em, [[0.5], [1.5]])
    """
    view = View.of(subject, of)
    points = view.points(X)
    if view.fixed:
        return _certain(view, points, ax, "probability")
    low, high = value_range(view, points)
    step = view.law.support.step
    discrete = bool(step) and (high - low) / step < _FEW
    if discrete:
        edges = np.arange(low - step / 2, high + step, step)
        heights = np.diff(view.below(points, edges))
    else:
        edges = np.linspace(low - (high - low) / 20, high + (high - low) / 20, _CELLS + 1)
        heights = np.diff(view.below(points, edges)) / np.diff(edges)
        heights = gaussian_filter1d(heights, _BLUR, axis=1)

    ax = style.axes(ax)
    entries = []
    for i, (x, height) in enumerate(zip(points, heights, strict=True)):
        colour, middles = style.SERIES[i % len(style.SERIES)], (edges[1:] + edges[:-1]) / 2
        (line,) = ax.plot(middles, height, "o-" if discrete else "-", color=colour, lw=1.4, ms=4)
        entries.append((line, view.describe(x)))
    ax.set_ylim(bottom=0)
    style.label(ax, view.output, "probability" if discrete else "density")
    if len(points) <= MOST_NAMED:
        style.legend(ax, entries)
    return ax


def outcomes(
    subject: Subject, x: Point | None = None, *, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output at one input as a histogram, with its median, its mean and its central 90%.

    `x` is by default a result's answer, or the middle of an emulator's training inputs. The
    histogram has the source of the mean that a result gives: the input's own runs if they are
    enough, and else the emulator. Bars below zero have a colour of their own.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.outcomes(em, [0.5])
    """
    view = View.of(subject, of)
    point = view.point("x", x)[None]
    if view.fixed:
        return _certain(view, point, ax, "share of runs")
    if measured := view.measured(Mean(), point[0]):
        tail = min(_TAIL, 0.1 / measured.runs)
        ends = view.on_runs([Quantile(tail), Quantile(1 - tail)], point[0])
        edges = bar_edges(view, *_widened(view, *ends), min(int(3 * measured.runs**0.4), _BARS))
        below = view.on_runs([Probability(y) for y in (*edges.tolist(), 0.0)], point[0])
    else:
        edges = bar_edges(view, *value_range(view, point, new=False), _BARS)
        below = view.below(point, np.r_[edges, 0], new=False)[0]
    shares, negative = np.diff(below[:-1]), float(below[-1])
    with warnings.catch_warnings(action="ignore", category=QFGPWarning):  # of few runs
        low, median, high, mean = (view.figure(one, point[0]).value for one in _MARKED)
    middles = (edges[1:] + edges[:-1]) / 2
    marked = (middles < -1e-9 * np.ptp(edges)) & (_TAIL < negative < 1 - _TAIL)

    ax = style.axes(ax)
    colours = np.where(marked, "#e3a49e", style.LIGHT).tolist()
    bars = ax.bar(middles, shares, 0.92 * np.diff(edges), color=colours)
    top = 1.07 * shares.max()
    (span,) = ax.plot([low, high], [top, top], "|-", color=style.BLUE, ms=9, mew=1.5)
    (dot,) = ax.plot(median, top, "o", color=style.BLUE)
    (mark,) = ax.plot(mean, top, "D", color=style.ORANGE, ms=4.5)
    entries: list[tuple[Any, str]] = [(span, "9 runs in 10"), (dot, "Median"), (mark, "Average")]
    if marked.any():
        chance = f"{negative:.0%}" if 0.1 <= negative <= 0.9 else f"{negative:.1%}"
        entries.append((bars[0], f"Less than zero: {chance}"))
    if view.law.support.step.is_integer() and view.law.support.step:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    style.label(
        ax,
        view.output,
        f"share of {measured.runs:,} runs" if measured else "share of runs, predicted",
    )
    style.percent(ax.yaxis)
    style.legend_above(ax, entries)
    return ax
