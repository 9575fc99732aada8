"""Fit the candidate mixtures, and keep the simplest that predicts left-out inputs well."""

from dataclasses import replace

import torch
from torch import Tensor

from qfgp._base.progress import stage
from qfgp._gp.fit import EXACT, Fit
from qfgp._gp.model import CoefficientModel
from qfgp._gp.sparse import summarise_runs
from qfgp._gp.stock import KernelChoice, StockSolver
from qfgp._gp.tuned import TunedSolver
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.regimes.cells import cells_of
from qfgp._laws.regimes.family import Shapes
from qfgp._laws.regimes.features import Features, spread_out, usual_log_length
from qfgp._laws.regimes.law import Parts, RegimeLaw
from qfgp._laws.regimes.scoring import PRIOR_DEVIATION, Estimate, Problem, iterate, smooth, working
from qfgp._laws.regimes.starts import start
from qfgp._laws.regimes.structure import Structure
from qfgp._laws.scores import crps, simplest
from qfgp._laws.table import Table
from qfgp._tensors.ordered import some_rows
from qfgp._tensors.resources import chunk_rows

_ITERATIONS, _FURTHER_ITERATIONS = 18, 15  # of all candidates; and then of the chosen one
_CHOOSING = 2000  # inputs
_INDUCING, _FURTHER_INDUCING, _MOST_INDUCING = 56, 96, 256  # in those two stages; in the model
_LEAST_INFORMATION = 1e-8  # in a coefficient's unit
_OUTLYING = 9.0  # a squared studentised residual counts for no more, as a rare event gives one
_PLUG_IN = 1.5  # on the GPs' variances, for the error of the hyperparameters and the shapes


def fit_regimes(form: Structure, kernel: KernelChoice) -> RegimeLaw:
    """Fit to all the draws. The curves lend their inputs' transforms, and a start."""
    curves, support, warp = form.curves, form.support, form.warp
    table = replace(form.table, encoding=curves.encoding)
    cuts = table.y.new_tensor(form.cuts)
    atoms, held = table.y.new_tensor(support.atoms), form.rows
    chosen = some_rows(len(held), _CHOOSING, held.device)
    if len(chosen) < len(table.X):  # the rarest part must be among them too
        chosen = _with_every_part(table, held, chosen, torch.cat([atoms, cuts]).sort().values)
    rows = chosen if len(chosen) == len(table.X) else held[chosen]
    part = table.take(rows)

    stage("regimes")
    cells = cells_of(part, support, warp, torch.cat([atoms, cuts]))
    guess = curves.curves(curves.model.held_out()[0][chosen])
    guess = curves.grid.dense.at(guess, torch.linspace(0.025, 0.975, 20).to(guess))
    first = start(cells, warp.forward(curves.real(guess)), atoms, cuts)
    problem = Problem(
        part.X, part.counts, cells, first.mixtures, first.origin, first.unit, support, warp
    )
    mean = ((first.values - first.origin[:, None]) / first.unit[:, None]).nan_to_num(0, 0, 0)
    estimate = Estimate(
        mean=mean,
        variance=torch.zeros_like(mean),
        deviations=mean.new_full((len(mean), 2), PRIOR_DEVIATION),
        features=_features(curves, part.X, kernel),
        shape=mean.new_zeros(2, first.mixtures.regimes),
    )
    estimate = iterate(problem, estimate, _ITERATIONS)
    problem, estimate, weights = _choose(problem, estimate, curves, curves.observed.steps[chosen])
    coarse = estimate.features
    estimate = replace(estimate, features=coarse.refined(part.X, _FURTHER_INDUCING))
    if len(rows) < len(table.X):
        blocks = table.X.split(chunk_rows(rows.device, coarse.Z.numel()))
        mean = torch.cat([weights @ coarse.at(X) for X in blocks], 1)
        cells = cells_of(table, support, warp, torch.cat([atoms, cuts]))
        problem = replace(problem, X=table.X, counts=table.counts, cells=cells)
        estimate = replace(estimate, mean=mean, variance=torch.zeros_like(mean))
    return _law(problem, iterate(problem, estimate, _FURTHER_ITERATIONS), form)


def _with_every_part(table: Table, held: Tensor, chosen: Tensor, breaks: Tensor) -> Tensor:
    """The `chosen` of the `held` inputs, and one more for each stratum that their draws lack."""
    own = table.take(held)
    stratum = torch.bucketize(own.y, breaks) + torch.bucketize(own.y, breaks, right=True)
    found = [own.at[stratum == one][:2] for one in stratum.unique()]
    return torch.cat([chosen, *found]).unique()


def _features(curves: CurveLaw, X: Tensor, kernel: KernelChoice) -> Features:
    """With inducing inputs that lie closest along the inputs in which the curves vary fastest."""
    solver, encoding = curves.model.solver, curves.encoding
    U = encoding.embed(X)
    if isinstance(solver, TunedSolver):
        U = U / solver.lengthscale[0, list(encoding.layout.owners[1:])].clamp(0.3, 3)
    else:
        assert isinstance(solver, StockSolver)
        kernel = solver.kernels[0]
    lengths = torch.full_like(X[0], usual_log_length(X.shape[1]))
    return Features(encoding, kernel, X[spread_out(U, _INDUCING)], lengths)


