"""Whole runs at one point: a series over time, and one output against another."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from qfgp._base.errors import InputError
from qfgp._base.types import Point
from qfgp._tensors.arrays import as_count
from qfgp.plots import _style as style
from qfgp.plots._view import Subject, View

_MOST_RUNS = 100


def series(
    subject: Subject,
    at: Point | None = None,
    *,
    of: str | None = None,
    runs: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """The median and the central 50% and 90% of a series at each step, with a few sampled `runs`.

    The point `at` is by default a result's answer, or the middle of an emulator's training inputs.
    `of` may be left out if there is only one series.

    Returns:
        The axes drawn on.

    Examples:
        >>> import numpy as np, qfgp
        >>> x, rng = np.linspace(1, 5, 40), np.random.default_rng(0)
        >>> cases = rng.poisson(x[:, None], (40, 6)).cumsum(1)
        >>> ax = qfgp.plots.series(qfgp.QuantileEmulator().fit(x, qfgp.Series(cases)), [3])
    """
    view = View.of(subject, of, series=True)
    point, count = view.point("at", at), min(as_count("runs", runs, 0), _MOST_RUNS)
    index, (lowest, lower, median, upper, highest), examples = view.fan(point, count)
    ax = style.axes(ax)
    entries = [
        (ax.fill_between(index, lowest, highest, color=style.PALE, lw=0), "9 runs in 10"),
        (ax.fill_between(index, lower, upper, color=style.LIGHT, lw=0), "Half of the runs"),
        (ax.plot(index, median, color=style.BLUE, lw=2, zorder=3)[0], "Median"),
    ]
    if count:
        lines = ax.plot(index, examples.T, color=style.INK, lw=0.6, alpha=0.55)
        entries.append((lines[0], "Sampled runs"))
    steps_axis(ax, index, view.output)
    style.legend_above(ax, entries)
    return ax


def steps_axis(ax: Axes, index: np.ndarray, output: str) -> None:
    """Set the ticks for a series with these steps, and name both axes."""
    if dated := index.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif index.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.margins(x=0)
    style.label(ax, "Date" if dated else "Step", output)


def joint(
    subject: Subject, x: str, y: str, at: Point | None = None, *, ax: Axes | None = None
) -> Axes:
    """Two outputs of the same sampled runs, one against the other. Either may be a derived one.

    The point `at` is by default a result's answer, or the middle of an emulator's training inputs.

    Returns:
        The axes drawn on.

    Examples:
        >>> import numpy as np, qfgp
        >>> x, noise = np.linspace(0, 1, 12), np.random.default_rng(0).normal(size=(2, 12, 20))
        >>> runs = {"cost": x[:, None] + noise[0], "wait": noise.sum(0)}
        >>> ax = qfgp.plots.joint(qfgp.QuantileEmulator().fit(x, runs), "cost", "wait")
    """
    if not (isinstance(x, str) and isinstance(y, str)):
        raise InputError(f"x and y are {x!r:.40} and {y!r:.40}; expected two outputs' names.")
    first, second = View.of(subject, x), View.of(subject, y)
    values = first.beside(second, first.point("at", at))
    ax = style.axes(ax)
    # Equal pairs, as counts give, are drawn once, and larger the more there are.
    pairs, counts = np.unique(values, axis=0, return_counts=True)
    sizes = np.minimum(9 * counts, 400)
    ax.scatter(
        pairs[:, 0], pairs[:, 1], s=sizes, color=style.BLUE, alpha=0.4, lw=0, rasterized=True
    )
    style.label(ax, first.output, second.output)
    return ax
