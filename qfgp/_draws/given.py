"""`Series`, and the reading of what a user gives as one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, check_choice
from qfgp._base.types import ArrayLike
from qfgp._draws.paths import LOST, Paths, check_size, mismatch, stacked


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """An output with many numbers in each run, such as the beds in use on each day.

    Args:
        values: The last axis is time. For `fit` and `Study.add` the shape is (rows, T), with one
            run for each row of X, or (n, N, T), with N runs at each of n inputs. A simulator
            returns (n, T), and one run of `per_run` returns (T,). Runs of different lengths are
            given as lists of vectors, or with NaN after their end.
        index: The T steps, as rising numbers or dates. By default they are the index of pandas
            series, the columns of a data frame, or else 0, 1, 2 and so on.
        after: What a run that ends early has at the later steps: its "last" value, or nothing
            ("missing"). The second suits a list, such as each patient's wait.

    Examples:
        >>> import qfgp
        >>> qfgp.Series([[3, 5, 4], [2, 0]], index=[7, 14, 21])
        <Series: 2 runs of up to 3 steps>
    """

    values: ArrayLike | Sequence[object]
    index: ArrayLike | Sequence[object] | None = None
    after: str = field(default="last", kw_only=True)

    def __post_init__(self) -> None:
        check_choice("after", self.after, ("last", "missing"))

    def __repr__(self) -> str:
        paths = read_series(self)[0]
        return f"<Series: {len(paths):,} runs of up to {paths.width:,} steps>"


def series_of(paths: Paths) -> Series:
    """The runs as a user gives them. A run without any step is an empty vector."""
    values: Any = paths.values
    if (paths.lengths == 0).any():
        values = [row[:0] if n == 0 else row for row, n in zip(values, paths.lengths, strict=True)]
    return Series(values, paths.index, after="last" if paths.holds else "missing")


def read_series(series: Series, name: str = "") -> tuple[Paths, np.ndarray]:
    """Its runs, and how many of them each entry of its first axis holds."""
    what = f"The series {name!r}" if name else "The series"
    holds = series.after == "last"
    paths, sizes = _runs(series.values, what, holds, series.index is None, depth=0)
    if series.index is not None:
        index = as_index(series.index, what)
        if len(index) < paths.width:
            raise InputError(
                f"{what} has a run of {paths.width} steps, but its index has {len(index)}; "
                "expected one entry for each step. Time must be the last axis."
            )
        paths = paths.on(index)
    if np.isinf(paths.values).any():
        raise InputError(f"{what} holds infinite values; expected finite numbers, or NaN for none.")
    return paths, sizes


def series_at(series: Series, rows: int, name: str) -> tuple[Paths, np.ndarray]:
    """The same for a table with so many rows of inputs."""
    paths, sizes = read_series(series, name)
    if paths.fault:
        raise mismatch(name, paths.fault)
    if len(sizes) != rows:
        raise InputError(
            f"The series{f' {name!r}' if name else ''} has runs for {len(sizes)} rows, but X has "
            f"{rows}; expected the shape ({rows}, T) or ({rows}, N, T)."
        )
    return paths, sizes


def one_run(value: Any, name: str) -> Any:
    """What a `per_run` function returned for one output: as it is, or as a run of a series."""
    if isinstance(value, Series):
        paths = read_series(value, name)[0]
        if len(paths) != 1:
            raise InputError(f"One run returned {len(paths)} runs of a series; expected a vector.")
        return paths
    if not _is_sequence(value) or getattr(value, "ndim", 1) != 1:
        return value
    if len(value) == 1 and hasattr(value, "iloc"):  # which may be one number under any label
        try:
            as_index(value.index, "")
        except InputError:
            return value
    if any(map(_is_sequence, list(value[:1]) if isinstance(value, list | tuple) else ())):
        return value
    return replace(read_series(Series(value), name)[0], maybe_numbers=len(value) <= 1)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _runs(
    values: Any, what: str, holds: bool, labelled: bool, depth: int
) -> tuple[Paths, np.ndarray]:
    if values is None and depth:
        return Paths(np.zeros((1, 0)), np.full(1, LOST), np.arange(0), holds), np.ones(1, int)
    nested = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    if nested and depth < 2 and _is_sequence(values) and any(map(_is_sequence, values)):
        parts = [_runs(one, what, holds, labelled, depth + 1)[0] for one in values]
        return stacked(parts), np.array([len(one) for one in parts])
    shape = list(getattr(values, "shape", ()))
    if len(shape) > 1:
        check_size(int(np.prod(shape[:-1])), shape[-1])
    array = _numbers(values, what)
    if not 1 <= array.ndim <= 3 - depth or 0 in array.shape[:-1]:
        raise InputError(f"{what} has shape {array.shape}; expected (runs, T) or (n, N, T).")
    index = None
    if labelled and hasattr(values, "iloc"):
        index = as_index(values.index if array.ndim == 1 else values.columns, what)
    sizes = np.full(1 if array.ndim == 1 else len(array), array.shape[1] if array.ndim == 3 else 1)
    paths = Paths.of(array.reshape(sizes.sum(), array.shape[-1]), index, holds)
    return paths if paths.width else replace(paths, lengths=0 * paths.lengths), sizes


def _numbers(values: Any, what: str) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        given = np.ma.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"found {given.dtype}")
        return np.array(np.ma.filled(given.astype(float), np.nan), order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} is {values!r:.60}; expected real numbers ({error}).") from None


def as_index(labels: Any, what: str) -> np.ndarray:
    """Rising whole numbers, other numbers, or dates. A date with a time zone is taken in UTC."""
    if hasattr(labels, "to_timestamp") and hasattr(labels, "freqstr"):
        labels = labels.to_timestamp()
    index = np.asarray(labels.detach().cpu() if hasattr(labels, "detach") else labels)
    if index.dtype.kind == "O" and index.ndim == 1:
        if len(index) and all(isinstance(one, date | np.datetime64) for one in index):
            import pandas as pd

            index = pd.to_datetime(index, utc=True).tz_localize(None).to_numpy()
        else:
            index = np.array(index.tolist())
    if index.ndim != 1 or index.dtype.kind not in "iufM":
        raise InputError(
            f"{what} has the index {index.tolist()!r:.60}; expected numbers or dates. Give "
            "durations in a unit of your choice, and several outputs as a dict."
        )
    index = index.astype({"M": "M8[us]", "f": "f8"}.get(index.dtype.kind, "i8"))
    if not np.isfinite(index).all() or not (index[1:] > index[:-1]).all():
        raise InputError(
            f"{what} has an index that does not rise from each step to the next. Sort it, and "
            "keep one value for each step."
        )
    return index
