"""Warnings for data and questions that an emulator can only partly answer."""

import torch
from torch import Tensor

from qfgp._emulator.data import Data
from qfgp._emulator.surrogate import Surrogate
from qfgp._errors import warn

_FAR = 0.5  # of an input's training range, beyond either end
_QUIET = 0.25  # fitted noise over Monte Carlo noise, below which the draws are not independent


def check_levels(surrogate: Surrogate, levels: Tensor) -> None:
    """Warn of levels that come from the tail rule and not from the data."""
    low, high = surrogate.told
    beyond = levels[(levels < low - 1e-12) | (levels > high + 1e-12)]
    if len(beyond):
        warn(
            f"The level {float(beyond[0]):g} lies beyond what the data can tell ({low:.3g} to "
            f"{high:.6g}). It is extrapolated as a normal tail would be, which understates a heavy "
            "one. Simulate more draws to see further."
        )


def check_range(surrogate: Surrogate, X: Tensor, names: tuple[str, ...]) -> None:
    """Warn of points far outside the training inputs."""
    low, high = surrogate.kriging.X.aminmax(dim=0)
    reach = _FAR * (high - low)
    far = (low - reach > X) | (high + reach < X)
    if far.any():
        row, j = far.nonzero()[0].tolist()
        warn(
            f"{int(far.any(1).sum())} of {len(X)} points lie far outside the training range: "
            f"{names[j]} = {float(X[row, j]):g}, against {float(low[j]):g} to {float(high[j]):g}. "
            "There the emulator only extrapolates its linear trend; simulate nearer."
        )


def check_independence(data: Data, surrogate: Surrogate) -> None:
    """Warn when the inputs seem to share their random numbers."""
    scale = surrogate.fit.noise_scale[0]
    quiet = data.samples.counts.min() >= 20 and 0 < scale < _QUIET
    if not data.shared_seed and not data.reported and (quiet or _in_step(data)):
        warn(
            "The draws at different inputs look correlated, as with one shared seed. Their common "
            "error is then missing from the bands: pass shared_seed=True, or give each input its "
            "own seed."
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
    X = data.X[:500]
    U = (X - X.mean(0)) / X.std(0).clamp(min=1e-300)
    nearest = torch.cdist(U, U).fill_diagonal_(torch.inf).argmin(1)
    correlation = float((unit * unit[nearest]).sum(1).mean())
    return correlation > max(0.1, 5 * (2 / (len(head) * (count - 1))) ** 0.5)
