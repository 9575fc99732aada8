"""The shape and scale of the output at each input, borrowed from the other inputs' draws."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.special import ndtr

from qfgp._ordered import running_shares
from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.levels import LevelGrid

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
    thresholds = _thresholds(steps, voice, grid)
    below = torch.searchsorted(steps.contiguous(), thresholds.repeat(len(steps), 1), right=True)
    own = grid.edges[below]

    pools = [_normalise(torch.ones_like(voice).outer(voice) * apart)]
    for view in views:
        distance = torch.cdist(view, view, compute_mode="donot_use_mm_for_euclid_dist").square()
        ordered = sort_rows(distance)
        for reach in _NEIGHBOURHOODS:
            width = ordered[:, min(2 + int(reach * len(view)), len(view) - 1), None] + 1e-12
            pools.append(_normalise((-distance / width).clamp(min=-30).exp() * voice * apart))
    share = voice / voice.sum()
    mean = share @ steps @ grid.weights
    spread = (share @ (steps - mean).square() @ grid.weights).sqrt().clamp(min=1e-12)
    normal = ndtr((thresholds - mean) / spread).expand_as(own)
    candidates = torch.stack([normal, *(pool @ own for pool in pools)])

    measure = (share[:, None] * torch.gradient(thresholds)[0]).sqrt()
    mix = _best_mixture(((candidates - own) * measure).flatten(1))
    pool = (mix[0] + mix[1]) * pools[0]
    for weight, part in zip(mix[2:], pools[1:], strict=True):
        pool += weight * part
    shapes = _invert(torch.tensordot(mix, candidates, 1), thresholds, grid)
    return _extend_tails(shapes, grid, float(counts.sum())), 1 / (pool.square() @ (1 / counts))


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
    distance = torch.cdist(U, U, compute_mode="donot_use_mm_for_euclid_dist").square()
    width = sort_rows(distance)[:, min(_SCALE_NEIGHBOURS, len(U) - 1), None] + 1e-12
    near = _normalise((-distance / width).clamp(min=-30).exp() * counts) @ variance
    gaps = 2 * (variance - near) / (variance + near).clamp(min=1e-300)
    real = (gaps.square() - chance).mean().clamp(min=0)
    return torch.lerp(variance, near, chance / (chance + real)).sqrt()


def _normalise(weights: Tensor) -> Tensor:
    weights.fill_diagonal_(0)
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


def _extend_tails(curves: Tensor, grid: LevelGrid, total: float) -> Tensor:
    """Beyond the levels that `total` draws can tell, continue by the grid's own rule."""
    told = torch.minimum(grid.levels, 1 - grid.levels) >= min(_TAIL_DRAWS / total, 0.25)
    if told.all() or told.sum() < 2:
        return curves
    return LevelGrid(grid.levels[told]).at(curves[:, told], grid.levels)
