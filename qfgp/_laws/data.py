"""Training data: checked, with equal inputs pooled, and summarised once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._base.errors import InputError
from qfgp._draws.given import Series, series_at
from qfgp._laws.dataset import Drawn
from qfgp._laws.pairing import Seeding
from qfgp._laws.table import Table
from qfgp._quantiles.empirical import Samples, summarise
from qfgp._quantiles.levels import LevelGrid
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import as_tensor, group_rows
from qfgp._tensors.ordered import segment_sums

MAX_INPUTS = 2_000_000
MOST_CURVES = 100_000  # inputs that each get a quantile function of their own, as a study's do
_SORT_NUMBERS = 2**23  # draws sorted at a time


@dataclass(frozen=True, eq=False)
class Data:
    """Distinct inputs (n, d) and one output's samples.

    `reported` marks quantiles given as such; their `counts` are infinite if unknown. `seeding`
    tells which of a study's calls had the same seeds.
    """

    encoding: Encoding
    X: Tensor
    samples: Samples
    grid: LevelGrid
    shared_seed: bool = False
    reported: bool = False
    seeding: Seeding | None = None

    @property
    def counts(self) -> Tensor:
        return self.samples.counts

    @property
    def alike(self) -> bool:
        """Whether every input was run several times, and always gave the same value."""
        steps = self.samples.steps
        return bool(self.samples.counts.min() > 1 and (steps[:, 0] == steps[:, -1]).all())


def as_draws(
    draws: Any, rows: int, device: torch.device, name: str = "draws", holes: bool = False
) -> Tensor | list[Tensor]:
    """Return `draws` as a (rows, N) tensor, or as a list of vectors if their lengths differ."""
    if hasattr(draws, "to_numpy"):
        draws = draws.to_numpy()
    listed = isinstance(draws, list | tuple) or (
        isinstance(draws, np.ndarray) and draws.dtype == object and draws.ndim == 1
    )
    result: Tensor | list[Tensor]
    if listed and any(np.ndim(row) if not isinstance(row, list) else 1 for row in draws):
        result = [as_tensor(f"{name}[{i}]", row, device, holes) for i, row in enumerate(draws)]
        for i, row in enumerate(result):
            if row.ndim > 1 or row.numel() == 0:
                raise InputError(
                    f"{name}[{i}] has shape {tuple(row.shape)}; expected a vector of one or more."
                )
        result = [row.reshape(-1) for row in result]
        found = f"{len(result)} vectors"
    else:
        result = as_tensor(name, draws, device, holes)
        found = f"shape {tuple(result.shape)}"
        if result.ndim not in (1, 2) or result.numel() == 0:
            hint = " If the last axis is time, pass qfgp.Series(draws)." * (result.ndim == 3)
            raise InputError(f"{name} has {found}; expected ({rows}, N), or ({rows},).{hint}")
        result = result.reshape(len(result), -1)
    if len(result) != rows:
        raise InputError(
            f"{name} has {found}, but X has {rows} rows; expected ({rows}, N), a list of {rows} "
            "vectors, or one value per row of X."
        )
    return result


def as_drawn(given: Any, rows: int, device: torch.device, name: str, holes: bool) -> Drawn:
    """The same for the output with this name, which may be a series."""
    if isinstance(given, Series):
        return series_at(given, rows, name)
    return as_draws(given, rows, device, f"draws[{name!r}]" if name else "draws", holes)


def summarise_all(draws: Sequence[Tensor], grid: LevelGrid) -> Samples:
    """Summarise vectors of any lengths, those of equal length in batches."""
    by_count = defaultdict(list)
    for i, row in enumerate(draws):
        by_count[len(row)].append(i)
    parts, order = [], []
    for count, rows in by_count.items():
        size = max(1, _SORT_NUMBERS // count)
        for first in range(0, len(rows), size):
            parts.append(summarise(torch.stack([draws[i] for i in rows[first:][:size]]), grid))
        order += rows
    return Samples.join(parts).take(torch.tensor(order, device=grid.levels.device).argsort())


def drawn_data(table: Table, grid: LevelGrid, shared_seed: bool) -> Data:
    """Data from a table's draws."""
    return Data(table.encoding, table.X, summarise_all(table.split(), grid), grid, shared_seed)


def reported_data(
    encoding: Encoding, X: Tensor, Q: Tensor, counts: Tensor, grid: LevelGrid
) -> Data:
    """Data from quantiles (n, L); those of equal inputs are averaged, weighted by their draws."""
    distinct, position = group_rows(X)
    weight = counts.nan_to_num(posinf=1.0)

    order, edges = position.argsort(stable=True), pad(position.bincount().cumsum(0), (1, 0))

    def total(values: Tensor) -> Tensor:
        sums = segment_sums(values[order].reshape(len(X), -1).T, edges)
        return sums.T.reshape(len(distinct), *values.shape[1:]).contiguous()

    curves = total(Q * (weight / total(weight)[position])[:, None])
    none = curves[:, :0]
    samples = Samples(curves, curves, torch.zeros_like(curves), total(counts), none, none, none)
    return Data(encoding, distinct, samples, grid, reported=True)
