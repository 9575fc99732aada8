"""What happens as inputs move from one setting: along each, and on the plane of two."""

from typing import Any

import numpy as np

from qfgp._base.errors import InputError
from qfgp._explore.form import constraint_of
from qfgp._explore.source import Edition
from qfgp._report import words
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
    return {"input": j, "log": one.log, "labels": labels, "at": place}


def along(edition: Edition, asked: dict[str, Any]) -> dict[str, Any]:
    """For the setting `x` and the position of an `output`. The inputs come by importance."""
    view = edition.views[int(asked["output"])]
    x, indices, found = view.point("x", asked["x"]), view.indices(view.objective), []
    for j in sorted(varying(view), key=lambda j: -indices.total[j])[:_INPUTS]:
        X = path(view, j, x, _ALONG)
        levels = np.where(refused(view, X), None, view.quantiles(X, FAN).T)  # type: ignore[call-overload]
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


def plane(edition: Edition, asked: dict[str, Any]) -> dict[str, Any]:
    """For the setting `x`, rows of `constraints`, and two `inputs` or else the leading ones."""
    view, constraints = edition.views[0], [constraint_of(r, edition) for r in asked["constraints"]]
    x, columns = view.point("x", asked["x"]), asked["inputs"] or leading(view, constraints)[:2]
    if len(set(columns)) < len(columns) or not set(columns) <= set(varying(view)):
        raise InputError("Choose two different inputs, each of which has several values.")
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
        "chance": {"value": chance, "text": words.chance(chance)},
    }
