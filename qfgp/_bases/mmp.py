"""The paper's Modified Magic Points basis: a greedy choice among the observed curves."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._quantiles.levels import LevelGrid

_EXHAUSTED = 1e-12  # a relative residual below this is rounding


def choose(curves: Tensor, grid: LevelGrid, count: int, tolerance: float | None) -> list[int]:
    """Rows of up to `count` basis curves: the most correlated, then each worst represented.

    The choice ends early once the mean relative L2 error of the projections (the paper's err1)
    is within `tolerance`, or nothing is left to represent.
    """
    residual = curves * grid.weights.sqrt()
    size = residual.norm(dim=1)
    centred = (curves - (curves @ grid.weights)[:, None]) * grid.weights.sqrt()
    unit = centred / centred.norm(dim=1, keepdim=True).clamp(min=1e-300)
    chosen = [int(torch.where(size > 0, unit @ unit.sum(0), -torch.inf).argmax())]
    while len(chosen) < count:
        direction = residual[chosen[-1]] / residual[chosen[-1]].norm().clamp(min=1e-300)
        residual = residual - (residual @ direction).outer(direction)
        error = residual.norm(dim=1)
        close = tolerance is not None and (error / size.clamp(min=1e-300)).mean() <= tolerance
        if close or error.max() <= _EXHAUSTED * size.max():
            break
        chosen.append(int(error.argmax()))
    return chosen


def mmp_basis(
    curves: Tensor, grid: LevelGrid, count: int, tolerance: float | None, nonnegative: bool
) -> Basis:
    """Choose the basis and project every curve on it, within the cone ψ ≥ 0 if asked."""
    functions = curves[choose(curves, grid, count, tolerance)]
    root = grid.weights.sqrt()
    projector = torch.linalg.pinv(functions * root).T * root
    coefficients = curves @ projector.T
    if nonnegative:
        scale = root / functions.abs().max().clamp(min=1e-300)
        design = (functions * scale).T.cpu().numpy()
        solutions = [nnls(design, curve)[0] for curve in (curves * scale).cpu().numpy()]
        coefficients = curves.new_tensor(np.array(solutions))
    return Basis(torch.zeros_like(root), functions, projector, coefficients)
