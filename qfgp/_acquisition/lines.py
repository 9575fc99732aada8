"""The exact best candidates of a grid that is a few long lines, which have no factors to share.

Between two near points of a line, a function departs little from its chord: by at most its norm
under the kernel times `TunedSolver.sag`. That bounds the posterior's mean and deviation along the
whole stretch from their values at its ends. Stretches that cannot beat the best are dropped, and
the others are cut finer.
"""

import torch
from torch import Tensor

from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._acquisition.shortlist import Shortlist
from qfgp._gp.tuned import TunedSolver
from qfgp._spaces.grid import GridDomain
from qfgp._tensors.resources import chunk_rows

LONG, FEW = 1200, 64  # points on a line; lines
_CUTS = 16


def long_axis(grid: GridDomain) -> int | None:
    """The column along which the grid is a few long lines, if it is."""
    j = max(range(len(grid.names)), key=lambda j: grid.count([j]))
    size = grid.count([j])
    return j if size > LONG and grid.size < FEW * size and not grid.inputs[j].labels else None


def can_bound(acquisition: LinearAcquisition) -> bool:
    """Whether the kernels' smoothness is known."""
    return all(isinstance(one.model.solver, TunedSolver) for one, _ in acquisition.parts())


def scan_lines(
    grid: GridDomain, j: int, acquisition: LinearAcquisition, shortlist: Shortlist
) -> None:
    """Offer `shortlist` every candidate that could join them, going along column j."""
    size, device = grid.count([j]), acquisition.device
    order = [*(i for i in range(len(grid.names)) if i != j), j]
    first = torch.arange(0, grid.size, size, device=device)
    stack, steps = [torch.stack([first, first + size - 1], 1)], torch.arange(_CUTS + 1).to(device)
    while stack:
        low, high = stack.pop().T[:, :, None]
        index = low + (high - low) * steps // _CUTS
        X = grid.points(index.flatten(), order)
        mean, variance = acquisition.moments(X)
        shortlist.offer_best(acquisition.value(mean, variance), X.__getitem__)
        X, mean, variance = (one.unflatten(0, index.shape) for one in (X, mean, variance))
        bound = _bound(acquisition, j, X, mean, variance.sqrt())
        ends = torch.stack([index[:, :-1], index[:, 1:]], 2)
        kept = (index.diff() > 1) & (bound > shortlist.cut)
        ranked = ends[kept][bound[kept].argsort(stable=True)]  # the most promising on top
        stack += ranked.split(chunk_rows(device, _CUTS * 64)) if len(ranked) else ()


def _bound(
    acquisition: LinearAcquisition, j: int, X: Tensor, mean: Tensor, deviation: Tensor
) -> Tensor:
    """(s, c) the most that a point between neighbours in X (s, c + 1, d) can score."""
    higher = mean[:, :-1].maximum(mean[:, 1:])
    wider, narrower = deviation[:, :-1].maximum(deviation[:, 1:]), deviation[:, 1:]
    sags, drifts = torch.zeros_like(wider), torch.zeros_like(wider)
    for law, loadings in acquisition.parts():
        solver, width = law.model.solver, law.encoding.scale(X)[..., j].diff().abs()
        assert isinstance(solver, TunedSolver)
        sag, drift = solver.sag(j, width)
        higher = higher + solver.mean_sag(j, width) @ loadings.abs()
        sags = sags + sag.square() @ loadings.square()
        drifts = drifts + drift.square() @ loadings.square()
    met = higher > 0  # for a margin, less doubt is then better; never for the objective
    met[..., 0] = False
    best = torch.where(met, (narrower - drifts.sqrt()).clamp(min=0), wider + sags.sqrt())
    return acquisition.value(higher, best.square())
