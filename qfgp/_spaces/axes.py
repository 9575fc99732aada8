"""The values that one input can take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, warn
from qfgp._base.types import ArrayLike, Value
from qfgp._spaces.inputs import Input, are_categories, categories, plain
from qfgp._tensors.arrays import as_count, as_vector

_PER_DECADE = 10


@dataclass(frozen=True)
class Log:
    """A positive input that is designed, modelled and drawn on a logarithmic scale.

    Args:
        low: Its least value, above 0.
        high: Its greatest value.
        count: Take only this many values, evenly spaced in the logarithm. By default a `Box` takes
            every number, and a `Grid` ten values per factor of ten, and at least eleven.

    Examples:
        >>> import qfgp
        >>> qfgp.Grid({"rate": qfgp.Log(0.01, 100, count=5)}).size
        5
    """

    low: float
    high: float
    count: int | None = None

    def __post_init__(self) -> None:
        ends = _numbers("Log(low, high)", [self.low, self.high]).tolist()
        if not 0 < ends[0] < ends[1]:
            raise InputError(
                f"Log has the limits {ends[0]:g} and {ends[1]:g}; expected 0 < low < high. Give "
                "the least value that matters in place of 0."
            )
        vars(self).update(low=ends[0], high=ends[1])
        if self.count is not None:
            vars(self)["count"] = as_count("count", self.count, 2)


@dataclass(frozen=True)
class Categorical:
    """Values with no order between them, such as types that happen to be numbered.

    Text, bools, None and tuples are categories without it.

    Examples:
        >>> import qfgp
        >>> qfgp.Grid({"supplier": qfgp.Categorical([3, 7, 12])}).size
        3
    """

    values: Iterable[Value]

    def __post_init__(self) -> None:
        if isinstance(self.values, str | Mapping) or not np.iterable(self.values):
            raise InputError(f"Categorical was given {self.values!r:.60}; expected a list.")
        vars(self)["values"] = categories("Categorical", _ordered(self.values))[0]


Choices = Sequence[Value] | ArrayLike | Log | Categorical
"""What one input of a `Grid` or a `Box` can be."""


class Axis(ABC):
    """One input's values. `size` is None for a continuous one."""

    @property
    def log(self) -> bool:
        return False

    def input(self, name: str) -> Input:
        """The input that takes these values."""
        return Input(name, self.integer, self.log)

    @property
    @abstractmethod
    def size(self) -> int | None: ...

    @property
    @abstractmethod
    def integer(self) -> bool: ...

    @abstractmethod
    def from_unit(self, unit: Tensor) -> Tensor:
        """Map [0, 1] onto the axis, giving each of its values an equal part."""

    @abstractmethod
    def to_unit(self, x: Tensor) -> Tensor:
        """A point of [0, 1] that maps to the value nearest to x."""

    @abstractmethod
    def within(self, low: float, high: float) -> "Axis":
        """The values from low to high, which must overlap the axis; if discrete, one beyond."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...


class Discrete(Axis):
    """Finitely many increasing values."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def at(self, index: Tensor) -> Tensor: ...

    @abstractmethod
    def nearest_index(self, x: Tensor) -> Tensor: ...

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.at((unit * self.size).long().clamp(0, self.size - 1))

    def to_unit(self, x: Tensor) -> Tensor:
        return (self.nearest_index(x).double() + 0.5) / self.size

    def _part(self, low: float, high: float) -> slice:
        ends = torch.tensor([low, high], dtype=torch.float64)
        index = self.nearest_index(ends)
        (first, last), (least, most) = index.tolist(), self.at(index).tolist()
        return slice(max(first - (least > low), 0), last + 1 + (most < high))


@dataclass(frozen=True)
class Steps(Discrete):
    """A range of integers, never listed."""

    steps: range

    @property
    def size(self) -> int:
        return len(self.steps)

    @property
    def integer(self) -> bool:
        return True

    def at(self, index: Tensor) -> Tensor:
        return (self.steps.start + self.steps.step * index).double()

    def nearest_index(self, x: Tensor) -> Tensor:
        return ((x - self.steps.start) / self.steps.step).round().clamp(0, self.size - 1).long()

    def within(self, low: float, high: float) -> "Steps":
        return Steps(self.steps[self._part(low, high)])

    def to_dict(self) -> dict[str, Any]:
        return {"range": [self.steps.start, self.steps[-1] + 1, self.steps.step]}


@dataclass(frozen=True, eq=False)
class Values(Discrete):
    """Listed values."""

    values: Tensor
    logarithmic: bool = False

    @property
    def log(self) -> bool:
        return self.logarithmic

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def integer(self) -> bool:
        return bool((self.values == self.values.round()).all())

    def at(self, index: Tensor) -> Tensor:
        return self.values.to(index.device)[index]

    def nearest_index(self, x: Tensor) -> Tensor:
        values = self.values.to(x.device)
        return torch.searchsorted((values[1:] + values[:-1]) / 2, x.contiguous())

    def within(self, low: float, high: float) -> "Values":
        return Values(self.values[self._part(low, high)], self.logarithmic)

    def to_dict(self) -> dict[str, Any]:
        return {"values": self.values.tolist()} | ({"log": True} if self.log else {})


