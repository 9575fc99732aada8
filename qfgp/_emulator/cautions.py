"""Warnings for data and questions that an emulator can only partly answer."""

import math

import torch
from scipy.special import chdtr
from torch import Tensor

from qfgp._base.errors import warn
from qfgp._gp.stock import GIVEN
from qfgp._laws.data import Data
from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._quantiles.distribution import moments
from qfgp._spaces.encoding import Encoding

_FAR = 0.5  # of an input's training range, beyond either end
_QUIET = 0.25  # squared miss over Monte Carlo noise, below which the draws are not independent
_FALSE_ALARM = 1e-6
_FEWEST_SHARED = 10
_FAR_FROM_ZERO = 30  # standard deviations of the output


def check_levels(law: Law, levels: Tensor) -> None:
    """Warn of levels that come from the tail rule and not from the data."""
    low, high = law.known_levels
    beyond = levels[(levels < low - 1e-12) | (levels > high + 1e-12)]
    if len(beyond):
        warn(
            f"The level {float(beyond[0]):g} lies beyond what the data can tell ({low:.3g} to "
            f"{high:.6g}). It is extrapolated as a normal tail would be, which understates a heavy "
            "one. Simulate more draws to see further."
        )


def check_range(outputs: Outputs, X: Tensor) -> None:
    """Warn of points far outside the training inputs, unless the user's kernel reaches there."""
    if len(outputs) and outputs.main.model.kernel_name == GIVEN:
        return
    encoding, names = outputs.encoding.first(X.shape[1]), outputs.encoding.names
    low, high = outputs.X[:, : X.shape[1]].aminmax(dim=0)
    own = Encoding.covering(encoding.inputs, torch.stack([low, high]))
    far = torch.where(high > low, own.scale(X).abs() > 0.5 + _FAR, low != X)
    far &= X.new_tensor(encoding.layout.categorical) == 0
    if far.any():
        row, j = far.nonzero()[0].tolist()
        warn(
            f"{int(far.any(1).sum())} of {len(X)} points lie far outside the training range: "
            f"{names[j]} = {float(X[row, j]):g}, against {float(low[j]):g} to {float(high[j]):g}. "
            "There the emulator only extrapolates; simulate nearer."
        )


def check_independence(data: Data, law: Law) -> None:
    """Warn when the inputs seem to share their random numbers."""
    if data.shared_seed and data.samples.counts.max() < _FEWEST_SHARED:
        warn(
            "With one shared seed, all inputs together tell no more of the distribution than "
            f"{data.samples.counts.max():.0f} draws do, too few for reliable bands. Simulate at "
            f"least {_FEWEST_SHARED} at each input, or give each input its own seed."
        )
    if law.independent and (_in_step(data) or (not data.seeding and too_quiet(HeldOut(law)))):
        warn(
            "The draws at different inputs look correlated, as with one shared seed. Their common "
            "error is then missing from the bands: pass shared_seed=True, or give each input its "
            "own seed."
        )


def check_offset(data: Data) -> None:
    """Warn of outputs too far from zero for a basis that is not centred."""
    mean, spread = moments(data.samples.curves, data.grid)
    deviation = float((spread.square().mean() + (mean - mean[0]).var()).sqrt())
    if 0 < _FAR_FROM_ZERO * deviation < abs(float(mean.mean())):
        warn(
            f"The draws lie around {float(mean.mean()):.6g} and vary by only {deviation:.3g}. The "
            "errors of method='paper' grow with that distance from zero: subtract a constant, or "
            "use method='auto'."
        )


def too_quiet(held_out: HeldOut) -> bool:
    """Whether the inputs' means follow one another more closely than their noise allows."""
    law, counts = held_out.law, held_out.counts
    mean, deviation = moments(law.warp.forward(held_out.steps), law.grid)
    rows = (counts >= 20) & (deviation > 0)
    if not rows.any():
        return False
    ratios = counts * ((mean - held_out.latent_means) / deviation).square()
    total, count = float(ratios[rows].sum()), int(rows.sum())
    return total < _QUIET * count and chdtr(count, total) < _FALSE_ALARM


def assumed_bounds(law: Law, given: tuple[float, float]) -> str:
    """The bounds that a fit has read off its draws, in words; empty if it has none."""
    ends = zip(("below", "above"), (law.support.lower, law.support.upper), given, strict=True)
    return " and ".join(
        f"never {side} {end:g}" for side, end, own in ends if end != own and math.isfinite(end)
    )


def _in_step(data: Data) -> bool:
    """Whether the i-th draws of neighbouring inputs move together."""
    count = int(data.samples.counts.min().clamp(max=data.samples.head.shape[1]))
    head = data.samples.head[:500, :count]
    if count < 4 or (head.diff() >= 0).all() or (head.diff() <= 0).all():
        return False  # sorted draws move together whatever their seeds
    signs = (head - head.mean(1, keepdim=True)).sign()
    signs = signs - signs.mean(1, keepdim=True)
    unit = signs / signs.norm(dim=1, keepdim=True).clamp(min=1e-300)
    distance = data.encoding.distance(data.X[:500], data.X[:500]).fill_diagonal_(torch.inf)
    if data.seeding is not None:  # such inputs are meant to move together
        distance.masked_fill_(data.seeding.overlap[:500, :500] > 0, torch.inf)
    if not distance.amin(1).isfinite().all():
        return False
    nearest = distance.argmin(1)
    correlation = float((unit * unit[nearest]).sum(1).mean())
    return correlation > max(0.1, 5 * (2 / (len(head) * (count - 1))) ** 0.5)