def _choose(
    problem: Problem, estimate: Estimate, curves: CurveLaw, steps: Tensor
) -> tuple[Problem, Estimate, Tensor]:
    """The chosen mixture's own problem and estimate, and the weights (k, M) of its features.

    An input is left out by taking its working response out of each regression. The scores are taken
    with the gaps closed: all candidates hold those alike, and a huge one would hide the rest.
    """
    sites = working(problem, estimate, torch.Generator().manual_seed(1), 4)
    found, mixtures = smooth(problem.X, estimate, sites), problem.mixtures
    score = sites.score - sites.information * (found.mean - estimate.mean)
    kept = (1 - sites.information * found.variance).clamp(min=0.01)
    held_out = problem.origin + problem.unit * (found.mean - score * found.variance / kept).T
    candidates, scores, closed = [], [], replace(curves.warp, scale=0.0).forward
    for members in mixtures.members.T > 0:
        regimes = members[: mixtures.regimes]
        rows = torch.cat([regimes, regimes, members])
        own = replace(mixtures, members=torch.ones_like(mixtures.members[members, :1]))
        one = replace(problem, mixtures=own, origin=problem.origin[rows], unit=problem.unit[rows])
        mean, variance, deviations = (
            values[rows] for values in (estimate.mean, estimate.variance, estimate.deviations)
        )
        fitted = Estimate(mean, variance, deviations, estimate.features, estimate.shape[:, regimes])
        parts = _parts(one, fitted.shapes)
        means = parts.without_reference(held_out[:, rows])
        mixture = parts.mixture(*parts.split(means), curves.grid.dense)
        values = closed(problem.support.settle(problem.warp.inverse(mixture.curves)))
        scores.append(crps(replace(mixture, curves=values), closed(steps), curves.grid))
        candidates.append((one, fitted, found.weights[rows]))
    cells = problem.cells
    by_row = mixtures.log_likelihood(held_out[cells.at], estimate.shapes, cells)
    losses = -cells.by_input(by_row.T) / problem.counts
    return candidates[simplest(torch.stack(scores), losses, problem.counts)]


def _parts(problem: Problem, shapes: Shapes) -> Parts:
    reference = int(problem.unit[2 * problem.mixtures.regimes :].argmin())
    atoms = problem.warp.forward(problem.mixtures.atoms)
    return Parts(
        shapes,
        atoms,
        reference,
        torch.zeros_like(problem.unit[1:]),
        torch.zeros_like(problem.mixtures.members[:, 0]),
    )


def _law(problem: Problem, estimate: Estimate, form: Structure) -> RegimeLaw:
    """The mixture with exact GPs, whose data are the last working responses."""
    sites = working(problem, estimate, torch.Generator().manual_seed(2), 16)
    free, information = problem.unit > 0, sites.information.clamp(min=_LEAST_INFORMATION)
    origin, unit = problem.origin[free], problem.unit[free]
    y = origin[:, None] + unit[:, None] * (estimate.mean + sites.score / information)[free]
    curves, held, parts = form.curves, form.rows, _parts(problem, estimate.shapes)
    places = torch.cat([problem.origin[: parts.regimes], parts.atoms])
    jumps = problem.warp.forward(places.new_tensor(form.jumps))
    parts = replace(parts, sides=torch.bucketize(places, jumps).double())
    centre = origin + unit * estimate.mean[free].T
    variance = unit.square() * estimate.variance[free].T
    parts = parts.calibrated(centre[held], variance[held], problem.counts[held])
    origin, y = origin + parts.offsets, y + parts.offsets[:, None]
    data = {"X": problem.X, "y": y, "noise": unit[:, None].square() / information[free]}
    solver = estimate.features.gps(estimate.deviations[free], origin, unit, **data)
    if len(problem.X) > EXACT:
        solver = summarise_runs(solver, _MOST_INDUCING)
        assert solver.runs is not None
        solver = replace(solver, runs=solver.runs.take(held))
    # Residuals that exceed their variance scale it, as in quasi-likelihood (Wedderburn, 1974).
    seen = solver.seen
    leverage = (1 - seen.noise * seen.precision).clamp(min=1e-12)
    squares = (seen.misses.square() * seen.precision).clamp(max=_OUTLYING)
    dispersion = (leverage * squares).sum(1) / leverage.sum(1)
    model = CoefficientModel(solver.inflated(_PLUG_IN * dispersion.clamp(min=1)))
    draws = float(problem.counts.sum())
    return RegimeLaw(
        parts=parts,
        grid=curves.grid,
        fit=Fit(model, y[:, :0], torch.zeros_like(unit), torch.ones_like(unit)),
        support=problem.support,
        warp=problem.warp,
        observed=curves.observed,
        shared_error=_shared_error(curves, parts.regimes, draws),
        known_levels=curves.known_levels,
        freedom=curves.freedom,
        independent=curves.independent,
    )


def _shared_error(curves: CurveLaw, regimes: int, draws: float) -> float:
    """The regimes' shapes are known from all the draws, unless those repeat their seeds."""
    counts = curves.observed.counts
    if not curves.independent:
        return (1 + regimes / len(counts)) / float(counts.median())
    if curves.pairing is None:
        return regimes / draws
    return (regimes + curves.pairing.redundancy(curves.encoding, curves.X, counts)) / draws
