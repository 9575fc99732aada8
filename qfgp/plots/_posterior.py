"""A calibration: prior beside posterior, pairs of inputs, and the data among new runs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from qfgp._base.errors import InputError, check_choice
from qfgp._inference.forecast import unfinished
from qfgp._inference.observations import Matched
from qfgp._inference.posterior import Posterior
from qfgp._results.calibration import Calibration, posterior_of, replicated
from qfgp._spaces.inputs import Input, shown
from qfgp.plots import _style as style
from qfgp.plots._view import FAN
from qfgp.plots._whole import steps_axis

_BINS, _CONTEXT = 30, 1.0  # and the widths of the posterior that are shown on each side of it
_MOST_BARS, _DOTS, _MOST_SERIES = 40, 1500, 30
_SEEN: dict[str, Any] = {
    "marker": "o",
    "ms": 3.5,
    "ls": "",
    "color": style.INK,
    "zorder": 5,
    "clip_on": False,
}


def posterior(fit: Calibration, x: str, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The posterior of the input `x` beside its prior; with `y`, samples of both inputs together.

    Where the posterior is far narrower than the prior, only the prior's nearby part is shown.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
        >>> ax = qfgp.plots.posterior(em.calibrate({"x": range(30)}, 12), "x")
    """
    found, names = posterior_of(fit), [x] if y is None else [x, y]
    for argument, name in zip("xy", names, strict=False):
        check_choice(argument, name, fit.names)
    columns = [fit.names.index(name) for name in names]
    inputs = [found.space.inputs[j] for j in columns]
    before, after = map(list, zip(*(_places(found, j) for j in columns), strict=True))
    ax = style.axes(ax)
    ends = [_window(*own) for own in zip(inputs, before, after, strict=True)]
    if y is None:
        entries = _marginal(ax, *histograms(found, columns[0]))
    else:
        entries = _pair(ax, inputs, before, after)
    for axis, one, own in zip((ax.xaxis, ax.yaxis), inputs, ends, strict=False):
        _scale(ax, axis, one, own)
    style.label(ax, x, "Probability" if y is None else y)
    words = "Posterior" if fit.explained else "Posterior, of unexplained data"
    style.legend(
        ax,
        list(zip(entries, ("Prior", words), strict=True)),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        borderaxespad=0,
        markerscale=2,
    )
    return ax


def _places(found: Posterior, j: int) -> list[np.ndarray]:
    """Input j's samples of the prior and of the posterior. A category's place is its rank."""
    one, both = found.space.inputs[j], (X[:, j].cpu().numpy() for X in (found.prior, found.points))
    return [np.searchsorted(one.codes, x).astype(float) if one.labels else x for x in both]


