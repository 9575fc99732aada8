"""The plots' shared look, set on each axes and never globally, and labels that stay plain text."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from qfgp._base.errors import InputError

BLUE, LIGHT, PALE = "#17558f", "#8ab6dd", "#d3e4f3"
ORANGE, RED, GREY, INK = "#d96c00", "#b3352c", "#8d949c", "#22272d"
SERIES = (BLUE, ORANGE, "#1b8a6b", RED, "#7a5aa6", "#4aa3d8", "#8c613c", "#d371ab", "#9a9a1e", GREY)
STAR: dict[str, Any] = {"marker": "*", "ms": 17, "color": ORANGE, "mec": "white", "ls": ""}
START: dict[str, Any] = {"marker": "D", "ms": 8, "mfc": "none", "mec": INK, "mew": 1.3, "ls": ""}
_UNITS = ((1e6, "M"), (1e9, "B"))
UNBROKEN = "\N{NO-BREAK SPACE}"

# Users' names may hold "$" or "_", which mathtext and TeX would interpret.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Numbers(ScalarFormatter):
    """Millions as 27M, where matplotlib would put 1e7 in a corner."""

    _unit: tuple[float, str] | None = None

    def set_locs(self, locs: Any) -> None:
        super().set_locs(locs)
        size = max(map(abs, locs), default=0)
        self._unit = next((one for one in _UNITS if one[0] <= size < 1000 * one[0]), None)

    def __call__(self, x: float, pos: int | None = None) -> str:
        if (unit := self._unit) is None:
            return super().__call__(x, pos)
        return self.fix_minus(f"{x / unit[0]:.10g}{unit[1]}") if x else "0"

    def get_offset(self) -> str:
        return "" if self._unit else super().get_offset()


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure, with the shared look."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; expected one matplotlib Axes, or None.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_Numbers())
            axis.isDefault_majfmt = True  # so that dates and categories still bring their own
    return ax


def text(words: str, width: int = 44) -> str:
    """Words on at most two lines, without control characters."""
    plain = "".join(c if c.isprintable() or c == UNBROKEN else " " for c in words)
    lines = textwrap.wrap(plain, width)
    return "\n".join(lines[:2]) + "…" * (len(lines) > 2)


def label(ax: Axes, x: str, y: str) -> None:
    """Name both axes."""
    ax.set_xlabel(text(x, 56), **PLAIN)
    ax.set_ylabel(text(y, 36), **PLAIN)


def percent(axis: Axis) -> None:
    """Show shares of one as percentages. Room above 100%, as for a legend, has no labels."""
    axis.set_major_formatter(
        lambda share, _: f"{round(100 * share, 10) + 0.0:g}%" * int(share <= 1 + 1e-9)
    )


def logarithmic(ax: Axes, low: float, high: float, axis: Axis | None = None) -> None:
    """A logarithmic axis for this range, by default x, with plain numbers on it."""
    axis = axis or ax.xaxis
    (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
    axis.set_major_locator(LogLocator(subs=(1,) if high >= 100 * low else (1, 2, 5)))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def widen(ax: Axes) -> None:
    """Keep the y axis from magnifying the rounding errors of a constant."""
    low, high = ax.get_ylim()
    if high - low < (least := abs(low + high) / 200):
        ax.set_ylim(low - least, high + least)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], **placement: Any) -> None:
    """A legend of (artist, words), by default where it hides the least."""
    style: dict[str, Any] = {"fontsize": "small", "edgecolor": "none", "loc": "best"}
    # The words are set afterwards, since matplotlib may drop a label that starts with "_".
    box = ax.legend([artist for artist, _ in entries], ["-"] * len(entries), **style | placement)
    for item, (_, words) in zip(box.get_texts(), entries, strict=True):
        item.set(text=text(words), **PLAIN)


def legend_above(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """A legend in two columns, in room made for it above the data."""
    low, high = ax.get_ylim()
    rows = (len(entries) + 1) // 2
    ax.set_ylim(low, high + (0.03 + 0.085 * rows) * (high - low))
    legend(
        ax,
        entries,
        loc="upper left",
        ncols=2,
        borderaxespad=0.2,
        columnspacing=1.0,
        handlelength=1.5,
    )
