"""One output's fitted emulator as a value: tensors in, tensors out, no checks."""

import math
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._gp.fit import Fit
from qfgp._gp.model import CoefficientModel
from qfgp._objectives import Probability, Term
from qfgp._quantiles import distribution
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import draw_variance, slopes, steady_slopes
from qfgp._quantiles.support import Support
from qfgp._spaces.encoding import Encoding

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
        shared_error: What all inputs' errors share, as that of a sample of 1 / this many draws.
        known_levels: The lowest and highest level that the data can tell.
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
    shared_error: float
    known_levels: tuple[float, float]
    freedom: float
    independent: bool
    logarithmic: bool = False

    @property
    def model(self) -> CoefficientModel:
        return self.fit.model

    @property
    def encoding(self) -> Encoding:
        return cast(Encoding, self.model.coordinates)

    @property
    def device(self) -> torch.device:
        return self.grid.levels.device

    @property
    def interpolates(self) -> bool:
        """Whether the GPs take each input's draws as exact, as the paper's do."""
        return math.isinf(self.freedom)

    def with_model(self) -> "Surrogate":
        """This surrogate, on the device that its model has been moved to."""
        device = self.model.train_targets.device
        return self if device == self.device else _moved(self, device)

    def copy(self, device: torch.device | None = None) -> "Surrogate":
        """An equal surrogate with a model of its own."""
        model = self.model.copy() if device is None else self.model.copy().to(device)
        return replace(self, fit=replace(self.fit, model=model)).with_model()

    def noise_of(self, X: Tensor, counts: Tensor) -> Tensor:
        """(..., m, k) the coefficients' noise in runs at X, of `counts` (..., m) draws."""
        slope = slopes(distribution.repair(self.raw_curves(self.model.mean(X))), self.grid)
        per_draw = draw_variance(slope, self.grid, self.basis.projector) * self.fit.noise_scale
        return per_draw / counts[..., None] + self.fit.nugget

    def expecting(self, X: Tensor, counts: Tensor | None) -> "Surrogate":
        """As if runs of `counts` (m,) draws at X, or of the usual size, came out as predicted."""
        noise = self.noise_of(X, self.observed.counts.median() if counts is None else counts)
        return replace(self, fit=replace(self.fit, model=self.model.expecting(X, noise)))

    def multiplier(self, confidence: float) -> float:
        """Standard deviations from the centre to either end of an interval."""
        return float(stdtrit(self.freedom, (1 + confidence) / 2))

    def raw_curves(self, means: Tensor) -> Tensor:
        """(..., L) curves for GP means (..., k), before any repair."""
        coefficients = means.clamp(min=0).expm1() if self.logarithmic else means
        return self.basis.centre + coefficients @ self.basis.functions

    def curves(self, means: Tensor) -> Tensor:
        """Increasing curves on `grid.dense`, within the support but not yet on its lattice."""
        error = self._typical_error
        curves = distribution.restrain(self.raw_curves(means), error)
        if self.support.atoms:
            curves = self.support.snap(curves, _SNAP * error)
        return self.support.clip(self.grid.densify(distribution.repair(curves)))

    @property
    def _typical_error(self) -> Tensor:
        seen = self.model.held_out()[1][: len(self.observed.counts)]  # without pending runs
        variance = seen.median(0).values + self.fit.nugget
        return (variance @ self.basis.functions.square() + self.leftover.square().sum(0)).sqrt()

    def variance(self, means: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
        """(m, P) the whole variance of the summaries `weights` (P, L), given the GPs' moments."""
        total = self.own_variance(means, variances, weights)
        if self.shared_error:
            total = total + draw_variance(self.shared_amplitude(means), self.grid, weights)
        return total.nan_to_num(nan=torch.inf, posinf=torch.inf)  # an overflow, far from the data

    def own_variance(self, means: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
        """The same without the error that all inputs share."""
        if self.logarithmic:
            variances = variances * (2 * means.clamp(min=0)).exp()
        total = (variances + self.fit.nugget) @ (self.basis.functions @ weights.T).square()
        return total + (self.leftover @ weights.T).square().sum(0)

    def shared_amplitude(self, means: Tensor) -> Tensor:
        """(m, L) what multiplies a Brownian bridge to give the error that all inputs share."""
        curves = distribution.repair(self.raw_curves(means))
        if not self.shared_error:
            return torch.zeros_like(curves)
        return steady_slopes(curves, self.grid, 1 / self.shared_error) * self.shared_error**0.5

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

    def spread_out(self, term: Term) -> Term:
        """The term that asks the same of the spread-out output as this one does of the real."""
        objective = term.objective
        if isinstance(objective, Probability):
            cut = self.support.cut(_scalar(objective._cut), strict=objective._lower)
            return term._replace(objective=objective._at(float(cut)))
        if term.strict is None:
            return term
        return term._replace(limit=float(self.support.threshold(_scalar(term.limit), term.strict)))


def _scalar(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def _moved(value: Any, device: torch.device) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: _moved(getattr(value, field.name), device) for field in fields(value)}
        return replace(value, **parts)
    return value.to(device) if isinstance(value, Tensor) else value
