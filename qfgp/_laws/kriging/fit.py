"""One GP on each input's own value of an objective (Ankenman, Nelson and Staum, 2010).

A study needs a model that is linear in its objective at every step. Quantile curves hold a mean or
a probability badly when the outcomes that matter lie beyond the grid's last level, across a gap, or
on just two values. Such an objective gets a `Kriging` law, whose curves are flat at its value, so
that the search serves it unchanged. No figure of an emulator comes from one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._goals.objectives import CVaR, Mean, Objective, Probability, Quantile, cut_of, tail_share
from qfgp._gp.fit import EXACT, Start, rough_fit
from qfgp._gp.stock import KernelChoice, StockSolver
from qfgp._laws.curves.law import CurveLaw, Training, studentised
from qfgp._laws.curves.transforms import Transforms, choose_transforms
from qfgp._laws.kriging.rare import pooled
from qfgp._laws.kriging.statistics import (
    FEWEST_DRAWS,
    Source,
    Statistic,
    own_statistic,
)
from qfgp._laws.law import Observed
from qfgp._laws.pairing import Pairing, Seeding, learn_pairing, solve_paired
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.runtime import outside_inference

_RULING = 0.75  # of a statistic's variance: rare outcomes that make so much of it get its own GP
_MISSED = 1.0  # squared, over the curves' own noise: so much of the draws must the curves miss
_FEWEST_EVENTS = 5.0  # at some input, for a share's arcsine to be nearly unbiased
_SHARE_ORDER = 4.0  # a probability's errors lose their tie so much faster than the draws do
_OWN_VARIANCE = 200  # draws from which a study weighs an input by its own variance
_LOG_SCATTER = 3.0  # N times the variance of a sample variance's logarithm; 2 for normal draws
_QUIETEST = 0.01  # of the median variance: any less counts as this
_FEWEST_SMOOTHED = 6
_FAR = 3.0  # scales of a transform that noise has widened: only values beyond make it worth having
_PRECISE = (
    0.25  # a statistic's error over the scale of a transform, below which that leaves it unbiased
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kriging(CurveLaw):
    """A law whose one coefficient is an objective."""

    objective: Objective = field(default_factory=Mean)

    def per_draw(self, X: Tensor) -> Tensor:
        assert self.training is not None
        nearest = self.encoding.distance(X, self.X).argmin(1)
        return (self.training.variance[:, 0] * self.observed.counts)[nearest, None]

    def sampling_errors(self, X: Tensor, means: Tensor, gradient: Gradient) -> Tensor:
        return self.per_draw(X).sqrt()[:, None] * gradient.by_curve.sum(-1)

    def own_noise(self, rows: Tensor, by_curve: Tensor) -> Tensor:
        assert self.training is not None
        return self.training.variance[rows, 0] * by_curve.sum(-1).square()

    def cell_means(self, latent: Tensor) -> Tensor:
        return self.real(latent)


@outside_inference
def kriged(law: CurveLaw, objective: Objective) -> Kriging | None:
    """The objective's own model, or None if the quantile curves hold it well."""
    key = replace(objective, of=None)
    if isinstance(law, Kriging):
        return law if key == law.objective else None
    if isinstance(objective, Quantile) or law.training is None or law.training.samples is None:
        return None
    if key not in law.kriged:
        source = Source(
            law.encoding, law.X, law.grid, law.training.samples, law.support, law.warp, law
        )
        law.kriged[key] = _beside(source, law, key) if _needed(source, law, key) else None
    found = law.kriged[key]
    return found if isinstance(found, Kriging) else None


def _needed(source: Source, law: CurveLaw, objective: Objective) -> bool:
    seen, support, grid = law.observed, law.support, law.grid
    draws = seen.counts.median() * (tail_share(objective) if isinstance(objective, CVaR) else 1)
    if law.noiseless:
        return False
    gaps = any(seen.straddles(*gap) for gap in law.warp.gaps)
    if isinstance(objective, Probability):
        if not support.lower <= cut_of(objective) <= support.upper:
            return False
        return bool(_two_values(source) or gaps or cut_of(objective) in support.atoms)
    if gaps or (isinstance(objective, Mean) and (_two_values(source) or law.pairing)):
        return True
    if seen.counts.median() < FEWEST_DRAWS:
        return False
    own = own_statistic(source, objective)
    if _rare_rule(own):
        return True
    if draws < FEWEST_DRAWS:
        return False
    # How far the draws lie from the curves that were made of them, against those curves' noise.
    assert law.training is not None
    curves = Mixture.single(grid.densify(repair(law.training.curves)), grid.dense)
    held, gradient = law.linearise(objective, curves)
    noise = law.own_noise(torch.arange(len(held), device=held.device), gradient.by_curve[:, 0, 0])
    missed = (own.value - held[:, 0]).square()
    return bool((missed / noise.clamp(min=1e-300))[noise > 0].mean() > _MISSED)


def _rare_rule(own: Statistic) -> bool:
    return bool(own.rare.sum() > _RULING * own.variance.sum())


def _two_values(source: Source) -> tuple[float, float] | None:
    """The values of a yes-or-no output, or None for any other."""
    least, most = (float(end) for end in source.observed.steps.aminmax())
    return (least, most) if most - least < 1.5 * source.support.step else None


def _beside(source: Source, law: CurveLaw, objective: Objective) -> Kriging:
    """The objective's model, with the kernel and the seeds of the curves."""
    solver, model = law.model.solver, law.model
    start = Start(model.kernel_name, law.fit.theta[:1], law.fit.cold, quick=not law.fit.cold)
    kernel: Any = start.kernel
    if isinstance(solver, StockSolver):
        kernel = model.copy().covar_module.base_kernel
        kernel = kernel.parts[0] if len(solver.kernels) > 1 else kernel
    return fit_kriging(source, objective, law.pairing, [kernel], start)


