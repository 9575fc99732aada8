"""Inputs that the simulator takes but the user cannot choose, with their law."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr

from qfgp._base.errors import InputError
from qfgp._spaces.axes import Log, category_axis, discrete_axis
from qfgp._spaces.factors import SCORES, Continuous, Factor, Table, factor_from_dict
from qfgp._spaces.inputs import Input
from qfgp._spaces.points import read_table
from qfgp._tensors.arrays import as_tensor, as_vector

_WIDEST = 10_000  # values of a discrete law that are listed one by one


@dataclass(frozen=True, eq=False)
class Environment:
    """A product of independent `factors`, of e inputs in all. Its tensors are on the CPU.

    Attributes:
        categories: Those of the inputs that are.
        coarse: Whether an older file holds only some points of the law, which leave out its tails.
        given: The laws as the user gave them, if this object was made from those.
    """

    factors: tuple[Factor, ...] = ()
    categories: tuple[Input, ...] = ()
    coarse: bool = False
    given: Any = field(default=None, repr=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for one in self.factors for name in one.names)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        known = {one.name: one for one in self.categories}
        pairs = zip(self.names, (own for one in self.factors for own in one.whole), strict=True)
        return tuple(known.get(name) or Input(name, whole) for name, whole in pairs)

    @cached_property
    def size(self) -> float:
        """The number of its states; infinite if an input is continuous."""
        return math.prod(len(f.rows) if isinstance(f, Table) else math.inf for f in self.factors)

    @cached_property
    def ends(self) -> Tensor:
        """(2, e) each input's lowest and highest usual value."""
        return torch.cat([SCORES.new_zeros(2, 0), *(one.ends for one in self.factors)], 1)

    def parts(self, *arrays: Tensor) -> Iterator[tuple[Any, ...]]:
        """Each factor, with its columns of these arrays (..., e)."""
        widths = [len(one.names) for one in self.factors]
        return zip(self.factors, *(one.split(widths, -1) for one in arrays), strict=False)

    def from_unit(self, unit: Tensor) -> Tensor:
        """States for points (m, e) of the unit cube, with rare ones seen more than their share."""
        return torch.cat([unit[:, :0], *(one.spread(own) for one, own in self.parts(unit))], 1)

    def states(self) -> tuple[Tensor, Tensor]:
        """Every state (size, e) of a finite environment, and its probability."""
        nodes, mass = SCORES.new_zeros(1, 0), SCORES.new_ones(1)
        for one in self.factors:
            assert isinstance(one, Table)
            rows = one.rows.repeat(len(nodes), 1)
            nodes = torch.cat([nodes.repeat_interleave(len(one.rows), 0), rows], 1)
            mass = mass.outer(one.mass).flatten()
        return nodes, mass

    def given_columns(self, states: Tensor, kept: list[int], others: Tensor) -> Tensor:
        """(m, e) draws given the `kept` columns of `states`; `others` are independent draws."""
        columns = torch.arange(len(self.names))
        found = [
            one.given(own, [i for i, j in enumerate(index.tolist()) if j in kept], other)
            for one, own, other, index in self.parts(states, others, columns)
        ]
        return torch.cat(found, 1)

    def to_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "factors": [one.to_dict() for one in self.factors],
            "categories": [one.to_dict() for one in self.categories],
            "coarse": self.coarse,
        }

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Environment":
        factors = tuple(map(factor_from_dict, stored["factors"]))
        categories = tuple(map(Input.from_dict, stored["categories"]))
        return Environment(factors, categories, stored["coarse"])


class Uncertain(ABC):
    """Inputs that are known by a joint law, such as a posterior."""

    @abstractmethod
    def _samples(self) -> tuple[Tensor, tuple[Input, ...]]:
        """Rows that are the same every time, and the inputs of their columns."""


