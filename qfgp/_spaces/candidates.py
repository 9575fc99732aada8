"""`Candidates`: an explicit list of points."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from qfgp._arrays import as_matrix, column_names, default_names, group_rows
from qfgp._errors import InputError
from qfgp._spaces.grid import MAX_EXHAUSTIVE, Grid
from qfgp._spaces.space import Space, unit_stream

_SPARSEST = 12  # a list is scanned as part of a grid at most this many times its size


class Candidates(Space):
    """An explicit list of inputs to choose from. Repeated rows count once.

    Args:
        X: The (m, d) points: an array, a tensor, nested lists or a data frame.
        names: The inputs' names; by default the frame's columns, or x1, x2, …
        environment: As for `Grid`.
    """

    size: int

    def __init__(
        self,
        X: Any,
        names: Sequence[str] | None = None,
        environment: Mapping[str, Any] | None = None,
    ) -> None:
        self._X = group_rows(as_matrix(X))[0]
        self.size, d = self._X.shape
        given = tuple(names) if names is not None else column_names(X) or default_names(d)
        if len(given) != d:
            raise InputError(f"names has {len(given)} entries; expected {d}, one per column of X.")
        super().__init__(given, environment)
        self.integer = tuple((self._X.round() == self._X).all(0).tolist())
        self._extent = torch.stack(tuple(self._X.aminmax(dim=0)))

    def _unit(self, X: Tensor) -> np.ndarray:
        low, high = self._extent
        return ((X.cpu() - low) / torch.where(high > low, high - low, 1.0)).numpy()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._unit(self._X), balanced_tree=False)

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
        return self._X[self._tree.query(self._unit(X))[1]].to(X.device)

    def _design(self, seed: int, design: str) -> Iterator[Tensor]:
        d = len(self.names)
        used: set[int] = set()
        order = iter(torch.randperm(self.size, generator=torch.Generator().manual_seed(seed)))
        for batch in unit_stream(d + len(self._environment.names), seed, design):
            for unit in batch:
                if len(used) == self.size:
                    return
                near: Any = (
                    [] if design == "random" else self._tree.query(unit[:d], k=8)[1].tolist()
                )
                row = next((i for i in near if i < self.size and i not in used), None)
                while row is None or row in used:
                    row = int(next(order))
                used.add(row)
                yield torch.cat([self._X[row], unit[d:]])

    def _to_dict(self) -> dict[str, Any]:
        packed = self._X.numpy().astype("<f8").tobytes()
        return {"names": list(self.names), "points": base64.b64encode(packed).decode()}

    @staticmethod
    def _unpack(stored: dict[str, Any]) -> np.ndarray:
        raw = base64.b64decode(stored["points"])
        return np.frombuffer(raw, "<f8").reshape(-1, len(stored["names"]))

    def __repr__(self) -> str:
        return f"Candidates({', '.join(self.names)}; {self.size:,} points)"
