"""The points that a fan passes through as one input varies."""

from collections.abc import Sequence

import numpy as np
import torch

from qfgp._spaces.domain import Domain
from qfgp._spaces.product import Product
from qfgp.plots._view import View, array

_POINTS = 81
_LEAST_SHARE = 1e-6  # of its range: how readily an input at its lowest value moves


def stops(view: View, j: int, count: int = _POINTS) -> np.ndarray:
    """Increasing values of input j: those of a study's space, or across the range simulated."""
    unit = torch.linspace(0, 1, count, dtype=torch.float64)
    seen, one = view.trained[:, j], view.inputs[j]
    if one.labels:
        return np.array(one.codes) if isinstance(view.space, Product) else np.unique(seen)
    if isinstance(view.space, Product):
        axis = view.space.axes[j]
        if view.is_log(j) and not one.log and (axis.size or np.inf) > count:
            first, last = view.space.extent[:, j].tolist()
            unit = axis.to_unit(torch.from_numpy(np.geomspace(first, last, count)))
        return np.unique(array(axis.from_unit(unit)))
    low, high = view.tensor(view.runs).aminmax(dim=0)
    along = view.tensor(unit)[:, None].expand(-1, len(low))
    values = array(view.outputs.encoding.between(low, high, along)[:, j])
    values = np.geomspace(values[0], values[-1], count) if view.is_log(j) else values
    return np.unique(values.round() if (seen == seen.round()).all() else values)


def path(view: View, j: int, point: np.ndarray, count: int = _POINTS) -> np.ndarray:
    """(m, d) copies of the point, with input j at each of its stops.

    If the point meets equalities that hold j, their other inputs move to keep them.
    """
    values = stops(view, j, count)
    values = np.union1d(values[~np.isclose(values, point[j], rtol=1e-12, atol=0)], point[j])
    X = np.repeat(point[None], len(values), axis=0)
    X[:, j] = values
    return balanced(view, X, [j], point)


def balanced(view: View, X: np.ndarray, held: Sequence[int], point: np.ndarray) -> np.ndarray:
    """Points that differ from `point` in the `held` inputs, moved to keep its equalities."""
    if (space := view.space) is None:
        return X
    equalities = space.limits.take(np.flatnonzero(space.limits.equal).tolist())
    if (
        not equalities.weights[:, held].any()
        or not equalities.allows(view.tensor(point[None])).all()
    ):
        return X
    others = (point != X).any(1)
    X[others] = _balanced(space, X[others], held, equalities.weights, equalities.bounds)
    return X


def refused(view: View, X: np.ndarray) -> np.ndarray:
    """(m,) the points that the space's `where` or `subject_to` rules out."""
    if view.space is None:
        return np.zeros(len(X), dtype=bool)
    found = ~array(view.space.feasible(view.tensor(X)))
    return found | array(view.restrictions.refuses(view.tensor(X))) if view.restrictions else found


def _balanced(
    space: Domain, X: np.ndarray, held: Sequence[int], A: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Move the others towards `A @ x == b`, each in proportion to its height in its range.

    Shares thus keep their ratios. An input stays where it reaches a bound, and discrete ones are
    rounded one by one, so that those still free take up what is left.
    """
    low, high = array(space.extent)
    moving = A.any(0) & ~np.isin(np.arange(len(low)), held)
    freedom = moving * ((X - low).clip(0) + _LEAST_SHARE * (high - low))

    def solve(X: np.ndarray) -> np.ndarray:
        for _ in range(moving.sum()):
            pull = freedom[:, :, None] * A.T
            X = X + (pull @ np.linalg.pinv(A @ pull) @ (b - X @ A.T)[:, :, None])[:, :, 0]
            beyond = moving & ((low > X) | (high < X))
            if not beyond.any():
                break
            X, freedom[beyond] = np.where(beyond, X.clip(low, high), X), 0
        return X

    X = solve(X)
    for k in np.flatnonzero(moving):
        if isinstance(space, Product) and space.axes[k].size is not None:
            X[:, k] = array(space.nearest(torch.from_numpy(X)))[:, k]
        elif space.integer[k]:
            X[:, k] = X[:, k].round()
        else:
            continue
        freedom[:, k] = 0
        X = solve(X)
    return X
