"""What qfgp's BoTorch acquisitions share: shapes, pending runs and the noise of a new run."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.surrogate import Surrogate
from qfgp._errors import InputError
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.noise import draw_variance, slopes
from qfgp._runtime import quiet_imports

with quiet_imports():
    from botorch.acquisition import AcquisitionFunction


def noise_per_draw(surrogate: Surrogate, X: Tensor) -> Tensor:
    """(m, k) N times the noise variance that N draws at X would leave in each coefficient."""
    slope = slopes(repair(surrogate.raw_curves(surrogate.kriging.mean(X))), surrogate.grid)
    variance = draw_variance(slope, surrogate.grid, surrogate.basis.projector)
    return variance * surrogate.fit.noise_scale


class Acquisition(AcquisitionFunction):
    """The logarithm of what one more simulator call is worth, at points in the user's units."""

    _log = True

    def __init__(self, emulator: QuantileEmulator) -> None:
        if not isinstance(emulator, QuantileEmulator):
            raise InputError(f"emulator is {emulator!r:.80}; expected a fitted QuantileEmulator.")
        super().__init__(emulator.model)
        self.surrogate = emulator._surrogate
        if self.surrogate.logarithmic:
            raise InputError(
                "QFEI needs a Gaussian objective, and with nonnegative=True the coefficients are "
                "exp(φ) - 1 of Gaussian ones, so their sum is not. Fit with nonnegative=False."
            )
        self.kriging = self.surrogate.kriging
        self.X_pending: Any = None  # (m, d), or None

    @property
    def width(self) -> int:
        """The number of inputs of a point to score."""
        return self.kriging.X.shape[1]

    @abstractmethod
    def score(self, X: Tensor) -> Tensor:
        """(m,) for float64 points (m, d) on the emulator's device."""

    def forward(self, X: Tensor) -> Tensor:
        """Score a `batch × 1 × d` tensor of points, giving `batch` values."""
        if X.ndim < 2 or X.shape[-2:] != (1, self.width):
            raise InputError(
                f"X has shape {tuple(X.shape)}; expected (batch, 1, {self.width}). Points are "
                "scored one at a time; for a batch of q, pass sequential=True to optimize_acqf."
            )
        points = X.reshape(-1, self.width).to(self.kriging.X)
        return self.score(points).view(X.shape[:-2] or (1,)).to(X.device)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Take runs at these points (m, d) as under way, each of the training data's size."""
        self.kriging, self.X_pending = self.surrogate.kriging, None
        if X_pending is not None and X_pending.numel():
            X = X_pending.detach().reshape(-1, X_pending.shape[-1]).to(self.kriging.X)
            self.expect(X, self.surrogate.observed.counts.median().expand(len(X)))

    def expect(self, X: Tensor, counts: Tensor) -> None:
        """Believe that runs of `counts` draws at X will turn out as predicted."""
        noise = noise_per_draw(self.surrogate, X) / counts[:, None] + self.surrogate.fit.nugget
        self.kriging = self.kriging.believing(X, noise)
        self.X_pending = X if self.X_pending is None else torch.cat([self.X_pending, X])