@dataclass(frozen=True, eq=False)
class Categories(Values):
    """Labels, whose codes are the `values`."""

    labels: tuple[Value, ...] = ()

    def input(self, name: str) -> Input:
        return Input(name, self.integer, False, self.labels, tuple(self.values.tolist()))

    def within(self, low: float, high: float) -> "Categories":
        return self

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"labels": list(self.labels)}


@dataclass(frozen=True)
class Interval(Axis):
    """Every number from low to high."""

    low: float
    high: float

    @property
    def size(self) -> None:
        return None

    @property
    def integer(self) -> bool:
        return False

    def from_unit(self, unit: Tensor) -> Tensor:
        return (self.low * (1 - unit) + self.high * unit).clamp(self.low, self.high)

    def to_unit(self, x: Tensor) -> Tensor:
        return ((x - self.low) / (self.high - self.low)).clamp(0, 1)

    def within(self, low: float, high: float) -> "Interval":
        return type(self)(max(low, self.low), min(high, self.high))

    def to_dict(self) -> dict[str, Any]:
        return {"interval": [self.low, self.high]}


class LogInterval(Interval):
    """The same, evenly in the logarithm."""

    @property
    def log(self) -> bool:
        return True

    def from_unit(self, unit: Tensor) -> Tensor:
        return (self.low ** (1 - unit) * self.high**unit).clamp(self.low, self.high)

    def to_unit(self, x: Tensor) -> Tensor:
        return (x.clamp(self.low, self.high) / self.low).log() / math.log(self.high / self.low)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"log": True}


def _ordered(values: Any) -> Any:
    if isinstance(values, set | frozenset):
        return sorted(values, key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v)))
    return values


def _numbers(name: str, values: Any) -> Tensor:
    if isinstance(values, list | tuple) and any(
        end is None or (isinstance(end, float) and math.isinf(end)) for end in values
    ):
        raise InputError(
            f"{name} is {values!r:.60}, which has no finite bound. Give the widest range worth "
            "searching; qfgp.Log(low, high) suits one that spans several factors of ten."
            + " If these are two choices, write qfgp.Categorical([...])."
            * (None in values)
        )
    return as_vector(name, values)[0]


def category_axis(name: str, values: Any) -> Categories | None:
    """The axis of a `Categorical`, or of listed text or bools; None for anything else."""
    if isinstance(values, Categorical):
        values = values.values
    elif isinstance(values, str):
        raise InputError(f"{name} is {values!r:.60}; expected a list, such as [{values!r:.60}].")
    elif (
        isinstance(values, range | Tensor)
        or not np.iterable(values)
        or getattr(getattr(values, "dtype", None), "kind", "O") in "fiu"
        or not are_categories(values)
    ):
        return None
    labels, codes = categories(name, _ordered(values))
    return Categories(torch.tensor(codes, dtype=torch.float64), labels=labels)


def discrete_axis(name: str, values: Any) -> Discrete:
    """An axis from a range, a `Log`, or any collection of numbers or categories."""
    if isinstance(values, Discrete):
        return values
    if isinstance(values, Log):
        decades = math.log10(values.high / values.low)
        count = values.count or round(_PER_DECADE * max(decades, 1)) + 1
        spaced = [float(f"{v:.14g}") for v in np.geomspace(values.low, values.high, count)]
        return Values(torch.tensor(spaced, dtype=torch.float64).unique(), logarithmic=True)
    if isinstance(values, range) and values:
        if max(abs(values[0]), abs(values[-1])) > 2**52:
            raise InputError(f"{name} is {values}; expected integers below 2**52, as floats hold.")
        return Steps(values if values.step > 0 else values[::-1])
    return category_axis(name, values) or Values(_numbers(name, _ordered(values)).unique())


def box_axis(name: str, values: Any) -> Axis:
    """A continuous axis from two numbers or a `Log` without a count; else a discrete one."""
    if isinstance(values, Axis):
        return values
    if isinstance(values, Log) and values.count is None:
        return LogInterval(values.low, values.high)
    pair = isinstance(values, list | tuple) and len(values) == 2
    if pair and all(end is None or type(end) in (int, float) for end in values):
        _numbers(name, values)  # for here None would be a missing bound
    discrete = isinstance(values, range | set | Log) or category_axis(name, values)
    if discrete or len(ends := _numbers(name, values)) != 2:
        return discrete_axis(name, values)
    low, high = ends.tolist()
    if low >= high:
        raise InputError(f"{name} is {values!r}; expected (low, high) with low < high.")
    if isinstance(values, list) and all(isinstance(end, Integral) for end in values):
        first, last = map(int, values)
        warn(
            f"{name} is {values!r}, which means every number from {first} to {last}. For whole "
            f"numbers write range({first}, {last + 1}), for just these two {{{first}, {last}}}, "
            f"and for a continuous range without this warning ({first}, {last})."
        )
    return Interval(low, high)


def axis_from_dict(stored: dict[str, Any]) -> Axis:
    if "range" in stored:
        return Steps(range(*stored["range"]))
    if "interval" in stored:
        return (LogInterval if stored.get("log") else Interval)(*stored["interval"])
    values = torch.tensor(stored["values"], dtype=torch.float64)
    if "labels" in stored:
        return Categories(values, labels=plain(stored["labels"]))
    return Values(values, stored.get("log", False))
