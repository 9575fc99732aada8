"""From samples to unbiased curves with known noise, from one draw per input to millions.

N draws from a curve Q give an empirical curve with mean A Q, where A pulls toward the centre
(`expectation_matrix`). Given a pilot curve Q₀ borrowed from the other inputs,

    curve = empirical + (Q₀ - A Q₀)

takes from the pilot just what N draws cannot tell. With one draw that is the whole shape, and
the draw gives the location. With many it is nothing. One formula covers all between.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._emulator.data import Data
from qfgp._emulator.pilot import fit_pilot
from qfgp._quantiles.distribution import moments
from qfgp._quantiles.empirical import expectation_matrix
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._quantiles.pooling import pooled_shapes

_OWN_SCALE = 40  # draws from which an input tells its own scale
_OWN_SHAPE = 5000  # and from which it tells every level of the default grid
_OWN_SLOPE = 1000.0  # draws at which its own slopes and the pilot's count equally for the noise
_COUNT_RATIO = 1.15  # of many different counts, those this close share one matrix A
_UNKNOWN_COUNT = 1e4  # a first guess for reported quantiles; the fit learns the real noise


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves (n, L) ready for a basis, and the error that borrowing adds to all of them."""

    values: Tensor
    noise: CurveNoise
    borrowed_shape: float  # as that of a sample of 1 / borrowed_shape draws
    borrowed_scale: Tensor  # (1, L) one standard deviation of it


def prepare(data: Data, U: Tensor, step: float, kernels: Sequence[str]) -> Curves:
    """Correct the curves and state their noise. `step` is the output's lattice, or 0."""
    grid, counts = data.grid, data.samples.counts.nan_to_num(posinf=_UNKNOWN_COUNT)
    curves = data.samples.curves + step * data.samples.ties
    steps = data.samples.steps + step * data.samples.ties
    mean, own_scale = moments(steps, grid)
    slope, scale = slopes(curves, grid), own_scale
    borrowed_shape, borrowed_scale = 0.0, torch.zeros_like(curves[:1])
    # Inputs with one draw say nothing of their shape. That counts as noise only beside inputs
    # that do, so the typical count sets how the noise divides into a bridge and a shift.
    lent = 1 / float(counts.mean())
    bridged = (1 - lent) / counts

    if not data.reported and counts.min() < _OWN_SHAPE and steps.max() > steps.min():
        location, offset, doubt = mean, torch.zeros_like(mean), torch.zeros_like(mean)
        few = counts < _OWN_SCALE
        if few.any():
            pilot = fit_pilot(data.X, mean - mean[0], own_scale.square(), counts, kernels)
            location, doubt = pilot.location, pilot.doubt
            scale = torch.where(few, pilot.scale, own_scale)
            offset = torch.where(few, pilot.offset, 0.0)
        standard = (steps - mean[:, None]) / scale.clamp(min=1e-300)[:, None] + offset[:, None]
        shapes, worth = pooled_shapes(standard, counts, [U, _standardised(location)], grid)
        pilot_curves = scale[:, None] * shapes
        missing = _untold(pilot_curves, counts, grid)
        curves = curves + missing
        own = torch.where(counts < _OWN_SHAPE, counts / (counts + _OWN_SLOPE), 1.0)
        slope = torch.lerp(slopes(pilot_curves, grid), slope, own[:, None])
        scale = torch.where(few, moments(pilot_curves, grid)[1], scale)
        borrowed_shape = lent * float((1 / worth).mean())
        bridged = bridged + lent / worth
        borrowed_scale = (missing.square() * doubt[:, None]).mean(0, keepdim=True).sqrt()

    amplitude = slope * bridged.sqrt()[:, None]
    noise = CurveNoise(grid, amplitude, lent * scale.square() / counts)
    return Curves(curves, noise, borrowed_shape, borrowed_scale)


def _standardised(values: Tensor) -> Tensor:
    return ((values - values.mean()) / values.std().clamp(min=1e-300))[:, None]


def _untold(pilot: Tensor, counts: Tensor, grid: LevelGrid) -> Tensor:
    """(n, L) Q₀ - A Q₀, with each input's own A."""
    sizes = counts
    if len(counts.unique()) > 8:
        rungs = (counts / _OWN_SCALE).log().div(torch.tensor(_COUNT_RATIO).log()).round()
        sizes = torch.where(counts > _OWN_SCALE, _OWN_SCALE * _COUNT_RATIO**rungs, counts).round()
    missing = torch.zeros_like(pilot)
    for size in sizes[counts < _OWN_SHAPE].unique().tolist():
        rows = sizes == size
        missing[rows] = pilot[rows] - pilot[rows] @ expectation_matrix(grid, int(size)).T
    return missing
