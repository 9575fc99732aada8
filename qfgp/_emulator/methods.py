"""The two methods, each a choice of parts: basis, noise model, and how a study uses them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._bases.mmp import mmp_basis
from qfgp._bases.principal import Size, principal_basis
from qfgp._emulator.curves import prepare
from qfgp._emulator.data import Data
from qfgp._emulator.surrogate import Observed, Surrogate
from qfgp._errors import InputError
from qfgp._gp.fit import Start, fit_gps
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._quantiles.support import Support, find_support

_PAPER_BASIS = 5
MAX_BASIS = 24
_NOISE_KNOWN, _NOISE_UNKNOWN = 0.2, 4.0  # prior deviations of the logarithm of its scale


@dataclass(frozen=True, eq=False)
class FitSettings:
    """The choices that a fit is given.

    A study adds the last four: the summaries (f, L) that the basis must reproduce exactly, a
    smaller basis, the last fit, and the corners of its space.
    """

    n_basis: int | None = None
    kernels: tuple[str, ...] = ("matern52",)
    tolerance: float | None = None
    nonnegative: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    focus: Tensor | None = None
    max_basis: int = MAX_BASIS
    start: Start | None = None
    extent: Tensor | None = None


def _told(data: Data, draws: float) -> tuple[float, float]:
    levels = data.grid.levels
    return max(float(levels[0]), 0.5 / draws), min(float(levels[-1]), 1 - 0.5 / draws)


def _fit_paper(data: Data, recipe: FitSettings) -> Surrogate:
    samples, grid = data.samples, data.grid
    count = recipe.n_basis or (_PAPER_BASIS if recipe.tolerance is None else len(data.X))
    basis = mmp_basis(samples.curves, grid, count, recipe.tolerance, recipe.nonnegative)
    targets = basis.coefficients.log1p() if recipe.nonnegative else basis.coefficients
    amplitude = slopes(samples.curves, grid) / samples.counts.sqrt()[:, None]
    noise = CurveNoise(grid, amplitude, torch.zeros_like(samples.counts))
    return Surrogate(
        grid=grid,
        basis=basis,
        fit=fit_gps(
            data.X, targets, None, recipe.kernels, start=recipe.start, extent=recipe.extent
        ),
        support=Support(*recipe.bounds),
        observed=Observed(samples.curves, samples.steps, noise.by_level(), samples.counts),
        leftover=samples.curves[:0],
        common=data.shared_seed / float(samples.counts.median()),
        told=_told(data, float(samples.counts.median())),
        freedom=math.inf,
        independent=not (data.shared_seed or data.reported),
        logarithmic=recipe.nonnegative,
    )


def _fit_auto(data: Data, recipe: FitSettings) -> Surrogate:
    samples, grid, counts = data.samples, data.grid, data.samples.counts
    support = Support(*recipe.bounds)
    if not data.reported:
        support = find_support(samples, grid, *recipe.bounds)
    low, high = data.X.aminmax(dim=0)
    U = (data.X - (low / 2 + high / 2)) / torch.where(high > low, high - low, torch.inf)
    curves = prepare(data, U, support.step, recipe.kernels)

    known = bool(counts.isfinite().all())
    share = counts / (counts + counts.mean()) if known else torch.ones_like(counts)
    focus = samples.curves[:0] if recipe.focus is None else recipe.focus
    # A shared seed leaves less noise between inputs than the draws suggest, by an unknown factor.
    independent = known and not data.shared_seed
    apart = curves.noise if independent else curves.noise.scaled(1e-2)
    size = Size(recipe.n_basis, recipe.max_basis)
    basis, leftover = principal_basis(U, curves.values, apart, share / share.sum(), size, focus)
    fit = fit_gps(
        data.X,
        basis.coefficients,
        curves.noise.along(basis.projector),
        recipe.kernels,
        _NOISE_KNOWN if independent else _NOISE_UNKNOWN,
        recipe.start,
        recipe.extent,
    )
    variance = curves.noise.by_level() * (1.0 if independent else fit.noise_scale[0])
    pooling = not (data.shared_seed or data.reported)
    return Surrogate(
        grid=grid,
        basis=basis,
        fit=fit,
        support=support,
        observed=Observed(curves.values, samples.steps, variance, counts),
        leftover=torch.cat([leftover, curves.borrowed_scale]),
        common=curves.borrowed_shape + data.shared_seed / float(counts.median()),
        told=_told(data, float(counts.sum() if pooling else counts.max())),
        freedom=len(counts) - 1.0,
        independent=pooling,
    )


@dataclass(frozen=True)
class Method:
    """All that differs between `method="auto"` and `method="paper"`.

    Attributes:
        fewest_inputs: The distinct inputs that a fit needs, given their dimension.
        kernels: Those that the likelihood chooses from, unless the user names one.
        noisy: Whether observations are taken as noisy. If so, a study takes its incumbent and
            answer from the posterior and may run an input again; if not, from the projections.
    """

    build: Callable[[Data, FitSettings], Surrogate]
    fewest_inputs: Callable[[int], int]
    kernels: tuple[str, ...]
    noisy: bool

    def fit(self, data: Data, recipe: FitSettings) -> Surrogate:
        """Check that the data suit the recipe, and fit."""
        n, d = data.X.shape
        if n < self.fewest_inputs(d):
            raise InputError(
                f"X has too few distinct inputs: {n}; this method needs at least "
                f"{self.fewest_inputs(d)} in {d} dimensions. Simulate at more inputs."
            )
        if (recipe.n_basis or 0) > min(n, len(data.grid)):
            raise InputError(
                f"n_basis is {recipe.n_basis}; expected at most the number of distinct inputs "
                f"({n}) and of levels ({len(data.grid)})."
            )
        least, most = (float(end) for end in data.samples.steps.aminmax())
        self.check_draws(least, most, float(data.samples.counts.min()), recipe.bounds)
        return self.build(data, recipe)

    def check_draws(
        self, least: float, most: float, count: float, bounds: tuple[float, float]
    ) -> None:
        """Refuse draws with these extremes, or an input with this few of them."""
        if count < 2 and not self.noisy:
            raise InputError(
                "An input has one draw, but method='paper' needs an empirical quantile function at "
                "each. Use method='auto', which works from one draw per input."
            )
        if least < bounds[0] or most > bounds[1]:
            raise InputError(
                f"The draws run from {least:g} to {most:g}, outside bounds={bounds}. "
                "Widen the bounds, or check the draws."
            )
        if max(-least, most) > 1e140:
            raise InputError(
                f"The draws reach {max(-least, most):g}, whose square overflows; expected less "
                "than 1e140. Rescale them, or emulate their logarithm."
            )


METHODS = {
    "auto": Method(_fit_auto, lambda d: 2, ("matern52", "rbf"), noisy=True),
    "paper": Method(_fit_paper, lambda d: d + 2, ("matern52",), noisy=False),
}
