"""Search of a space too large to go through: space-filling samples, then local refinement."""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._acquisition.shortlist import Shortlist
from qfgp._spaces.product import Product
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from botorch.exceptions import OptimizationWarning
    from botorch.generation import gen_candidates_scipy

_ROUNDS, _ROUGH_ROUNDS = 12, 9  # the former with one more for each input
_CATEGORIES = 16  # of one input, tried in a round
_SLIDES = 3  # moves tried in a round, for each input that has a linear limit
_MAX_SAMPLES = 2**20  # drawn in search of feasible ones


def refine(
    space: Product, shortlist: Shortlist, known: Tensor, seed: int, samples: int, rough: bool
) -> None:
    """Sample the space, then climb from the best samples and the best `known` points (m, d).

    The climb is a pattern search in the unit cube, which serves discrete inputs and `where=`.
    It also tries other categories, however far apart they lie there, and with `subject_to` moves
    that keep to the limits. A `rough` one has fewer starts, and ends sooner.
    """
    d, device = len(space.names), known.device
    engine = SobolEngine(d, scramble=True, seed=seed)
    size, rng = samples, np.random.default_rng(seed)
    while True:
        X = space.spread(engine.draw(size, dtype=torch.float64).to(device), rng)
        X = X[space.feasible(X)][:samples]
        if len(X) >= samples // 8 or size >= _MAX_SAMPLES:
            break
        size *= 8
    starts, heights, known = [], [], known[space.snap(known)[1]]
    for points, count in ((X, 2 if rough else 4), (known, 1 if rough else 2)):
        scores, rows = shortlist.offer(points).topk(min(count, len(points)))
        starts.append(points[rows])
        heights.append(scores)
    X, height = torch.cat(starts), torch.cat(heights)

    least = 0.01 if rough else 1e-3
    finest = X.new_tensor([1 / axis.size if axis.size else least for axis in space.axes])
    radius = torch.full_like(height, 0.2)
    generator = torch.Generator().manual_seed(seed)
    axes = torch.diag(torch.ones_like(finest))
    for _ in range(_ROUGH_ROUNDS if rough else _ROUNDS + d):
        if not len(X):
            break
        unit = space.to_unit(X)[:, None]
        step = torch.maximum(radius[:, None, None], finest)
        shape = (len(X), min(d + 2, 6) if rough else d + 2, d)
        oblique = torch.randn(shape, dtype=torch.float64, generator=generator).to(device)
        moves = torch.cat([axes * step, -axes * step, oblique * step / 2], 1)
        tried = space.from_unit((unit + moves).clamp(0, 1).flatten(0, 1))
        scores = shortlist.offer(tried).view(len(X), -1)
        # All the single moves that helped, made at once, often help more.
        helped = (scores[:, : 2 * d, None] > height[:, None, None]) * moves[:, : 2 * d]
        combined = space.from_unit((unit[:, 0] + helped.sum(1)).clamp(0, 1))
        scores = torch.cat([scores, shortlist.offer(combined)[:, None]], 1)
        tried = torch.cat([tried.view(len(X), -1, d), combined[:, None]], 1)
        if (further := _further_moves(space, X, radius, rng)).numel():
            scores = torch.cat([scores, shortlist.offer(further.flatten(0, 1)).view(len(X), -1)], 1)
            tried = torch.cat([tried, further], 1)
        best, index = scores.max(1)
        better = best > height
        X = torch.where(better[:, None], tried[torch.arange(len(X), device=device), index], X)
        going = better | (radius > finest.min())
        radius = torch.where(better, radius, radius / 3)
        shortlist.peaks = torch.cat([shortlist.peaks, X[~going]])
        X, height, radius = X[going], best.maximum(height)[going], radius[going]
    shortlist.peaks = torch.cat([shortlist.peaks, X])


def _further_moves(space: Product, X: Tensor, radius: Tensor, rng: np.random.Generator) -> Tensor:
    """(m, ·, d) neighbours of points (m, d) that no small step in the unit cube reaches."""
    found = [X[:, None][:, :0]]
    for j, one in enumerate(space.inputs):
        if len(one.codes) > 2 or (one.codes and space.region is not None):
            codes = rng.permutation(one.codes)[:_CATEGORIES]
            found.append(X[:, None].repeat(1, len(codes), 1))
            found[-1][:, :, j] = X.new_tensor(codes)
    if (region := space.region) is not None:
        count = _SLIDES * len(region.limited)
        points, reach = (part.cpu().numpy().repeat(count, 0) for part in (X, radius))
        once = region.near(points, reach, rng)
        for moved in (once, region.near(region.near(once, reach, rng), reach, rng)):
            found.append(X.new_tensor(moved).view(len(X), count, -1))
    return torch.cat(found, 1)


def polish(space: Product, shortlist: Shortlist) -> None:
    """Follow the gradient in the leader's continuous inputs, with BoTorch's L-BFGS-B.

    Inputs under a linear limit stay where the climb left them.
    """
    held = () if space.region is None else space.region.limited
    free = [j for j, axis in enumerate(space.axes) if axis.size is None and j not in held]
    if not free or not len(shortlist.X):
        return
    start = shortlist.X[:1]

    def place(unit: Tensor) -> Tensor:
        X = start.repeat(len(unit), 1)
        for j, own in zip(free, unit[:, 0].T, strict=True):
            X[:, j] = space.axes[j].from_unit(own)
        return X

    # BoTorch warns of a line search that stalls, whatever the filters, so record and drop that.
    # It is harmless here: the end point must still beat the best.
    with warnings.catch_warnings(record=True), torch.enable_grad():
        warnings.simplefilter("ignore", OptimizationWarning)
        unit, _ = gen_candidates_scipy(
            space.to_unit(start)[:, None, free],
            lambda unit: shortlist.acquisition(place(unit)[:, None]),  # type: ignore[arg-type]
            lower_bounds=0.0,
            upper_bounds=1.0,
            options={"maxiter": 15, "factr": 1e11},
        )
    shortlist.offer(space.nearest(place(unit.detach())))
