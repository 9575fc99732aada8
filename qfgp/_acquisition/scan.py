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

from qfgp._acquisition.lines import FEW, LONG, can_bound, long_axis, scan_lines
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._acquisition.shortlist import FIRST_BATCH, Shortlist
from qfgp._gp.model import CoefficientModel
from qfgp._gp.solver import Pairs, Parts, Solver
from qfgp._spaces.candidates import ListDomain
from qfgp._spaces.grid import GridDomain
from qfgp._tensors.resources import chunk_rows

_COARSE, _FINE = 18, 48  # training inputs behind the first variance bound, and the second
_OUTLINES = (28, 64, 128)  # the same for the bounds of scattered points
# With these shares of a slab left standing, the next variances cost less for all of it at once.
_COARSE_FAILED, _FINE_FAILED = 0.12, 0.15

GPs = CoefficientModel | Solver
Moments = Callable[[GPs], Tensor]  # the k GPs' values (k, m) over a slab


@dataclass(frozen=True)
class Slab:
    """Some candidates: their number, those at given positions, and any GPs' moments at all."""

    size: int
    points: Callable[[Tensor], Tensor]
    means: Moments
    variances: Moments
    variance_bounds: Moments  # no less than the variances; for GPs with few training inputs


def grid_slabs(grid: GridDomain, solver: Solver) -> Iterator[Slab]:
    """Stream a grid as pairs of left points, a slab's worth at a time, with right points.

    The right points, which stay in memory, combine whole axes and if need be a piece of one more.
    """
    columns: list[int] = []
    ranked = sorted(range(len(grid.names)), key=lambda j: -grid.count([j]))
    for j in ranked:
        if grid.count([*columns, j]) <= LONG:
            columns.append(j)
    others, held = [j for j in range(len(ranked)) if j not in columns], grid.count(columns)

    def values(j: int) -> Tensor:
        return grid.points(torch.arange(grid.count([j]), device=solver.X.device), [j])

    parts = [([j], values(j)) for j in columns]
    if held >= FEW or len(others) < 2:
        yield from _paired_slabs(grid, solver, parts, others)
        return
    j = min(others, key=lambda j: grid.count([j]))
    for piece in values(j).tensor_split(-(-grid.count([j]) // (LONG // held))):
        yield from _paired_slabs(
            grid, solver, [*parts, ([j], piece)], [i for i in others if i != j]
        )


def _paired_slabs(
    grid: GridDomain, solver: Solver, parts: Parts, others: list[int]
) -> Iterator[Slab]:
    device, d = solver.X.device, len(grid.names)
    known: dict[GPs, Pairs] = {}

    def pairs(gps: GPs) -> Pairs:
        if gps not in known:
            known[gps] = gps.pairs(parts)
        return known[gps]

    right = pairs(solver).right

    def slab(left: Tensor) -> Slab:
        return Slab(
            size=len(left) * len(right),
            points=lambda index: left[index // len(right)] + right[index % len(right)],
            means=lambda gps: pairs(gps).means(left).flatten(1),
            variances=lambda gps: pairs(gps).variances(left).flatten(1),
            variance_bounds=lambda gps: pairs(gps).variance_bounds(left).flatten(1),
        )

    (k, t), limited = solver.trend.shape, bool(len(grid.limits))
    # A left point has its candidates, its kernel rows, and the terms of its variance bound.
    widths = max(k, d * limited) * len(right), solver.width, k * (t + _COARSE) ** 2 // 2
    rows, total = 2 * chunk_rows(device, max(widths)), grid.count(others)
    for start in range(0, total, rows):
        index = torch.arange(start, min(start + rows, total), device=device)
        yield slab(grid.points(index, others))


class _Part:
    """One output's model, its weights in the terms, and its GPs given few training inputs."""

    def __init__(self, model: CoefficientModel, loadings: Tensor) -> None:
        self.model, self.loadings, self.squares = model, loadings, loadings.square()
        first = self.squares.sum(0).sign().argmax()  # the first term that is about this output
        self._order = model.informative_rows(self.squares[:, first])
        self._rows: list[Tensor] = []
        self._subsets: dict[int, Solver] = {}
        self._outlines: dict[int, tuple[Solver, Tensor]] = {}

    def given(self, count: int | None) -> GPs:
        """The GPs given `count` of their training inputs, or all for None."""
        if count is None:
            return self.model
        if count not in self._subsets:
            self._subsets[count] = self.model.given(self._first(count))
        return self._subsets[count]

    def hopes(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """(m, o) no less than its parts of the terms' means and variances, from `count` inputs."""
        if count not in self._outlines:
            self._outlines[count] = self.model.outline(self._first(count))
        gps, reach = self._outlines[count]
        mean, variance = gps.moments(X)
        return mean @ self.loadings + (
            variance.sqrt() * reach
        ) @ self.loadings.abs(), variance @ self.squares

    def _first(self, count: int) -> Tensor:
        self._rows += islice(self._order, max(count - len(self._rows), 0))
        return torch.cat(self._rows[:count])


class _Scan:
    def __init__(self, acquisition: LinearAcquisition, shortlist: Shortlist) -> None:
        self.acquisition, self.shortlist = acquisition, shortlist
        self.parts = [_Part(law.model, own) for law, own in acquisition.parts()]

    def variance(self, moments: Moments, count: int | None, rows: Tensor | slice) -> Tensor:
        """(m, o) the terms' variances at some rows, given `count` training inputs."""
        found = (moments(part.given(count))[:, rows].T @ part.squares for part in self.parts)
        return reduce(torch.add, found)

    def take(self, slab: Slab) -> None:
        acquisition, every = self.acquisition, slice(None)
        means = (slab.means(part.model).T @ part.loadings for part in self.parts)
        mean = reduce(torch.add, means, acquisition.offsets)
        bound = acquisition.bound(mean, self.variance(slab.variance_bounds, _COARSE, every))
        promise = mean[:, 0]
        if len(limits := self.shortlist.space.limits):
            barred = ~limits.allows(slab.points(torch.arange(slab.size, device=mean.device)))
            bound, promise = (one.masked_fill(barred, -torch.inf) for one in (bound, promise))
        likely = promise.topk(min(FIRST_BATCH, slab.size)).indices
        self.shortlist.offer(slab.points(likely[bound[likely] > self.shortlist.cut]))
        bound[likely] = -torch.inf

        rows = (bound > self.shortlist.cut).nonzero()[:, 0]
        bound = bound[rows]
        penalty = torch.zeros_like(bound)
        if len(rows) > 4 * FIRST_BATCH:
            kept, penalty = self.penalised(slab.points(rows), bound)
            rows, bound, penalty = rows[kept], bound[kept], penalty[kept]
        if len(rows) > _COARSE_FAILED * slab.size:
            bound = acquisition.bound(mean[rows], self.variance(slab.variances, _FINE, rows))
            if (bound + penalty > self.shortlist.cut).sum() > _FINE_FAILED * slab.size:
                bound = acquisition.value(mean[rows], self.variance(slab.variances, None, rows))
        elif len(rows) > 4 * FIRST_BATCH:
            X = slab.points(rows)
            variance = self.variance(lambda gps: gps.moments(X)[1].T, _FINE, every)
            bound = acquisition.bound(mean[rows], variance)

        self.shortlist.offer_best(bound + penalty, lambda index: slab.points(rows[index]))

    def penalised(self, X: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
        """(m,) which points could enter despite their penalties, and those penalties.

        Shunned points with high bounds would else stand to the end, and set too low a bar.
        """
        penalty = self.shortlist.penalties(X)
        if penalty[bound.argmax()] < 0:
            self.shortlist.offer(X[(bound + penalty).topk(FIRST_BATCH).indices])
        return bound + penalty > self.shortlist.cut, penalty

    def take_listed(self, X: Tensor) -> None:
        """Scattered points share no factors, so their means are bounded too, ever more closely."""
        acquisition, X = self.acquisition, X[self.shortlist.space.limits.allows(X)]
        penalty = torch.zeros_like(X[:, 0])
        for count in _OUTLINES:
            means, variances = zip(*(part.hopes(X, count) for part in self.parts), strict=True)
            bound = penalty + acquisition.bound(
                reduce(torch.add, means, acquisition.offsets), reduce(torch.add, variances)
            )
            likely = bound.topk(min(FIRST_BATCH, len(X))).indices
            self.shortlist.offer(X[likely[bound[likely] > self.shortlist.cut]])
            bound[likely] = -torch.inf
            X, bound, penalty = (one[bound > self.shortlist.cut] for one in (X, bound, penalty))
            if count == _OUTLINES[0] and len(X) > 4 * FIRST_BATCH:
                kept, penalty = self.penalised(X, bound)
                X, bound, penalty = X[kept], (bound + penalty)[kept], penalty[kept]
            if len(X) <= 4 * FIRST_BATCH:
                break
        self.shortlist.offer_best(bound, X.__getitem__)


def scan(
    space: GridDomain | ListDomain, acquisition: LinearAcquisition, shortlist: Shortlist
) -> None:
    """Offer `shortlist` every candidate that could join them."""
    if (
        isinstance(space, GridDomain)
        and (j := long_axis(space)) is not None
        and can_bound(acquisition)
    ):
        scan_lines(space, j, acquisition, shortlist)
        return
    state, solver = _Scan(acquisition, shortlist), acquisition.outputs.main.model.solver
    if isinstance(space, GridDomain):
        for slab in grid_slabs(space, solver):
            state.take(slab)
        return
    for X in space.X.split(2 * chunk_rows(solver.X.device, max(len(solver.y), len(space.names)))):
        state.take_listed(X.to(solver.X.device))
