"""An objective emulated directly, by one GP on each input's own value of it.

Quantile functions hold a mean or a probability badly when the outcomes that matter lie beyond the
grid's last level, across a gap, or on just two values. Such an objective gets a `Direct`
surrogate, whose curves are flat at its value, so that every part of qfgp serves it unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._emulator.bends import Bends, choose_bends
from qfgp._emulator.pairing import Pairing, Seeding, learn_pairing, solve_paired
from qfgp._emulator.statistics import (
    FEWEST_DRAWS,
    Source,
    Statistic,
    own_statistic,
    table_statistic,
)
from qfgp._emulator.surrogate import Observed, Surrogate, surprises
from qfgp._gp.fit import Start, rough_fit
from qfgp._gp.stock import KernelChoice, StockSolver
from qfgp._objectives import CVaR, Mean, Objective, Probability, Quantile
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._runtime import outside_inference
from qfgp._spaces.encoding import Encoding

_RULING = 0.75  # of a statistic's variance: rare outcomes that make so much of it get its own GP
_MISSED = 1.0  # squared, over the curves' own noise: so much of the draws must the curves miss
_FEWEST_EVENTS = 5.0  # at some input, for a share's arcsine to be nearly unbiased
_SHARE_ORDER = 4.0  # a probability's errors lose their tie so much faster than the draws do
_OWN_VARIANCE = 200  # draws from which a study weighs an input by its own variance
_LOG_SCATTER = 3.0  # N times the variance of a sample variance's logarithm; 2 for normal draws
_QUIETEST = 0.01  # of the median variance: any less counts as this
_FEWEST_SMOOTHED = 6
_FAR = 3.0  # scales of a bend that noise has widened: only values beyond make it worth having
_PRECISE = 0.25  # a statistic's error over the scale of a bend, below which that leaves it unbiased


@dataclass(frozen=True, eq=False)
class Direct(Surrogate):
    """A surrogate whose one coefficient is an objective."""

    objective: Objective = field(default_factory=Mean)

    noiseless = False  # its curves are flat, whatever the draws

    def per_draw(self, X: Tensor) -> Tensor:
        seen = self.observed
        nearest = self.encoding.distance(X, self.X).argmin(1)
        return (seen.variance[:, 0] * seen.counts)[nearest, None]

    def sampling_covariance(self, X: Tensor, curves: Tensor, gradients: Tensor) -> Tensor:
        deviation = self.per_draw(X.flatten(0, 1)).sqrt().view(X.shape[:2])
        shared = (deviation * gradients.sum(-1)).sum(1)
        return shared.outer(shared)

    def own_noise(self, rows: Tensor, gradients: Tensor) -> Tensor:
        return self.observed.variance[rows, :1] * gradients.sum(-1).square()


@outside_inference
def direct_surrogate(surrogate: Surrogate, objective: Objective) -> Direct | None:
    """The objective's own surrogate, or None if the quantile functions hold it well."""
    if isinstance(surrogate, Direct):
        return surrogate if replace(objective, of=None) == surrogate.objective else None
    if isinstance(objective, Quantile) or not surrogate.has_draws:
        return None
    key = replace(objective, of=None)
    if key not in surrogate.direct:
        needed = _needed(surrogate, objective)
        surrogate.direct[key] = _beside(surrogate, key) if needed else None
    found = surrogate.direct[key]
    return found if isinstance(found, Direct) else None


def _needed(surrogate: Surrogate, objective: Objective) -> bool:
    seen, support, grid = surrogate.observed, surrogate.support, surrogate.grid
    draws = seen.counts.median() * (objective._share if isinstance(objective, CVaR) else 1)
    if surrogate.noiseless:
        return False
    sampled = surrogate.table is not None
    gaps = [gap for gap in surrogate.warp.gaps if sampled or _spanned(seen, *gap)]
    if isinstance(objective, Probability):
        if not support.lower <= objective._cut <= support.upper:
            return False
        return bool(two_values(surrogate) or gaps or objective._cut in support.atoms)
    if sampled:
        return isinstance(objective, Mean) and bool(gaps or two_values(surrogate))
    if gaps or (isinstance(objective, Mean) and (two_values(surrogate) or surrogate.pairing)):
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


def two_values(surrogate: Source) -> tuple[float, float] | None:
    """The values of a yes-or-no output, or None for any other."""
    if not surrogate.support.step:
        return None
    least, most = (float(end) for end in surrogate.observed.steps.aminmax())
    step = surrogate.support.step
    return (least, most) if most - least < 1.5 * step else None


