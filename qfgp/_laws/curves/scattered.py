"""The default method for many inputs with few draws each, without a curve for every input.

1. A pilot gives each input a location and a scale, and so standardises its draws.
2. A tree finds regions in which those differ in shape. The basis is a constant, the regions'
   average curve, and the directions in which their curves differ from it.
3. A coefficient is a weighted sum of quantiles. Each draw moves that of its region's curve by a
   known amount, its influence, and the two together are an unbiased observation of the coefficient
   at the draw's own input (Firpo, Fortin and Lemieux, 2009). The k GPs are fitted to those.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._base.progress import stage
from qfgp._bases.basis import Basis
from qfgp._bases.principal import Size, level_metric, principal_basis
from qfgp._bases.smoothing import roughness
from qfgp._gp.fit import EXACT, solve_gps
from qfgp._laws.curves.law import CurveLaw, studentised
from qfgp._laws.curves.pilot import fit_pilot
from qfgp._laws.curves.scales import FitSettings, known_levels, scales_of, support_of, with_sign
from qfgp._laws.data import MOST_CURVES, Data, drawn_data
from qfgp._laws.law import SAMPLED, Observed
from qfgp._laws.table import Table
from qfgp._quantiles.empirical import summarise
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise, steady_slopes
from qfgp._quantiles.pooling import extend_tails
from qfgp._quantiles.regions import regions
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._tensors.ordered import shuffled, some_rows

_FEW_DRAWS, _MANY_DRAWS = 16, 400  # at a typical input
_INPUTS_PER_DRAW = 40  # from which the curves' bias outweighs their noise
_PILOT_SHARE, _PILOT_INPUTS = 8, 4096  # the pilot sees one input in so many, or so many if more
_PILOT_ERROR = 0.1  # of a draw's variance: a pilot that misses by more is fitted to all inputs
_MOST_SHAPES = 14
_UNSEEN = 4.0  # times the average curve's own noise: the changes of shape too small to be found
_FEWEST_FOR_NUGGET = 3  # draws per input; with fewer, a nugget is part of the distribution


class _Standard(NamedTuple):
    """Draws = origin + scale · standard. The first three have shape (n,)."""

    origin: Tensor
    scale: Tensor
    location: Tensor  # the pilot's own
    draws: Tensor


def better_without_curves(
    table: Table, grid: LevelGrid, shared_seed: bool, settings: FitSettings
) -> bool:
    """Whether `fit_scattered` serves these draws better than a curve for each input.

    Short curves share a small bias in their tails, which more inputs do not average away. But a
    draw's influence holds neither across a gap nor for draws that share their seeds.
    """
    n, typical = len(table.X), float(table.counts.median())
    if n > MOST_CURVES or (n > EXACT and typical < _FEW_DRAWS):
        return True
    if shared_seed or typical >= _MANY_DRAWS or n <= max(EXACT, _INPUTS_PER_DRAW * typical):
        return False
    sample = drawn_data(table.take(_sampled_rows(table)), grid, shared_seed)
    _, warp, _ = support_of(sample, settings)
    return not warp.gaps


def fit_scattered(
    table: Table, grid: LevelGrid, shared_seed: bool, settings: FitSettings
) -> tuple[CurveLaw, Data]:
    """Fit to draws that are not all equal; and give the data of the inputs that stand for all."""
    rows = _sampled_rows(table)
    data = drawn_data(table.take(rows), grid, shared_seed)
    support, warp, transforms = scales_of(data, settings)
    support, warp = _true_of_all(support, warp, table.y)
    table = replace(table, encoding=table.encoding.transformed(transforms.inputs))
    # Spread a lattice's values evenly over their cells.
    dither = (shuffled(len(table.y), table.y.device).double() + 0.5) / len(table.y) - 0.5
    latent = replace(table, y=warp.forward(table.y + support.step * dither))

    stage("location and scale")
    standard = _standardise(latent, settings)
    stage("shapes")
    U, scale = table.encoding.embed(table.X), standard.scale
    features = torch.cat(
        [U, torch.stack([standard.location, scale, standard.location / scale], 1)], 1
    )
    parts = regions(features, table.at, standard.draws)
    shapes = torch.cat([_curve(standard.draws[own], grid) for own in parts])
    sizes = shapes.new_tensor([len(own) for own in parts])
    places = torch.stack([U[table.at[own]].mean(0) for own in parts])
    basis, leftover = _basis(shapes, sizes, places, grid, settings)
    Y, noise = _observations(table, standard, parts, shapes, basis.projector, grid)
    Y += standard.origin[:, None] * basis.projector.sum(1)
    k = settings.n_basis or len(basis.functions)
    centre = Y[:, k:].mean(0) @ basis.functions[k:]

    stage("coefficients")
    solved = solve_gps(table.encoding, table.X, Y[:, :k], noise[:, :k], settings.kernels)
    assert solved.solver.runs is not None
    solved = solved._replace(solver=replace(solved.solver, runs=solved.solver.runs.take(rows)))
    if table.counts.median() < _FEWEST_FOR_NUGGET:
        solved = solved._replace(nugget=torch.zeros_like(solved.nugget))
    fit, basis = (
        solved.modelled(),
        Basis(centre, basis.functions[:k], basis.projector[:k], Y[rows, :k]),
    )

    samples, draws = data.samples, float(data.counts.median() if shared_seed else len(table.y))
    law = CurveLaw(
        grid=grid,
        basis=basis,
        fit=fit,
        support=support,
        observed=Observed.of(samples, table.counts),
        residuals=studentised(fit, basis.functions.square() @ grid.weights),
        leftover=leftover * scale.square().mean().sqrt(),
        shared_error=(1.0 if shared_seed else _UNSEEN + len(parts)) / draws,
        known_levels=known_levels(grid, draws / len(parts)),
        freedom=len(table.X) - 1.0,
        independent=not shared_seed,
        warp=warp,
    )
    return with_sign(law, table.y, settings), data


def _sampled_rows(table: Table) -> Tensor:
    """A sample of the inputs, with those at the ends of each input's and the output's range."""
    ends = [
        table.X.argmin(0),
        table.X.argmax(0),
        table.at[torch.stack([table.y.argmin(), table.y.argmax()])],
    ]
    count = SAMPLED if len(table.X) <= SAMPLED else SAMPLED - sum(map(len, ends))
    return torch.cat([some_rows(len(table.X), count, table.X.device), *ends]).unique()


def _true_of_all(support: Support, warp: Warp, y: Tensor) -> tuple[Support, Warp]:
    """Without a lattice or gaps that a sample showed, but that some other draw breaks."""
    low, high = warp.home
    home = y[(y >= low) & (y <= high)]
    if support.step and ((support.settle(home) - home).abs() > 1e-4 * support.step).any():
        support = replace(support, origin=0.0, step=0.0)
    gaps = []
    for low, high in warp.gaps:
        inside = y[(y > low) & (y < high)].sort().values
        ends = torch.cat([y.new_tensor([low]), inside, y.new_tensor([high])])
        widest = int(ends.diff().argmax())
        if ends.diff().max() > (high - low) / 2:
            gaps.append((float(ends[widest]), float(ends[widest + 1])))
    return support, replace(warp, gaps=tuple(gaps)).transformed(warp.centre, warp.scale, y)


def _standardise(table: Table, settings: FitSettings) -> _Standard:
    n, counts = len(table.X), table.counts
    mean = table.means(table.y)
    centred, base = table.y - mean[table.at], mean.median()
    variance = table.means(centred.square())
    for size in (max(n // _PILOT_SHARE, _PILOT_INPUTS), n):
        rows = some_rows(n, size, mean.device)
        own = (table.take(rows), mean[rows] - base, variance[rows])
        pilot = fit_pilot(*own, settings.kernels, None, None)
        error = (pilot.gps[0].seen.held_out[1][:, 0] / pilot.scale.square()).median()
        if len(rows) == n or error < _PILOT_ERROR:
            break
    location, scale, offset = pilot.location, pilot.scale, pilot.offset
    if len(rows) < n:
        location, logs = (one.mean(table.X)[:, 0] for one in pilot.gps)
        scale = (logs / 2).exp().clamp(*pilot.scale.aminmax())
        offset = (mean - base - location) / (scale * (1 + counts * error).sqrt())
        location[rows], offset[rows] = pilot.location, pilot.offset * pilot.scale / scale[rows]
    draws = centred / scale[table.at] + offset[table.at]
    return _Standard(mean - offset * scale, scale, location + base, draws)


def _curve(draws: Tensor, grid: LevelGrid) -> Tensor:
    """(1, L)"""
    return extend_tails(summarise(draws[None], grid).curves, grid, len(draws))


def _basis(
    shapes: Tensor, sizes: Tensor, places: Tensor, grid: LevelGrid, settings: FitSettings
) -> tuple[Basis, Tensor]:
    """Orthonormal functions for the regions' `shapes` (c, L); and what they leave out."""
    total, none, pooled = float(sizes.sum()), torch.zeros_like(sizes), sizes @ shapes / sizes.sum()
    slope = steady_slopes(pooled[None], grid, total)
    each = CurveNoise(grid, slope, none[:1]).pooled(torch.ones_like(none[:1]))
    pooled = pooled - roughness(pooled[None], each, 1 / sizes.sum()[None], grid)[0]
    metric = level_metric(each.diagonal(), grid)

    def orthonormal(functions: Tensor) -> Basis:
        vectors, triangle = torch.linalg.qr((functions[: len(grid)] * metric).T)
        vectors = (vectors * triangle.diagonal().sign()).T
        return Basis(0 * pooled, vectors / metric, vectors * metric, functions[:0])

    basis, leftover = orthonormal(torch.stack([torch.ones_like(pooled), pooled])), shapes[:0]
    if len(shapes) > 1 and len(grid) > 2:
        rest = shapes - shapes @ basis.projector.T @ basis.functions
        noise = CurveNoise(grid, slope / sizes.sqrt()[:, None], none)
        wanted = settings.n_basis and settings.n_basis - 2
        size = Size(wanted if wanted and wanted > 0 else None, _MOST_SHAPES, untested=1)
        found, leftover = principal_basis(places, rest, noise, sizes / total, size, shapes[:0])
        basis = orthonormal(torch.cat([basis.functions, found.functions[found.functions.any(1)]]))
    return basis, leftover


