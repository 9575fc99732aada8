"""What qfgp's BoTorch acquisitions share: shapes, devices and pending runs."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._goals.goal import Goal
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.outputs import Outputs
from qfgp._laws.pairing import SeedGroup
from qfgp._tensors.runtime import outside_inference, quiet_imports

with quiet_imports():
    from botorch.acquisition import AcquisitionFunction


class Acquisition(AcquisitionFunction):
    """The logarithm of what more simulator calls are worth, at points in the user's units.

    Attributes:
        terms: The goal's, on the keys of the laws that serve them.
        fitted: Those laws.
        outputs: The same, with the pending runs taken to come out as predicted.
    """

    _log = True

    def __init__(self, outputs: Outputs, goal: Goal) -> None:
        outputs, self.terms = outputs.serving(goal.terms)
        super().__init__(outputs.model)
        if any(isinstance(law, CurveLaw) and law.logarithmic for law in outputs.values()):
            raise InputError(
                "QFEI needs a Gaussian objective, and with nonnegative=True the coefficients are "
                "exp(φ) - 1 of Gaussian ones, so their sum is not. Fit with nonnegative=False."
            )
        self.goal, self.fitted, self.outputs = goal, outputs, outputs
        self.width = len(outputs.encoding.inputs) - len(outputs.environment.names)
        self.device, self._dtype = outputs.device, torch.float64
        self.X_pending: Any = None  # (m, d), or None

    @abstractmethod
    def score(self, X: Tensor) -> Tensor:
        """(m,) for m batches of q points, (m, q, d), in float64 on the acquisition's device."""

    def forward(self, X: Tensor) -> Tensor:
        """Score a `batch × q × d` tensor of points, giving `batch` values."""
        if X.ndim < 2 or X.shape[-1] != self.width or not X.shape[-2]:
            raise InputError(f"X has shape {tuple(X.shape)}; expected (batch, q, {self.width}).")
        points = X.reshape(-1, *X.shape[-2:]).to(self.device, torch.float64)
        return self.score(points).view(X.shape[:-2] or (1,)).to(X.device, self._dtype)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Take runs at these points (m, d) as under way, each of the training data's size."""
        self.expect(None if X_pending is None else X_pending.reshape(-1, X_pending.shape[-1]))

    @outside_inference
    def expect(
        self, X: Tensor | None, counts: Tensor | None = None, seed_group: SeedGroup | None = None
    ) -> None:
        """Believe that runs of `counts` draws at X, and no others, will turn out as predicted."""
        self.outputs, self.X_pending = self.fitted, None
        if X is not None and len(X):
            self.X_pending = X.detach().to(self.device, torch.float64, copy=True)
            self.outputs = self.fitted.expecting(self.X_pending, counts, seed_group)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cast or move, and leave the emulator's own model alone.

        The arithmetic stays in float64, so a cast only sets the type of the scores.
        """
        probe = fn(torch.zeros(0, dtype=self._dtype, device=self.device))
        self._dtype = probe.dtype
        if probe.device != self.device:
            self.device = probe.device
            self.fitted, self.outputs = (o.copy(self.device) for o in (self.fitted, self.outputs))
            self.model = self.fitted.model
            for name, value in vars(self).items():
                if isinstance(value, Tensor):
                    vars(self)[name] = value.to(self.device)
        return self
