"""The domain of a `Grid`: every combination of listed values."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from qfgp._spaces.axes import Discrete
from qfgp._spaces.product import Product

MAX_EXHAUSTIVE = 10**8


class GridDomain(Product):
    """A product of discrete axes, whose points are never held in memory at once."""

    kind = "Grid"
    size: int
    axes: list[Discrete]  # type: ignore[assignment]

    def count(self, columns: Sequence[int]) -> int:
        return math.prod(self.axes[j].size for j in columns)

    def points(self, index: Tensor, columns: Sequence[int]) -> Tensor:
        """(m, d) points by their row-major index over some columns, with zero in the others."""
        points = torch.zeros(len(index), len(self.names), dtype=torch.float64, device=index.device)
        for j in reversed(columns):
            axis = self.axes[j]
            points[:, j] = axis.at(index % axis.size)
            index = index // axis.size
        return points

    def index(self, X: Tensor) -> Tensor:
        """(m,) the row-major index of the nearest points."""
        index = torch.zeros(len(X), dtype=torch.long, device=X.device)
        for axis, x in zip(self.axes, X.T, strict=True):
            index = index * axis.size + axis.nearest_index(x)
        return index

    def listed(self) -> Iterator[Tensor]:
        for start in range(0, self.size if self.size <= MAX_EXHAUSTIVE else 0, 2**16):
            index = torch.arange(start, min(start + 2**16, self.size))
            yield self.points(index, range(len(self.names)))
