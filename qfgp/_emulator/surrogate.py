"""One output's fitted emulator as a value: tensors in, tensors out, no checks."""

import math
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._emulator.pairing import Pairing
from qfgp._emulator.table import Table
from qfgp._gp.fit import EXACT, Fit
from qfgp._gp.model import CoefficientModel
from qfgp._objectives import Objective, Probability, Quantile, Term
from qfgp._ordered import kth_least, middle_row, running_shares
from qfgp._quantiles import distribution
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import bridge, draw_variance, slopes, steady_slopes
from qfgp._quantiles.support import BEYOND, Support
from qfgp._quantiles.warp import Warp
from qfgp._resources import chunk_rows
from qfgp._runtime import constant
from qfgp._spaces.encoding import Encoding

SAMPLED = 5000  # inputs that stand for very many, in validation and in plots
_SNAP = 1.5  # typical errors within which a prediction is taken to be on an atom
_SWALLOWED = 0.1  # of the draws on one side of an atom: so many at most lie within that reach
_FEWEST_REPEATS = 8  # repeated draws, all alike, that show an output not to be random
_NEIGHBOUR = 3  # the distance to this nearest input sets how far a surprise is felt
_SHOCK = 2.5  # a squared held-out miss over its variance, beyond which it hints at a jump
_SPREAD = 3.0  # a jump shows in only some of the runs that lie near it
_OWN_SHARE = 0.8  # of a run's unexplained variance: a nugget so large gives its draws the say
_CALM = 1.0  # inputs' worth of belief that the GPs' variance is right where it is
_UNHEARD = 0.1  # of each held-out miss's variance: if the GPs' part is less, the misses are noise
_FINE_LATTICE = 0.05  # a step below this share of the output's deviation is not rounded to


@dataclass(frozen=True, eq=False)
class Observed:
    """The training data, as far as validation and plots need them."""

    curves: Tensor  # (n, L) as the basis saw them, on the latent scale
    steps: Tensor  # (n, L) the draws themselves, on the grid
    variance: Tensor  # (n, L) Monte Carlo noise of the curves
    counts: Tensor  # (n,)
    cells: Tensor  # (n, L) as `Samples` has them; (n, 0) if they are not known
    spreads: Tensor  # (n, L) likewise
    surprises: Tensor  # (n, 2) see `surprises`

    def take(self, rows: Tensor) -> "Observed":
        return Observed(*(getattr(self, one.name)[rows] for one in fields(self)))