def _window(one: Input, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The range of an input that is shown."""
    if one.labels:
        return -0.5, len(one.labels) - 0.5
    forth, back = (np.log, np.exp) if one.log else (np.asarray, np.asarray)
    (a, b), (low, high) = (np.quantile(forth(x), [0.001, 0.999]) for x in (before, after))
    room = _CONTEXT * max(high - low, 1.0 * one.whole) or np.inf
    low, high = back([min(low, max(a, low - room)), max(high, min(b, high + room))])
    if one.whole:
        return np.floor(low) - 0.5, np.ceil(high) + 0.5
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _scale(ax: Axes, axis: Axis, one: Input, ends: tuple[float, float]) -> None:
    if one.labels:
        labels = [style.text(shown(label), 16) for label in one.labels]
        slanted = axis is ax.xaxis and sum(map(len, labels)) > 44
        turn: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        axis.set_ticks(range(len(labels)), labels, **style.PLAIN | (turn if slanted else {}))
    elif one.log and ends[1] > 10 * ends[0]:
        style.logarithmic(ax, *ends, axis)
    else:
        axis.set_major_locator(MaxNLocator(5, integer=one.whole, steps=[1, 2, 5, 10]))
    (ax.set_xlim if axis is ax.xaxis else ax.set_ylim)(*ends)


def _edges(whole: bool, low: float, high: float, log: bool = False) -> np.ndarray:
    """Those of the bars of a histogram, each of which holds as many whole numbers."""
    if whole:
        width = np.ceil((high - low) / _MOST_BARS)
        return np.arange(low, high + width, width)
    return (np.geomspace if log and high > 10 * low else np.linspace)(low, high, _BINS + 1)


def histograms(found: Posterior, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of bars along input j, and the shares of its prior and its posterior in each."""
    one, both = found.space.inputs[j], _places(found, j)
    edges = _edges(one.whole or bool(one.labels), *_window(one, *both), one.log)
    before, after = (np.histogram(x, edges)[0] / len(x) for x in both)
    return edges, before, after


def _marginal(ax: Axes, edges: np.ndarray, first: np.ndarray, second: np.ndarray) -> list[Any]:
    style.percent(ax.yaxis)
    filled = ax.stairs(second, edges, fill=True, color=style.LIGHT)
    return [ax.stairs(first, edges, color=style.INK, lw=1.2, baseline=None), filled]


def _pair(
    ax: Axes, inputs: list[Input], before: list[np.ndarray], after: list[np.ndarray]
) -> list[Any]:
    rng, found = np.random.default_rng(0), []
    for columns, colour, alpha in ((before, style.GREY, 0.3), (after, style.BLUE, 0.35)):
        x, y = (
            own[:_DOTS] + rng.uniform(-0.3, 0.3, len(own[:_DOTS])) * (one.whole or bool(one.labels))
            for one, own in zip(inputs, columns, strict=True)
        )
        found.append(ax.scatter(x, y, s=7, color=colour, alpha=alpha, lw=0, rasterized=True))
    return found


def forecast(fit: Calibration, of: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The observations of one output, among new runs under the posterior.

    Those runs have any measurement error added. A series that was observed in part also has the
    range of the runs that continue it. `of` may be left out if one output was observed.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
        >>> ax = qfgp.plots.forecast(em.calibrate({"x": range(30)}, 12))
    """
    observed = {one.title: one for one in posterior_of(fit).observed}
    if of is None and len(observed) > 1:
        raise InputError(f"The outputs {list(observed)} were observed. Name one of them as of=.")
    check_choice("of", of := of or next(iter(observed)), observed)
    one, ax = observed[of], style.axes(ax)
    runs = replicated(fit, one, continued=False)
    noise = np.random.default_rng(0).standard_normal((len(runs), len(one.steps)))
    runs[:, one.steps] += one.deviations(runs[:, one.steps]) * noise
    if one.series is None:
        entries = _histogram(ax, one, runs[~np.isnan(runs)])
    else:
        entries = _fan(ax, fit, one, one.series.index, runs)
    style.legend_above(ax, entries)
    return ax


def _histogram(ax: Axes, one: Matched, runs: np.ndarray) -> list[tuple[Any, str]]:
    seen = one.seen[~np.isnan(one.seen)]
    both, whole = np.r_[np.quantile(runs, [0.002, 0.998]), seen], (runs == runs.round()).all()
    low, high = (np.floor(both.min()), np.ceil(both.max())) if whole else (both.min(), both.max())
    margin = 0.5 if whole or low == high else (high - low) / 50
    edges = _edges(bool(whole), low - margin, high + margin)
    bars = ax.stairs(np.histogram(runs, edges)[0] / len(runs), edges, fill=True, color=style.LIGHT)
    if len(seen) > _BINS:
        marks: Any = ax.stairs(np.histogram(seen, edges)[0] / len(seen), edges, color=style.INK)
    else:
        marks = ax.plot(seen, 0 * seen, "^", ms=8, color=style.INK, clip_on=False, zorder=5)[0]
    ax.set_ylim(0)
    style.percent(ax.yaxis)
    style.label(ax, one.title, "Share of runs")
    return [(bars, "New runs"), (marks, "Observed")]


def _fan(
    ax: Axes, fit: Calibration, one: Matched, index: np.ndarray, runs: np.ndarray
) -> list[tuple[Any, str]]:
    goes_on = any(own is one for own in unfinished(posterior_of(fit).observed))
    steps, last = np.arange(len(index)), one.steps[-1] if goes_on else len(index)

    def bands(
        runs: np.ndarray, wanted: np.ndarray, colour: str, alphas: tuple[float, float]
    ) -> Any:
        at = wanted & ~np.isnan(runs).all(0)
        ends = np.nanquantile(runs[:, at], FAN, 0)
        look: dict[str, Any] = {"color": colour, "lw": 0}
        return [
            ax.fill_between(index[at], ends[i], ends[-1 - i], alpha=a, **look)
            for i, a in enumerate(alphas)
        ]

    wide, narrow = bands(runs, steps <= last, style.LIGHT, (0.4, 1.0))
    entries = [(wide, "9 new runs in 10"), (narrow, "Half of the new runs")]
    entries.append((ax.plot(index[one.steps], one.seen[:_MOST_SERIES].T, **_SEEN)[0], "Observed"))
    if goes_on:
        wide, _ = bands(
            replicated(fit, one, continued=True), steps >= last, style.ORANGE, (0.22, 0.35)
        )
        entries.append((wide, "Forecast, 9 in 10"))
    steps_axis(ax, index, one.title)
    return entries
