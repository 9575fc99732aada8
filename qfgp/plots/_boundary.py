"""The map of where constraints hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qfgp._base.errors import InputError, check_choice
from qfgp._base.types import Point
from qfgp._goals.goal import as_constraints
from qfgp._goals.objectives import Constraint
from qfgp._spaces.inputs import Input, shown
from qfgp.plots import _style as style
from qfgp.plots._diagnostics import MOST_VECTOR_DOTS
from qfgp.plots._slice import LIMIT, Side, Slice, leading, slice_of, varying
from qfgp.plots._view import Subject, View, constraints_of
from qfgp.plots._words import limits

_STOPS = 65
_ZONES = {
    "Unsafe": "#e9a15c",
    "Probably unsafe": "#fbe8d3",
    "Probably safe": "#e3eef8",
    "Safe": "#8ab6dd",
}
Entries = list[tuple[Any, str]]


def boundary(
    subject: Subject,
    x: str | None = None,
    y: str | None = None,
    at: Point | None = None,
    *,
    constraint: Constraint | Sequence[Constraint] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where constraints hold on the plane of the inputs `x` and `y`, and where that is in doubt.

    The line is the boundary as the emulator expects it. In the pale zone round it, `chance` lies
    between 5% and 95%. `constraint` is by default a study's own boundary or constraints, and `x`
    and `y` are the inputs that matter most to them. The others stay as in the point `at`, which is
    by default a result's answer, or the middle of an emulator's training inputs.

    Returns:
        The axes drawn on.

    Examples:
        >>> import numpy as np, qfgp
        >>> X = (rng := np.random.default_rng(0)).random((30, 2))
        >>> em = qfgp.QuantileEmulator().fit(X, rng.normal(X.sum(1)[:, None], 0.3, (30, 10)))
        >>> safe = qfgp.Constraint(qfgp.Quantile(0.9), at_most=1.4)
        >>> ax = qfgp.plots.boundary(em, constraint=safe)
    """
    constraints = as_constraints("constraint", constraint) or constraints_of(subject)
    if not constraints:
        raise InputError(
            "There is no constraint to map. Give one, as in "
            "constraint=qfgp.Constraint(qfgp.Quantile(0.9), at_most=2)."
        )
    view = View.of(subject, constraints[0].objective.of)
    columns, point = _columns(view, constraints, x, y), view.point("at", at)
    found = slice_of(view, constraints, columns, point, _STOPS)
    ax = style.axes(ax)
    ax.grid(False)
    entries = _zones(ax, found)
    sides = (found.across, found.up)
    for axis, j, side in zip((ax.xaxis, ax.yaxis), columns, sides, strict=False):
        assert side is not None
        _scale(ax, axis, replace(view.inputs[j], log=view.is_log(j)), side)
    if found.up is None:
        ax.set_yticks([])
    else:
        entries += _marks(ax, view, columns, (found.across, found.up), point)
    style.label(ax, view.names[columns[0]], view.names[columns[1]] if found.up else "")
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "ncols": 3}
    style.legend(ax, entries, **place, columnspacing=0.9, handlelength=1.2, handletextpad=0.4)
    _title(ax, view, constraints)
    return ax


def _title(ax: Axes, view: View, constraints: Sequence[Constraint]) -> None:
    """Say above the legend what is mapped."""
    words = (
        f"{view.about(one.objective).title(one.objective)}: {limits(one)}" for one in constraints
    )
    box = ax.get_legend()
    assert box is not None
    box.set_title(style.text("; ".join(words), 52))
    box.get_title().set(size="small", **style.PLAIN)
    box.set_alignment("left")


def _columns(
    view: View, constraints: Sequence[Constraint], x: str | None, y: str | None
) -> list[int]:
    """The inputs across and up; only the first, if no other varies."""
    for argument, name in (("x", x), ("y", y)):
        if name is not None:
            check_choice(argument, name, view.names)
            if view.names.index(name) not in varying(view):
                raise InputError(
                    f"{argument} is {name!r}, which has only one value; expected one that varies."
                )
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}; expected two different inputs.")
    given = [None if name is None else view.names.index(name) for name in (x, y)]
    others = (j for j in (leading(view, constraints) if None in given else ()) if j not in given)
    found = [next(others, None) if j is None else j for j in given]
    return [j for j in found if j is not None]


def _zones(ax: Axes, found: Slice) -> Entries:
    tables = (found.scores, found.barred, found.failing)
    scores, barred, failing = (own if found.up else own.repeat(2, 0) for own in tables)
    grid = found.across.places, found.up.places if found.up else np.array([0.0, 1.0])
    ax.contourf(*grid, scores, [-99, -LIMIT, 0, LIMIT, 99], colors=list(_ZONES.values()))
    entries: Entries = [(Patch(color=colour), words) for words, colour in _ZONES.items()][::-1]
    if scores.min() < 0 < scores.max():
        line = ax.contour(*grid, scores, [0], colors=style.INK, linewidths=1.4)
        entries.append((line.legend_elements()[0][0], "Boundary"))
    for mask, colour, words in (
        (failing, style.GREY, "Calls fail"),
        (barred, "white", "Not allowed"),
    ):
        if mask.any():
            ax.contourf(*grid, mask.astype(float), [0.5, 2], colors=colour, zorder=2.5)
            entries.append((Patch(fc=colour, ec=style.GREY), words))
    return entries


def _marks(
    ax: Axes, view: View, columns: list[int], sides: tuple[Side, Side], point: np.ndarray
) -> Entries:
    """A result's answer; and the runs, if the plane is the whole space."""

    def places(X: np.ndarray) -> list[np.ndarray]:
        return [
            np.searchsorted(side.values, X[:, j]) if view.inputs[j].labels else X[:, j]
            for j, side in zip(columns, sides, strict=True)
        ]

    entries: Entries = []
    if len(varying(view)) == 2:
        look: dict[str, Any] = {
            "scalex": False,
            "scaley": False,
            "ms": 1.6,
            "mew": 0,
            "alpha": 0.55,
            "color": style.INK,
            "zorder": 3,
        }
        many = len(view.trained) > MOST_VECTOR_DOTS
        entries.append((ax.plot(*places(view.trained), "o", **look, rasterized=many)[0], "Runs"))
    if view.result is not None and (point == view.result.x).all():
        (star,) = ax.plot(*places(point[None]), clip_on=False, zorder=4, **style.STAR)
        entries.append((star, view.answer_name))
    return entries


def _scale(ax: Axes, axis: Axis, one: Input, side: Side) -> None:
    if one.labels:
        labels = [style.text(shown(one.value(code)), 14) for code in side.values.tolist()]
        crowded = axis is ax.xaxis and len(labels) * max(map(len, labels)) > 44
        look: dict[str, Any] = {"rotation": 90 * crowded, "fontsize": min(10, 160 / len(labels))}
        axis.set_ticks(range(len(labels)), labels, **look, **style.PLAIN)
    elif one.log:
        style.logarithmic(ax, side.values[0], side.values[-1], axis)
    elif (side.values == side.values.round()).all():
        axis.set_major_locator(MaxNLocator("auto", integer=True))