def _observations(
    table: Table,
    standard: _Standard,
    parts: list[Tensor],
    shapes: Tensor,
    projector: Tensor,
    grid: LevelGrid,
) -> tuple[Tensor, Tensor]:
    """(n, k) each input's coefficients about its origin, by its own draws; and their variances."""
    density = projector / grid.weights
    rates = torch.cat([density[:, :1], (density[:, 1:] + density[:, :-1]) / 2, density[:, -1:]], 1)
    before = density.new_ones(len(grid) - 1, len(grid)).triu(1)
    values, variances = (standard.scale.new_empty(len(projector), len(table.X)) for _ in range(2))
    for own, shape in zip(parts, shapes, strict=True):
        rows, draws = table.at[own].unique_consecutive(), standard.draws[own]
        region = replace(table, X=table.X[rows], counts=table.counts[rows], y=draws)
        piece = torch.searchsorted(shape, draws)
        knot = (piece - 1).clamp(min=0)
        past = draws - shape[knot]
        for j, (rate, coefficient) in enumerate(zip(rates, projector @ shape, strict=True)):
            # A draw's influence is the integral, up to it, of the weight at each value's level.
            pull = ((rate[1:-1] * shape.diff()) @ before)[knot] + rate[piece] * past
            values[j, rows] = region.means(pull) + coefficient - pull.mean()
            variances[j, rows] = pull.var()
    variances = variances.maximum((variances @ table.counts)[:, None] / len(table.y) / 100)
    return (values * standard.scale).T, (variances * standard.scale**2 / table.counts).T
