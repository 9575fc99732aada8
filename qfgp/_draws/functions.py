"""What a formula can do with numbers and with series. A lost run stays lost throughout."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qfgp._base.errors import OutputError
from qfgp._draws.paths import LOST, Paths, Values, check_size, disagreement, label

Operand = Values | float
_DAY = np.timedelta64(1, "D")


class BeyondEnd(OutputError):
    """A formula names a step that no run reached."""


def elementwise(operation: Callable[..., Any], *operands: Operand) -> Operand:
    """An operation in each run and at each step. It gives NaN wherever an operand has none."""
    series = [one for one in operands if isinstance(one, Paths)]
    if not series:
        return _applied(operation, [np.asarray(one) for one in operands])
    longest = max(series, key=lambda one: one.width)
    for one in series:
        if how := disagreement(replace(one, holds=longest.holds), longest):
            raise OutputError(f"it combines series with different steps ({how})")
    arrays, lengths = [], np.max([one.lengths for one in series], 0)
    for own in operands:
        if isinstance(own, Paths):
            arrays.append(own.on(longest.index).filled())
            lengths = np.where(own.lost, LOST, lengths)
        else:
            arrays.append(np.reshape(own, (-1, 1)))
            lengths = np.where(np.isnan(own), LOST, lengths)
    found = longest.whole(_applied(operation, arrays), lengths)
    return replace(found, holds=all(one.holds for one in series))


def _applied(operation: Callable[..., Any], arrays: list[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = np.asarray(operation(*arrays), dtype=float)
    for one in arrays:
        found = np.where(np.isnan(one), np.nan, found)
    return found


def _over_steps(summary: Callable[..., np.ndarray], of_none: float = np.nan) -> Callable[..., Any]:
    """A summary of the values that each run has, which is `of_none` for a run that has none."""

    def summarised(paths: Paths, *more: float) -> np.ndarray:
        found = np.where(paths.lost, np.nan, of_none)
        if (rows := ~np.isnan(paths.values).all(1)).any():
            found[rows] = summary(paths.values[rows], *more)
        return found

    return summarised


def _quantile(values: np.ndarray, p: float) -> np.ndarray:
    """It interpolates between order statistics, as `numpy.quantile` does by default."""
    ordered, place = np.sort(values, 1), p * ((~np.isnan(values)).sum(1) - 1)
    low, high = (ordered[np.arange(len(place)), f(place).astype(int)] for f in (np.floor, np.ceil))
    return low + (place % 1) * (high - low)


def _when(position: Callable[..., np.ndarray]) -> Callable[[Paths], np.ndarray]:
    """The label of a step, which for dates is the days since the first step."""

    def found(paths: Paths) -> np.ndarray:
        steps = (paths.index - paths.index[:1]) / _DAY if paths.dated else paths.index
        return _over_steps(lambda values: steps[position(values, 1)])(paths)

    return found


def _changes(paths: Paths) -> Paths:
    lengths = np.where(paths.lost, LOST, (paths.lengths - 1).clip(min=0))
    return Paths(np.diff(paths.values), lengths, paths.index[1:], holds=False)


OF_SERIES: dict[str, Callable[..., Values]] = {
    "max": _over_steps(lambda values: np.nanmax(values, 1)),
    "min": _over_steps(lambda values: np.nanmin(values, 1)),
    "sum": _over_steps(lambda values: np.nansum(values, 1), 0.0),
    "mean": _over_steps(lambda values: np.nanmean(values, 1)),
    "count": _over_steps(lambda values: (~np.isnan(values)).sum(1), 0.0),
    "quantile": _over_steps(_quantile),
    "last": Paths.last,
    "argmax": _when(np.nanargmax),
    "argmin": _when(np.nanargmin),
    "diff": _changes,
}
OF_NUMBERS: dict[str, Callable[..., Any]] = {"abs": np.abs, "log": np.log, "sqrt": np.sqrt}


def _as_label(paths: Paths, step: float | str) -> Any:
    if paths.dated != isinstance(step, str):
        example = repr(label(paths.index[0])) if paths.dated else label(paths.index[0])
        raise OutputError(f"it names the step {step!r}, but the steps are such as {example}")
    try:
        return np.datetime64(step, "us") if isinstance(step, str) else step
    except ValueError:
        raise OutputError(f"{step!r} is not a date such as '2030-01-31'") from None


def _gap(paths: Paths) -> Any:
    """The last distance between steps, at which they are taken to go on."""
    return np.diff(paths.index[-2:])[0] if paths.width > 1 else _DAY if paths.dated else 1


def _before(paths: Paths, step: Any) -> int:
    """The number of steps before this label, on an index that goes on without end."""
    if (beyond := (step - paths.index[-1]) / _gap(paths)) > 1e-6:
        return paths.width - 1 + int(np.ceil(beyond - 1e-6))
    return int(((paths.index - step) / _gap(paths) < -1e-6).sum())


def _beyond(paths: Paths) -> BeyondEnd:
    return BeyondEnd(f"it goes beyond the last step of any run, {label(paths.index[-1])}")


def at_step(paths: Paths, step: float | str, strict: bool) -> np.ndarray:
    """Each run's value at a step. If `strict`, some run must have reached it."""
    if not paths.width:
        return paths.last()
    wanted = _as_label(paths, step)
    if (i := _before(paths, wanted)) >= paths.width:
        if strict:
            raise _beyond(paths)
        return paths.last() if paths.holds else np.full(len(paths), np.nan)
    if abs((paths.index[i] - wanted) / _gap(paths)) > 1e-6:
        raise OutputError(
            f"there is no step {label(wanted)}; the next is {label(paths.index[i])}. A step is "
            "named by its label in the index, and last(...) is the final one"
        )
    return paths.filled()[:, i]


def between(
    paths: Paths, start: float | str | None, stop: float | str | None, strict: bool
) -> Paths:
    """The steps from `start` up to, but without, `stop`.

    A run that holds its last value has all of them, or at least one if there is no `stop`.
    """
    if not paths.width:
        return paths
    first = 0 if start is None else _before(paths, _as_label(paths, start))
    last = max(paths.width, first + 1) if stop is None else _before(paths, _as_label(paths, stop))
    if last <= first or (
        not paths.dated and isinstance(start, float) and start < 0 <= paths.index[0]
    ):
        raise OutputError(
            "its range of steps is empty or counts from the end. A range goes by the labels in the "
            f"index, which begin at {label(paths.index[0])}, and leaves its end out"
        )
    if last > paths.width and paths.holds:
        if strict:
            raise _beyond(paths)
        check_size(len(paths), last)
        more = paths.index[-1] + _gap(paths) * np.arange(1, last - paths.width + 1)
        paths = paths.on(np.concatenate([paths.index, more]))
    part = replace(paths, values=paths.filled()[:, first:last], index=paths.index[first:last])
    own = (paths.lengths - first).clip(0, part.width)
    if paths.holds:
        own = np.where(paths.lengths > 0, own.clip(min=1) if stop is None else part.width, 0)
    return part.whole(part.values, np.where(paths.lost, LOST, own))
