"""The runs of one series, as they are held and joined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, OutputError

LOST = -1  # in place of a run's length
MOST_NUMBERS = 10**8  # of one series: its runs times the longest one's steps


class IndexMismatch(OutputError):
    """A series has other steps than it had before."""


@dataclass(frozen=True, eq=False)
class Paths:
    """R runs of a series with T steps. Indexing picks runs, as it does in a vector of draws.

    Attributes:
        values: (R, T), with NaN after a run's end and at any step that it did not record.
        lengths: (R,) each run's number of steps, or `LOST`.
        index: (T,) the steps' labels, which rise: whole numbers, other numbers or dates.
        holds: Whether a run keeps its last value after its end. If not, it has none there.
        maybe_numbers: Whether each run gave a bare vector of at most one entry, which may be meant
            as a plain number.
        fault: Why the runs do not belong together, if they do not.
    """

    values: np.ndarray
    lengths: np.ndarray
    index: np.ndarray
    holds: bool = True
    maybe_numbers: bool = False
    fault: str | None = None

    @staticmethod
    def of(values: np.ndarray, index: np.ndarray | None = None, holds: bool = True) -> "Paths":
        """Each row ends at its last number, and a row without any is a lost run."""
        width = values.shape[1]
        lengths = (~np.isnan(values) * np.arange(1, width + 1)).max(1, initial=0)
        labels = np.arange(width) if index is None else index
        return Paths(values, np.where(lengths > 0, lengths, LOST), labels, holds)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Paths":
        return replace(self, values=self.values[rows], lengths=self.lengths[rows])

    def copy(self) -> "Paths":
        return replace(self, values=self.values.copy(), lengths=self.lengths.copy())

    @property
    def width(self) -> int:
        return len(self.index)

    @property
    def dated(self) -> bool:
        return self.index.dtype.kind == "M"

    @property
    def lost(self) -> np.ndarray:
        return self.lengths == LOST

    def last(self) -> np.ndarray:
        """(R,) each run's last value; NaN if it has none."""
        found, rows = np.full(len(self), np.nan), np.flatnonzero(self.lengths > 0)
        found[rows] = self.values[rows, self.lengths[rows] - 1]
        return found

    def filled(self) -> np.ndarray:
        """(R, T) the values, with what is assumed after each run's end."""
        if not self.holds or (self.lengths == self.width).all():
            return self.values
        ended = np.arange(self.width) >= self.lengths[:, None]
        return np.where(ended, self.last()[:, None], self.values)

    def on(self, index: np.ndarray) -> "Paths":
        """The same runs on an index that begins as theirs does, and may go on further."""
        if len(index) == self.width:
            return replace(self, index=index)
        check_size(len(self), len(index))
        values = np.full((len(self), len(index)), np.nan)
        values[:, : self.width] = self.values
        return replace(self, values=values, index=index)

    def blank(self, count: int) -> "Paths":
        """So many lost runs of the same series."""
        return replace(
            self, values=np.full((count, self.width), np.nan), lengths=np.full(count, LOST)
        )

    def whole(self, values: np.ndarray, lengths: np.ndarray | None = None) -> "Paths":
        """Other values (R, T) on the same steps, cut off at each run's end."""
        lengths = self.lengths if lengths is None else lengths
        values = np.where(np.arange(self.width) < lengths[:, None], values, np.nan)
        return replace(self, values=values, lengths=lengths)


Values = np.ndarray | Paths
"""One output of some runs: a number for each, or a series."""


def check_size(runs: int, steps: int) -> None:
    if runs * steps > MOST_NUMBERS:
        raise InputError(
            f"A series has {runs:,} runs of up to {steps:,} steps; their product may be at most "
            f"{MOST_NUMBERS:,}. Record fewer steps, or give fewer runs."
        )


def label(step: Any) -> str:
    """One entry of an index, in words."""
    if isinstance(step, np.datetime64):
        return str(np.datetime_as_string(step, unit="auto"))
    return f"{step:.10g}"


def as_cells(index: np.ndarray) -> list[Any]:
    """An index as plain numbers, or as dates in text that all have the same form."""
    if index.dtype.kind != "M":
        return index.tolist()
    unit = next((u for u in ("D", "s") if (index.astype(f"M8[{u}]") == index).all()), "us")
    return index.astype(f"M8[{unit}]").astype(str).tolist()


def disagreement(ours: Paths, theirs: Paths) -> str | None:
    """How one series differs from another, unless the shorter index begins the longer one."""
    if ours.holds != theirs.holds and not (ours.maybe_numbers or theirs.maybe_numbers):
        now, before = ("last" if one.holds else "missing" for one in (ours, theirs))
        return f"it has after={now!r}, where it had after={before!r}"
    count = min(ours.width, theirs.width)
    a, b = ours.index[:count], theirs.index[:count]
    if count and ours.dated != theirs.dated:
        same = np.zeros(count, bool)
    elif ours.dated or count < 2:
        same = a == b if count else np.ones(0, bool)
    else:  # a millionth of a step is rounding
        same = np.abs(a - b) <= 1e-6 * np.diff(b).min()
    if same.all():
        return None
    i = int(same.argmin())
    return f"entry {i + 1} of its index is {label(a[i])}, where it was {label(b[i])}"


def mismatch(name: str, how: str) -> IndexMismatch:
    return IndexMismatch(
        f"The series{f' {name!r}' if name else ''} changed between runs: {how}. Every run must "
        "have the same steps, though it may end early. Record it at fixed times, or return its "
        "values alone, without an index."
    )


def stacked(parts: Sequence[Paths]) -> Paths:
    """The runs of all the parts. If their steps differ they are kept even so, with a `fault`."""
    longest = max(parts, key=lambda one: one.width)
    faults = (one.fault or disagreement(one, longest) for one in parts)
    fault, count = next(filter(None, faults), None), sum(map(len, parts))
    index, places = longest.index, [np.arange(one.width) for one in parts]
    if fault and len({one.dated for one in parts if one.width}) == 1:
        every = np.unique(np.concatenate([one.index for one in parts if one.width]))
        if count * len(every) <= MOST_NUMBERS // 100:  # or else they are kept by position
            index, places = every, [every.searchsorted(one.index) for one in parts]
    check_size(count, len(index))
    values, lengths, first = np.full((count, len(index)), np.nan), [], 0
    for one, columns in zip(parts, places, strict=True):
        values[first : first + len(one), columns] = one.values
        lengths.append(np.r_[0, columns + 1, LOST][one.lengths])
        first += len(one)
    doubtful = all(one.maybe_numbers for one in parts)
    holds = next((one.holds for one in parts if not one.maybe_numbers), True)
    return Paths(values, np.concatenate(lengths), index, holds, doubtful, fault)


def together(parts: Sequence[Values]) -> Values:
    """One output of consecutive runs. NaN stands for a lost run of a series too."""
    series = [one for one in parts if isinstance(one, Paths)]
    numbers = [one for one in parts if not isinstance(one, Paths)]
    if not series:
        return np.concatenate([np.zeros(0), *numbers])
    if all(np.isnan(one).all() for one in numbers):
        return stacked([o if isinstance(o, Paths) else series[0].blank(len(o)) for o in parts])
    if all(one.maybe_numbers for one in series):
        return np.concatenate([one.last() if isinstance(one, Paths) else one for one in parts])
    raise OutputError(
        "An output is one number in some runs and a series in others; expected the same kind "
        "from all. Return a short run as a list, even if it has one entry."
    )


def present(own: Values) -> np.ndarray:
    """(R,) which runs were not lost."""
    return ~own.lost if isinstance(own, Paths) else np.isfinite(own)