def surprises(fit: Fit, importance: Tensor) -> Tensor:
    """(n, 2) each input's squared held-out miss over its variance, and the GPs' share of that."""
    solver = fit.model.solver.seen
    total = (importance @ solver.precision.reciprocal()).clamp(min=1e-300)
    own = (solver.held_out[1] @ importance).minimum(total)
    return torch.stack([importance @ solver.misses.square(), own], 1) / total[:, None]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Quantile function = warp⁻¹(basis.centre + coefficients(x) @ basis.functions).

    Attributes:
        leftover: (r, L) rows whose outer products sum to the covariance outside the basis.
        shared_error: What all inputs' errors share, as that of a sample of 1 / this many draws.
        known_levels: The lowest and highest level that the data can tell.
        freedom: Degrees of freedom of the Student law that bands use; infinite for the normal.
        independent: Whether `observed.steps` are draws, made with each input's own seed.
        logarithmic: Whether the GPs model log(1 + ψ) in place of ψ.
        warp: From the output's values, spread out over any lattice, to the latent scale.
        pairing: How the noise of different inputs is tied, if they had common random numbers.
        pilot: The hyperparameters of any GPs that prepared the data, for a refit to start from.
        table: All the draws, if `observed` holds only a sample of the inputs.
        direct: The objectives' own surrogates, as far as they have been asked for.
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
    warp: Warp = field(default_factory=Warp)
    pairing: Pairing | None = None
    pilot: Tensor | None = None
    table: Table | None = None
    direct: dict[Objective, "Surrogate | None"] = field(default_factory=dict, init=False)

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
    def counts(self) -> Tensor:
        """The number of draws at every input, sampled or not."""
        return self.observed.counts if self.table is None else self.table.counts

    @property
    def has_draws(self) -> bool:
        """Whether every draw is accounted for, so that an objective can be fitted by itself."""
        return self.table is not None or bool(self.observed.cells.numel())

    @property
    def device(self) -> torch.device:
        return self.grid.levels.device

    @property
    def interpolates(self) -> bool:
        """Whether the GPs take each input's draws as exact, as the paper's do."""
        return math.isinf(self.freedom)

    @cached_property
    def noiseless(self) -> bool:
        """Whether repeated runs always gave the same value."""
        seen = self.observed
        alike = bool((seen.steps[:, 0] == seen.steps[:, -1]).all() and not seen.spreads.any())
        return alike and bool((seen.counts - 1).sum() >= _FEWEST_REPEATS)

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
        scale = self.fit.noise_scale if self.pairing is None else 1.0
        return self.per_draw(X) * scale / counts[..., None] + self.fit.nugget

    def per_draw(self, X: Tensor) -> Tensor:
        """(m, k) N times the stated noise of N draws at X."""
        slope = slopes(distribution.repair(self.raw_curves(self.model.mean(X))), self.grid)
        return draw_variance(slope, self.grid, self.basis.projector)

    def sampling_covariance(self, X: Tensor, curves: Tensor, gradients: Tensor) -> Tensor:
        """(m, m) N times the covariance of sums over runs X (m, S, d), on N common draws.

        `gradients` (m, S, L) are the sums' weights on the runs' dense `curves`.
        """
        error, grid = self.shared_error, self.grid.dense
        draws = 1 / error if error else float(self.observed.counts.median())
        shared = (gradients * steady_slopes(curves, grid, draws)).sum(1)
        return shared @ bridge(grid) @ shared.T

    def own_noise(self, rows: Tensor, gradients: Tensor) -> Tensor:
        """(m, 1) the noise of sums with dense weights (m, 1, L) over these inputs' own curves."""
        p, grid = self.grid.levels, self.grid
        weights = (
            gradients[:, 0]
            if len(grid.dense) == len(grid)
            else gradients[:, 0] @ grid.matrix(grid.dense.levels)
        )
        scaled = weights * (self.observed.variance[rows] / (p * (1 - p))).sqrt()
        return ((scaled @ bridge(grid)) * scaled).sum(1, keepdim=True)

    def widening(self, X: Tensor, held_out: bool = False) -> tuple[Tensor, Tensor]:
        """A factor (m, 1) on the GPs' variances at X, and a variance (m, k) to add between runs.

        One stationary GP is too sure near a jump, and its held-out misses show where. A miss far
        beyond its band also means that the response may jump anywhere between the runs there,
        however near one. With `held_out`, X is among the runs, each judged by the others.
        """
        (misses, shares), runs = self.observed.surprises.T, self.X
        if len(runs) > EXACT and shares.max() < _UNHEARD:
            return torch.ones_like(X[:, :1]), torch.zeros_like(X[:, :1] * self.fit.nugget)
        excess = (misses - _SHOCK).clamp(min=0)[:, None] * self.model.held_out()[1][: len(runs)]
        table, found = torch.cat([misses[:, None] - 1, excess], 1), []
        for part in X.split(chunk_rows(X.device, len(runs))):
            square = self.encoding.distance(part, runs).square_()
            if held_out:
                square.masked_fill_(square == 0, torch.inf)
            width = kth_least(square, min(_NEIGHBOUR, len(runs) - held_out), 1)
            weights = square.div_(-width.clamp(min=1e-300)).clamp_(min=-200).exp_().mul_(shares)
            found.append(weights @ table / (_CALM + weights @ shares)[:, None])
        sums = torch.cat(found)
        return 1 + sums[:, :1].clamp(min=0), _SPREAD * sums[:, 1:]

    @property
    def luck(self) -> Tensor | float:
        """(n, L) the part of each observed curve's error that other inputs with its seeds show."""
        if self.pairing is None:
            return 0.0
        return self.model.solver.shared_errors.T[: len(self.X)] @ self.basis.functions

    def departures(self, X: Tensor) -> Tensor | float:
        """(m, k) what the draws at X, where it was run, add to the GPs' means.

        A nugget is real variation that no smooth function holds. Where it dwarfs the noise, the
        truth at a run is nearly its own draws.
        """
        solver, n = self.model.solver.seen, len(self.observed.counts)
        share = (self.fit.nugget[:, None] / solver.noise[:, :n]).clamp(max=1)
        share = torch.ones_like(share) if self.noiseless else share.where(share > _OWN_SHARE, 0.0)
        if not self.observed.cells.numel() or not share.any():
            return 0.0
        distance, rows = self.encoding.distance(X, solver.X[:n]).min(1)
        own = (share * (solver.noise * solver.alpha)[:, :n]).T[rows]
        return own * ((distance == 0) & (solver.X[rows] == X).all(1))[:, None]

    def multiplier(self, confidence: float) -> float:
        """Standard deviations from the centre to either end of an interval."""
        return float(stdtrit(self.freedom, (1 + confidence) / 2))

    def raw_curves(self, means: Tensor) -> Tensor:
        """(..., L) curves for GP means (..., k), before any repair."""
        coefficients = means.clamp(min=0).expm1() if self.logarithmic else means
        return self.basis.centre + coefficients @ self.basis.functions

    def curves(self, means: Tensor) -> Tensor:
        """Increasing latent curves on `grid.dense`, within the support."""
        error = self._typical_error
        return self._supported(distribution.restrain(self.raw_curves(means), error), error)

    def _supported(self, curves: Tensor, error: Tensor) -> Tensor:
        for atom, below, above in self._atoms:
            reach = _SNAP * error
            near = (atom - curves <= reach.clamp(max=below)) & (
                curves - atom <= reach.clamp(max=above)
            )
            curves = torch.where(near, atom, curves)
        return self.grid.densify(distribution.repair(curves)).clamp(*self.latent_bounds)

    @cached_property
    def latent_bounds(self) -> tuple[float, float]:
        ends = self.support.clip(torch.tensor([-math.inf, math.inf], dtype=torch.float64))
        low, high = self.warp.forward(ends).where(ends.isfinite(), ends).tolist()
        return low, high

    @cached_property
    def _atoms(self) -> list[tuple[float, float, float]]:
        """Each latent atom, and how far below and above it a prediction may be put on it.

        However large the emulator's error, an atom must not swallow the draws that are not on it.
        """
        found, seen = [], self.warp.forward(self.observed.steps)
        for atom in self.warp.forward(seen.new_tensor(self.support.atoms)).tolist():
            sides = []
            for distance in (atom - seen, seen - atom):
                mass = self.grid.weights.expand_as(seen)[distance > 0]
                distance, order = distance[distance > 0].sort()
                if not len(distance):
                    sides.append(math.inf)
                    continue
                within = distance[running_shares(mass[order]) >= _SWALLOWED]
                empty = float(distance[0])  # of which the far half belongs to the draws beyond
                sides.append(max(float(within[0]) - empty, empty / 2))
            found.append((atom, sides[0], sides[1]))
        return found

    def new_run_curves(self, means: Tensor, variances: Tensor) -> Tensor:
        """Like `curves`, for where a new run falls, given the GPs' variances (m, k) too.

        Each level's distance from the median and its own error add in quadrature, which is exact
        when both are normal.
        """
        grid, error = self.grid, self._typical_error
        curves = grid.densify(
            distribution.repair(distribution.restrain(self.raw_curves(means), error))
        )
        doubt = grid.densify(self.level_variance(means, variances).sqrt()) * self._student_scores
        middle = grid.dense.at(curves, curves.new_tensor([0.5]))
        wider = middle + grid.dense.scores.sign() * doubt.hypot(curves - middle)
        if self._atoms:  # what was put on an atom stays there
            plain = self.curves(means)
            wider = wider.where(
                ~torch.isin(plain, plain.new_tensor([a[0] for a in self._atoms])), plain
            )
        return distribution.repair(wider).clamp(*self.latent_bounds)

    @constant
    def _student_scores(self) -> Tensor:
        levels = self.grid.dense.levels
        return levels.new_tensor(stdtrit(max(self.freedom, 4), levels.cpu().numpy()))

    def level_variance(self, means: Tensor, variances: Tensor) -> Tensor:
        """(m, L) the whole variance of the curves at each of the grid's levels."""
        p = self.grid.levels
        own = self.own_variance(means, variances, torch.diag(torch.ones_like(p)))
        if self.shared_error:
            own = own + self.shared_amplitude(means).square() * p * (1 - p)
        return own.nan_to_num(nan=1e290, posinf=1e290)

    def linearise(
        self, objective: Objective, curves: Tensor, mass: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Values (m,) for mixtures of dense latent curves (m, S, L), and their gradients there.

        A quantile stays on the latent scale, and a probability's cut must be on it. A mean or a
        CVaR is in the output's own units.
        """
        if not self.warp or isinstance(objective, Quantile | Probability):
            return objective._linearise(curves, mass, self.grid.dense)
        value, gradient = objective._linearise(self.warp.inverse(curves), mass, self.grid.dense)
        return value, gradient * replace(self.warp, gaps=()).slope(curves)

    @property
    def _typical_error(self) -> Tensor:
        seen = self.model.held_out()[1][: len(self.observed.counts)]  # without pending runs
        variance = middle_row(seen) + self.fit.nugget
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
    def rounds(self) -> bool:
        """Whether quantiles are rounded to the output's lattice."""
        curves = self.warp.inverse(self.observed.curves)
        spread = distribution.moments(curves, self.grid)[1].median()
        return bool(self.support.step > _FINE_LATTICE * spread)

    def real(self, latent: Tensor) -> Tensor:
        """Latent values in the output's units, still spread out over any lattice."""
        values = self.warp.inverse(latent)
        if self.warp:
            for (atom, _, _), exact in zip(self._atoms, self.support.atoms, strict=True):
                values = torch.where(latent == atom, exact, values)
        return values

    def cut(self, y: Tensor, strict: bool) -> Tensor:
        """The latent value below which lies P(Y < y) if `strict`, and P(Y ≤ y) if not."""
        cut = self.support.cut(y, strict)
        return self.warp.forward(cut).where(cut.abs() < BEYOND, cut)

    def settle(self, quantiles: Tensor, side: Tensor | float = 0.0) -> Tensor:
        """Latent quantiles as they are reported; `side` is -1 or 1 for an interval's ends.

        On a fine lattice rounding would only add error. An interval then takes in the half step
        by which the true, rounded quantile may differ.
        """
        support, quantiles = self.support, self.warp.outside_gaps(self.real(quantiles))
        if self.rounds:
            return support.settle(quantiles)
        return (quantiles + side * support.step / 2).clamp(support.lower, support.upper)

    def latent(self, term: Term) -> Term:
        """The term that asks the same of the latent curves as this one does of the output."""
        objective = term.objective
        if isinstance(objective, Probability):
            cut = self.cut(_scalar(objective._cut), strict=objective._lower)
            return term._replace(objective=objective._at(float(cut)))
        if term.strict is None:
            return term
        limit = self.support.threshold(_scalar(term.limit), term.strict)
        return term._replace(limit=float(self.warp.forward(limit)))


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
