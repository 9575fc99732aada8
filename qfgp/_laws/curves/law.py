"""The paper's form of law: one quantile function, linear in the coefficients (Browne et al.)."""

from dataclasses import dataclass, field

import torch
from scipy.special import stdtrit
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._goals.objectives import Objective
from qfgp._gp.fit import EXACT, Fit
from qfgp._laws.law import Law
from qfgp._quantiles import distribution
from qfgp._quantiles.empirical import Samples
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._quantiles.noise import bridge, draw_variance, slopes, steady_slopes
from qfgp._tensors.ordered import kth_least, middle_row
from qfgp._tensors.resources import chunk_rows
from qfgp._tensors.runtime import constant

_NEIGHBOUR = 3  # the distance to this nearest input is the bandwidth of the local variance
_OUTLYING = 2.5  # a squared studentised residual beyond which it hints at a jump
_SPREAD = 3.0  # a jump shows in only some of the runs that lie near it
_OWN_SHARE = 0.8  # of an input's unexplained variance: a smaller nugget is taken as noise
_PRIOR_INPUTS = 1.0  # the weight, in inputs, of the belief that the GPs' variance is right
_NOISY = 0.1  # of each residual's variance: if the GPs' part is less, the residuals are noise


@dataclass(frozen=True, eq=False)
class Training:
    """The curves that a study's law was fitted to, for kriging an objective. No file holds them."""

    curves: Tensor  # (n, L) as the basis saw them, on the latent scale
    variance: Tensor  # (n, L) their Monte Carlo noise
    samples: Samples | None  # if an objective can be kriged from them


