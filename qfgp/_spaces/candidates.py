"""The domain of `Candidates`: an explicit list of points."""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._spaces.axes import discrete_axis
from qfgp._spaces.domain import Domain, recoded, unit_stream
from qfgp._spaces.grid import MAX_EXHAUSTIVE, GridDomain
from qfgp._spaces.inputs import Input
from qfgp._spaces.points import read_table
from qfgp._tensors.arrays import group_rows

_SPARSEST = 20  # a list is scanned as part of a grid at most this many times its size
MOST_NUMBERS = 5 * 10**7  # in a list, which a study stores as one record


def check_size(X: Any) -> None:
    """Refuse a user's points if they are too many, before any of them is copied."""
    if hasattr(X, "shape"):
        count = math.prod(X.shape)
    elif isinstance(X, Mapping):
        count = sum(map(_length, X.values()))
    else:
        count = len(X) * _length(X[0]) if isinstance(X, Sequence) and X else 0
    if count > MOST_NUMBERS:
        raise InputError(
            f"X holds {count:,} numbers, and Candidates takes at most {MOST_NUMBERS:,}. List "
            "fewer points, or describe them as a Grid or a Box, with where= or subject_to=."
        )


def _length(row: Any) -> int:
    return len(row) if np.iterable(row) and isinstance(row, Sized) and type(row) is not str else 1


class ListDomain(Domain):
    """The distinct rows of X (m, d) that meet the limits."""

    kind = "Candidates"
    size: int

    def __init__(
        self, X: Tensor, inputs: Sequence[Input], environment: Any, subject_to: Any
    ) -> None:
        super().__init__(inputs, environment, subject_to)
        self.X = group_rows(X)[0]
        self.X = self.X[self.feasible(self.X)]
        if not len(self.X):
            raise InputError(
                f"No row of X meets {' and '.join(map(repr, self.limits.texts))}. "
                "Loosen a limit, or add rows."
            )
        self.size, self.extent = len(self.X), torch.stack(tuple(self.X.aminmax(dim=0)))

    @cached_property
    def named(self) -> bool:
        columns = [j for j, one in enumerate(self.inputs) if one.labels]
        return bool(columns) and len(group_rows(self.X[:, columns])[0]) == self.size

    def _vectors(self, X: Tensor) -> np.ndarray:
        return self.encoding().first(len(self.names)).embed(X.cpu()).numpy()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._vectors(self.X), balanced_tree=False)

    @cached_property
    def grid(self) -> GridDomain | None:
        """The same points as a grid with gaps, if they fill enough of one for that to pay."""
        grid = GridDomain(
            dict(zip(self.names, self.X.T, strict=True)), discrete_axis, None, None, ()
        )
        if grid.size > min(_SPARSEST * self.size, MAX_EXHAUSTIVE):
            return None
        member = torch.zeros(grid.size, dtype=torch.bool)
        member[grid.index(self.X)] = True
        grid.where = lambda X: member[grid.index(torch.from_numpy(X))]
        return grid

    def listed(self) -> Iterator[Tensor]:
        return iter(self.X.split(2**16))

    def nearest(self, X: Tensor) -> Tensor:
        return self.X[self._tree.query(self._vectors(X))[1]].to(X.device)

    def around(self, x: Tensor, low: Tensor, high: Tensor) -> "ListDomain":
        inside = (low.cpu() <= self.X) & (high.cpu() >= self.X)
        inside |= torch.tensor([bool(one.labels) for one in self.inputs])
        return ListDomain(self.X[inside.all(1)], self.inputs, self.environment, self.limits.texts)

    def design(self, seed: int, design: str) -> Iterator[Tensor]:
        d = len(self.names)
        used: set[int] = set()
        order = iter(torch.randperm(self.size, generator=torch.Generator().manual_seed(seed)))
        for batch in unit_stream(d + len(self.environment.names), seed, design):
            low, high = self.extent
            targets = self._vectors(self.encoding().first(d).between(low, high, batch[:, :d]))
            for unit, target in zip(batch, targets, strict=True):
                if len(used) == self.size:
                    return
                near: Any = [] if design == "random" else self._tree.query(target, k=8)[1].tolist()
                row = next((i for i in near if i < self.size and i not in used), None)
                while row is None or row in used:
                    row = int(next(order))
                used.add(row)
                yield torch.cat([self.X[row], unit[d:]])

    def recoded(self, codes: dict[int, tuple[float, ...]]) -> "ListDomain":
        X, inputs = self.X, list(self.inputs)
        for j, own in codes.items():
            X = recoded(X, j, inputs[j].codes, own)
            order = np.argsort(own)
            labels = tuple(inputs[j].labels[i] for i in order)
            inputs[j] = replace(inputs[j], labels=labels, codes=tuple(sorted(own)))
        return ListDomain(X, inputs, self.environment, self.limits.texts)

    def to_dict(self) -> dict[str, Any]:
        packed = self.X.numpy().astype("<f8").tobytes()
        return {
            "names": list(self.names),
            "points": base64.b64encode(packed).decode(),
            "categories": [one.to_dict() for one in self.inputs if one.labels],
        }

    @staticmethod
    def from_dict(stored: dict[str, Any], environment: Any) -> "ListDomain":
        raw = np.frombuffer(base64.b64decode(stored["points"]), "<f8")
        points, numbers, _ = read_table(raw.reshape(-1, len(stored["names"])))
        known = {one["name"]: Input.from_dict(one) for one in stored.get("categories", ())}
        pairs = zip(numbers, stored["names"], strict=True)
        inputs = [known.get(name) or replace(one, name=name) for one, name in pairs]
        return ListDomain(points, inputs, environment, stored.get("subject_to"))
