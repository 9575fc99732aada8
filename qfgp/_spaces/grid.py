"""`Grid`: every combination of listed values."""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from qfgp._spaces.axes import Choices, Discrete, discrete_axis
from qfgp._spaces.product import Product
from qfgp._types import Laws, Where

MAX_EXHAUSTIVE = 10**8


class Grid(Product):
    """Every combination of each input's values. The points are never held in memory at once.

    Args:
        axes: Each input's name and its values: `{"year": range(41, 51), "rate": [0.1, 0.2]}`.
            Text, bools and `Categorical` are categories, and `Log` spaces values by a ratio.
        where: A feasibility test, from an (m, d) array of points to m bools.
        environment: Inputs that the simulator takes after these, but that cannot be chosen. Each
            name maps to equally likely values, to `{value: probability}`, or to a frozen
            `scipy.stats` distribution.
        subject_to: Linear limits with <=, >= or ==, such as "front + 2*back <= 20".

    Examples:
        >>> import qfgp
        >>> qfgp.Grid({"front": range(1, 16), "back": range(1, 16)}, subject_to=["front >= back"])
        Grid(front, back; 225 points)
    """

    size: int
    _axes: list[Discrete]  # type: ignore[assignment]

    def __init__(
        self,
        axes: Mapping[str, Choices],
        where: Where | None = None,
        environment: Laws | None = None,
        *,
        subject_to: Sequence[str] = (),
    ) -> None:
        super().__init__(axes, discrete_axis, where, environment, subject_to)

    def _count(self, columns: Sequence[int]) -> int:
        return math.prod(self._axes[j].size for j in columns)

    def _points(self, index: Tensor, columns: Sequence[int]) -> Tensor:
        """(m, d) points by their row-major index over some columns, with zero in the others."""
        points = torch.zeros(len(index), len(self.names), dtype=torch.float64, device=index.device)
        for j in reversed(columns):
            axis = self._axes[j]
            points[:, j] = axis.at(index % axis.size)
            index = index // axis.size
        return points

    def _index(self, X: Tensor) -> Tensor:
        """(m,) the row-major index of the nearest points."""
        index = torch.zeros(len(X), dtype=torch.long, device=X.device)
        for axis, x in zip(self._axes, X.T, strict=True):
            index = index * axis.size + axis.nearest_index(x)
        return index

    def _listed(self) -> Iterator[Tensor]:
        for start in range(0, self.size if self.size <= MAX_EXHAUSTIVE else 0, 2**16):
            index = torch.arange(start, min(start + 2**16, self.size))
            yield self._points(index, range(len(self.names)))
