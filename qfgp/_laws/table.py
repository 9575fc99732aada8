"""One output's draws, all of them, in order of their inputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.ordered import segment_sums


@dataclass(frozen=True, eq=False)
class Table:
    """Inputs X (n, d), with `counts` (n,) of the draws `y` at each."""

    encoding: Encoding
    X: Tensor
    counts: Tensor
    y: Tensor

    @cached_property
    def _edges(self) -> Tensor:
        return pad(self.counts.long().cumsum(0), (1, 0))

    @cached_property
    def at(self) -> Tensor:
        """Each draw's row of X."""
        return torch.repeat_interleave(self.counts.long())

    def means(self, values: Tensor) -> Tensor:
        """(n,) each input's mean of values (draws,)."""
        return segment_sums(values[None], self._edges)[0] / self.counts

    def ranges(self) -> Tensor:
        """(2, n) each input's least and greatest draw."""
        ends = (torch.segment_reduce(self.y, how, offsets=self._edges) for how in ("min", "max"))
        return torch.stack(list(ends))

    def take(self, rows: Tensor) -> "Table":
        """Some of the inputs, given in rising order."""
        wanted = torch.zeros_like(self.counts, dtype=torch.bool).index_fill_(0, rows, True)
        return replace(self, X=self.X[rows], counts=self.counts[rows], y=self.y[wanted[self.at]])

    def rows_of(self, X: Tensor) -> Tensor:
        """(m,) where each of these inputs (m, d) is among the table's."""
        return group_rows(torch.cat([self.X, X]))[1][len(self.X) :]

    def split(self) -> list[Tensor]:
        """Each input's draws."""
        return list(self.y.split(self.counts.long().tolist()))
