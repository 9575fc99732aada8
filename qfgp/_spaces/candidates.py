"""`Candidates`: an explicit list of points."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from qfgp._arrays import group_rows
from qfgp._errors import InputError
from qfgp._spaces.grid import MAX_EXHAUSTIVE, Grid
from qfgp._spaces.inputs import Input
from qfgp._spaces.points import read_table
from qfgp._spaces.space import Space, recoded, unit_stream
from qfgp._types import Laws, Points

_SPARSEST = 20  # a list is scanned as part of a grid at most this many times its size


class Candidates(Space):
    """An explicit list of inputs to choose from. Repeated rows count once.

    Args:
        X: The (m, d) points: an array, a tensor, nested lists, dicts or a data frame. Columns of
            text or bools are categories.
        names: The inputs' names; by default the frame's columns, or x1, x2, …
        environment: As for `Grid`.
        subject_to: As for `Grid`; the rows that break a limit are left out.

    Examples:
        >>> import qfgp
        >>> qfgp.Candidates([{"pumps": 2, "make": "A"}, {"pumps": 3, "make": "B"}])
        Candidates(pumps, make; 2 points)
    """

    size: int

    def __init__(
        self,
        X: Points,
        names: Sequence[str] | None = None,
        environment: Laws | None = None,
        *,
        subject_to: Sequence[str] = (),
    ) -> None:
        points, inputs, _ = read_table(X)
        if names is not None:
            if len(names := tuple(names)) != len(inputs):
                raise InputError(
                    f"names has {len(names)} entries; expected {len(inputs)}, one per column of X."
                )
            inputs = tuple(replace(one, name=name) for one, name in zip(inputs, names, strict=True))
        self._hold(points, inputs, environment, subject_to)

    def _hold(self, X: Tensor, inputs: Sequence[Input], environment: Any, subject_to: Any) -> None:
        super().__init__(inputs, environment, subject_to)
        self._X = group_rows(X)[0]
        self._X = self._X[self._feasible(self._X)]
        if not len(self._X):
            raise InputError(
                f"No row of X meets {' and '.join(map(repr, self._limits.texts))}. "
                "Loosen a limit, or add rows."
            )
        self.size, self._extent = len(self._X), torch.stack(tuple(self._X.aminmax(dim=0)))

    def _vectors(self, X: Tensor) -> np.ndarray:
        return self._encoding().first(len(self.names)).embed(X.cpu()).numpy()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._vectors(self._X), balanced_tree=False)

    @cached_property
    def _grid(self) -> Grid | None:
        """The same points as a grid with gaps, if they fill enough of one for that to pay."""
        grid = Grid(dict(zip(self.names, self._X.T, strict=True)))
        if grid.size > min(_SPARSEST * self.size, MAX_EXHAUSTIVE):
            return None
        member = torch.zeros(grid.size, dtype=torch.bool)
        member[grid._index(self._X)] = True
        grid._where = lambda X: member[grid._index(torch.from_numpy(X))]
        return grid

    def _listed(self) -> Iterator[Tensor]:
        return iter(self._X.split(2**16))

    def _nearest(self, X: Tensor) -> Tensor:
        return self._X[self._tree.query(self._vectors(X))[1]].to(X.device)

    def _around(self, x: Tensor, low: Tensor, high: Tensor) -> "Candidates":
        inside = (low.cpu() <= self._X) & (high.cpu() >= self._X)
        inside |= torch.tensor([bool(one.labels) for one in self._inputs])
        part = Candidates.__new__(Candidates)
        part._hold(self._X[inside.all(1)], self._inputs, self._environment, self._limits.texts)
        return part

    def _design(self, seed: int, design: str) -> Iterator[Tensor]:
        d = len(self.names)
        used: set[int] = set()
        order = iter(torch.randperm(self.size, generator=torch.Generator().manual_seed(seed)))
        for batch in unit_stream(d + len(self._environment.names), seed, design):
            low, high = self._extent
            targets = self._vectors(self._encoding().first(d).between(low, high, batch[:, :d]))
            for unit, target in zip(batch, targets, strict=True):
                if len(used) == self.size:
                    return
                near: Any = [] if design == "random" else self._tree.query(target, k=8)[1].tolist()
                row = next((i for i in near if i < self.size and i not in used), None)
                while row is None or row in used:
                    row = int(next(order))
                used.add(row)
                yield torch.cat([self._X[row], unit[d:]])

    def _recoded(self, codes: dict[int, tuple[float, ...]]) -> "Candidates":
        X, inputs = self._X, list(self._inputs)
        for j, own in codes.items():
            X = recoded(X, j, inputs[j].codes, own)
            order = np.argsort(own)
            labels = tuple(inputs[j].labels[i] for i in order)
            inputs[j] = replace(inputs[j], labels=labels, codes=tuple(sorted(own)))
        space = Candidates.__new__(Candidates)
        space._hold(X, inputs, self._environment, self._limits.texts)
        return space

    def _to_dict(self) -> dict[str, Any]:
        packed = self._X.numpy().astype("<f8").tobytes()
        return {
            "names": list(self.names),
            "points": base64.b64encode(packed).decode(),
            "categories": [one.to_dict() for one in self._inputs if one.labels],
        }

    @staticmethod
    def _from_dict(stored: dict[str, Any], environment: Any) -> "Candidates":
        raw = np.frombuffer(base64.b64decode(stored["points"]), "<f8")
        points, numbers, _ = read_table(raw.reshape(-1, len(stored["names"])))
        known = {one["name"]: Input.from_dict(one) for one in stored.get("categories", ())}
        pairs = zip(numbers, stored["names"], strict=True)
        inputs = [known.get(name) or replace(one, name=name) for one, name in pairs]
        space = Candidates.__new__(Candidates)
        space._hold(points, inputs, environment, stored.get("subject_to"))
        return space

    def __repr__(self) -> str:
        return f"Candidates({', '.join(self.names)}; {self.size:,} points)"
