"""A fitted emulator as a value: tensors in, tensors out, no checks and no state."""

from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._gp.fit import Fit
from qfgp._gp.kriging import Kriging
from qfgp._objectives import Objective, Probability
from qfgp._quantiles import distribution
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import draw_variance, steady_slopes
from qfgp._quantiles.support import Support

_SNAP = 1.5  # typical errors within which a prediction is taken to be on an atom
_FINE_LATTICE = 0.05  # a step below this share of the output's deviation is not rounded to


@dataclass(frozen=True, eq=False)
class Observed:
    """The training data, as far as validation and plots need them."""

    curves: Tensor  # (n, L) as the basis saw them
    steps: Tensor  # (n, L) the draws themselves, on the grid
    variance: Tensor  # (n, L) Monte Carlo noise of the curves
    counts: Tensor  # (n,)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Quantile function = basis.centre + coefficients(x) @ basis.functions.

    Attributes:
        leftover: (r, L) rows whose outer products sum to the covariance outside the basis.
        common: Error that all inputs share, as that of a sample of 1 / common draws.
        told: The lowest and highest level that the data can tell.
        freedom: Degrees of freedom of the Student law that bands use; infinite for the normal.
        independent: Whether `observed.steps` are draws, made with each input's own seed.
        logarithmic: Whether the GPs model log(1 + ψ) in place of ψ.
    """

    grid: LevelGrid
    basis: Basis
    fit: Fit
    support: Support
    observed: Observed
    leftover: Tensor
    common: float
    told: tuple[float, float]
    freedom: float
    independent: bool
    logarithmic: bool = False

    @property
    def kriging(self) -> Kriging:
        return self.fit.kriging

    def multiplier(self, confidence: float) -> float:
        """Standard deviations from the centre to either end of an interval."""
        return float(stdtrit(self.freedom, (1 + confidence) / 2))

    def raw_curves(self, means: Tensor) -> Tensor:
        """(..., L) curves for GP means (..., k), before any repair."""
        coefficients = means.clamp(min=0).expm1() if self.logarithmic else means
        return self.basis.centre + coefficients @ self.basis.functions

    def curves(self, means: Tensor) -> Tensor:
        """Increasing curves on `grid.dense`, within the support but not yet on its lattice."""
        curves = distribution.restrain(self.raw_curves(means), self._typical_error)
        if self.support.atoms:
            curves = self.support.snap(curves, _SNAP * self._typical_error)
        return self.support.clip(self.grid.densify(distribution.repair(curves)))

    @cached_property
    def _typical_error(self) -> Tensor:
        variance = self.kriging.leave_one_out()[1].median(0).values + self.fit.nugget
        return (variance @ self.basis.functions.square() + self.leftover.square().sum(0)).sqrt()

    def variance(self, means: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
        """(m, P) the whole variance of the summaries `weights` (P, L), given the GPs' moments."""
        total = self.own_variance(means, variances, weights)
        if self.common:
            total = total + draw_variance(self.common_amplitude(means), self.grid, weights)
        return total.nan_to_num(nan=torch.inf, posinf=torch.inf)  # an overflow, far from the data

    def own_variance(self, means: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
        """The same without the error that all inputs share."""
        if self.logarithmic:
            variances = variances * (2 * means.clamp(min=0)).exp()
        total = (variances + self.fit.nugget) @ (self.basis.functions @ weights.T).square()
        return total + (self.leftover @ weights.T).square().sum(0)

    def common_amplitude(self, means: Tensor) -> Tensor:
        """(m, L) what multiplies a Brownian bridge to give the error that all inputs share."""
        curves = distribution.repair(self.raw_curves(means))
        if not self.common:
            return torch.zeros_like(curves)
        return steady_slopes(curves, self.grid, 1 / self.common) * self.common**0.5

    @cached_property
    def _rounds(self) -> bool:
        spread = distribution.moments(self.observed.curves, self.grid)[1].median()
        return bool(self.support.step > _FINE_LATTICE * spread)

    def settle(self, quantiles: Tensor, side: Tensor | float = 0.0) -> Tensor:
        """Spread-out quantiles as they are reported; `side` is -1 or 1 for an interval's ends.

        On a fine lattice rounding would only add error. An interval then takes in the half step
        by which the true, rounded quantile may differ.
        """
        support = self.support
        if self._rounds:
            return support.settle(quantiles)
        return (quantiles + side * support.step / 2).clamp(support.lower, support.upper)

    def on_lattice(self, objective: Objective) -> Objective:
        """The objective that asks the same of the spread-out output as this does of the real."""
        if not isinstance(objective, Probability):
            return objective
        if not self.support.lower < objective.below <= self.support.upper:
            # The tails continue beyond the grid, and what they put outside a bound belongs on it.
            return Probability(1e145 if objective.below > self.support.upper else -1e145)
        below = torch.tensor(objective.below, dtype=torch.float64)
        return Probability(float(self.support.threshold(below, strict=True)))
