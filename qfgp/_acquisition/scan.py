"""The exact best candidates of a grid or a list, without scoring most of them.

QFEI rises with the variance, and the variance given a subset of the training inputs is no less
than the true one. The exact mean with that variance therefore bounds the score from above. The
scan takes bounds for a slab of candidates, scores the most promising exactly, and drops all whose
bound cannot beat the best; a second bound, from a larger subset, thins what is left. Values are
read back from the device a few times per slab, which on a GPU holds tens of millions of
candidates, and never per chunk.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._acquisition.shortlist import Shortlist
from qfgp._gp.kriging import Kriging
from qfgp._gp.products import Pairs
from qfgp._runtime import chunk_rows
from qfgp._spaces.candidates import Candidates
from qfgp._spaces.grid import Grid

_COARSE, _FINE = 18, 48  # training inputs behind the first variance bound, and the second
_FIRST_BATCH = 128
_LAST_BATCH = 2**16
_RIGHT_POINTS = 1200  # at most, in the factor of a grid that stays in memory
# With these shares of a slab left standing, the next variances cost less for all of it at once.
_COARSE_FAILED, _FINE_FAILED = 0.12, 0.15
_ROUNDING = 1e-12

Moments = Callable[[Kriging], Tensor]  # the k GPs' values (k, m) over a slab


@dataclass(frozen=True)
class Slab:
    """Some candidates: their number, those at given positions, and any GPs' moments at all."""

    size: int
    points: Callable[[Tensor], Tensor]
    means: Moments
    variances: Moments | None  # if computing them all costs less per candidate than a few
    variance_bounds: Moments  # no less than the variances; for GPs with few training inputs


def grid_slabs(grid: Grid, kriging: Kriging) -> Iterator[Slab]:
    """Stream a grid as pairs of left points, a slab's worth at a time, with all right points."""
    device, d = kriging.X.device, len(grid.names)
    columns: list[int] = []
    for j in sorted(range(d), key=lambda j: -grid._axes[j].size):
        if grid._count([*columns, j]) <= _RIGHT_POINTS:
            columns.append(j)
    others = [j for j in range(d) if j not in columns]
    parts = [
        ([j], grid._points(torch.arange(grid._count([j]), device=device), [j])) for j in columns
    ]
    known = {kriging: Pairs(kriging, parts)}
    right = known[kriging].right

    def pairs(gps: Kriging) -> Pairs:
        return known.setdefault(gps, Pairs(gps, parts))

    def slab(left: Tensor) -> Slab:
        return Slab(
            size=len(left) * len(right),
            points=lambda index: left[index // len(right)] + right[index % len(right)],
            means=lambda gps: pairs(gps).means(left).flatten(1),
            variances=lambda gps: pairs(gps).variances(left).flatten(1),
            variance_bounds=lambda gps: pairs(gps).variance_bounds(left).flatten(1),
        )

    k, n = kriging.y.shape
    rows, total = 2 * chunk_rows(device, k * max(len(right), n)), grid._count(others)
    for start in range(0, total, rows):
        index = torch.arange(start, min(start + rows, total), device=device)
        yield slab(grid._points(index, others))


def list_slabs(space: Candidates, kriging: Kriging) -> Iterator[Slab]:
    """Stream an explicit list of points."""

    def slab(part: Tensor) -> Slab:
        return Slab(
            size=len(part),
            points=lambda index: part[index],
            means=lambda gps: gps.mean(part).T,
            variances=None,
            variance_bounds=lambda gps: gps.moments(part)[1].T,
        )

    for part in space._X.split(2 * chunk_rows(kriging.X.device, len(kriging.y))):
        yield slab(part.to(kriging.X.device))


def informative_rows(kriging: Kriging, importance: Tensor) -> Iterator[Tensor]:
    """Training rows, each telling most of the GP that matters most: pivoted Cholesky steps."""
    main = kriging.outputs((importance * kriging.signal).argmax()[None])
    covariance = main.prior_covariance(main.U, main.U)[0]
    noise, free = main.noise[0], torch.ones_like(main.noise[0])
    for _ in range(len(noise)):
        total = (covariance.diagonal() + noise).clamp(min=1e-150)
        gain = torch.linalg.vector_norm(covariance, dim=1).square_().div_(total).nan_to_num_()
        row = gain.add_(1e-300).mul_(free).argmax(0, keepdim=True)
        column = covariance.index_select(0, row)[0]
        covariance.addr_(column, column / total.index_select(0, row), alpha=-1)
        free.index_fill_(0, row, 0.0)
        yield row


class _Scan:
    def __init__(self, acquisition: LinearAcquisition, shortlist: Shortlist) -> None:
        self.acquisition, self.shortlist = acquisition, shortlist
        self.kriging, self.squares = acquisition.kriging, acquisition.loadings.square()
        self.order = informative_rows(self.kriging, self.squares[:, 0])
        self.rows: list[Tensor] = []
        self.subsets: dict[int, Kriging] = {}

    def given(self, count: int) -> Kriging:
        """The GPs given `count` of their training inputs."""
        if count not in self.subsets:
            self.rows += islice(self.order, max(count - len(self.rows), 0))
            self.subsets[count] = self.kriging.subset(torch.cat(self.rows[:count]))
        return self.subsets[count]

    def cut(self) -> float:
        """What a bound must exceed for its candidate to beat the best by more than rounding."""
        threshold = self.shortlist.threshold
        return max(threshold * (1 + (_ROUNDING if threshold > 0 else -_ROUNDING)), -1e308)

    def take(self, slab: Slab) -> None:
        acquisition = self.acquisition
        mean = acquisition.rows(slab.means(self.kriging).T)
        bound = acquisition.bound(mean, slab.variance_bounds(self.given(_COARSE)).T @ self.squares)
        likely = mean[:, 0].topk(min(_FIRST_BATCH, slab.size)).indices
        self.shortlist.offer(slab.points(likely[bound[likely] > self.cut()]))
        bound[likely] = -torch.inf

        rows = (bound > self.cut()).nonzero()[:, 0]
        if slab.variances is not None and len(rows) > _COARSE_FAILED * slab.size:
            variance = slab.variances(self.given(_FINE))[:, rows].T
            bound = acquisition.bound(mean[rows], variance @ self.squares)
            if (bound > self.cut()).sum() > _FINE_FAILED * slab.size:
                variance = slab.variances(self.kriging)[:, rows].T
                bound = acquisition.value(mean[rows], variance @ self.squares)
        elif len(rows) > 4 * _FIRST_BATCH:
            variance = self.given(_FINE).moments(slab.points(rows))[1]
            bound = acquisition.bound(mean[rows], variance @ self.squares)
        else:
            bound = bound[rows]

        ranked, order = bound.sort(descending=True, stable=True)
        start, size = 0, _FIRST_BATCH
        while start < (stop := min(start + size, int((ranked > self.cut()).sum()))):
            self.shortlist.offer(slab.points(rows[order[start:stop]]))
            start, size = stop, min(4 * size, _LAST_BATCH)


def scan(space: Grid | Candidates, acquisition: LinearAcquisition, shortlist: Shortlist) -> None:
    """Offer `shortlist` every candidate that could join them."""
    state, kriging = _Scan(acquisition, shortlist), acquisition.kriging
    slabs = grid_slabs(space, kriging) if isinstance(space, Grid) else list_slabs(space, kriging)
    for slab in slabs:
        state.take(slab)
