"""An objective emulated directly, by one GP on each input's own value of it.

Quantile functions hold a mean or a probability badly when the outcomes that matter lie beyond the
grid's last level, across a gap, or on just two values. Such an objective gets a `Direct`
surrogate, whose curves are flat at its value, so that every part of qfgp serves it unchanged.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._emulator.bends import choose_bends
from qfgp._emulator.statistics import FEWEST_DRAWS, Statistic, own_statistic
from qfgp._emulator.surrogate import Observed, Surrogate, surprises
from qfgp._gp.fit import Start, fit_gps
from qfgp._gp.stock import StockSolver
from qfgp._objectives import CVaR, Mean, Objective, Probability, Quantile
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._runtime import outside_inference

_RULING = 0.75  # of a statistic's variance: rare outcomes that make so much of it get its own GP
_MISSED = 1.0  # squared, over the curves' own noise: so much of the draws must the curves miss
_FEWEST_EVENTS = 5.0  # at some input, for a share's arcsine to be nearly unbiased
_PRECISE = 0.25  # a statistic's error over the scale of a bend, below which that leaves it unbiased


@dataclass(frozen=True, eq=False)
class Direct(Surrogate):
    """A surrogate whose one coefficient is an objective."""

    noiseless = False  # its curves are flat, whatever the draws

    def _per_draw(self, X: Tensor) -> Tensor:
        seen = self.observed
        nearest = self.encoding.distance(X, self.model.X[: len(seen.counts)]).argmin(1)
        return (seen.variance[:, 0] * seen.counts)[nearest]

    def noise_of(self, X: Tensor, counts: Tensor) -> Tensor:
        return (self._per_draw(X) / counts)[..., None] * self.fit.noise_scale + self.fit.nugget

    def sampling_covariance(self, X: Tensor, curves: Tensor, gradients: Tensor) -> Tensor:
        deviation = self._per_draw(X.flatten(0, 1)).sqrt().view(X.shape[:2])
        shared = (deviation * gradients.sum(-1)).sum(1)
        return shared.outer(shared)

    def own_noise(self, rows: Tensor, gradients: Tensor) -> Tensor:
        return self.observed.variance[rows, :1] * gradients.sum(-1).square()


@outside_inference
def direct_surrogate(surrogate: Surrogate, objective: Objective) -> Direct | None:
    """The objective's own surrogate, or None if the quantile functions hold it well."""
    if isinstance(objective, Quantile) or not surrogate.observed.cells.numel():
        return None
    key = replace(objective, of=None)
    if key not in surrogate.direct:
        needed = _needed(surrogate, objective)
        surrogate.direct[key] = _fit(surrogate, objective) if needed else None
    found = surrogate.direct[key]
    return found if isinstance(found, Direct) else None


def _needed(surrogate: Surrogate, objective: Objective) -> bool:
    seen, support, grid = surrogate.observed, surrogate.support, surrogate.grid
    draws = seen.counts.median() * (objective._share if isinstance(objective, CVaR) else 1)
    if surrogate.noiseless:
        return False
    gaps = [(low, high) for low, high in surrogate.warp.gaps if _spanned(seen, low, high)]
    if isinstance(objective, Probability):
        if not support.lower <= objective._cut <= support.upper:
            return False
        return bool(two_values(surrogate) or gaps or objective._cut in support.atoms)
    if gaps or (isinstance(objective, Mean) and two_values(surrogate)):
        return True
    if seen.counts.median() < FEWEST_DRAWS:
        return False
    own = own_statistic(surrogate, objective)
    if own.rare.sum() > _RULING * own.variance.sum():
        return True
    if draws < FEWEST_DRAWS:
        return False
    # How far the draws lie from the curves that were made of them, against those curves' noise.
    curves = grid.densify(repair(seen.curves))[:, None]
    held, gradient = surrogate.linearise(objective, curves, curves.new_ones(1))
    rows = torch.arange(len(held), device=held.device)
    noise = surrogate.own_noise(rows, gradient)[:, 0]
    missed = (own.value - held).square()
    return bool((missed / noise.clamp(min=1e-300))[noise > 0].mean() > _MISSED)


def _spanned(seen: Observed, low: float, high: float) -> bool:
    """Whether some input has draws on both sides of a gap."""
    return bool(((seen.steps[:, 0] <= low) & (seen.steps[:, -1] >= high)).any())


