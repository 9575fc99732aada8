"""Quantile function expected improvement (Browne et al., section 4.2)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.goal import DIRECTIONS, Goal
from qfgp._acquisition.improvement import log_expected_improvement, log_improvement_bound
from qfgp._arrays import as_number
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._errors import InputError
from qfgp._objectives import Constraint, LinearObjective, Objective


class LinearAcquisition(Acquisition):
    """An acquisition over objectives that are linear in the curve, so that the scan can bound it.

    With w an objective's weights over the levels, its posterior is normal with the mean
    w · centre + Σ (w · R_j) ψ_j(x) and the variance Σ (w · R_j)² MSE_j(x).
    """

    def __init__(self, emulator: QuantileEmulator, goal: Goal) -> None:
        super().__init__(emulator)
        self.goal = goal
        grid, basis = self.surrogate.grid, self.surrogate.basis
        weights, floors = [], []
        for objective, sign, floor in goal.rows:
            if not isinstance(objective, LinearObjective) or len(goal.objectives) > 1:
                raise InputError(
                    f"objective is {objective!r}; expected one Quantile, Mean or CVaR, which have "
                    "a Gaussian posterior. Study optimises a probability, or several objectives."
                )
            weights.append(sign * objective._weights(grid))
            floors.append(floor)
        stacked = torch.stack(weights)
        self.loadings = basis.functions @ stacked.T  # (k, o)
        self.offsets = stacked @ basis.centre - stacked.new_tensor(floors)

    def rows(self, means: Tensor) -> Tensor:
        """(m, o) means of the goal's rows, from those of the coefficients (m, k)."""
        return self.offsets + means @ self.loadings

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(m,) the score, from the rows' moments (m, o). Here, the predicted objective itself."""
        return mean[:, 0]

    def bound(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(m,) no less than `value` at this mean and any smaller variance."""
        return self.value(mean, variance)

    def score(self, X: Tensor) -> Tensor:
        means, variances = self.kriging.moments(X)
        return self.value(self.rows(means), variances @ self.loadings.square())


class QFEI(LinearAcquisition):
    """The logarithm of the expected improvement of a quantile, a mean or a CVaR.

    A BoTorch acquisition over inputs in the user's units.

    Args:
        emulator: A fitted `QuantileEmulator`.
        objective: `Quantile`, `Mean` or `CVaR`.
        best_f: The value to improve on. By default, the best predicted at a feasible training
            input; if none is feasible, the score is the log probability of feasibility alone.
        direction: "maximize" or "minimize".
        constraints: The improvement is weighted by the probability that these hold.
    """

    def __init__(
        self,
        emulator: QuantileEmulator,
        objective: Objective,
        best_f: float | Tensor | None = None,
        *,
        direction: str = "maximize",
        constraints: Sequence[Constraint] = (),
    ) -> None:
        super().__init__(emulator, Goal.create(objective, direction, constraints))
        self.best: Tensor | None  # signed, so that more is better
        if best_f is None:
            self.best = self.goal.incumbent(self.rows(self.kriging.fitted()))
        else:
            signed = DIRECTIONS[self.goal.directions[0]] * as_number("best_f", best_f)
            self.best = self.offsets.new_full((), signed)

    @property
    def incumbent(self) -> Tensor | None:
        """`best`, or what a pending run is expected to reach if that is more."""
        if self.best is None or self.X_pending is None:
            return self.best
        expected = self.rows(self.kriging.y.T[-len(self.X_pending) :])
        reached = torch.where(self.goal.feasible(expected), expected[:, 0], self.best)
        return reached.max().maximum(self.best)

    def _gain(self, formula: Callable[..., Tensor], mean: Tensor, variance: Tensor) -> Tensor:
        if (incumbent := self.incumbent) is None:
            return torch.zeros_like(mean[:, 0])
        return formula(mean[:, 0] - incumbent, variance[:, 0])

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        gain = self._gain(log_expected_improvement, mean, variance)
        return gain + self.goal.log_feasible(mean, variance)

    def bound(self, mean: Tensor, variance: Tensor) -> Tensor:
        # More variance helps a margin that is missed, and harms one that is met.
        hopeful = self.goal.log_feasible(mean.where(mean < 0, torch.inf), variance)
        return self._gain(log_improvement_bound, mean, variance) + hopeful
