"""The values that one input can take."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qfgp._arrays import as_vector
from qfgp._errors import InputError


class Axis(ABC):
    """One input. `size` is None for a continuous one."""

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

    def to_dict(self) -> dict[str, Any]:
        return {"range": [self.steps.start, self.steps[-1] + 1, self.steps.step]}


@dataclass(frozen=True, eq=False)
class Values(Discrete):
    """Listed values."""

    values: Tensor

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

    def to_dict(self) -> dict[str, Any]:
        return {"values": self.values.tolist()}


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

    def to_dict(self) -> dict[str, Any]:
        return {"interval": [self.low, self.high]}


def discrete_axis(name: str, values: Any) -> Discrete:
    """An axis from a range, or from any collection of numbers."""
    if isinstance(values, Discrete):
        return values
    if isinstance(values, range) and values:
        if max(abs(values[0]), abs(values[-1])) > 2**52:
            raise InputError(f"{name} is {values}; expected integers below 2**52, as floats hold.")
        return Steps(values if values.step > 0 else values[::-1])
    listed = as_vector(name, sorted(values) if isinstance(values, set) else values)[0]
    return Values(listed.unique())


def box_axis(name: str, values: Any) -> Axis:
    """A continuous axis from (low, high); a discrete one from a range or three or more values."""
    if isinstance(values, Axis):
        return values
    if isinstance(values, range | set) or len(ends := as_vector(name, values)[0]) != 2:
        return discrete_axis(name, values)
    low, high = ends.tolist()
    if low >= high:
        raise InputError(f"{name} is {values!r}; expected (low, high) with low < high.")
    return Interval(low, high)


def axis_from_dict(stored: dict[str, Any]) -> Axis:
    if "range" in stored:
        return Steps(range(*stored["range"]))
    if "interval" in stored:
        return Interval(*stored["interval"])
    return Values(torch.tensor(stored["values"], dtype=torch.float64))
