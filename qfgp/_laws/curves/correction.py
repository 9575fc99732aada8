"""From samples to unbiased curves with known noise, from one draw per input to millions.

N draws from a curve Q give an empirical curve with mean A Q, where A pulls toward the centre
(`expectation_matrix`). Given a pilot curve Q₀ borrowed from the other inputs,

    curve = empirical + (Q₀ - A Q₀)

takes from the pilot just what N draws cannot tell. With one draw that is the whole shape, and
the draw gives the location. With many it is nothing. One formula covers all between.

A heavy tail would let one draw move everything. So the draws are held within a fence, far enough
out that a light tail seldom meets it, and the pilot gives back what that takes on average:

    curve = fenced empirical + (Q₀ - A fenced Q₀)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._gp.fit import Start
from qfgp._gp.stock import KernelChoice
from qfgp._laws.curves.pilot import fit_pilot
from qfgp._laws.data import Data
from qfgp._laws.law import UNKNOWN_COUNT
from qfgp._laws.pairing import Pairing
from qfgp._quantiles.distribution import moments
from qfgp._quantiles.empirical import expectation_matrix
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._quantiles.order import rounded_counts
from qfgp._quantiles.pooling import pooled_shapes, steadied_scales
from qfgp._quantiles.warp import Warp

_OWN_SCALE = 40  # draws from which an input tells its own scale
_STEADY_SCALE = 400  # and from which it needs no help from its neighbours for that
_OWN_SHAPE = 5000  # and from which it tells every level of the default grid
_OWN_SLOPE = 1000.0  # draws at which its own slopes and the pilot's count equally for the noise
_CORE = 4.0  # interquartile ranges from the median: the draws that set an input's scale
_FENCE = 4.0  # scales from the centre, at least
_FENCED_SHARE, _FENCED_DRAWS = 0.02, 0.5  # of the pilot beyond the fence, at most


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves (n, L) ready for a basis, and the error that borrowing adds to all of them."""

    values: Tensor
    noise: CurveNoise
    borrowed_shape: float  # as that of a sample of 1 / borrowed_shape draws
    borrowed_scale: Tensor  # (1, L) one standard deviation of it
    pilot: Tensor | None  # the hyperparameters of any pilot


def prepare(
    data: Data,
    U: Tensor,
    step: float,
    warp: Warp,
    kernels: Sequence[KernelChoice],
    pairing: Pairing | None,
    start: Start | None,
) -> Curves:
    """Warp and correct the curves, and state their noise. `step` is the output's lattice, or 0.

    A step of a search gives its last fit, as a `start` for the pilot.
    """
    grid, counts = data.grid, data.samples.counts.nan_to_num(posinf=UNKNOWN_COUNT)
    curves = warp.forward(data.samples.curves + step * data.samples.ties)
    steps = warp.forward(data.samples.steps + step * data.samples.ties)
    slope, scale, theta = slopes(curves, grid), moments(steps, grid)[1], None
    borrowed_shape, borrowed_scale = 0.0, torch.zeros_like(curves[:1])
    # Inputs with one draw say nothing of their shape. That counts as noise only beside inputs
    # that do, so the typical count sets how the noise divides into a bridge and a shift.
    lent = 1 / float(counts.mean())
    bridged = (1 - lent) / counts

    if (
        not data.reported
        and counts.min() < _OWN_SHAPE
        and steps.max() > steps.min()
        and not data.alike
    ):
        core = _core(steps, curves, grid)
        mean, own_scale = moments(core, grid)
        scale = own_scale
        if ((counts >= _OWN_SCALE) & (counts < _STEADY_SCALE)).any():
            scale = steadied_scales(core - mean[:, None], counts, U, grid)
        location, offset, doubt = mean, torch.zeros_like(mean), torch.zeros_like(mean)
        few = counts < _OWN_SCALE
        if few.any():
            pilot = fit_pilot(data, mean - mean[0], own_scale.square(), kernels, pairing, start)
            location, doubt, theta = pilot.location, pilot.doubt, pilot.theta
            scale = torch.where(few, pilot.scale, scale)
            offset = torch.where(few, pilot.offset, 0.0)
        standard = (steps - mean[:, None]) / scale.clamp(min=1e-300)[:, None] + offset[:, None]
        apart = 1.0 if pairing is None else (1 - pairing.overlap).clamp(min=1e-6)
        shapes, worth = pooled_shapes(standard, counts, [U, _standardised(location)], grid, apart)
        pilot_curves = scale[:, None] * shapes
        low, high = _fence(shapes, scale, counts, grid)
        origin = (mean - offset * scale)[:, None]
        missing = _untold(pilot_curves, pilot_curves.clamp(low, high), counts, grid)
        curves = curves.clamp(origin + low, origin + high) + missing
        own = torch.where(counts < _OWN_SHAPE, counts / (counts + _OWN_SLOPE), 1.0)
        slope = torch.lerp(slopes(pilot_curves, grid), slope, own[:, None])
        scale = torch.where(few, moments(pilot_curves, grid)[1], scale)
        borrowed_shape = lent * float((1 / worth).mean())
        if pairing is not None:
            borrowed_shape *= pairing.redundancy(data.encoding, data.X, counts)
        bridged = bridged + lent / worth
        borrowed_scale = (missing.square() * doubt[:, None]).mean(0, keepdim=True).sqrt()

    amplitude = slope * bridged.sqrt()[:, None]
    noise = CurveNoise(grid, amplitude, lent * scale.square() / counts)
    return Curves(curves, noise, borrowed_shape, borrowed_scale, theta)


def _standardised(values: Tensor) -> Tensor:
    return ((values - values.mean()) / values.std().clamp(min=1e-300))[:, None]


def _core(steps: Tensor, curves: Tensor, grid: LevelGrid) -> Tensor:
    """The draws, with those far from their median pulled in."""
    first, median, third = grid.at(curves, grid.levels.new_tensor([0.25, 0.5, 0.75])).T[:, :, None]
    typical = (third - first).median()
    reach = torch.where(typical > 0, _CORE * (third - first).maximum(typical), torch.inf)
    return steps.clamp(median - reach, median + reach)


def _fence(shapes: Tensor, scale: Tensor, counts: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
    """Both ends (n, 1), measured from each pilot curve's origin."""
    beyond = (_FENCED_DRAWS / counts).clamp(max=_FENCED_SHARE)[:, None]
    low = scale[:, None] * grid.at(shapes, beyond).clamp(max=-_FENCE)
    high = scale[:, None] * grid.at(shapes, 1 - beyond).clamp(min=_FENCE)
    # Fewer than three draws cannot tell an outlier from a peak of the response.
    free = ((counts < 3) | (counts >= _OWN_SHAPE) | (scale == 0))[:, None]
    return low.masked_fill(free, -torch.inf), high.masked_fill(free, torch.inf)


def _untold(pilot: Tensor, fenced: Tensor, counts: Tensor, grid: LevelGrid) -> Tensor:
    """(n, L) Q₀ - A fenced Q₀, with each input's own A."""
    sizes = rounded_counts(counts)
    missing = torch.zeros_like(pilot)
    for size in sizes[counts < _OWN_SHAPE].unique().tolist():
        rows = sizes == size
        missing[rows] = pilot[rows] - fenced[rows] @ expectation_matrix(grid, int(size)).T
    return missing
