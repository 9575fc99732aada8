"""The charts of the manual, drawn from the stored results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from benchmarks.common import results

DOCS = Path(__file__).resolve().parents[2] / "docs"
OURS = {"color": "#0b6aa2", "marker": "o", "s": 42, "zorder": 3}
PEERS = [
    {"color": colour, "marker": marker, "s": 26, "zorder": 2}
    for colour, marker in zip(
        ("#c8641e", "#3d8b5a", "#8a5aa8", "#777777", "#b8a014"), "sD^xv", strict=True
    )
]
Row = dict[str, str]


def table(name: str) -> list[Row]:
    own = results.read()[name]
    return [dict(zip(own["columns"], row, strict=True)) for row in own["rows"]]


def number(cell: str) -> float:
    return np.nan if cell == "–" else float(cell.split()[0].replace(",", ""))


def dots(ax: Axes, labels: list[str], series: dict[str, np.ndarray], title: str) -> None:
    """A row for each label, on a logarithmic axis. The first series is ours; 0 is at the edge."""
    every = np.concatenate(list(series.values()))
    edge = every[every > 0].min() / 2
    for (name, values), style in zip(series.items(), [OURS, *PEERS], strict=False):
        ax.scatter(np.maximum(values, edge), range(len(labels)), label=name, **style)
        for row in np.flatnonzero(values == 0):
            ax.annotate("none", (edge, row), (7, -3), textcoords="offset points", fontsize=8)
    ax.set(xscale="log", xlabel=title, ylim=(len(labels) - 0.5, -0.5))
    ax.set_yticks(range(len(labels)), labels)
    ax.grid(axis="y", color="#e6e6e6", zorder=0)
    ax.spines[["top", "right"]].set_visible(False)


def chart(name: str, labels: list[str], panels: dict[str, dict[str, np.ndarray]]) -> None:
    size = (8, 1.1 + 0.26 * len(labels))
    figure, axes = plt.subplots(
        1, len(panels), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (title, series) in zip(axes[0], panels.items(), strict=True):
        dots(ax, labels, series, title)
    keys = axes[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)


def columns(rows: list[Row], *names: str) -> dict[str, np.ndarray]:
    return {name: np.array([number(row[name]) for row in rows]) for name in names}


def accuracy() -> None:
    rows = table("one mode")
    series = columns(rows, "qfgp", "hetGPy", "level GPs", "forest", "paper")
    chart("accuracy", [row["Case"] for row in rows], {"Error (left is better)": series})


def regret() -> None:
    rows = list({row["Problem"]: row for row in table("regret")}.values())
    series = columns(rows, "qfgp", "BoTorch", "TPE", "paper")
    random = columns(rows, "random")["random"]
    shares = {name: values / random for name, values in series.items()}
    title = "Regret at the full budget, over random search's (left is better)"
    chart("regret", [row["Problem"] for row in rows], {title: shares})


def many_inputs() -> None:
    rows = [row for row in table("large tables") if "busy" not in row["Method"]]
    cells = {(f"{row['Problem']} {row['Runs']}", row["Method"]): row for row in rows}
    labels, methods = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
    panels = {
        column: {
            method: np.array(
                [number(cells.get((one, method), {}).get(column, "–")) for one in labels]
            )
            for method in methods
        }
        for column in ("Error", "Seconds")
    }
    chart("many-inputs", labels, panels)


def draw_all() -> None:
    accuracy()
    regret()
    many_inputs()
