"""Checked conversion between what users pass and float64 tensors."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, suggestion

Array = np.ndarray | Tensor
"""A tensor on the points' device if they came as one, and a NumPy array otherwise."""

CPU = torch.device("cpu")


def as_tensor(name: str, value: Any, device: torch.device = CPU, holes: bool = False) -> Tensor:
    """Return `value` as a finite float64 tensor, or with `holes` one that may hold NaN.

    It may share memory with a tensor passed in.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} holds complex numbers; expected real ones.")
        tensor = value.detach().to(device=device, dtype=torch.float64)
    else:
        tensor = torch.from_numpy(_as_array(name, value)).to(device)
    finite = ~tensor.isinf() if holes else tensor.isfinite()
    if not finite.all():
        places = (~finite).nonzero()
        first = places[0].tolist()
        if tensor.ndim == 0:
            raise InputError(f"{name} is {float(tensor)}; expected a finite number.")
        raise InputError(
            f"{name} holds {len(places)} NaN or infinite values, the first at index {first}; "
            "expected finite numbers. Remove or rerun those entries."
        )
    return tensor


def _as_array(name: str, value: Any) -> np.ndarray:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; expected plain numbers. Remove them.")
    if hasattr(value, "toarray"):
        raise InputError(f"{name} is sparse; expected a dense array. Pass {name}.toarray().")
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            value = [item.detach().cpu().numpy() for item in value]
        array = np.asarray(value)
        if array.dtype.kind in "cmM" or value is None:
            raise TypeError(f"found {'None' if value is None else array.dtype}")
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{name} is not a rectangular array of real numbers ({error}). "
            "Pass an array, a tensor or nested lists of numbers."
        ) from error


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return a data frame's column names, or None for anything else."""
    if not hasattr(X, "columns"):
        return None
    names = tuple(str(column) for column in X.columns)
    if len(set(names)) < len(names):
        raise InputError(f"X has the columns {list(names)}; expected each name once.")
    return names


def default_names(count: int) -> tuple[str, ...]:
    """Return x1, x2, …"""
    return tuple(f"x{j + 1}" for j in range(count))


def as_matrix(X: Any, device: torch.device = CPU) -> Tensor:
    """Return inputs of any width as `(n, d)`; a vector is n values of one input."""
    matrix = as_tensor("X", X, device)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"X has shape {tuple(matrix.shape)}; expected (n, d), one row per input, not empty."
        )
    return matrix


def is_one_row(series: Any, names: Sequence[str]) -> bool:
    """Whether this is a series of one point's named inputs, and not many values of one input."""
    if not hasattr(series, "iloc") or series.ndim != 1:
        return False
    if len(names) == 1:
        return names[0] in series.index
    return any(isinstance(label, str) for label in series.index)


def as_points(
    X: Any, names: Sequence[str], device: torch.device = CPU, by_name: bool = True
) -> Tensor:
    """Return points as `(m, d)` in the order of `names`; a frame's columns are matched by name."""
    if by_name and is_one_row(X, names):
        X = X.to_frame().T  # one row of a frame
    columns = column_names(X) if by_name else None
    if columns is not None:
        for name in names:
            if name not in columns:
                raise InputError(
                    f"X has the columns {list(columns)}; expected {list(names)}, but {name!r} is "
                    f"missing.{suggestion(name, set(columns) - set(names))}"
                )
        X = X[[list(X.columns)[columns.index(name)] for name in names]]
    points = as_tensor("X", X, device)
    shape = tuple(points.shape)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if len(names) == 1 else points.reshape(1, -1)
    if points.ndim != 2 or points.shape[1] != len(names):
        raise InputError(
            f"X has shape {shape}; expected (m, {len(names)}), one row per point with the "
            f"columns {', '.join(names)}."
        )
    return points


def as_vector(name: str, value: Any, device: torch.device = CPU) -> tuple[Tensor, bool]:
    """Return a scalar or a vector as a vector, and whether it was a scalar."""
    tensor = as_tensor(name, value, device)
    if tensor.ndim > 1 or tensor.numel() == 0:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; expected a number or a vector of numbers."
        )
    return tensor.reshape(-1), tensor.ndim == 0


def as_levels(name: str, value: Any, device: torch.device = CPU) -> tuple[Tensor, bool]:
    """Like `as_vector`, for probabilities strictly between 0 and 1."""
    levels, scalar = as_vector(name, value, device)
    for level in (levels.min(), levels.max()):
        as_probability(name, float(level))
    return levels, scalar


def as_number(name: str, value: Any, least: float = -math.inf) -> float:
    """Return one finite number that is at least `least`."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; expected a finite number.")
    if float(value) < least:
        raise InputError(f"{name} is {value!r}; expected at least {least:g}.")
    return float(value)


def as_probability(name: str, value: Any) -> float:
    """Return one number strictly between 0 and 1."""
    number = as_number(name, value)
    if not 0 < number < 1:
        raise InputError(
            f"{name} is {number:g}; expected a level strictly between 0 and 1 (5% is 0.05)."
        )
    return number


def as_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number that is at least `least`; a float such as 1e4 counts."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{name} is {value!r}; expected a whole number, at least {least}.")
    return int(value)


def group_rows(X: Tensor) -> tuple[Tensor, Tensor]:
    """Distinct rows in order of appearance, and the position of each row among them."""
    rows = X.cpu().numpy() + 0.0  # -0.0 becomes 0.0
    # Tables list runs input by input, so collapsing neighbours first spares most of the sort.
    starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(1)])
    keys = np.ascontiguousarray(rows[starts]).view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    position = np.argsort(np.argsort(first))[inverse].repeat(np.diff(starts, append=len(rows)))
    distinct = torch.from_numpy(starts[np.sort(first)]).to(X.device)
    return X[distinct], torch.from_numpy(position).to(X.device)


def like(result: Tensor, X: object) -> Array:
    """Return a tensor on X's device if X is a tensor, and a NumPy array otherwise."""
    return result.to(X.device) if isinstance(X, Tensor) else result.cpu().numpy()
