"""Inputs that the simulator takes but the user cannot choose, as weighted nodes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._arrays import as_tensor, as_vector
from qfgp._errors import InputError
from qfgp._spaces.axes import Categories, Log, category_axis, discrete_axis
from qfgp._spaces.inputs import Input

_MAX_NODES = 128
_CONTINUOUS_NODES = {1: 41, 2: 11}  # by the number of continuous inputs
_REACH = 3.6  # in normal scores: nodes cover all but 0.03% of a continuous law


@dataclass(frozen=True, eq=False)
class Environment:
    """Independent environmental inputs: nodes (S, e) and their probabilities (S,).

    A space without any has the one empty node.
    """

    names: tuple[str, ...]
    nodes: Tensor
    mass: Tensor
    categories: tuple[Input, ...] = ()  # those of the inputs that are

    @property
    def inputs(self) -> tuple[Input, ...]:
        known = {one.name: one for one in self.categories}
        pairs = zip(self.names, (self.nodes == self.nodes.round()).all(0).tolist(), strict=True)
        return tuple(known.get(name) or Input(name, whole) for name, whole in pairs)

    def runs(self, x: Tensor) -> Tensor:
        """(S, d + e) the simulator's inputs for one point (d,), at every node."""
        return torch.cat([x.expand(len(self.nodes), -1), self.nodes.to(x.device)], 1)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Nodes for points (m, e) of the unit cube, with rare values seen more than their share."""
        if not self.names:
            return unit
        columns = []
        for column, u in zip(self.nodes.T, unit.T, strict=True):
            values, index = column.unique(return_inverse=True)
            mass = torch.zeros_like(values).index_add_(0, index, self.mass)
            columns.append(_pick(values, mass.sqrt(), u))
        return torch.stack(columns, 1)

    def to_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "nodes": self.nodes.tolist(),
            "mass": self.mass.tolist(),
            "categories": [one.to_dict() for one in self.categories],
        }

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Environment":
        nodes, mass = (as_tensor(key, stored[key]) for key in ("nodes", "mass"))
        categories = tuple(map(Input.from_dict, stored.get("categories", ())))
        return Environment(tuple(stored["names"]), nodes, mass, categories)


def _pick(values: Tensor, mass: Tensor, unit: Tensor) -> Tensor:
    index = torch.searchsorted(mass.cumsum(0) / mass.sum(), unit.contiguous())
    return values[index.clamp(max=len(values) - 1)]


def _marginal(name: str, law: Any, count: int) -> tuple[Tensor, Tensor]:
    """Increasing values of one input, and their probabilities."""
    label = f"environment[{name!r}]"
    if hasattr(law, "pmf") and (ends := law.ppf([1e-4, 1 - 1e-4])) @ [-1, 1] < 1e4:
        listed = getattr(getattr(law, "dist", law), "xk", None)
        steps = range(int(ends[0]), int(ends[1]) + 1) if listed is None else listed
        law = {value: float(law.pmf(value)) for value in steps}
    elif hasattr(law, "ppf"):
        # The trapezoid rule in normal scores converges very fast, and reaches into the tails.
        scores = torch.linspace(-_REACH, _REACH, count, dtype=torch.float64)
        values = as_tensor(label, law.ppf(torch.special.ndtr(scores).numpy()))
        return values, (-scores.square() / 2).softmax(0)
    elif isinstance(law, Mapping) and abs(as_vector(label, list(law.values()))[0].sum() - 1) > 1e-3:
        raise InputError(f"The probabilities of {label} sum to {sum(law.values()):g}; expected 1.")
    values = as_vector(label, list(law) if isinstance(law, Mapping | set) else law)[0]
    mass = as_tensor(label, list(law.values())) if isinstance(law, Mapping) else values * 0 + 1
    if (mass < 0).any():
        raise InputError(f"{label} has a negative probability; expected 0 or more for each value.")
    values, index = values[mass > 0].unique(return_inverse=True)
    return values, torch.zeros_like(values).index_add_(0, index, mass[mass > 0] / mass.sum())


def _coded(axis: Categories, one: Input, law: Any) -> Any:
    """A law over categories, as one over their codes."""
    if isinstance(law, Mapping):
        return {one.code(label): chance for label, chance in law.items()}
    return [one.code(label) for label in law] if np.iterable(law) else axis.values


def as_environment(laws: Any) -> Environment:
    """Nodes for {name: law}: every combination if they are few, and Sobol' points otherwise."""
    if isinstance(laws, Environment):
        return laws
    if laws is None:
        laws = {}
    if not isinstance(laws, Mapping):
        raise InputError(
            f"environment is {laws!r}; expected a dict from each input's name to its values, to "
            "{value: probability}, or to a frozen scipy.stats distribution."
        )
    laws, categories = dict(laws), []
    for name, law in laws.items():
        if isinstance(law, Log):
            even = stats.loguniform(law.low, law.high)
            laws[name] = discrete_axis(name, law).to_dict()["values"] if law.count else even
        elif axis := category_axis(f"environment[{name!r}]", law):
            categories.append(axis.input(name))
            laws[name] = _coded(axis, categories[-1], law)
    continuous = sum(hasattr(law, "pdf") for law in laws.values())
    marginals = [_marginal(k, v, _CONTINUOUS_NODES.get(continuous, 41)) for k, v in laws.items()]
    nodes, mass = torch.zeros(1, 0, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    if math.prod(len(values) for values, _ in marginals) <= _MAX_NODES:
        for values, weights in marginals:
            column = values.repeat(len(nodes))[:, None]
            nodes = torch.cat([nodes.repeat_interleave(len(values), 0), column], 1)
            mass = mass.outer(weights).flatten()
    else:
        unit = SobolEngine(len(laws)).draw(_MAX_NODES, dtype=torch.float64) + 0.5 / _MAX_NODES
        fine = [_marginal(name, law, 1001) for name, law in laws.items()]
        nodes = torch.stack([_pick(*one, u) for one, u in zip(fine, unit.T, strict=True)], 1)
        mass = mass.repeat(_MAX_NODES) / _MAX_NODES
    return Environment(tuple(laws), nodes, mass, tuple(categories))


NO_ENVIRONMENT = as_environment(None)
