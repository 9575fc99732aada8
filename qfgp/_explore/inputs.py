"""What happens as inputs move from one setting: along each, and on the plane of two."""

from typing import Any

import numpy as np

from qfgp._base.errors import InputError
from qfgp._explore.asked import Asked
from qfgp._explore.source import Edition
from qfgp._results import printing
from qfgp._spaces.inputs import shown
from qfgp.plots._path import path, refused
from qfgp.plots._slice import LIMIT, leading, slice_of, varying
from qfgp.plots._view import FAN, View

_INPUTS = 12  # those that matter most
_ALONG, _ACROSS = 25, 33  # stops of each input


def _axis(view: View, j: int, values: np.ndarray, x: float) -> dict[str, Any]:
    """An input's scale, and the place of the value x on it. A category's place is its rank."""
    one = view.inputs[j]
    labels = [shown(one.value(code)) for code in values.tolist()] if one.labels else None
    place = float(np.searchsorted(values, x)) if labels else x
    return {"input": j, "log": view.is_log(j), "whole": one.whole, "labels": labels, "at": place}


def along(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For the setting `x` and the position of an `output`. The inputs come by importance."""
    view = edition.views[asked["output"].choice(range(len(edition.views)))]
    x, indices, found = asked["x"].point(), view.indices(view.objective), []
    for j in sorted(varying(view), key=lambda j: -indices.total[j])[:_INPUTS]:
        X = path(view, j, x, _ALONG)
        levels = view.quantiles(X, FAN, new=False).T.astype(object)
        levels[:, refused(view, X) | view.fails(X)] = None
        share, (low, high) = (
            float(indices.total[j]),
            (f"{e:.0%}" for e in indices.total_interval[j]),
        )
        found.append(
            _axis(view, j, X[:, j], x[j])
            | {
                "places": list(range(len(X))) if view.inputs[j].labels else X[:, j].tolist(),
                "levels": levels.tolist(),
                "share": share,
                "text": f"{share:.0%}" + f" ({low} to {high})" * (low != high),
            }
        )
    return {"inputs": found, "title": view.title(view.objective), "cautions": indices.cautions}


def plane(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For the setting `x`, rows of `constraints`, and two `inputs` or else the leading ones."""
    view, constraints = edition.views[0], [row.constraint() for row in asked["constraints"].each()]
    x, free = asked["x"].point(), varying(view)
    if not constraints or not free:
        raise InputError("A map needs a constraint, and an input that has several values.")
    if asked["inputs"].value is None:
        columns = leading(view, constraints)[:2]
    else:
        columns = [one.choice(free) for one in asked["inputs"].each(min(len(free), 2))]
    if len(set(columns)) < len(columns):
        raise InputError("Choose two different inputs.")
    found, chance = slice_of(view, constraints, columns, x, _ACROSS), view.chance(constraints, x)
    sides = [
        _axis(view, j, side.values, x[j]) | {"places": side.places.tolist()}
        for j, side in zip(columns, (found.across, found.up), strict=False)
        if side is not None
    ]
    return {
        "sides": sides,
        "scores": (found.scores / LIMIT).clip(-3, 3).round(3).tolist(),
        "barred": found.barred.astype(int).tolist(),
        "failing": found.failing.astype(int).tolist(),
        "ruled_out": bool((view.fails(x[None]) | refused(view, x[None]))[0]),
        "chance": {"value": chance, "text": printing.chance(chance)},
    }
