"""The shape and scale of the output at each input, borrowed from the other inputs' draws."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.special import ndtr

from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.levels import LevelGrid
from qfgp._tensors.ordered import kth_least, lending, running_shares

_THRESHOLDS = 161
_NEIGHBOURHOODS = (0.01, 0.04, 0.15)  # shares of the other inputs that a kernel reaches
_SCALE_NEIGHBOURS = 3
_FULL_VOICE = 200.0  # draws beyond which an input says little more about its neighbours' shape
_TAIL_DRAWS = 3.0  # the pool tells a level if it has this many draws beyond it


def pooled_shapes(
    steps: Tensor,
    counts: Tensor,
    views: list[Tensor],
    grid: LevelGrid,
    apart: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Return standardised curves (n, L), and the number of draws (n,) that each is worth.

    `steps` (n, L) are the standardised draws on the grid, and each view (n, ·) gives coordinates
    in which neighbours may be alike. The candidates are a normal law, the pool of all other
    inputs, and pools of neighbours at three widths in each view. They are mixed with the weights
    that best predict each input's own draws, in the continuous ranked probability score. An
    input lends to another only as far as their draws are `apart` (n, n), not made with one seed.
    """
    voice = counts / (1 + counts / _FULL_VOICE)
    lenders, blocks = lending(len(counts), counts.device)
    thresholds = _thresholds(steps[lenders], voice[lenders], grid)
    below = torch.searchsorted(steps[lenders], thresholds.repeat(len(lenders), 1), right=True)
    own, share = grid.edges[below], voice[lenders] / voice[lenders].sum()
    mean = share @ steps[lenders] @ grid.weights
    spread = (share @ (steps[lenders] - mean).square() @ grid.weights).sqrt().clamp(min=1e-12)
    normal = ndtr((thresholds - mean) / spread)

    def pools_of(rows: Tensor) -> list[Tensor]:
        base = voice[lenders] * (rows[:, None] != lenders)
        base = base * (apart[rows][:, lenders] if isinstance(apart, Tensor) else apart)
        pools = [_normalise(base)]
        for view in views:
            distance = _square_distances(view[rows], view[lenders])
            ordered = sort_rows(distance)
            for reach in _NEIGHBOURHOODS:
                width = (
                    ordered[:, min(2 + int(reach * len(lenders)), len(lenders) - 1), None] + 1e-12
                )
                pools.append(_normalise((-distance / width).clamp(min=-30).exp() * base))
        return pools

    pools = pools_of(lenders)
    candidates = torch.stack([normal.expand_as(own), *(pool @ own for pool in pools)])
    measure = (share[:, None] * torch.gradient(thresholds)[0]).sqrt()
    mix, shapes, worth = _best_mixture(((candidates - own) * measure).flatten(1)), [], []
    for rows in blocks:
        pools = pools if len(lenders) == len(counts) else pools_of(rows)
        pool = torch.tensordot(mix[1:], torch.stack(pools), 1)
        shapes.append(_invert(mix[0] * normal + pool @ own, thresholds, grid))
        worth.append(1 / ((pool + mix[0] * pools[0]).square() @ (1 / counts[lenders])))
    return extend_tails(torch.cat(shapes), grid, float(counts[lenders].sum())), torch.cat(worth)


def steadied_scales(centred: Tensor, counts: Tensor, U: Tensor, grid: LevelGrid) -> Tensor:
    """(n,) standard deviations of centred draws (n, L), shrunk toward their neighbours' in U.

    An input whose draws happen to lie close together would otherwise claim too little noise. The
    shrinkage is the share of the differences between neighbours that chance explains.
    """
    variance = centred.square() @ grid.weights
    standard = centred.square() / variance.mean().clamp(min=1e-300)
    second, fourth = standard @ grid.weights, standard.square() @ grid.weights
    kurtosis = fourth.sum() / second.square().sum().clamp(min=1e-300)
    chance = (kurtosis - 1).clamp(min=1e-9) / counts  # relative variance of a sample variance
    (lenders, blocks), found = lending(len(U), U.device), []
    for rows in blocks:
        distance = _square_distances(U[rows], U[lenders])
        width = kth_least(distance, min(_SCALE_NEIGHBOURS + 1, len(lenders)), 1) + 1e-12
        weights = (-distance / width).clamp(min=-30).exp() * counts[lenders]
        found.append(_normalise(weights * (rows[:, None] != lenders)) @ variance[lenders])
    near = torch.cat(found)
    gaps = 2 * (variance - near) / (variance + near).clamp(min=1e-300)
    real = (gaps.square() - chance).mean().clamp(min=0)
    return torch.lerp(variance, near, chance / (chance + real)).sqrt()


def _square_distances(A: Tensor, B: Tensor) -> Tensor:
    return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist").square_()


def _normalise(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True)


def _thresholds(steps: Tensor, voice: Tensor, grid: LevelGrid) -> Tensor:
    """Quantiles of the whole pool, evenly spaced in the normal score."""
    values = steps.flatten()
    # On a CPU NumPy's vectorised sort is several times faster.
    on_cpu = values.device.type == "cpu"
    order = torch.from_numpy(values.numpy().argsort()) if on_cpu else values.argsort()
    mass = running_shares((voice[:, None] * grid.weights).flatten()[order])
    targets = ndtr(torch.linspace(-4, 4, _THRESHOLDS, dtype=steps.dtype, device=steps.device))
    targets[0], targets[-1] = 0, 1
    return values[order[torch.searchsorted(mass, targets).clamp(max=len(values) - 1)]]


def _best_mixture(errors: Tensor) -> Tensor:
    """Non-negative weights with sum one that minimise |weights @ errors|."""
    gram = (errors @ errors.T).cpu().numpy()
    gram = gram / max(gram.trace(), 1e-300) + 1e-7 * np.eye(len(gram))
    # With rows (Cholesky factor, ones) and target (0, 1), least squares gives a multiple of them.
    system = np.vstack([np.linalg.cholesky(gram).T, np.ones(len(gram))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return errors.new_tensor(weights / weights.sum())


def _invert(cdfs: Tensor, thresholds: Tensor, grid: LevelGrid) -> Tensor:
    levels = grid.levels.repeat(len(cdfs), 1)
    above = torch.searchsorted(cdfs, levels).clamp(1, len(thresholds) - 1)
    low, high = cdfs.gather(1, above - 1), cdfs.gather(1, above)
    t = ((levels - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
    return torch.lerp(thresholds[above - 1], thresholds[above], t)


def extend_tails(curves: Tensor, grid: LevelGrid, total: float) -> Tensor:
    """Beyond the levels that `total` draws can tell, continue by the grid's own rule."""
    told = torch.minimum(grid.levels, 1 - grid.levels) >= min(_TAIL_DRAWS / total, 0.25)
    if told.all() or told.sum() < 2:
        return curves
    return LevelGrid(grid.levels[told]).at(curves[:, told], grid.levels)
