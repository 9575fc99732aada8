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
from functools import reduce
from itertools import islice

import torch
from torch import Tensor

from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._acquisition.shortlist import Shortlist
from qfgp._gp.model import CoefficientModel
from qfgp._gp.solver import Pairs, Solver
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

GPs = CoefficientModel | Solver
Moments = Callable[[GPs], Tensor]  # the k GPs' values (k, m) over a slab


@dataclass(frozen=True)
class Slab:
    """Some candidates: their number, those at given positions, and any GPs' moments at all."""

    size: int
    points: Callable[[Tensor], Tensor]
    means: Moments
    variances: Moments | None  # if computing them all costs less per candidate than a few
    variance_bounds: Moments  # no less than the variances; for GPs with few training inputs


def grid_slabs(grid: Grid, model: CoefficientModel) -> Iterator[Slab]:
    """Stream a grid as pairs of left points, a slab's worth at a time, with all right points."""
    device, d = model.X.device, len(grid.names)
    columns: list[int] = []
    for j in sorted(range(d), key=lambda j: -grid._axes[j].size):
        if grid._count([*columns, j]) <= _RIGHT_POINTS:
            columns.append(j)
    others = [j for j in range(d) if j not in columns]
    parts = [
        ([j], grid._points(torch.arange(grid._count([j]), device=device), [j])) for j in columns
    ]
    known: dict[GPs, Pairs] = {}

    def pairs(gps: GPs) -> Pairs:
        if gps not in known:
            known[gps] = gps.pairs(parts)
        return known[gps]

    right = pairs(model).right

    def slab(left: Tensor) -> Slab:
        return Slab(
            size=len(left) * len(right),
            points=lambda index: left[index // len(right)] + right[index % len(right)],
            means=lambda gps: pairs(gps).means(left).flatten(1),
            variances=lambda gps: pairs(gps).variances(left).flatten(1),
            variance_bounds=lambda gps: pairs(gps).variance_bounds(left).flatten(1),
        )

    n, k = model.fitted().shape
    rows, total = 2 * chunk_rows(device, k * max(len(right), n)), grid._count(others)
    for start in range(0, total, rows):
        index = torch.arange(start, min(start + rows, total), device=device)
        yield slab(grid._points(index, others))


def list_slabs(space: Candidates, model: CoefficientModel) -> Iterator[Slab]:
    """Stream an explicit list of points."""

    def slab(part: Tensor) -> Slab:
        return Slab(
            size=len(part),
            points=lambda index: part[index],
            means=lambda gps: gps.mean(part).T,
            variances=None,
            variance_bounds=lambda gps: gps.moments(part)[1].T,
        )

    for part in space._X.split(2 * chunk_rows(model.X.device, model.num_outputs)):
        yield slab(part.to(model.X.device))


class _Part:
    """One output's model, its weights in the terms, and its GPs given few training inputs."""

    def __init__(self, model: CoefficientModel, loadings: Tensor) -> None:
        self.model, self.loadings, self.squares = model, loadings, loadings.square()
        first = self.squares.sum(0).sign().argmax()  # the first term that is about this output
        self._order = model.informative_rows(self.squares[:, first])
        self._rows: list[Tensor] = []
        self._subsets: dict[int, Solver] = {}

    def given(self, count: int | None) -> GPs:
        """The GPs given `count` of their training inputs, or all for None."""
        if count is None:
            return self.model
        if count not in self._subsets:
            self._rows += islice(self._order, max(count - len(self._rows), 0))
            self._subsets[count] = self.model.given(torch.cat(self._rows[:count]))
        return self._subsets[count]


class _Scan:
    def __init__(self, acquisition: LinearAcquisition, shortlist: Shortlist) -> None:
        self.acquisition, self.shortlist = acquisition, shortlist
        self.parts = [_Part(surrogate.model, own) for surrogate, own in acquisition.parts()]

    def variance(self, moments: Moments, count: int | None, rows: Tensor | slice) -> Tensor:
        """(m, o) the terms' variances at some rows, given `count` training inputs."""
        found = (moments(part.given(count))[:, rows].T @ part.squares for part in self.parts)
        return reduce(torch.add, found)

    def cut(self) -> float:
        """What a bound must exceed for its candidate to beat the best by more than rounding."""
        threshold = self.shortlist.threshold
        return max(threshold * (1 + (_ROUNDING if threshold > 0 else -_ROUNDING)), -1e308)

    def take(self, slab: Slab) -> None:
        acquisition, every = self.acquisition, slice(None)
        means = (slab.means(part.model).T @ part.loadings for part in self.parts)
        mean = reduce(torch.add, means, acquisition.offsets)
        bound = acquisition.bound(mean, self.variance(slab.variance_bounds, _COARSE, every))
        promise = mean[:, 0]
        if len(limits := self.shortlist.space._limits):
            barred = ~limits.allows(slab.points(torch.arange(slab.size, device=mean.device)))
            bound, promise = (one.masked_fill(barred, -torch.inf) for one in (bound, promise))
        likely = promise.topk(min(_FIRST_BATCH, slab.size)).indices
        self.shortlist.offer(slab.points(likely[bound[likely] > self.cut()]))
        bound[likely] = -torch.inf

        rows = (bound > self.cut()).nonzero()[:, 0]
        if slab.variances is not None and len(rows) > _COARSE_FAILED * slab.size:
            bound = acquisition.bound(mean[rows], self.variance(slab.variances, _FINE, rows))
            if (bound > self.cut()).sum() > _FINE_FAILED * slab.size:
                bound = acquisition.value(mean[rows], self.variance(slab.variances, None, rows))
        elif len(rows) > 4 * _FIRST_BATCH:
            X = slab.points(rows)
            variance = self.variance(lambda gps: gps.moments(X)[1].T, _FINE, every)
            bound = acquisition.bound(mean[rows], variance)
        else:
            bound = bound[rows]

        ranked, order = bound.sort(descending=True, stable=True)
        start, size = 0, _FIRST_BATCH
        while start < (stop := min(start + size, int((ranked > self.cut()).sum()))):
            self.shortlist.offer(slab.points(rows[order[start:stop]]))
            start, size = stop, min(4 * size, _LAST_BATCH)


def scan(space: Grid | Candidates, acquisition: LinearAcquisition, shortlist: Shortlist) -> None:
    """Offer `shortlist` every candidate that could join them."""
    state, model = _Scan(acquisition, shortlist), acquisition.outputs.main.model
    for slab in grid_slabs(space, model) if isinstance(space, Grid) else list_slabs(space, model):
        state.take(slab)