def two_values(surrogate: Surrogate) -> tuple[float, float] | None:
    """The values of a yes-or-no output, or None for any other."""
    if not surrogate.support.step:
        return None
    least, most = (float(end) for end in surrogate.observed.steps.aminmax())
    step = surrogate.support.step
    return (least, most) if most - least < 1.5 * step else None


def _fit(surrogate: Surrogate, objective: Objective) -> Direct:
    seen, X = surrogate.observed, surrogate.model.X[: len(surrogate.observed.counts)]
    own, counts = own_statistic(surrogate, objective), seen.counts
    support, ends = Support(surrogate.support.lower, surrogate.support.upper), None
    if isinstance(objective, Probability):
        support, ends = Support(0.0, 1.0), (0.0, 1.0)
    elif isinstance(objective, Mean):
        ends = two_values(surrogate)
    warp, latent, noise = _shares(own, counts, ends) if ends else _amounts(surrogate, own)
    if ends:
        support = Support(*ends)
    solver, known = (
        surrogate.model.solver,
        counts.median() >= FEWEST_DRAWS and surrogate.independent,
    )
    start = Start(surrogate.model.kernel_name, surrogate.fit.theta[:1], surrogate.fit.cold)
    kernel: Any = start.kernel
    if isinstance(solver, StockSolver):
        kernel = surrogate.model.copy().covar_module.base_kernel
        kernel = kernel.parts[0] if len(solver.kernels) > 1 else kernel
    fit = fit_gps(
        surrogate.encoding,
        X,
        latent[:, None],
        noise[:, None],
        [kernel],
        0.2 if known else 2.0,
        start,
    )
    flat = X.new_ones(1, 2)
    curves, steps, variance = (part[:, None] * flat for part in (latent, own.value, noise))
    return Direct(
        grid=LevelGrid(X.new_tensor([0.25, 0.75])),
        basis=Basis(0 * flat[0], flat, flat / 2, latent[:, None]),
        fit=fit,
        support=support,
        observed=Observed(
            curves, steps, variance, counts, X[:, :0], X[:, :0], surprises(fit, flat[0, :1])
        ),
        leftover=flat[:0],
        shared_error=0.0 if surrogate.independent else surrogate.shared_error,
        known_levels=(0.0, 1.0),
        freedom=surrogate.freedom,
        independent=surrogate.independent,
        warp=warp,
    )


def _shares(
    own: Statistic, counts: Tensor, ends: tuple[float, float]
) -> tuple[Warp, Tensor, Tensor]:
    """A warp, latent values and their noise, for a statistic that counts events."""
    width = ends[1] - ends[0]
    events = (own.value - ends[0]) / width * counts
    if events.minimum(counts - events).max() >= _FEWEST_EVENTS:
        # The quarter makes the root unbiased to first order (Brown, Cai and Zhou, 2010).
        return Warp(ends=ends), ((events + 0.25) / (counts + 0.5)).sqrt().asin(), 0.25 / counts
    pooled = (events.sum() + 0.5) / (counts.sum() + 1)
    least = width**2 * pooled * (1 - pooled) / (2 if counts.median() > 1 else 1)
    return Warp(), own.value, own.variance.maximum(least) / counts


def _amounts(surrogate: Surrogate, own: Statistic) -> tuple[Warp, Tensor, Tensor]:
    """The same for a mean or a CVaR. Noisy ones stay unwarped, or rare losses would fade."""
    values, counts = own.value[:, None], surrogate.observed.counts
    if counts.median() < FEWEST_DRAWS:
        return Warp(), own.value, (own.value.var() / 2).expand_as(counts) / counts
    errors = (own.variance / counts).sqrt()
    warp = find_gaps(values, own.value.sort().values, least=float(errors.max()) / _PRECISE**2)
    X, closed = surrogate.model.X[: len(values)], warp.forward(values)
    bend = choose_bends(surrogate.encoding, X, closed, errors[:, None], warp, inputs=False).output
    local = (closed[:, 0] - bend[0]).hypot(closed.new_tensor(bend[1]))
    if (errors / local).quantile(0.9) < _PRECISE:
        warp = warp.bent(*bend, values)
    latent = warp.forward(own.value)
    slope = replace(warp, gaps=()).slope(latent)
    return warp, latent, (errors / slope).square()