def fit_kriging(
    source: Source,
    objective: Objective,
    seeds: Seeding | Pairing | None,
    kernels: Sequence[KernelChoice],
    start: Start | None,
    transforms: Transforms | None = None,
    transforms_inputs: bool = False,
) -> Kriging:
    """Fit the objective's GP. Without `transforms`, choose the output's and perhaps the inputs'."""
    X, counts, encoding = source.X, source.observed.counts, source.encoding
    support, pilot, own, law = source.support, None, own_statistic(source, objective), source.curves
    pairing = seeds if isinstance(seeds, Pairing) else learn_pairing(seeds, encoding, X)
    ends = _two_values(source) if isinstance(objective, Mean) else None
    if ends := (0.0, 1.0) if isinstance(objective, Probability) else ends:
        support, (warp, latent, noise) = Support(*ends), _shares(own, counts, ends)
    else:
        support = Support(support.lower, support.upper)
        if len(X) <= EXACT and _rare_rule(own):
            own = pooled(source, objective, own, pairing)
        if seeds is not None and counts.median() < _OWN_VARIANCE:
            last = None if start is None or start.also_cold else start.pilot
            variance, pilot = _smoothed(source, own.variance, pairing, last)
            own = replace(own, variance=variance)
        encoding, warp, latent, noise = _amounts(
            encoding, X, counts, own, transforms, transforms_inputs
        )
    if isinstance(seeds, Seeding) and encoding is not source.encoding:
        pairing = learn_pairing(seeds, encoding, X)
    pairing = pairing and pairing.of_orders(X.new_full((1,), _order(objective)))
    one_seed = law is not None and not law.independent
    doubt = 0.2 if counts.median() >= FEWEST_DRAWS and not one_seed else 2.0
    fit = solve_paired(
        pairing, encoding, X, latent[:, None], noise[:, None], kernels, doubt, start
    ).modelled()
    flat = X.new_ones(1, 2)
    curves, steps, variance = (part[:, None] * flat for part in (latent, own.value, noise))
    return Kriging(
        grid=LevelGrid(X.new_tensor([0.25, 0.75])),
        basis=Basis(0 * flat[0], flat, flat / 2, latent[:, None]),
        fit=fit,
        support=support,
        observed=Observed(steps, counts, counts),
        training=Training(curves, variance, None),
        residuals=studentised(fit, flat[0, :1]),
        leftover=flat[:0],
        shared_error=law.shared_error if law and one_seed else 0.0,
        known_levels=(0.0, 1.0),
        freedom=law.freedom if law else len(X) - 1.0,
        independent=not one_seed,
        warp=warp,
        pairing=pairing,
        pilot=pilot,
        objective=objective,
    )


def _smoothed(
    source: Source, variance: Tensor, pairing: Pairing | None, start: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """(n,) variances without their own draws' noise, from a GP on their logarithms; and its theta.

    Lucky draws of a skewed output also lie closer together. Weighted by their own variances, many
    small calls would add up to a bias that outweighs their noise.
    """
    X, counts, encoding, varied = source.X, source.observed.counts, source.encoding, variance > 0
    if varied.sum() < _FEWEST_SMOOTHED:
        return variance, None
    logs = variance.clamp(min=_QUIETEST * float(variance[varied].median())).log()[:, None]
    noise, shared = (_LOG_SCATTER / (counts - 1).clamp(min=1))[:, None], None
    if pairing is not None:
        noise, shared = pairing.of_orders(X.new_full((1,), 2)).split(encoding, X, noise)
    fit = rough_fit(encoding, X, logs, noise, shared, None if start is None else start[-1:])
    return fit.fitted[:, 0].exp() * (logs - fit.fitted).exp().mean().clamp(1, 2), fit.theta


def _order(objective: Objective) -> float:
    """The Hermite order of an objective; that of a tail is about the square of its score."""
    if isinstance(objective, CVaR):
        return 2 + max(-NormalDist().inv_cdf(tail_share(objective)), 0) ** 2
    return 1.0 if isinstance(objective, Mean) else _SHARE_ORDER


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


def _amounts(
    encoding: Encoding,
    X: Tensor,
    counts: Tensor,
    own: Statistic,
    transforms: Transforms | None,
    transforms_inputs: bool,
) -> tuple[Encoding, Warp, Tensor, Tensor]:
    """The same for a mean or a CVaR. A transform is straight across their noise, or losses fade."""
    values = own.value[:, None]
    if counts.median() < FEWEST_DRAWS:
        return encoding, Warp(), own.value, (own.value.var() / 2).expand_as(counts) / counts
    errors = (own.variance / counts).sqrt()
    shortest = float(errors.max()) / _PRECISE**2
    warp = find_gaps(values, own.value.sort().values, shortest, encoding.embed(X))
    closed = warp.forward(values)
    transforms = transforms or choose_transforms(
        encoding, X, closed, errors[:, None], warp, transforms_inputs
    )
    centre, scale = transforms.output
    offsets = (closed[:, 0] - centre).abs()
    wanted = (errors / _PRECISE).square() - offsets.square()
    least = float(wanted.quantile(0.9).clamp(min=0).sqrt())
    if scale and (least < scale or offsets.max() > _FAR * least):
        warp = warp.transformed(centre, max(scale, least), values)
    latent = warp.forward(own.value)
    slope = replace(warp, gaps=()).slope(latent)
    return encoding.transformed(transforms.inputs), warp, latent, (errors / slope).square()
