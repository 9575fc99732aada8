"""Fits of quantile curves: the paper's, and one that allows for the noise of the draws."""

import math
from dataclasses import replace

import torch

from qfgp._base.progress import stage
from qfgp._bases.mmp import mmp_basis
from qfgp._bases.principal import Size, principal_basis
from qfgp._gp.fit import fit_gps
from qfgp._laws.curves.correction import prepare
from qfgp._laws.curves.law import CurveLaw, Training, studentised
from qfgp._laws.curves.scales import FitSettings, known_levels, scales_of, with_sign
from qfgp._laws.data import Data
from qfgp._laws.law import Observed
from qfgp._laws.pairing import learn_pairing, orders_of, solve_paired
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._quantiles.support import Support

_PAPER_BASIS = 5
_NOISE_KNOWN, _NOISE_UNKNOWN = 0.2, 4.0  # prior deviations of the logarithm of its scale


def fit_paper(data: Data, settings: FitSettings) -> CurveLaw:
    """Empirical curves on the MMP basis, with GPs that interpolate (Browne et al.)."""
    samples, grid = data.samples, data.grid
    count = settings.n_basis or (_PAPER_BASIS if settings.tolerance is None else len(data.X))
    basis = mmp_basis(samples.curves, grid, count, settings.tolerance, settings.nonnegative)
    targets = basis.coefficients.log1p() if settings.nonnegative else basis.coefficients
    amplitude = slopes(samples.curves, grid) / samples.counts.sqrt()[:, None]
    noise = CurveNoise(grid, amplitude, torch.zeros_like(samples.counts))
    return CurveLaw(
        grid=grid,
        basis=basis,
        fit=fit_gps(data.encoding, data.X, targets, None, settings.kernels, start=settings.start),
        support=Support(*settings.bounds),
        observed=Observed.of(samples, reported=data.reported),
        training=Training(samples.curves, noise.by_level(), None),
        residuals=amplitude.new_zeros(len(amplitude), 2),
        leftover=samples.curves[:0],
        shared_error=data.shared_seed / float(samples.counts.median()),
        known_levels=known_levels(grid, float(samples.counts.median())),
        freedom=math.inf,
        independent=not (data.shared_seed or data.reported),
        logarithmic=settings.nonnegative,
    )


def fit_curves(data: Data, settings: FitSettings) -> CurveLaw:
    """Corrected curves on a principal basis, with GPs that know each input's noise."""
    samples, grid, counts = data.samples, data.grid, data.samples.counts
    support, warp, transforms = scales_of(data, settings)
    start = settings.start if settings.transforms == transforms else None
    data = replace(data, encoding=data.encoding.transformed(transforms.inputs))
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
    law = CurveLaw(
        grid=grid,
        basis=basis,
        fit=fit,
        support=support,
        observed=Observed.of(samples, reported=data.reported),
        training=Training(curves.values, variance, samples),
        residuals=studentised(fit, basis.functions.square() @ grid.weights),
        nugget_effects=not data.reported,
        leftover=torch.cat([leftover, curves.borrowed_scale]),
        shared_error=curves.borrowed_shape + data.shared_seed / float(counts.median()),
        known_levels=known_levels(grid, draws if pooling else float(counts.max())),
        freedom=len(counts) - 1.0,
        independent=pooling,
        warp=warp,
        pairing=pairing,
        pilot=curves.pilot,
    )
    return with_sign(law, torch.cat([samples.steps, samples.cells], 1), settings)
