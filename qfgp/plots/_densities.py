"""Distributions as densities, and as a histogram of outcomes.

Both take differences of the distribution function, so an atom keeps its probability and shows as
a narrow peak, where `pdf` would be infinite.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from qfgp._base.types import Point, Points
from qfgp._goals.objectives import Mean
from qfgp.plots import _style as style
from qfgp.plots._curves import MOST_NAMED
from qfgp.plots._view import Subject, View

_TAIL = 0.002  # the probability left out at either end
_CELLS, _BLUR = 400, 7.0  # a density is smoothed over about 2% of the range shown
_FEW = 100  # values of a lattice output that are drawn one by one
_BARS = 40


def _range(view: View, X: np.ndarray) -> tuple[float, float]:
    ends = view.quantiles(X, [_TAIL, 1 - _TAIL])
    low, high = float(ends.min()), float(ends.max())
    if high - low <= 1e-12 * abs(high) and not view.law.support.step:
        return low - (abs(low) or 1) / 20, high + (abs(low) or 1) / 20
    return low, high


def _bar_edges(view: View, low: float, high: float) -> np.ndarray:
    """Round edges, which include zero if it is in range; on a lattice, whole cells."""
    if step := view.law.support.step:
        count = round((high - low) / step) + 1
        size = -(-count // _BARS)
        return low - step / 2 + step * size * np.arange(-(-count // size) + 1)
    locator = MaxNLocator(_BARS + 10, steps=[1, 2, 2.5, 5, 10])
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
    low, high = _range(view, points)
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
    """The emulated outcomes at one input as a histogram, with its median and central 90%.

    `x` is by default a result's answer, or the middle of an emulator's training inputs. If the
    outcomes lie on both sides of zero, those below it have a colour of their own.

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
        return _certain(view, point, ax, "share of outcomes")
    edges = _bar_edges(view, *_range(view, point))
    shares = np.diff(view.below(point, edges)[0])
    low, median, high = view.quantiles(point, [0.05, 0.5, 0.95])[0]
    negative = float(view.below(point, np.zeros(1))[0, 0])
    middles = (edges[1:] + edges[:-1]) / 2
    marked = (middles < -1e-9 * np.ptp(edges)) & (_TAIL < negative < 1 - _TAIL)

    ax = style.axes(ax)
    colours = np.where(marked, "#e3a49e", style.LIGHT).tolist()
    bars = ax.bar(middles, shares, 0.92 * np.diff(edges), color=colours)
    top = 1.07 * shares.max()
    (span,) = ax.plot([low, high], [top, top], "|-", color=style.BLUE, ms=9, mew=1.5)
    (dot,) = ax.plot(median, top, "o", color=style.BLUE)
    entries: list[tuple[Any, str]] = [(span, "9 outcomes in 10"), (dot, "Median")]
    if marked.any():
        chance = f"{negative:.0%}" if 0.1 <= negative <= 0.9 else f"{negative:.1%}"
        entries.append((bars[0], f"Below zero: {chance}"))
    if view.law.support.step.is_integer() and view.law.support.step:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    style.label(ax, view.output, "share of outcomes")
    style.percent(ax.yaxis)
    style.legend_above(ax, entries)
    return ax
