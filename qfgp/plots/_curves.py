"""Quantile functions: emulated, observed and projected, and the basis they are built from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._base.types import Numbers, Point, Points
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.law import Law
from qfgp._quantiles.empirical import summarise
from qfgp._tensors.arrays import as_vector
from qfgp.plots import _style as style
from qfgp.plots._view import Subject, View, array

MOST_NAMED = 5  # curves that a legend tells apart
_DOTS: dict[str, Any] = {"marker": "o", "ls": "", "ms": 2.5, "zorder": 3}


def _level_axes(ax: Axes | None, y: str) -> Axes:
    ax = style.axes(ax)
    style.label(ax, "level: the share of runs below the value", y)
    style.percent(ax.xaxis)
    ax.set_xlim(0, 1)
    return ax


def _dots(law: Law, steps: Tensor, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Levels and values of up to 50 dots, and no more than there were draws."""
    levels, size = array(law.grid.levels), int(min(count, 50))
    wanted = (np.arange(size) + 0.5) / size
    nearest = np.unique(np.abs(levels - wanted[:, None]).argmin(1))
    return levels[nearest], array(steps)[nearest]


def quantiles(
    subject: Subject, X: Points | None = None, *, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """Emulated quantile functions with 95% bands, and as dots the draws of simulated points.

    `X` is by default a result's answer, or ten of an emulator's training inputs.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.quantiles(em, [[0.5], [1.5]])
    """
    view = View.of(subject, of)
    points, p, seen = view.points(X), view.levels(), view.law.observed
    curves, (band_levels, lower, upper) = view.quantiles(points, p, new=False), view.band(points)
    ax = _level_axes(ax, view.output)
    entries, dots = [], []
    for i, x in enumerate(points):
        colour = style.SERIES[i % len(style.SERIES)]
        (line,) = ax.plot(p, curves[i], color=colour, lw=1.4)
        band = ax.fill_between(band_levels, lower[i], upper[i], color=colour, alpha=0.2, lw=0)
        entries.append(((band, line), view.describe(x)))
        if (row := view.row(x)) is not None:
            where = _dots(view.law, seen.steps[row], float(seen.counts[row]))
            dots = ax.plot(*where, color=colour, **_DOTS)
    if len(points) > MOST_NAMED:
        entries = [(entries[-1][0], "Emulated, with 95% band")]
    if view.fixed:
        style.widen(ax)
    style.legend(ax, entries + [(dot, "Observed") for dot in dots])
    return ax


def approximation(
    subject: Subject,
    x: Point,
    draws: Numbers | None = None,
    *,
    of: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed quantile function at `x`, its projection on the basis, and its emulation.

    `x` holds all of the simulator's inputs. `draws` are needed unless it is a training input. A
    mixture of regimes has no projection.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.approximation(em, [1])
    """
    view = View.of(View.of(subject, of).emulator)
    law, point = view.law, view.point("x", x)
    grid, seen, row = law.grid, law.observed, view.row(point)
    if draws is not None:
        sample = summarise(as_vector("draws", draws, grid.levels.device)[0][None], grid)
        curve = law.warp.forward(sample.curves[0] + law.support.step * sample.ties[0])
        steps, count = sample.steps[0], sample.counts[0]
    elif row is not None:
        steps, count, curve = seen.steps[row], seen.counts[row], None
    else:
        raise InputError(
            f"x is ({view.describe(point)}), where the emulator has seen no draws; expected a "
            "training input. Pass draws= simulated at x, or use plots.quantiles."
        )
    p, lower, upper = view.band(point[None])
    ax = _level_axes(ax, view.output)
    (dots,) = ax.plot(*_dots(law, steps, float(count)), color=style.INK, **_DOTS)
    entries: list[tuple[Any, str]] = [(dots, "Observed")]
    if isinstance(law, CurveLaw):
        fitted = law.basis
        own = (
            fitted.coefficients[row]
            if curve is None
            else (curve - fitted.centre) @ fitted.projector.T
        )
        projected = law.real(grid.at(fitted.centre + own @ fitted.functions, view.tensor(p)))
        (projection,) = ax.plot(p, array(projected), color=style.ORANGE, lw=2.2)
        entries.append((projection, "Projected on the basis"))
    (line,) = ax.plot(
        p, view.quantiles(point[None], p, new=False)[0], "--", color=style.BLUE, lw=1.4
    )
    band = ax.fill_between(p, lower[0], upper[0], color=style.LIGHT, alpha=0.5, lw=0)
    entries.append(((band, line), "Emulated, with 95% band"))
    if view.fixed:
        style.widen(ax)
    style.legend(ax, entries)
    return ax


def basis(subject: Subject, *, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The basis functions, between the levels 1% and 99%.

    The paper's are observed quantile functions. Those of `method="auto"` are departures from
    the average quantile function; for a mixture of regimes, its derivatives in the coefficients.
    Past the fifth, they are drawn thin and grey.

    Returns:
        The axes drawn on.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> ax = qfgp.plots.basis(em)
    """
    view = View.of(subject, of)
    law, p = view.law, view.levels()
    functions = array(law.grid.at(law.functions, view.tensor(p)))
    centred = not isinstance(law, CurveLaw) or bool(law.basis.centre.any())
    name = f"{view.output}, transformed" if law.warp else view.output
    ax = _level_axes(ax, f"{name}, less its average" if centred else name)
    entries = [
        (ax.plot(p, function, color=style.SERIES[j], lw=1.6)[0], f"Function {j + 1}")
        for j, function in enumerate(functions[:MOST_NAMED])
    ]
    if len(rest := functions[MOST_NAMED:]):
        lines = ax.plot(p, rest.T, color=style.GREY, lw=0.6, zorder=1.5)
        entries.append((lines[0], f"{len(rest)} more"))
    style.legend_above(ax, entries)
    return ax
