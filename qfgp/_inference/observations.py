"""What was observed: as a user gives it, as a study stores it, and beside the runs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, OutputError, suggestion
from qfgp._draws.calls import UNNAMED, Draws, by_name, is_each, output_named
from qfgp._draws.formula import NAMELESS, parse
from qfgp._draws.given import Series, as_index, read_series
from qfgp._draws.paths import Paths, as_cells, label

NO_STEPS = np.zeros(0)  # an index that will do for repeats of a number, but not for a series


class TooFewRuns(InputError):
    """Too few runs have all that was observed, though further ones may."""


@dataclass(frozen=True, eq=False)
class Observation:
    """That of one output. Only the runs tell whether a vector is a series, or repeats of a number.

    Attributes:
        name: The output or the formula, which is empty for the simulator's only output.
        values: (c, T), with NaN for what was not observed. A vector is one row.
        index: (T,) the labels of the steps, if they have any.
        error: The standard deviation of a normal measurement error: one, or one for each step.
        relative: Whether that is a share of the true value.
    """

    name: str
    values: np.ndarray
    index: np.ndarray | None = None
    error: tuple[float, ...] = (0.0,)
    relative: bool = False

    def to_dict(self) -> dict[str, Any]:
        values = [[None if np.isnan(v) else v for v in row] for row in self.values.tolist()]
        index = None if self.index is None else as_cells(self.index)
        return vars(self) | {"values": values, "index": index, "error": list(self.error)}

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Observation":
        index = None if stored["index"] is None else np.array(stored["index"])
        index = index.astype("M8[us]") if index is not None and index.dtype.kind == "U" else index
        values, error = np.array(stored["values"], dtype=float), tuple(stored["error"])
        return Observation(stored["name"], values, index, error, stored["relative"])


Observations = tuple[Observation, ...]


def as_observations(observed: Any, errors: Any = None) -> Observations:
    """From the arguments `observed` and `measurement_error`."""
    if isinstance(observed, tuple) and observed and isinstance(observed[0], Observation):
        return observed
    if hasattr(observed, "columns"):
        observed = {name: observed[name] for name in observed.columns}
    found = {name: _read(name, own) for name, own in by_name(observed).items()}
    if errors is not None and not isinstance(errors, Mapping) and len(found) > 1:
        raise InputError(
            f"measurement_error is {errors!r:.60}, but several outputs are observed. Give a dict "
            f"with the error of each that has one, such as {{{next(iter(found))!r}: 2.0}}."
        )
    stated = errors if isinstance(errors, Mapping) else dict.fromkeys(found, errors)
    for name, error in stated.items():
        if name not in found:
            raise InputError(
                f"measurement_error names {name!r}, which is not among the observed outputs "
                f"{list(found)}.{suggestion(str(name), found)}"
            )
        found[name] = found[name] if error is None else _with_error(found[name], error)
    return tuple(found.values())


def _read(name: str, given: Any) -> Observation:
    what, index = f"observed[{name!r}]" if name else "observed", None
    if isinstance(given, Series):
        paths = read_series(given, name)[0]
        labelled = given.index is not None or (paths.index != np.arange(paths.width)).any()
        values, index = paths.values, paths.index if labelled else None
    else:
        values = _numbers(what, given)
        if hasattr(given, "iloc"):
            index = _labels(given.index if given.ndim == 1 else given.columns)
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(
            f"{what} has {'an infinite value' if np.isinf(values).any() else 'no value'}; expected "
            "finite numbers, with NaN for any that were not observed."
        )
    return Observation(name, values, index)


def _numbers(what: str, given: Any) -> np.ndarray:
    try:
        if hasattr(given, "iloc"):
            given = given.astype("Float64").to_numpy(float, na_value=np.nan)
        array = np.ma.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
        if array.dtype.kind not in "biufO" or array.ndim > 2:
            raise TypeError
        return np.atleast_2d(np.array(np.ma.filled(array.astype(float), np.nan)))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{what} is {given!r:.60}; expected a number, a vector of numbers, or a matrix with a "
            "row for each observed series. NaN stands for what was not observed."
        ) from None


def _labels(labels: Any) -> np.ndarray | None:
    """A pandas index as steps. One that only counts the rows from 0 says nothing."""
    if list(labels) == list(range(len(labels))):
        return None
    try:
        return as_index(labels, "")
    except InputError:
        return NO_STEPS


def _with_error(one: Observation, error: Any) -> Observation:
    share = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", error) if isinstance(error, str) else None
    try:
        sizes = np.atleast_1d(np.asarray(float(share[1]) / 100 if share else error, dtype=float))
    except (TypeError, ValueError):
        sizes = np.full(1, np.nan)
    if sizes.shape == one.values.shape[1:]:
        sizes = np.where(np.isnan(one.values).all(0), 0.0, sizes)
    usable = (
        sizes.shape in ((1,), one.values.shape[1:]) and (np.isfinite(sizes) & (sizes >= 0)).all()
    )
    if not usable:
        raise InputError(
            f"The measurement_error of {one.name or 'the output'} is {error!r:.60}; expected a "
            f"standard deviation of 0 or more, one for each of its {one.values.shape[1]} steps, or "
            "a share of the true value, such as '5%'."
        )
    return replace(one, error=tuple(sizes.tolist()), relative=bool(share))


@dataclass(frozen=True, eq=False)
class Matched:
    """An observed output at the T steps at which it was ever observed. A number has one step.

    Attributes:
        name: Among the simulator's outputs, or a formula of them.
        seen: (c, T) the observations, with NaN for any that is missing.
        error: (T,) as in `Observation`.
        steps: (T,) their places among the steps of `series`.
        series: The output without any run, if it is a series.
    """

    name: str
    seen: np.ndarray
    error: np.ndarray
    relative: bool
    steps: np.ndarray
    series: Paths | None

    @property
    def title(self) -> str:
        return self.name or NAMELESS

    def entry(self, t: int) -> str:
        """Words for the t-th of its observed numbers."""
        if self.series is None:
            return self.title
        return f"{self.title} at step {label(self.series.index[self.steps[t]])}"

    def of(self, runs: Draws) -> np.ndarray:
        """(R, T) the same numbers in these runs; NaN where a run has none."""
        found = parse(self.name, tuple(runs))(runs)
        values = found.filled()[:, self.steps] if isinstance(found, Paths) else found[:, None]
        return np.where(np.isfinite(values), values, np.nan)

    def deviations(self, true: np.ndarray) -> np.ndarray:
        """Those of the measurement errors of these values (..., T)."""
        return self.error * (np.abs(true) if self.relative else np.ones_like(true))


def _kind_of(one: Observation, blanks: Draws, alone: bool) -> tuple[str, Paths | None]:
    """The output's name, and the output itself if it is a series; `blanks` need have no run."""
    if not one.name and len(blanks) > 1:
        raise OutputError(
            f"The simulator has the outputs {list(blanks)}. Say which were observed, as in "
            f"{{{next(iter(blanks))!r}: ...}}."
        )
    # A table's column has a name, even if the simulator's only output has none.
    unnamed = UNNAMED in blanks and (one.name == NAMELESS or (alone and one.name.isidentifier()))
    name = output_named(None if unnamed else one.name or None, blanks, "the simulator")
    found = parse(name, tuple(blanks))(blanks)
    if is_each(name, blanks):
        raise OutputError(
            f"The entries of {name!r} depend on each other within a run, so they are not separate "
            "observations. Give numbers that are derived from the list, such as its mean."
        )
    if not isinstance(found, Paths) and (min(one.values.shape) > 1 or len(one.error) > 1):
        raise OutputError(
            f"{name or NAMELESS!r} is one number in each run. Give a number or a vector of "
            "independent observations of it, with at most one measurement_error for all."
        )
    return name, found if isinstance(found, Paths) else None


