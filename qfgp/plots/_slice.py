"""The chance that constraints hold, on the plane of two inputs through a point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qfgp._goals.goal import SURE
from qfgp._goals.objectives import Constraint
from qfgp._laws.feasibility import feasibility
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference
from qfgp.plots._path import balanced, refused, stops
from qfgp.plots._view import View, array

LIMIT = float(ndtri(SURE))  # the normal score of a chance that counts as safe
_CERTAIN = 1e-12
_MIXED_STOPS = 17  # along each input under an environment, whose every state is a prediction


class Side(NamedTuple):
    """One input of a map, at its `values`. `places` has each one's position on the axis.

    A category's place is its rank. A value that stands `apart` has a cell, whose two edges are both
    among the places.
    """

    values: np.ndarray
    places: np.ndarray
    apart: bool


class Slice(NamedTuple):
    """All but the first two have a row for each place up, and a column for each place across.

    Attributes:
        scores: The normal scores of the chance, which contours follow better than the chance.
        barred: Where the space's limits allow no run.
        failing: Where the simulator's calls fail.
    """

    across: Side
    up: Side | None
    scores: np.ndarray
    barred: np.ndarray
    failing: np.ndarray


def varying(view: View) -> list[int]:
    """The inputs that have more than one value."""
    return [j for j in range(len(view.names)) if len(stops(view, j, 3)) > 1]


def leading(view: View, constraints: Sequence[Constraint]) -> list[int]:
    """Those inputs, by their greatest share in any of the constraints' statistics."""
    if len(found := varying(view)) <= 2:
        return found
    each = [view.about(one.objective).indices(one.objective).total for one in constraints]
    shares = np.nan_to_num(each).max(0)
    return sorted(found, key=lambda j: -shares[j])


def _side(view: View, j: int, count: int) -> Side:
    values, one = stops(view, j, count), view.inputs[j]
    if not one.labels and len(values) >= count - 1:
        return Side(values, values, False)
    centres = np.arange(len(values), dtype=float) if one.labels else values
    centres = np.log(centres) if view.is_log(j) else centres
    gaps = np.diff(centres)
    edges = np.r_[centres[0] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1] + gaps[-1] / 2]
    inset = 1e-4 * np.diff(edges)
    places = np.stack([edges[:-1] + inset, edges[1:] - inset], 1).ravel()
    return Side(values, np.exp(places) if view.is_log(j) else places, True)


@within_means
@outside_inference
def slice_of(
    view: View,
    constraints: Sequence[Constraint],
    columns: Sequence[int],
    point: np.ndarray,
    count: int,
) -> Slice:
    """For one or two inputs, each at about so many values."""
    for one in constraints:
        view.outputs.check_number(one.objective.of)
    count = min(count, _MIXED_STOPS) if view.outputs.environment.names else count
    sides = [_side(view, j, count) for j in columns]
    grids = np.meshgrid(*(side.values for side in sides))
    X = np.repeat(point[None], grids[0].size, axis=0)
    X[:, columns] = np.stack([own.ravel() for own in grids], 1)
    points = view.tensor(X := balanced(view, X, columns, point))
    chance = array(feasibility(view.outputs, constraints, points)[1])
    failing = view.fails(X)

    def table(values: np.ndarray) -> np.ndarray:
        found = values.reshape(-1, len(sides[0].values))
        for axis, side in zip((1, 0), sides, strict=False):
            found = found.repeat(1 + side.apart, axis)
        return found

    scores, barred = ndtri(chance.clip(_CERTAIN, 1 - _CERTAIN)), refused(view, X)
    up = sides[1] if sides[1:] else None
    return Slice(sides[0], up, table(scores), table(barred), table(failing & ~barred))
