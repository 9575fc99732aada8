"""What every fitted law of one output has in common.

A law is a batch of k independent GPs, its coefficients, and a map from those to a `Mixture` on a
latent scale. The warp and the support take latent values to the output's own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._goals.objectives import (
    Objective,
    Probability,
    Quantile,
    Term,
    cut_of,
    is_lower,
    linearised,
    with_cut,
)
from qfgp._gp.fit import Fit
from qfgp._gp.model import CoefficientModel
from qfgp._laws.pairing import Pairing
from qfgp._quantiles.empirical import Samples
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._quantiles.support import BEYOND, Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding

SAMPLED = 5000  # inputs that stand for very many, in validation and in plots
UNKNOWN_COUNT = (
    1e4  # a first guess of the draws behind reported quantiles; a fit learns their noise
)
_FEWEST_REPEATS = 8  # repeated draws, all alike, that show an output not to be random


@dataclass(frozen=True, eq=False)
class Observed:
    """A summary of the draws at the n inputs that a law's GPs hold.

    Attributes:
        steps: (n, L) the draw that each level of the grid falls on.
        counts: (n,) the numbers of draws; infinite where they are not known.
        all_counts: The same for every input, if the n are only a sample of them.
        noiseless: Whether repeated runs always gave the same value.
        reported: Whether `steps` are quantiles that the user gave in place of draws.
    """

    steps: Tensor
    counts: Tensor
    all_counts: Tensor
    noiseless: bool = False
    reported: bool = False

    @staticmethod
    def of(
        samples: Samples, all_counts: Tensor | None = None, reported: bool = False
    ) -> "Observed":
        steps, counts = samples.steps, samples.counts
        alike = bool((steps[:, 0] == steps[:, -1]).all() and not samples.spreads.any())
        noiseless = alike and bool((counts - 1).sum() >= _FEWEST_REPEATS)
        all_counts = counts if all_counts is None else all_counts
        return Observed(steps, counts, all_counts, noiseless, reported)

    def straddles(self, low: float, high: float) -> bool:
        """Whether some input has draws on both sides of a gap."""
        return bool(((self.steps[:, 0] <= low) & (self.steps[:, -1] >= high)).any())


@dataclass(frozen=True, eq=False, kw_only=True)
class Law(ABC):
    """The distribution of one output at every input: tensors in, tensors out, no checks.

    Attributes:
        warp: From the output's values, spread out over any lattice, to the latent scale.
        shared_error: What all inputs' errors share, as that of a sample of 1 / this many draws.
        known_levels: The lowest and highest level that the data can tell.
        freedom: Degrees of freedom of the Student law that bands use; infinite for the normal.
        independent: Whether the data are draws, made with each input's own seed.
        pairing: How the noise of different inputs is tied, if they had common random numbers.
    """

    grid: LevelGrid
    fit: Fit
    support: Support
    observed: Observed
    shared_error: float
    known_levels: tuple[float, float]
    freedom: float
    independent: bool
    warp: Warp = field(default_factory=Warp)
    pairing: Pairing | None = None

    # What a kind of law defines. Coefficients `means` and their `variances` have the shape (m, k).

    @abstractmethod
    def mixture(self, means: Tensor) -> Mixture:
        """The latent distributions that have these coefficients, on `grid.dense`."""

    @abstractmethod
    def predictive(self, means: Tensor, variances: Tensor) -> Mixture:
        """The same, averaged over normal errors in the coefficients."""

    @abstractmethod
    def loadings(self, means: Tensor, gradient: Gradient) -> Tensor:
        """(m, o, k) the derivatives in the coefficients of statistics of `mixture(means)`."""

    @abstractmethod
    def sampling_errors(self, X: Tensor, means: Tensor, gradient: Gradient) -> Tensor:
        """(m, o, r) vectors whose inner products are N times the covariances of the statistics.

        Those are taken on N draws at each of X, made with the same random numbers.
        """

    @abstractmethod
    def noise_of(self, X: Tensor, counts: Tensor) -> Tensor:
        """(..., m, k) the coefficients' noise in runs at X, of `counts` (..., m) draws."""

    @abstractmethod
    def variance_of(self, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        """(m, P) that of sums of latent quantiles, with weights (P, L); without `shared_error`."""

    @property
    @abstractmethod
    def functions(self) -> Tensor:
        """(k, L) how the latent quantile function moves with each coefficient."""

    @property
    @abstractmethod
    def summary(self) -> str:
        """The law's form, in a few words."""

    @property
    def parts_count(self) -> int:
        """The number of parts in a `mixture`."""
        return 1

    def means(self, X: Tensor) -> Tensor:
        """(m, k) the coefficients' posterior means."""
        return self.model.mean(X)

    def inflation(self, X: Tensor, held_out: bool = False) -> tuple[Tensor, Tensor]:
        """A factor (m, 1) on the GPs' variances at X, and a variance (m, k) to add to them."""
        return torch.ones_like(X[:, :1]), torch.zeros_like(X[:, :1] * self.fit.nugget)

    def across_jumps(self, means: Tensor, reach: Tensor) -> list[Tensor]:
        """For each side of any jumps, the coefficients within `reach` that favour it most."""
        return []

    def truncation_variance(self, by_curve: Tensor) -> Tensor | float:
        """(m, o) the variance that no coefficient holds, of statistics with weights (m, o, L)."""
        return 0.0

    # The data and the model

    @property
    def model(self) -> CoefficientModel:
        return self.fit.model

    @property
    def encoding(self) -> Encoding:
        return cast(Encoding, self.model.coordinates)

    @property
    def X(self) -> Tensor:
        """(n, d) the inputs that were run, without any pending ones."""
        return self.model.X[: len(self.observed.counts)]

    @property
    def device(self) -> torch.device:
        return self.grid.levels.device

    @property
    def interpolates(self) -> bool:
        """Whether the GPs take each input's draws as exact, as the paper's do."""
        return math.isinf(self.freedom)

    @property
    def noiseless(self) -> bool:
        return self.observed.noiseless

    def with_model(self) -> Self:
        """This law, on the device that its model has been moved to."""
        device = self.model.train_targets.device
        return self if device == self.device else _moved(self, device)

    def copy(self, device: torch.device | None = None) -> Self:
        """An equal law with a model of its own."""
        model = self.model.copy() if device is None else self.model.copy().to(device)
        return replace(self, fit=replace(self.fit, model=model)).with_model()

    def multiplier(self, confidence: float) -> float:
        """Standard deviations from the centre to either end of an interval."""
        return float(stdtrit(self.freedom, (1 + confidence) / 2))

    # Between the latent scale and the output's own

    @cached_property
    def latent_bounds(self) -> tuple[float, float]:
        return latent_bounds(self.support, self.warp)

    def real(self, latent: Tensor) -> Tensor:
        """Latent values in the output's units, still spread out over any lattice."""
        values = self.warp.inverse(latent)
        for atom in self.support.atoms if self.warp else ():
            values = torch.where(latent == self.warp.forward(latent.new_tensor(atom)), atom, values)
        return self.support.clip(values)

    def values(self, latent: Tensor) -> Tensor:
        """Latent values as values that the output can take."""
        return self.support.settle(self.warp.outside_gaps(self.real(latent)))

    def settle(self, quantiles: Tensor, side: Tensor | float = 0.0) -> Tensor:
        """Latent quantiles as they are reported; `side` is -1 or 1 for an interval's ends."""
        return self.values(quantiles)

    def cut(self, y: Tensor, strict: bool, gaps: bool = True) -> Tensor:
        """The latent value below which lies P(Y < y) if `strict`, and P(Y ≤ y) if not.

        The little that a curve has within one of the `gaps` counts as lying at its nearer end.
        """
        cut = self.support.cut(self.warp.amid_gaps(y, strict) if gaps else y, strict)
        return self.warp.forward(cut).where(cut.abs() < BEYOND, cut)

    def latent(self, term: Term) -> Term:
        """The term that asks the same of the latent distribution as this one does of the output."""
        objective = term.objective
        if isinstance(objective, Probability):
            cut = self.cut(_scalar(cut_of(objective)), strict=is_lower(objective))
            return term._replace(objective=with_cut(objective, float(cut)))
        if term.strict is None:
            return term
        limit = self.support.threshold(_scalar(term.limit), term.strict)
        return term._replace(limit=float(self.warp.forward(limit)))

    def linearise(self, objective: Objective, mixture: Mixture) -> tuple[Tensor, Gradient]:
        """An objective's values (m, 1) for latent mixtures, and its derivatives in them.

        A quantile stays on the latent scale, and a probability's cut must be on it. A mean or a
        CVaR is that of the output itself, with its counts rounded and its gaps empty.
        """
        if isinstance(objective, Quantile | Probability):
            return linearised(objective, mixture)
        latent, (low, high) = mixture.curves, self.latent_bounds
        if self.noiseless:  # every curve is flat, so one level tells all
            latent = latent[..., latent.shape[-1] // 2, None]
        real = self.real(latent)
        whole = replace(mixture, curves=real.expand_as(mixture.curves))
        value, (by_curve, by_share) = linearised(objective, whole)
        if self.support.step or self.warp.gaps:
            value = value + (by_curve * (self.cell_means(latent) - real)[:, None]).sum((2, 3))
        slope = replace(self.warp, gaps=()).slope(latent) * ((latent >= low) & (latent <= high))
        return value, Gradient(by_curve * slope[:, None], by_share)

    def cell_means(self, latent: Tensor) -> Tensor:
        """The output's mean over each level's cell of the grid, given latent curves (..., L).

        Where a curve crosses a gap, or passes from one count to the next, that is not its value.
        """
        ends = torch.cat([latent[..., :1], latent, latent[..., -1:]], -1)
        edges = (ends[..., :-1] + ends[..., 1:]) / 2
        found = self.warp.outside_gaps(self.real(latent))
        found = found + self.support.mean_rounding(self.warp.outside_gaps(self.real(edges)))
        for low, high in self.warp.gaps:
            middle = self.warp.forward(latent.new_tensor((low + high) / 2))
            above = ((edges[..., 1:] - middle) / edges.diff()).nan_to_num(0).clamp(0, 1)
            found = found + (high - low) * (above - (latent > middle).double())
        return found


def latent_bounds(support: Support, warp: Warp) -> tuple[float, float]:
    """The support's ends on the latent scale."""
    ends = support.clip(torch.tensor([-math.inf, math.inf], dtype=torch.float64))
    low, high = warp.forward(ends).where(ends.isfinite(), ends).tolist()
    return low, high


def _scalar(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def _moved(value: Any, device: torch.device) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        parts = {
            field.name: _moved(getattr(value, field.name), device)
            for field in fields(value)
            if field.init
        }
        return replace(value, **parts)
    return value.to(device) if isinstance(value, Tensor) else value
