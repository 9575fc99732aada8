"""The exact best candidates of a grid or a list, without scoring most of them.

QFEI rises with the variance, and the variance given a subset of the training inputs is no less
than the true one. The exact mean with that variance therefore bounds the score from above. The
scan takes bounds for a slab of candidates, scores the most promising exactly, and drops all whose
bound cannot beat the leaders. Values are read back from the device a few times per slab of
millions, never per chunk.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._acquisition.leaders import Leaders
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._gp.kriging import Kriging
from qfgp._gp.products import Pairs
from qfgp._runtime import chunk_rows
from qfgp._spaces.candidates import Candidates
from qfgp._spaces.grid import Grid

SUBSET = 32  # training inputs behind the variance bound
_FIRST_BATCH = 256
_LAST_BATCH = 2**16
_RIGHT_POINTS = 1200  # at most, in the factor of a grid that stays in memory
_PRUNING_FAILED = 0.2  # of a slab left standing: exact variances for all of it then cost less
_ROUNDING = 1e-12

Moments = Callable[[Kriging], Tensor]  # the k GPs' values (k, m) over a slab


@dataclass(frozen=True)
class Slab:
    """Some candidates: their number, those at given positions, and any GPs' moments at all."""

    size: int
    points: Callable[[Tensor], Tensor]
    means: Moments
    variances: Moments


def grid_slabs(grid: Grid, kriging: Kriging) -> Iterator[Slab]:
    """Stream a grid as pairs of left points, a slab's worth at a time, with all right points."""
    device, d = kriging.X.device, len(grid.names)
    columns: list[int] = []
    for j in sorted(range(d), key=lambda j: -grid._axes[j].size):
        if grid._count([*columns, j]) <= _RIGHT_POINTS:
            columns.append(j)
    others = [j for j in range(d) if j not in columns]
    right = grid._points(torch.arange(grid._count(columns), device=device), columns)
    known: dict[Kriging, Pairs] = {}

    def pairs(gps: Kriging) -> Pairs:
        return known.setdefault(gps, Pairs(gps, columns, right))

    def slab(left: Tensor) -> Slab:
        return Slab(
            size=len(left) * len(right),
            points=lambda index: left[index // len(right)] + right[index % len(right)],
            means=lambda gps: pairs(gps).means(left).flatten(1),
            variances=lambda gps: pairs(gps).variances(left).flatten(1),
        )

    k, n = kriging.y.shape
    rows, total = 8 * chunk_rows(device, k * max(len(right), 4 * n)), grid._count(others)
    for start in range(0, total, rows):
        index = torch.arange(start, min(start + rows, total), device=device)
        yield slab(grid._points(index, others))


def list_slabs(X: Tensor, kriging: Kriging) -> Iterator[Slab]:
    """Stream an explicit list of points."""

    def slab(part: Tensor) -> Slab:
        return Slab(
            size=len(part),
            points=lambda index: part[index],
            means=lambda gps: gps.mean(part).T,
            variances=lambda gps: gps.moments(part)[1].T,
        )

    for part in X.split(8 * chunk_rows(kriging.X.device, len(kriging.y))):
        yield slab(part.to(kriging.X.device))


def informative_rows(kriging: Kriging, importance: Tensor, count: int) -> Tensor:
    """Training inputs that tell most of the GP that matters most, by pivoted Cholesky steps."""
    j = (importance * kriging.signal).argmax()[None]
    main = kriging.outputs(j)
    covariance = main.prior_covariance(main.U, main.U)[0]
    noise, rows = main.noise[0].clone(), []
    for _ in range(count):
        total = covariance.diagonal() + noise
        row = (
            (covariance.square().sum(1) / total).nan_to_num().where(noise < torch.inf, -1).argmax()
        )
        column = covariance.index_select(0, row[None])[0]
        covariance = covariance - column.outer(column / total.index_select(0, row[None]))
        noise.index_fill_(0, row[None], torch.inf)
        rows.append(row)
    return torch.stack(rows)


@dataclass(frozen=True)
class _Scan:
    acquisition: LinearAcquisition
    leaders: Leaders

    @cached_property
    def coarse(self) -> Kriging:
        kriging = self.acquisition.kriging
        if len(kriging.X) <= 1.5 * SUBSET:
            return kriging
        importance = self.acquisition.loadings[:, 0].square()
        return kriging.subset(informative_rows(kriging, importance, SUBSET))

    def variance(self, slab: Slab, gps: Kriging) -> Tensor:
        return slab.variances(gps).T @ self.acquisition.loadings.square()

    def take(self, slab: Slab) -> None:
        acquisition, kriging = self.acquisition, self.acquisition.kriging
        mean = acquisition.rows(slab.means(kriging).T)
        bound = acquisition.bound(mean, self.variance(slab, self.coarse))
        first = min(_FIRST_BATCH // 2, slab.size)
        likely = torch.cat([mean[:, 0].topk(first).indices, bound.topk(first).indices])
        self.leaders.offer(slab.points(likely[bound[likely] > self.cut()]))
        bound[likely] = -torch.inf
        standing = (bound > self.cut()).nonzero()[:, 0]
        if len(standing) > _PRUNING_FAILED * slab.size:
            bound = acquisition.value(mean, self.variance(slab, kriging))
        ranked, order = bound[standing].sort(descending=True, stable=True)
        start, size = 0, _FIRST_BATCH
        while start < (stop := min(start + size, int((ranked > self.cut()).sum()))):
            self.leaders.offer(slab.points(standing[order[start:stop]]))
            start, size = stop, min(4 * size, _LAST_BATCH)

    def cut(self) -> float:
        """What a bound must exceed for its candidate to beat the leaders by more than rounding."""
        threshold = self.leaders.threshold
        return max(threshold * (1 + (_ROUNDING if threshold > 0 else -_ROUNDING)), -1e308)


def scan(space: Grid | Candidates, acquisition: LinearAcquisition, leaders: Leaders) -> None:
    """Offer `leaders` every candidate that could join them."""
    kriging = acquisition.kriging
    if isinstance(space, Grid):
        slabs = grid_slabs(space, kriging)
    else:
        slabs = list_slabs(space._X, kriging)
    state = _Scan(acquisition, leaders)
    for slab in slabs:
        state.take(slab)
