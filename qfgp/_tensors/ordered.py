"""Sums, order statistics and shuffles that come out the same on every run of any device.

CUDA adds up `cumsum` and `index_add` of floats in no fixed order, and torch's deterministic mode
refuses `median` and `kthvalue` along an axis there.
"""

from functools import cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_UNITS = 2**32  # in the largest weight

_LENDERS = 600


def running_shares(weights: Tensor) -> Tensor:
    """(n,) each running total of weights (n,) over their sum, added exactly as integers."""
    totals = (weights * (_UNITS / weights.max())).round().long().cumsum(0)
    return totals.double() / totals[-1]


def running_totals(shares: Tensor) -> Tensor:
    """The running totals along the last axis of numbers within ±1, added exactly as integers."""
    return (shares * _UNITS).round().long().cumsum(-1).double() / _UNITS


def segment_sums(values: Tensor, edges: Tensor) -> Tensor:
    """(n, s) sums of the columns of values (n, ·) from each of `edges` (s + 1,) to the next."""
    offsets = edges.expand(len(values), -1).contiguous()
    return torch.segment_reduce(values.contiguous(), "sum", offsets=offsets, axis=1, unsafe=True)


def kth_least(values: Tensor, k: int, dim: int) -> Tensor:
    """The k-th least along an axis, from 1; that axis is kept."""
    return values.topk(k, dim, largest=False).values.narrow(dim, k - 1, 1)


def middle_row(values: Tensor) -> Tensor:
    """(k,) the lower median of each column of values (n, k)."""
    return values.sort(0).values[(len(values) - 1) // 2]


def shuffled(count: int, device: torch.device) -> Tensor:
    """The numbers below `count` in a random order, which is the same every time."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0)).to(device)


def some_rows(count: int, most: int, device: torch.device) -> Tensor:
    """All of so many rows or, past `most`, a random choice of them; in their own order."""
    return shuffled(count, device)[:most].sort().values


def lending(count: int, device: torch.device) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The rows that stand for all as neighbours, and all rows in blocks of as many."""
    return some_rows(count, _LENDERS, device), torch.arange(count, device=device).split(_LENDERS)


@cache
def antithetic_normals(count: int, width: int) -> Tensor:
    """(count, width) quasi-random normals on the CPU, in pairs of opposite sign."""
    unit = SobolEngine(width, scramble=True, seed=0).draw(count // 2, dtype=torch.float64)
    half = torch.special.ndtri(unit.clamp(1e-10, 1 - 1e-10))
    return torch.cat([half, -half])
