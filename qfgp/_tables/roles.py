"""Where no inputs were named: columns whose values show that they may be none."""

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._tables.categories import Points
from qfgp._tables.columns import PICK, SAMPLE, maybe_counter
from qfgp._tables.header import listed
from qfgp._tables.table import Table

_MOST_COLUMNS = 50  # that are examined
_CHANCE = 1e-3  # below which a pattern is not put down to luck
_MOSTLY, _WHOLLY = 0.5, 0.999  # shares of a column's variance that others explain


def _distinct(X: np.ndarray) -> int:
    return len(np.unique(X, axis=0)) if X.shape[1] else 1


def check_counters(table: Table, inputs: list[int], points: Points, one_run_per_row: bool) -> None:
    """Stop at a column whose values, whatever its name, do nothing but tell the rows apart."""
    X = points.X[:SAMPLE]
    n = len(X)
    if len(inputs) < 2 or n < 4 or _distinct(X) < n:
        return
    for position, j in reversed(list(enumerate(inputs[:_MOST_COLUMNS]))):
        values = np.unique(X[:, position])
        if position in points.labels or (values != values.round()).any():
            continue
        counts, unique = bool((np.diff(values) == 1).all()), len(values) == n
        if unique and (np.diff(X[:, position]) == 1).all():
            raise maybe_counter(table, j)
        if unique and n >= 10 and np.median(np.abs(values)) > 10**8:
            raise maybe_counter(table, j)
        repeats = one_run_per_row and _distinct(np.delete(X, position, 1)) <= n / 2
        if repeats and (unique or (counts and values[0] in (0, 1))):
            raise maybe_counter(table, j)


def check_outputs(table: Table, inputs: list[int], points: Points, outputs: list[int]) -> None:
    """Stop at columns that show two signs of being outputs, and warn of those that show one.

    An output tends to stand past another, to differ between repeats of the other columns, and to
    be explained by them. Inputs are set apart from each other, and evenly.
    """
    X, columns = points.X[:SAMPLE, :_MOST_COLUMNS], np.array(inputs[:_MOST_COLUMNS])
    n, sizes = len(X), np.array([len(np.unique(column)) for column in X.T])
    past = (columns > min(outputs)) & (columns[0] < min(outputs)) & (sizes > 1)
    free = sizes > n / 2
    free &= (sizes[~free] > 1).any() and _distinct(X[:, ~free]) <= n / 2
    free &= (np.cumsum(~free) > 0) | (columns > min(outputs))  # a leading one may be swept finely
    beside = np.abs(columns[:, None] - outputs).min(1)
    beside = (beside == beside.min()) & (_distinct(X) > n / 2)
    doubtful, odd = [], {}
    for i in np.flatnonzero(past | free | beside):
        others = ~past & ~free & (np.arange(len(columns)) != i)
        share = _explained(
            X[:, others], X[:, i], [own in points.labels for own in np.flatnonzero(others)]
        )
        signs = {
            "stands past an output": past[i],
            "differs between repeats of the other inputs": free[i],
            "follows the other inputs": 0 < share < _WHOLLY or (share > 0 and past[i]),
            "takes some values far more often than others": past[i] and _uneven(X[:, i]),
        }
        found = [sign for sign, shown in signs.items() if shown]
        if len(found) > 1 or _MOSTLY < share < _WHOLLY:
            doubtful.append(i)
        if i in doubtful or len(found) > (free[i] and sizes[i] < n):
            odd[i] = f"{table.source}: column {points.names[i]!r} {' and '.join(found[:2])}"
    if doubtful:
        raise InputError(
            f"{odd[doubtful[0]]}, as an output would. Name the inputs with --inputs, from among "
            f"{listed(points.names)}."
        )
    for sign in odd.values():
        warn(f"{sign}, as an output would. It was taken for an input.{PICK}")


def _explained(X: np.ndarray, y: np.ndarray, categorical: list[bool]) -> float:
    """The share of y's variance that a quadratic in each column explains; 0 if luck might."""
    from scipy.special import fdtrc

    rows = np.unique(np.column_stack([X, y]), axis=0)
    X, y, terms = rows[:, :-1], rows[:, -1] - rows[:, -1].mean(), [np.ones(len(rows))]
    for column, labelled in zip(X.T, categorical, strict=True):
        z = (column - column.mean()) / (np.ptp(column) or 1)
        terms += [column == one for one in np.unique(column)[1:20]] if labelled else [z, z * z]
    if not np.ptp(y):
        return 0.0
    design, y = np.column_stack(terms), y / np.ptp(y)
    weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=None)
    left = max(float(np.square(y - design @ weights).sum() / np.square(y).sum()), 1e-300)
    spare = len(y) - rank
    if rank < 2 or spare < 3:
        return 0.0
    chance = fdtrc(rank - 1, spare, (1 - left) / left * spare / (rank - 1))
    return 1 - left if chance < _CHANCE else 0.0


def _uneven(column: np.ndarray) -> bool:
    from scipy.special import chdtrc

    counts = np.unique(column, return_counts=True)[1]
    return bool(chdtrc(len(counts) - 1, counts.var() * len(counts) / counts.mean()) < _CHANCE)