def studentised(fit: Fit, importance: Tensor) -> Tensor:
    """(n, 2) each input's squared held-out residual over its variance; the GPs' share of that."""
    solver = fit.model.solver.seen
    total = (importance @ solver.precision.reciprocal()).clamp(min=1e-300)
    own = (solver.held_out[1] @ importance).minimum(total)
    return torch.stack([importance @ solver.misses.square(), own], 1) / total[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveLaw(Law):
    """Quantile function = warp⁻¹(basis.centre + coefficients(x) @ basis.functions).

    Attributes:
        leftover: (r, L) rows whose outer products sum to the covariance outside the basis.
        residuals: (n, 2) as `studentised` gives them.
        nugget_effects: Whether a prediction at an input that was run includes its own nugget.
        logarithmic: Whether the GPs model log(1 + ψ) in place of ψ.
        pilot: The hyperparameters of any GPs that prepared the data, for a refit to start from.
        kriged: The objectives' own models, as far as a study has asked for them.
    """

    basis: Basis
    leftover: Tensor
    residuals: Tensor
    nugget_effects: bool = False
    logarithmic: bool = False
    training: Training | None = None
    pilot: Tensor | None = None
    kriged: dict[Objective, "CurveLaw | None"] = field(default_factory=dict, init=False)

    @property
    def functions(self) -> Tensor:
        return self.basis.functions

    @property
    def summary(self) -> str:
        return f"{len(self.functions)} basis functions"

    def raw_curves(self, means: Tensor) -> Tensor:
        """(..., L) curves for GP means (..., k), before any repair."""
        coefficients = means.clamp(min=0).expm1() if self.logarithmic else means
        return self.basis.centre + coefficients @ self.basis.functions

    def curves(self, means: Tensor) -> Tensor:
        """Increasing latent curves on `grid.dense`, within the support."""
        return self._repaired(self._restrained(means)).clamp(*self.latent_bounds)

    def _restrained(self, means: Tensor) -> Tensor:
        return distribution.restrain(self.raw_curves(means), self._typical_error)

    def _repaired(self, curves: Tensor) -> Tensor:
        return self.grid.densify(distribution.repair(curves))

    def mixture(self, means: Tensor) -> Mixture:
        return Mixture.single(self.curves(means), self.grid.dense)

    def predictive(self, means: Tensor, variances: Tensor) -> Mixture:
        curves = distribution.repair(self._widened(means, variances))
        return Mixture.single(curves.clamp(*self.latent_bounds), self.grid.dense)

    def _widened(self, means: Tensor, variances: Tensor) -> Tensor:
        """Each level's distance from the median and its own error add in quadrature.

        That is exact when both are normal.
        """
        grid, p = self.grid, self.grid.levels
        curves = self._repaired(self._restrained(means))
        doubt = self.variance_of(torch.diag(torch.ones_like(p)), means, variances)
        if self.shared_error:
            doubt = doubt + self._slopes(means).square() * p * (1 - p) * self.shared_error
        # Beyond the levels that the data can tell, the error's formula grows without limit.
        known = grid.dense.levels.clamp(*self.known_levels)
        doubt = grid.at(doubt.nan_to_num(1e290, 1e290).sqrt(), known) * self._student_scores
        middle = grid.dense.at(curves, curves.new_tensor([0.5]))
        return middle + grid.dense.scores.sign() * doubt.hypot(curves - middle)

    def loadings(self, means: Tensor, gradient: Gradient) -> Tensor:
        found = self._on_grid(gradient.by_curve[:, :, 0]) @ self.basis.functions.T
        if self.logarithmic:
            return found * means.clamp(min=0).exp()[:, None]
        return found.expand(len(means), -1, -1)

    def _on_grid(self, weights: Tensor) -> Tensor:
        """Weights (..., ·) on the dense grid as weights (..., L) on the law's own."""
        grid = self.grid
        return weights if len(grid.dense) == len(grid) else weights @ grid.matrix(grid.dense.levels)

    def truncation_variance(self, by_curve: Tensor) -> Tensor:
        return (self._on_grid(by_curve) @ self.leftover.T).square().sum(-1)

    def variance_of(self, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        if self.logarithmic:
            variances = variances * (2 * means.clamp(min=0)).exp()
        own = (variances + self.fit.nugget) @ (self.basis.functions @ weights.T).square()
        return own + (self.leftover @ weights.T).square().sum(0)

    def sampling_errors(self, X: Tensor, means: Tensor, gradient: Gradient) -> Tensor:
        weights = self._on_grid(gradient.by_curve[:, :, 0])
        return (weights * self._slopes(means)[:, None]) @ self._bridge_root

    def _slopes(self, means: Tensor) -> Tensor:
        """(m, L) what multiplies a Brownian bridge to give the error of an empirical curve."""
        error = self.shared_error
        draws = 1 / error if error else float(self.observed.counts.median())
        return steady_slopes(distribution.repair(self.raw_curves(means)), self.grid, draws)

    def noise_of(self, X: Tensor, counts: Tensor) -> Tensor:
        scale = self.fit.noise_scale if self.pairing is None else 1.0
        return self.per_draw(X) * scale / counts[..., None] + self.fit.nugget

    def per_draw(self, X: Tensor) -> Tensor:
        """(m, k) N times the stated noise of N draws at X."""
        slope = slopes(distribution.repair(self.raw_curves(self.model.mean(X))), self.grid)
        return draw_variance(slope, self.grid, self.basis.projector)

    def own_noise(self, rows: Tensor, by_curve: Tensor) -> Tensor:
        """(m,) the noise of sums with dense weights (m, L) over these inputs' training curves."""
        assert self.training is not None
        p = self.grid.levels
        scaled = self._on_grid(by_curve) * (self.training.variance[rows] / (p * (1 - p))).sqrt()
        return (scaled @ self._bridge_root).square().sum(1)

    def means(self, X: Tensor) -> Tensor:
        """The GPs' means and, at an input that was run, the best linear predictor of its nugget.

        A nugget is real variation that no smooth function holds. Where it dwarfs the noise, the
        truth at such an input is nearly what its own draws say.
        """
        means, solver, n = self.model.mean(X), self.model.solver.seen, len(self.observed.counts)
        share = (self.fit.nugget[:, None] / solver.noise[:, :n]).clamp(max=1)
        share = torch.ones_like(share) if self.noiseless else share.where(share > _OWN_SHARE, 0.0)
        if not self.nugget_effects or not share.any():
            return means
        distance, rows = self.encoding.distance(X, solver.X[:n]).min(1)
        own = (share * (solver.noise * solver.alpha)[:, :n]).T[rows]
        return means + own * ((distance == 0) & (solver.X[rows] == X).all(1))[:, None]

    def inflation(self, X: Tensor, held_out: bool = False) -> tuple[Tensor, Tensor]:
        """A kernel smooth of the squared studentised residuals, as a local variance.

        One stationary GP is too sure near a jump, and its held-out residuals show where. An
        outlying one also means that the response may jump anywhere between the runs there, however
        near one. With `held_out`, X is among the runs, and each is judged by the others.
        """
        (squares, shares), runs = self.residuals.T, self.X
        if len(runs) > EXACT and shares.max() < _NOISY:
            return super().inflation(X)
        excess = (squares - _OUTLYING).clamp(min=0)[:, None] * self.model.held_out()[1][: len(runs)]
        table, found = torch.cat([squares[:, None] - 1, excess], 1), []
        for part in X.split(chunk_rows(X.device, len(runs))):
            square = self.encoding.distance(part, runs).square_()
            if held_out:
                square.masked_fill_(square == 0, torch.inf)
            width = kth_least(square, min(_NEIGHBOUR, len(runs) - held_out), 1)
            weights = square.div_(-width.clamp(min=1e-300)).clamp_(min=-200).exp_().mul_(shares)
            found.append(weights @ table / (_PRIOR_INPUTS + weights @ shares)[:, None])
        sums = torch.cat(found)
        return 1 + sums[:, :1].clamp(min=0), _SPREAD * sums[:, 1:]

    @constant
    def _student_scores(self) -> Tensor:
        levels = self.grid.dense.levels
        return levels.new_tensor(stdtrit(max(self.freedom, 4), levels.cpu().numpy()))

    @constant
    def _bridge_root(self) -> Tensor:
        return torch.linalg.cholesky_ex(bridge(self.grid)).L

    @property
    def _typical_error(self) -> Tensor:
        seen = self.model.held_out()[1][: len(self.observed.counts)]  # without pending runs
        variance = middle_row(seen) + self.fit.nugget
        return (variance @ self.basis.functions.square() + self.leftover.square().sum(0)).sqrt()
