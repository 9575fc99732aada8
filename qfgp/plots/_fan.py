"""The fan of quantiles along one input."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qfgp._errors import InputError, check_choice
from qfgp._objectives import LinearObjective, Quantile
from qfgp._spaces.product import Product
from qfgp.plots import _style as style
from qfgp.plots._view import Subject, View, array, setting

_POINTS = 81
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def stops(view: View, j: int) -> np.ndarray:
    """Increasing values of input j: those of a study's space, or across the range simulated."""
    space = view.result._settings.space if view.result else None
    if isinstance(space, Product):
        unit = torch.linspace(0, 1, _POINTS, dtype=torch.float64)
        return np.unique(array(space._axes[j].from_unit(unit)))
    seen = view.trained[:, j]
    values = np.linspace(seen.min(), seen.max(), _POINTS)
    return np.unique(values.round() if (seen == seen.round()).all() else values)


def _refused(view: View, X: np.ndarray) -> np.ndarray:
    """(m,) the points that the space's `where` rules out."""
    if view.result is None:
        return np.zeros(len(X), dtype=bool)
    return ~array(view.result._settings.space._feasible(view.tensor(X)))


def fan(subject: Subject, name: str, at: Any = None, *, ax: Axes | None = None) -> Axes:
    """The median and the central 50% and 90% of outcomes, as the input `name` varies.

    The other inputs stay as in the point `at`: by default a result's answer, which is then
    marked, or the middle of an emulator's training inputs. A result's first objective is drawn
    too, unless it is a probability.
    """
    view = View.of(subject)
    check_choice("name", name, view.names)
    j, point = view.names.index(name), view.point("at", at)
    values = np.union1d(stops(view, j), point[j])
    if len(values) < 2:
        raise InputError(
            f"name is {name!r}, which has only one value; expected an input that varies."
        )
    X = np.repeat(point[None], len(values), axis=0)
    X[:, j] = values
    lowest, lower, median, upper, highest = view.quantiles(X, _LEVELS).T

    ax = style.axes(ax)
    outer = ax.fill_between(values, lowest, highest, color=style.PALE, lw=0)
    inner = ax.fill_between(values, lower, upper, color=style.LIGHT, lw=0)
    (line,) = ax.plot(values, median, color=style.BLUE, lw=2)
    entries: list[tuple[Any, str]] = [
        (outer, "9 outcomes in 10"),
        (inner, "Half of the outcomes"),
        (line, "Median"),
    ]
    if view.result is not None:
        objective, height = view.result._settings.objectives[0], median
        if isinstance(objective, LinearObjective) and objective != Quantile(0.5):
            height = view.values(objective, X)
            (line,) = ax.plot(values, height, color=style.ORANGE, lw=1.6)
            entries.append((line, objective.label.capitalize()))
        if (point == view.result.x).all():
            here = height[np.searchsorted(values, point[j])]
            (star,) = ax.plot(point[j], here, clip_on=False, zorder=4, **style.STAR)
            entries.append((star, f"{view.answer_name}: {setting(float(point[j]))}"))
    if (refused := _refused(view, X)).any():
        edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
        changes = edges[np.flatnonzero(np.diff(np.r_[False, refused, False]))].reshape(-1, 2)
        look: dict[str, Any] = {"fc": (1, 1, 1, 0.6), "ec": style.GREY, "hatch": "//", "lw": 0}
        spans = [ax.axvspan(start, end, zorder=3, **look) for start, end in changes]
        entries.append((spans[0], "Not allowed"))
    if lowest.min() < 0 < highest.max():
        ax.axhline(0, color=style.INK, lw=0.7)
    if (values == values.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set_xlim(values[0], values[-1])
    style.label(ax, name, view.output)
    style.legend_above(ax, entries)
    return ax
