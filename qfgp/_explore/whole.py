"""Whole runs at one setting, beside a pinned one: each series' fan, and a pair of outputs."""

from typing import Any

import numpy as np

from qfgp._draws.paths import as_cells
from qfgp._explore.asked import Asked
from qfgp._explore.source import Edition

_EXAMPLES = 4


def fans(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For the setting `x` and the one `pinned`."""
    x, pinned = (asked[name].point() for name in ("x", "pinned"))
    found = []
    for view, validation in edition.series.items():
        index, levels, examples = view.fan(x, _EXAMPLES)
        found.append(
            {
                "steps": as_cells(index),
                "levels": _listed(levels),
                "runs": _listed(examples),
                "pinned": None if (x == pinned).all() else _listed(view.fan(pinned, 0)[1][::2]),
                "verdict": None if validation.trusted else validation.verdict,
            }
        )
    return {"series": found}


def pair(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For the same two settings, and the positions of two `outputs` among those that can pair."""
    known = edition.pairable
    first, second = (known[one.choice(range(len(known)))] for one in asked["outputs"].each(2))
    x, pinned = (asked[name].point() for name in ("x", "pinned"))
    points = [x] if (x == pinned).all() else [x, pinned]
    return {"runs": [_listed(first.beside(second, one).T) for one in points]}


def _listed(values: np.ndarray) -> list[Any]:
    """JSON has null in place of NaN."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
