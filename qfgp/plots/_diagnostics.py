"""How good the emulator is, and which inputs matter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qfgp._base.errors import InputError
from qfgp._emulator.sensitivity import Sensitivity
from qfgp._goals.objectives import Objective, Quantile, check_objective
from qfgp.plots import _style as style
from qfgp.plots._view import Subject, View

MOST_VECTOR_DOTS = 500  # more are drawn as pixels, to keep SVG and PDF files small
_MOST_BARS = 12


def validation(subject: Subject, *, of: str | None = None, ax: Axes | None = None) -> Axes:
    """Each input's 5%, 50% and 95% quantiles, against their prediction from the other inputs.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.validation(em)
    """
    view = View.of(subject, of)
    found = view.validation()
    columns = np.unique(np.abs(found.levels - np.array([[0.05], [0.5], [0.95]])).argmin(1))
    if view.noiseless:  # all quantiles are the same
        columns = columns[[len(columns) // 2]]
    ax = style.axes(ax)
    entries = []
    for column, marker, colour in zip(
        columns, "o" if view.noiseless else "vo^", style.SERIES, strict=False
    ):
        x, y = found.observed[:, column], found.predicted[:, column]
        many = len(x) > MOST_VECTOR_DOTS
        (dots,) = ax.plot(x, y, marker, color=colour, ms=4, mew=0, alpha=0.7, rasterized=many)
        entries.append(
            (dots, "One input" if view.noiseless else Quantile(found.levels[column]).label)
        )
    both = np.r_[found.observed[:, columns], found.predicted[:, columns]]
    ends = [both.min(), both.max()]
    entries.append((ax.plot(ends, ends, color=style.GREY, lw=1, zorder=1)[0], "Perfect"))
    style.label(ax, f"simulated {view.output}", "predicted from the other runs")
    style.legend(ax, entries, loc="upper left")
    return ax


def calibration(subject: Subject, *, of: str | None = None, ax: Axes | None = None) -> Axes:
    """How often the left-out quantiles fall in their bands, against how often they should.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.calibration(em)
    """
    nominal, covered = View.of(subject, of).validation().calibration.T
    ax = style.axes(ax)
    (line,) = ax.plot(nominal, covered, "o-", color=style.BLUE, ms=4, clip_on=False)
    (ideal,) = ax.plot([0, 1], [0, 1], color=style.GREY, lw=1, zorder=1)
    ax.text(0.97, 0.05, "Below the line: bands too narrow", ha="right", size="small")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    style.percent(ax.xaxis)
    style.percent(ax.yaxis)
    style.label(ax, "confidence that a band claims", "how often it is right")
    style.legend(ax, [(line, "Found"), (ideal, "Perfect")], loc="upper left")
    return ax


def sensitivity(
    subject: Subject,
    objective: Objective | None = None,
    *,
    of: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sobol' indices, as `QuantileEmulator.sobol` gives them, of the twelve inputs that weigh most.

    `objective` is by default the first that a result asks of the output, or the median.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.sensitivity(em, qfgp.Mean())
    """
    own = None if objective is None else check_objective("objective", objective).of
    if own is not None and of not in (None, own):
        raise InputError(f"of is {of!r}, but the objective is about {own!r}; give only one.")
    view = View.of(subject, own or of)
    objective = view.objective if objective is None else objective
    return draw_indices(view.emulator.sobol(objective), view.title(objective), ax)


def draw_indices(indices: Sensitivity, title: str, ax: Axes | None) -> Axes:
    """Bars for indices that are already computed."""
    order = np.argsort(-indices.total, kind="stable")[:_MOST_BARS]
    total, rows = indices.total[order], -np.arange(len(order))
    ax = style.axes(ax)
    whole = ax.barh(rows, total, 0.6, color=style.LIGHT)
    alone = ax.barh(rows, np.minimum(indices.first_order[order], total), 0.6, color=style.BLUE)
    low, high = indices.total_interval[order].T
    ax.hlines(rows, low, high, color=style.INK, lw=0.8)
    for share, end, row in zip(total, high, rows, strict=True):
        place: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"{share:.0%}", (end, row), size="small", **place, **style.PLAIN)
    ax.set_yticks(rows, [style.text(indices.names[j], 20) for j in order], **style.PLAIN)
    ax.set_xlim(0, 1.12 * max(high.max(), 0.01))
    ax.set_ylim(rows[-1] - 0.6, 0.6)
    ax.grid(False, axis="y")
    style.percent(ax.xaxis)
    style.label(ax, f"share of the variation in the {title}", "")
    style.legend_above(ax, [(alone, "On its own"), (whole, "With other inputs")])
    return ax
