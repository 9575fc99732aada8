"""Fit k GPs to coefficients, in any units, and account for the error of the fit itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qfgp._gp import autograd, newton
from qfgp._gp.coordinates import Coordinates
from qfgp._gp.kernels import derivatives
from qfgp._gp.likelihood import LEVEL, NUGGET, SCALE, SIGNAL, SLOPE, Likelihood, Problem
from qfgp._gp.model import CoefficientModel
from qfgp._gp.solver import Solver
from qfgp._gp.stock import GIVEN, KernelChoice, StockSolver
from qfgp._gp.tuned import TunedSolver
from qfgp._ordered import middle_row

_PROBES = 48


@dataclass(frozen=True, eq=False)
class Start:
    """A kernel and its hyperparameters (k, p), and whether to try the standard starts as well.

    `held` ones are kept as they are, if they suit the data at all. `pilot` (·, p) holds those of
    any GPs that prepared the fit's data.
    """

    kernel: str
    theta: Tensor
    also_cold: bool = False
    held: bool = False
    pilot: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """Conditioned GPs, with what their fit learnt."""

    model: CoefficientModel
    theta: Tensor  # (k, p), for the next fit to start from
    nugget: Tensor  # (k,) variance between inputs that is neither smooth nor Monte Carlo noise
    noise_scale: Tensor  # (k,) fitted noise over stated noise
    cold: bool = True  # whether the standard starts were tried

    @property
    def start(self) -> Start:
        return Start(self.model.kernel_name, self.theta)

    @property
    def stated_noise(self) -> tuple[Tensor, Tensor | None]:
        """The noise (k, n) and its shared part (k, n, n), as the fit was given them."""
        solver, scale = self.model.solver, self.theta[:, SCALE, None].exp()
        factor = self.noise_scale[:, None] / scale
        own = (solver.noise / factor - self.nugget[:, None]).clamp(min=0) / scale
        return own, None if solver.shared is None else solver.shared / factor[:, :, None]


class Solved(NamedTuple):
    """A `Fit` before its GPyTorch model is built, which a pilot can do without."""

    solver: Solver
    theta: Tensor
    nugget: Tensor
    noise_scale: Tensor
    cold: bool

    @property
    def start(self) -> Start:
        return Start(getattr(self.solver, "kernel", GIVEN), self.theta)

    def modelled(self) -> Fit:
        return Fit(CoefficientModel(self.solver), *self[1:])


def fit_gps(*arguments: Any, **named: Any) -> Fit:
    """`solve_gps`, as a GPyTorch model."""
    return solve_gps(*arguments, **named).modelled()


def solve_gps(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor | None,
    kernels: Sequence[KernelChoice],
    noise_doubt: float = 0.2,
    start: Start | None = None,
    shared: Tensor | None = None,
) -> Solved:
    """Fit one GP to each column of Y (n, k) over X (n, d).

    `kernels` is one GPyTorch kernel, or tuned ones by name, of which the likeliest is used.

    With `noise` (n, k), the variances of the observations up to a factor of about
    exp(±noise_doubt), the posterior includes the error of the trend and, for a tuned kernel, of
    the hyperparameters. Without it, this is the paper's interpolating kriging. `shared` (k, n, n)
    is the covariance of further noise, which is known.
    """
    middle, unit = Y.mean(0), Y.var(0, correction=0)
    if noise is not None:
        common = 0.0 if shared is None else shared.diagonal(dim1=1, dim2=2).T
        unit = unit.maximum(middle_row(noise + common))
    unit = torch.where(unit > 0, unit, 1.0)
    problem = Problem(
        coordinates.layout,
        U=coordinates.scale(X),
        y=((Y - middle) / unit.sqrt()).T.contiguous(),
        noise=None if noise is None else (noise / unit).T.contiguous(),
        shared=None if shared is None else shared / unit[:, None, None],
    )
    prior = newton.make_prior(problem, noise_doubt)
    cold = start is None or start.also_cold

    def warm(name: str) -> Tensor | None:
        return start.theta if start is not None and start.kernel == name else None

    def arrays(theta: Tensor, plug_in: Tensor) -> dict[str, Any]:
        """A solver's fields, in the coefficients' own units."""
        trend = plug_in * unit.sqrt()[:, None]
        trend[:, 0] += middle
        trend_variance, size = torch.zeros_like(trend), unit
        if noise is None:
            size = unit * len(X) / max(len(X) - problem.trend_rank, 1)  # the paper's unbiased one
        else:
            trend_variance[:, 0], trend_variance[:, 1:] = LEVEL, theta[:, SLOPE, None].exp()
        return {
            "coordinates": coordinates,
            "X": X,
            "y": Y.T.contiguous(),
            "noise": problem.diagonal(theta) * size[:, None],
            "signal": theta[:, SIGNAL].exp() * size,
            "trend": trend,
            "trend_variance": trend_variance * size[:, None],
            "shared": shared,
        }

    solver: Solver
    factor = torch.ones_like(unit)
    if isinstance(kernels[0], str):
        names = map(str, kernels) if cold or start is None else [start.kernel]
        held = start is not None and start.held
        found = {
            name: newton.search(name, problem, prior, warm(name), cold, held) for name in names
        }
        name = min(found, key=lambda name: float(found[name].loss.sum()))
        best, theta = found[name], found[name].theta
        lengthscale = theta[:, :SIGNAL].exp()
        solver = TunedSolver(kernel=name, lengthscale=lengthscale, **arrays(theta, best.trend))
        if noise is not None:
            factor = _inflation(solver, best, unit)
            solver = solver.inflated(factor)
    else:
        given = autograd.search(kernels[0], X, problem, prior, warm(GIVEN), cold)
        theta = given.theta
        solver = StockSolver.of(kernels[0], theta[:, :SIGNAL], **arrays(theta, given.trend))
    nugget, scale = (theta[:, j].exp() * (noise is not None) for j in (NUGGET, SCALE))
    return Solved(solver, theta, nugget * unit, scale * factor, cold)


def evidence(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor | None,
    kernel: str,
    start: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Log posteriors (k,) of rough fits to the columns of Y (n, k), in its units; and theta."""
    unit = Y.var(0).clamp(min=1e-300)
    y = ((Y - Y.mean(0)) / unit.sqrt()).T.contiguous()
    known = torch.full_like(y, 0.05) if noise is None else (noise / unit).T.contiguous()
    problem = Problem(coordinates.layout, coordinates.scale(X), y, known)
    prior = newton.make_prior(problem, 4.0 if noise is None else 1.0)
    found = newton.roughly(kernel, problem, prior, start)
    return -found.loss - len(X) * unit.log() / 2, found.theta


