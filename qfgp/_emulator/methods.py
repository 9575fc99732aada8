"""The two methods, each a choice of parts: basis, noise model, and how a study uses them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qfgp._bases.mmp import mmp_basis
from qfgp._bases.principal import Size, principal_basis
from qfgp._emulator import cautions
from qfgp._emulator.curves import prepare
from qfgp._emulator.data import MAX_INPUTS, Data, drawn_data
from qfgp._emulator.direct import fit_direct
from qfgp._emulator.pairing import learn_pairing, orders_of, solve_paired
from qfgp._emulator.scales import FitSettings, known_levels, scales_of, support_of
from qfgp._emulator.scattered import better_without_curves, fit_scattered
from qfgp._emulator.statistics import Sampled
from qfgp._emulator.surrogate import SAMPLED, Observed, Surrogate, surprises
from qfgp._emulator.table import Table
from qfgp._errors import InputError
from qfgp._gp.fit import fit_gps
from qfgp._gp.stock import check_width
from qfgp._objectives import Mean
from qfgp._ordered import some_rows
from qfgp._progress import stage
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._quantiles.support import Support
from qfgp._runtime import outside_inference
from qfgp._spaces.inputs import Input

_PAPER_BASIS = 5
_NOISE_KNOWN, _NOISE_UNKNOWN = 0.2, 4.0  # prior deviations of the logarithm of its scale


def _fit_paper(data: Data, settings: FitSettings) -> Surrogate:
    samples, grid = data.samples, data.grid
    count = settings.n_basis or (_PAPER_BASIS if settings.tolerance is None else len(data.X))
    basis = mmp_basis(samples.curves, grid, count, settings.tolerance, settings.nonnegative)
    targets = basis.coefficients.log1p() if settings.nonnegative else basis.coefficients
    amplitude = slopes(samples.curves, grid) / samples.counts.sqrt()[:, None]
    noise, none = CurveNoise(grid, amplitude, torch.zeros_like(samples.counts)), amplitude[:, :0]
    return Surrogate(
        grid=grid,
        basis=basis,
        fit=fit_gps(data.encoding, data.X, targets, None, settings.kernels, start=settings.start),
        support=Support(*settings.bounds),
        observed=Observed(
            samples.curves,
            samples.steps,
            noise.by_level(),
            samples.counts,
            none,
            none,
            none.new_zeros(len(none), 2),
        ),
        leftover=samples.curves[:0],
        shared_error=data.shared_seed / float(samples.counts.median()),
        known_levels=known_levels(grid, float(samples.counts.median())),
        freedom=math.inf,
        independent=not (data.shared_seed or data.reported),
        logarithmic=settings.nonnegative,
    )


def _fit_mean(data: Data, settings: FitSettings) -> Surrogate:
    support, gaps, _ = support_of(data, settings)
    sampled = Sampled(data.encoding, data.X, data.grid, data.samples, support, gaps)
    how = (settings.kernels, settings.start, settings.kept_bends, settings.bends_inputs)
    return fit_direct(sampled, Mean(), data.seeding, *how)


def _fit_auto(data: Data, settings: FitSettings) -> Surrogate:
    if settings.mean_only and not data.alike:
        return _fit_mean(data, settings)
    samples, grid, counts = data.samples, data.grid, data.samples.counts
    support, warp, bends = scales_of(data, settings)
    start = settings.start if settings.bends == bends else None
    data = replace(data, encoding=data.encoding.bent(bends.inputs))
    U = data.encoding.embed(data.X)
    pairing = learn_pairing(data.seeding, data.encoding, data.X)
    warm = start if start is not None and not start.also_cold else None
    stage("shapes")
    curves = prepare(data, U, support.step, warp, settings.kernels, pairing, warm)

    known = bool(counts.isfinite().all())
    share = counts / (counts + counts.mean()) if known else torch.ones_like(counts)
    focus = samples.curves[:0] if settings.focus is None else settings.focus
    # A shared seed leaves less noise between inputs than the draws suggest, by an unknown factor.
    independent = known and not data.shared_seed
    apart = curves.noise if independent else curves.noise.scaled(1e-2)
    size = Size(settings.n_basis, settings.max_basis)
    basis, leftover = principal_basis(U, curves.values, apart, share / share.sum(), size, focus)
    draws = float(counts.sum())
    if pairing is not None:
        draws /= pairing.redundancy(data.encoding, data.X, counts)
        pairing = pairing.of_orders(orders_of(curves.noise, grid, basis.projector))
    stage("coefficients")
    fit = solve_paired(
        pairing,
        data.encoding,
        data.X,
        basis.coefficients,
        curves.noise.along(basis.projector),
        settings.kernels,
        _NOISE_KNOWN if independent else _NOISE_UNKNOWN,
        start,
    ).modelled()
    variance = curves.noise.by_level() * (1.0 if independent else fit.noise_scale[0])
    pooling = not (data.shared_seed or data.reported)
    return Surrogate(
        grid=grid,
        basis=basis,
        fit=fit,
        support=support,
        observed=Observed(
            curves.values,
            samples.steps,
            variance,
            counts,
            samples.cells,
            samples.spreads,
            surprises(fit, basis.functions.square() @ grid.weights),
        ),
        leftover=torch.cat([leftover, curves.borrowed_scale]),
        shared_error=curves.borrowed_shape + data.shared_seed / float(counts.median()),
        known_levels=known_levels(grid, draws if pooling else float(counts.max())),
        freedom=len(counts) - 1.0,
        independent=pooling,
        warp=warp,
        pairing=pairing,
        pilot=curves.pilot,
    )


@dataclass(frozen=True)
class Method:
    """All that differs between `method="auto"` and `method="paper"`.

    Attributes:
        name: As the user gives it.
        kernels: Those that the likelihood chooses from, unless the user names one.
        options: The emulator's arguments that only this method takes.
        fewest_draws: That each input needs.
        exact_trend: Whether the trend is estimated without a prior, from as many inputs.
        replicates: Whether further draws at an input tell the GPs more. If so, a study may run it
            again, size its calls and mix environments and objectives, and judges an input by the
            posterior; if not, by its own draws' projection on the basis.
        most_inputs: The distinct inputs that it takes.
        cautions: Checks that warn of data that do not suit the method.
    """

    name: str
    build: Callable[[Data, FitSettings], Surrogate]
    kernels: tuple[str, ...]
    options: tuple[str, ...] = ()
    fewest_draws: int = 1
    exact_trend: bool = False
    replicates: bool = True
    most_inputs: int = MAX_INPUTS
    cautions: tuple[Callable[[Data], None], ...] = ()

    def fewest_inputs(self, inputs: Sequence[Input]) -> int:
        """The distinct points that a fit over these inputs needs."""
        return 2 + self.exact_trend * sum(max(len(one.labels) - 1, 1) for one in inputs)

    def at_runs(self, surrogate: Surrogate) -> Tensor:
        """(n, k) the coefficients by which a study judges the inputs that it has run."""
        return surrogate.model.fitted() if self.replicates else surrogate.basis.coefficients

    @outside_inference
    def fit(self, data: Data, settings: FitSettings) -> Surrogate:
        """Check that the data suit the settings, and fit."""
        self._check(data, data.grid, data.samples.steps, settings)
        return self.build(data, settings)

    def fit_table(
        self, table: Table, grid: LevelGrid, shared_seed: bool, settings: FitSettings
    ) -> Surrogate:
        """The same from the draws themselves, with warnings of what does not suit the method."""
        self._check(table, grid, table.y, settings)
        if self.replicates and better_without_curves(table, grid, shared_seed, settings):
            if (table.y != table.y[0]).any():
                return fit_scattered(table, grid, shared_seed, settings)
            table = table.take(some_rows(len(table.X), SAMPLED, table.X.device))
        data = drawn_data(table, grid, shared_seed)
        surrogate = self.fit(data, settings)
        cautions.check_independence(data, surrogate)
        for check in self.cautions:
            check(data)
        return surrogate

    def _check(
        self, data: Data | Table, grid: LevelGrid, values: Tensor, settings: FitSettings
    ) -> None:
        n, d = data.X.shape
        if n > self.most_inputs:
            raise InputError(
                f"X has {n:,} distinct inputs; method={self.name!r} takes at most "
                f"{self.most_inputs:,}. Fit a random subset"
                + ("." if self.replicates else ", or use method='auto'.")
            )
        if n < (fewest := self.fewest_inputs(data.encoding.inputs)):
            raise InputError(
                f"X has too few distinct inputs: {n}; this method needs at least "
                f"{fewest} in {d} dimensions. Simulate at more inputs."
            )
        if (settings.n_basis or 0) > min(n, len(grid)):
            raise InputError(
                f"n_basis is {settings.n_basis}; expected at most the number of distinct inputs "
                f"({n}) and of levels ({len(grid)})."
            )
        if not isinstance(settings.kernels[0], str):
            check_width(settings.kernels[0], data.X)
        least, most = (float(end) for end in values.aminmax())
        self.check_draws(least, most, float(data.counts.min()), settings.bounds)

    def check_draws(
        self, least: float, most: float, count: float, bounds: tuple[float, float]
    ) -> None:
        """Refuse draws with these extremes, or an input with this few of them."""
        if count < self.fewest_draws:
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
    "auto": Method("auto", _fit_auto, ("matern52", "rbf")),
    "paper": Method(
        "paper",
        _fit_paper,
        ("matern52",),
        options=("tolerance", "nonnegative"),
        fewest_draws=2,
        exact_trend=True,
        replicates=False,
        most_inputs=5000,  # an exact GP needs n² memory and n³ time for each coefficient
        cautions=(cautions.check_offset,),
    ),
}