def observed_in(observations: Observations, draws: Draws) -> list[str | None]:
    """The observed outputs among one call's draws; `OutputError` if those do not suit them."""
    names, blanks = [], {name: own[:0] for name, own in draws.items()}
    for one in observations:
        name, series = _kind_of(one, blanks, len(observations) == 1)
        names.append(name or None)
        if series is not None and series.width and one.index is not None:
            used = np.flatnonzero(~np.isnan(one.values).all(0))
            if len(one.index) and (one.index.dtype.kind == "M") == series.dated:
                used = used[one.index[used] <= series.index[-1]]  # other runs may be longer
            _places(name or NAMELESS, one, used, series, OutputError)
    return names


def matched(observations: Observations, runs: Draws) -> list[Matched]:
    """Each observed output, with as many rows as the others: the i-th rows belong together."""
    found, blanks = [], {name: own[:0] for name, own in runs.items()}
    for one in observations:
        name, series = _kind_of(one, blanks, len(observations) == 1)
        seen = one.values.reshape(-1, 1) if series is None else one.values
        used = np.flatnonzero(~np.isnan(seen).all(0))
        steps, made = used, parse(name, tuple(runs))(runs)
        if isinstance(made, Paths):
            short = TooFewRuns if np.ptp(made.lengths[~made.lost]) else InputError
            steps = _places(name or NAMELESS, one, used, made, short)
        error = np.broadcast_to(one.error, seen.shape[1:])[used]
        found.append(Matched(name, seen[:, used], error, one.relative, steps, series))
    count = max(len(one.seen) for one in found)
    gaps = (np.full((count - len(one.seen), len(one.steps)), np.nan) for one in found)
    return [replace(o, seen=np.r_[o.seen, gap]) for o, gap in zip(found, gaps, strict=True)]


def _places(
    name: str, one: Observation, used: np.ndarray, series: Paths, error: type[InputError]
) -> np.ndarray:
    """Where the `used` steps of an observed series lie among those of the runs, or the `error`."""
    steps = f"{series.width:,} steps" + (
        f", from {label(series.index[0])} to {label(series.index[-1])}" if series.width else ""
    )
    if one.index is None:
        if used[-1] >= series.width:
            raise error(
                f"{name!r} was observed for {used[-1] + 1:,} steps, but its runs have {steps}. "
                "Simulate for longer, or leave the later observations out."
            )
        return used
    if not len(one.index):
        raise OutputError(
            f"{name!r} is a series, but its observations have no rising steps. Give them the runs' "
            "own index, or give the values alone; for a table, name its column of steps as step."
        )
    wanted, missed = one.index[used], np.ones(len(used), bool)
    if series.width and (wanted.dtype.kind == "M") == series.dated:
        gaps = np.abs(wanted[:, None] - series.index)
        slack = 1e-6 * np.diff(series.index).min() if series.width > 1 else np.zeros((), gaps.dtype)
        places, missed = gaps.argmin(1), gaps.min(1) > slack
    if missed.any():
        raise error(
            f"{name!r} was observed at {label(wanted[missed][0])}, which is no step of its runs: "
            f"they have {steps}. Give both the same index, or give the observed values alone."
        )
    return places