def as_environment(laws: Any, argument: str = "environment") -> Environment:
    """From a data frame of samples, or {name: law}, where a tuple of names has such a table."""
    if isinstance(laws, Environment):
        return laws
    if isinstance(laws, Uncertain):
        rows, columns = laws._samples()
        table = Table.of(tuple(one.name for one in columns), rows, torch.ones_like(rows[:, 0]))
        return Environment((table,), tuple(one for one in columns if one.labels))
    if hasattr(laws, "columns"):
        laws = {tuple(laws.columns): laws}
    if not isinstance(laws, Mapping | None):
        raise InputError(
            f"{argument} is {laws!r:.60}; expected a data frame of samples, a calibration, or a "
            "dict from each input's name to its values, to {value: probability}, or to a frozen "
            "scipy.stats distribution."
        )
    factors: list[Factor] = []
    categories: list[Input] = []
    for name, law in (laws or {}).items():
        label = f"{argument}[{name!r}]"
        factor: Factor
        if isinstance(name, tuple):
            factor, inputs = _joint(label, name, law)
        else:
            law, inputs = in_numbers(label, name, law)
            factor = _marginal(label, name, law)
        factors.append(factor)
        categories += inputs
    return Environment(tuple(factors), tuple(categories), given=laws)


def in_numbers(label: str, name: str, law: Any) -> tuple[Any, list[Input]]:
    """One input's law, with codes for any categories; and that input, if it has them."""
    if isinstance(law, Log):
        even = stats.loguniform(law.low, law.high)
        return discrete_axis(name, law).to_dict()["values"] if law.count else even, []
    if not (axis := category_axis(label, law)):
        return law, []
    one = axis.input(name)
    if isinstance(law, Mapping):
        return {one.code(label): chance for label, chance in law.items()}, [one]
    return [one.code(label) for label in law] if np.iterable(law) else axis.values, [one]


def _joint(label: str, names: tuple[str, ...], samples: Any) -> tuple[Table, list[Input]]:
    import pandas as pd

    if hasattr(samples, "columns"):
        if missing := [name for name in names if name not in samples.columns]:
            raise InputError(f"{label} has no column {missing[0]!r}; expected one for each name.")
        samples = samples[list(dict.fromkeys(names))]
    elif np.ndim(samples) != 2 or np.shape(samples)[1] != len(names):
        raise InputError(
            f"{label} has the shape {np.shape(samples)}; expected a table of samples with "
            f"{len(names)} columns, one for each name."
        )
    else:
        samples = samples.cpu().numpy() if isinstance(samples, Tensor) else samples
        samples = pd.DataFrame(samples, columns=list(names))
    if not names or not len(samples):
        raise InputError(f"{label} is an empty table; expected a row for each sample.")
    try:
        rows, inputs, _ = read_table(samples)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    return Table.of(names, rows, torch.ones_like(rows[:, 0])), [i for i in inputs if i.labels]


def _marginal(label: str, name: str, law: Any) -> Factor:
    if hasattr(law, "pmf") and (ends := law.ppf([1e-4, 1 - 1e-4])) @ [-1, 1] < _WIDEST:
        steps = getattr(getattr(law, "dist", law), "xk", None)
        steps = np.arange(ends[0] - _WIDEST, ends[1] + _WIDEST) if steps is None else steps
        chances = law.pmf(steps)
        law = dict(zip(steps[chances > 1e-12], chances[chances > 1e-12], strict=True))
    elif hasattr(law, "ppf"):
        quantiles = as_tensor(label, law.ppf(ndtr(SCORES).numpy()))
        return Continuous((name,), quantiles, hasattr(law, "pmf"))
    elif isinstance(law, Mapping) and abs(as_vector(label, list(law.values()))[0].sum() - 1) > 1e-3:
        raise InputError(f"The probabilities of {label} sum to {sum(law.values()):g}; expected 1.")
    values = as_vector(label, list(law) if isinstance(law, Mapping | set) else law)[0]
    mass = as_tensor(label, list(law.values())) if isinstance(law, Mapping) else values * 0 + 1
    if (mass < 0).any():
        raise InputError(f"{label} has a negative probability; expected 0 or more for each value.")
    return Table.of((name,), values[:, None], mass)