def _beside(surrogate: Surrogate, objective: Objective) -> Direct:
    """The objective's surrogate, with the kernel and the seeds of that of the curves."""
    solver, model = surrogate.model.solver, surrogate.model
    start = Start(
        model.kernel_name, surrogate.fit.theta[:1], surrogate.fit.cold, quick=not surrogate.fit.cold
    )
    kernel: Any = start.kernel
    if isinstance(solver, StockSolver):
        kernel = model.copy().covar_module.base_kernel
        kernel = kernel.parts[0] if len(solver.kernels) > 1 else kernel
    return fit_direct(surrogate, objective, surrogate.pairing, [kernel], start)


def fit_direct(
    source: Source,
    objective: Objective,
    seeds: Seeding | Pairing | None,
    kernels: Sequence[KernelChoice],
    start: Start | None,
    bends: Bends | None = None,
    bends_inputs: bool = False,
) -> Direct:
    """Fit the objective's GP. Without `bends` the output's is chosen, and perhaps the inputs'."""
    X, counts, encoding = source.X, source.observed.counts, source.encoding
    support, pilot = source.support, None
    if isinstance(source, Surrogate) and source.table is not None:
        X, counts, own = (
            source.table.X,
            source.table.counts,
            table_statistic(source.table, objective),
        )
    else:
        own = own_statistic(source, objective)
    pairing = seeds if isinstance(seeds, Pairing) else learn_pairing(seeds, encoding, X)
    ends = two_values(source) if isinstance(objective, Mean) else None
    if ends := (0.0, 1.0) if isinstance(objective, Probability) else ends:
        support, (warp, latent, noise) = Support(*ends), _shares(own, counts, ends)
    else:
        support = Support(support.lower, support.upper)
        if seeds is not None and counts.median() < _OWN_VARIANCE:
            last = None if start is None or start.also_cold else start.pilot
            variance, pilot = _smoothed(source, own.variance, pairing, last)
            own = replace(own, variance=variance)
        encoding, warp, latent, noise = _amounts(encoding, X, counts, own, bends, bends_inputs)
    if isinstance(seeds, Seeding) and encoding is not source.encoding:
        pairing = learn_pairing(seeds, encoding, X)
    pairing = pairing and pairing.of_orders(X.new_full((1,), _order(objective)))
    one_seed = isinstance(source, Surrogate) and not source.independent
    doubt = 0.2 if counts.median() >= FEWEST_DRAWS and not one_seed else 2.0
    fit = solve_paired(
        pairing, encoding, X, latent[:, None], noise[:, None], kernels, doubt, start
    ).modelled()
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
        shared_error=source.shared_error if isinstance(source, Surrogate) and one_seed else 0.0,
        known_levels=(0.0, 1.0),
        freedom=source.freedom if isinstance(source, Surrogate) else len(X) - 1.0,
        independent=not one_seed,
        warp=warp,
        pairing=pairing,
        pilot=pilot,
        objective=objective,
    )


def _smoothed(
    source: Source, variance: Tensor, pairing: Pairing | None, start: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """(n,) variances without their own draws' luck, from a GP on their logarithms; and its theta.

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
        return 2 + max(-NormalDist().inv_cdf(objective._share), 0) ** 2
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
    bends: Bends | None,
    bends_inputs: bool,
) -> tuple[Encoding, Warp, Tensor, Tensor]:
    """The same for a mean or a CVaR. A bend is straight across their noise, or losses fade."""
    values = own.value[:, None]
    if counts.median() < FEWEST_DRAWS:
        return encoding, Warp(), own.value, (own.value.var() / 2).expand_as(counts) / counts
    errors = (own.variance / counts).sqrt()
    warp = find_gaps(values, own.value.sort().values, least=float(errors.max()) / _PRECISE**2)
    closed = warp.forward(values)
    bends = bends or choose_bends(encoding, X, closed, errors[:, None], warp, bends_inputs)
    centre, scale = bends.output
    offsets = (closed[:, 0] - centre).abs()
    wanted = (errors / _PRECISE).square() - offsets.square()
    least = float(wanted.quantile(0.9).clamp(min=0).sqrt())
    if scale and (least < scale or offsets.max() > _FAR * least):
        warp = warp.bent(centre, max(scale, least), values)
    latent = warp.forward(own.value)
    slope = replace(warp, gaps=()).slope(latent)
    return encoding.bent(bends.inputs), warp, latent, (errors / slope).square()
