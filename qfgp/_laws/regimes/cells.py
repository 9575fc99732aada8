"""An output's draws as weighted values in rows of equal length, for a mixture's likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._laws.table import Table
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._tensors.ordered import segment_sums, some_rows

_GROUPS = 24  # of one input's draws, at equal steps of their normal score; and of all draws
_POOLED = 20_000  # draws from which the latter groups are read


@dataclass(frozen=True, eq=False)
class Cells:
    """r rows of w values. Each row belongs to one input, which may have several.

    Attributes:
        at: (r,) each row's input, in rising order.
        values: (r, w) in the output's units.
        weights: (r, w) the draws that each value stands for; 0 where a row is padded.
        low: (r, w) the latent values, or for counts the lower edges of their cells.
        high: (r, w) the upper edges; None unless the output is a count.
        censored: (r, w) -1 on the lower bound, 1 on the upper one, and else 0.
        span: The range of the latent values, which is the unit of densities.
    """

    at: Tensor
    values: Tensor
    weights: Tensor
    low: Tensor
    high: Tensor | None
    censored: Tensor
    span: float

    def by_input(self, values: Tensor) -> Tensor:
        """(k, n) the sums of values (k, r) over each input's rows."""
        return segment_sums(values, pad(self.at.bincount().cumsum(0), (1, 0)))

    def of_inputs(self, first: int, count: int) -> "Cells":
        """The rows of `count` consecutive inputs, which are numbered from 0 again."""
        ends = torch.searchsorted(self.at, self.at.new_tensor([first, first + count]))
        rows = slice(*ends.tolist())
        high = None if self.high is None else self.high[rows]
        own = (self.values[rows], self.weights[rows], self.low[rows], high, self.censored[rows])
        return Cells(self.at[rows] - first, *own, self.span)


def cells_of(table: Table, support: Support, warp: Warp, breaks: Tensor) -> Cells:
    """Group each input's draws, so that thousands cost little more than dozens.

    No group straddles one of the `breaks`, or mixes a draw that equals one with others. So the
    share of an atom, and of the draws beyond a gap, stays exact.
    """
    at, values, weights = _grouped(table, breaks)
    sizes = at.bincount()
    width = int(sizes.double().mean().ceil())
    rows = -(-sizes // width)
    first_row, first_value = (pad(one.cumsum(0), (1, 0))[:-1] for one in (rows, sizes))
    place = first_row[at] * width + torch.arange(len(at), device=at.device) - first_value[at]
    owner = torch.repeat_interleave(rows)
    padded = values[first_value[owner]].repeat_interleave(width).index_put_((place,), values)
    counted = torch.zeros_like(padded).index_put_((place,), weights)
    padded, half = padded.view(-1, width), support.step / 2
    return Cells(
        at=owner,
        values=padded,
        weights=counted.view(-1, width),
        low=warp.forward(padded - half),
        high=warp.forward(padded + half) if half else None,
        censored=(padded >= support.upper).double() - (padded <= support.lower).double(),
        span=float(warp.forward(torch.stack(values.aminmax())).diff()),
    )


def _grouped(table: Table, breaks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's input, its middle draw and its size."""
    order = table.y.argsort(stable=True)
    y, at = table.y[order[table.at[order].argsort(stable=True)]], table.at
    pooled = y[some_rows(len(y), _POOLED, y.device)].sort().values
    breaks = torch.cat([breaks, pooled[:: -(-len(pooled) // _GROUPS)]]).unique()
    stratum = torch.bucketize(y, breaks) + torch.bucketize(y, breaks, right=True)
    rank = torch.arange(len(y), device=y.device) - pad(table.counts.long().cumsum(0), (1, 0))[at]
    score = torch.special.ndtri((rank.double() + 0.5) / table.counts[at])
    group = (score * _GROUPS / 4).floor()
    fresh = (at.diff() > 0) | (stratum.diff() != 0) | ((group.diff() != 0) & (y.diff() > 0))
    starts = pad(fresh, (1, 1), value=True).nonzero()[:, 0]
    sizes = starts.diff()
    middle = starts[:-1] + (sizes - (score[starts[:-1]] > 0).long()) // 2
    return at[middle], y[middle], sizes.double()