class RoughFit(NamedTuple):
    """Each field but `theta` has shape (n, k)."""

    fitted: Tensor
    misses: Tensor  # of each observation, predicted from the others
    variances: Tensor  # of those
    theta: Tensor


def rough_fit(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor,
    shared: Tensor | None,
    start: Tensor | None = None,
) -> RoughFit:
    """A quick fit to the columns of Y (n, k), with noise as for `solve_gps`."""
    unit = Y.var(0).maximum(middle_row(noise)).clamp(min=1e-300)[:, None]
    y = ((Y - Y.mean(0)).T / unit.sqrt()).contiguous()
    common = None if shared is None else shared / unit[:, :, None]
    problem = Problem(coordinates.layout, coordinates.scale(X), y, noise.T / unit, common)
    found = newton.roughly("matern52", problem, newton.make_prior(problem, 1.0), start)
    errors = problem.diagonal(found.theta) * found.alpha
    if common is not None:
        errors = errors + (common @ found.alpha[:, :, None])[..., 0]
    errors, misses = ((one * unit.sqrt()).T for one in (errors, found.alpha / found.precision))
    return RoughFit(Y - errors, misses, (unit / found.precision).T, found.theta)


def _inflation(solver: TunedSolver, best: Likelihood, unit: Tensor) -> Tensor:
    """(k,) factors by which the error of the hyperparameters raises each GP's variance.

    With g the gradient of the mean in theta, and Σ the inverse of the information, estimating
    theta adds gᵀ Σ g to the squared error, and the plug-in variance falls short by as much again.
    The factor is 1 + 2 gᵀ Σ g / variance, averaged over probe points. Scaling a whole covariance
    by it leaves the mean alone, and keeps the variance bounds of the scan valid.
    """
    X, categorical = solver.X, solver.coordinates.layout.categorical
    n, d = X.shape
    rows = torch.randint(n, (2, _PROBES, d), generator=torch.Generator().manual_seed(0))
    first, second = (X.gather(0, part) for part in rows.to(X.device))
    # Spread like the inputs, but not on them.
    probes = torch.lerp(first, second, X.new_tensor([0.0 if own else 0.1 for own in categorical]))
    smooth = solver.correlation(probes, X) * solver.signal[:, None, None]
    alpha, scaled = solver.alpha[:, :, None], solver.coordinates.scale(probes)
    changes = derivatives(solver.kernel, solver.lengthscale, scaled, solver.U, smooth, categorical)
    direct = [change @ alpha for change in (*changes, smooth)]
    here, there = (solver.regressors(part)[:, 1:] for part in (probes, X))
    direct.append(solver.trend_variance[:, 1, None, None] * (here @ (there.T @ alpha)))
    g = torch.cat([*direct, torch.zeros_like(direct[0]).expand(-1, -1, 2)], -1)
    g = g - solver.prior_covariance(probes, X) @ best.sensitivity / unit.sqrt()[:, None, None]
    added = (g * torch.linalg.solve_ex(best.information, g.mT).result.mT).sum((1, 2))
    plain = solver.moments(probes)[1].sum(0)
    return (1 + 2 * added / plain.clamp(min=1e-300)).clamp(1, 4)
