"""The exact fit of k GPs, in any units, which accounts for the error of the fit itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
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
from qfgp._tensors.ordered import middle_row

_PROBES = 48


@dataclass(frozen=True, eq=False)
class Start:
    """A kernel and its hyperparameters (k, p), and whether to try the standard starts as well.

    `held` ones are kept as they are, if they suit the data at all. `pilot` (·, p) holds those of
    any GPs that prepared the fit's data. A `quick` fit, as for a step of a search, keeps a summary
    of many inputs small.
    """

    kernel: str
    theta: Tensor
    also_cold: bool = False
    held: bool = False
    pilot: Tensor | None = None
    quick: bool = False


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
        solver, scale = self.model.solver.seen, self.theta[:, SCALE, None].exp()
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


class Sample(NamedTuple):
    """Observations Y (n, k) at X (n, d), with their `noise` (n, k) and its `shared` part."""

    X: Tensor
    Y: Tensor
    noise: Tensor | None
    shared: Tensor | None = None

    def take(self, rows: Tensor) -> "Sample":
        assert self.noise is not None and self.shared is None
        return Sample(self.X[rows], self.Y[rows], self.noise[rows])


@dataclass(frozen=True, eq=False)
class Frame:
    """The units (k,) and the prior in which a fit's hyperparameters are sought."""

    coordinates: Coordinates
    middle: Tensor
    unit: Tensor
    prior: newton.Prior

    @staticmethod
    def of(coordinates: Coordinates, data: Sample, noise_doubt: float) -> "Frame":
        unit = data.Y.var(0, correction=0)
        if data.noise is not None:
            common = 0.0 if data.shared is None else data.shared.diagonal(dim1=1, dim2=2).T
            unit = unit.maximum(middle_row(data.noise + common))
        bare = Problem(coordinates.layout, coordinates.scale(data.X), data.Y.T, data.noise)
        prior = newton.make_prior(bare, noise_doubt)
        return Frame(coordinates, data.Y.mean(0), torch.where(unit > 0, unit, 1.0), prior)

    def select(self, rows: Tensor) -> "Frame":
        """For some of the k GPs."""
        return replace(self, middle=self.middle[rows], unit=self.unit[rows])

    def problem(self, data: Sample) -> Problem:
        return Problem(
            self.coordinates.layout,
            U=self.coordinates.scale(data.X),
            y=((data.Y - self.middle) / self.unit.sqrt()).T.contiguous(),
            noise=None if data.noise is None else (data.noise / self.unit).T.contiguous(),
            shared=None if data.shared is None else data.shared / self.unit[:, None, None],
        )

    def solver(
        self, kernel: KernelChoice, theta: Tensor, data: Sample, plug_in: Tensor | None = None
    ) -> Solver:
        """In the coefficients' own units, with any `plug_in` weights of the trend."""
        problem, n, size = self.problem(data), len(data.X), self.unit
        trend_variance = theta.new_zeros(len(theta), problem.layout.width)
        trend = (trend_variance if plug_in is None else plug_in) * size.sqrt()[:, None]
        trend[:, 0] += self.middle
        if data.noise is None:
            size = size * n / max(n - problem.trend_rank, 1)  # the paper's unbiased one
        else:
            trend_variance[:, 0], trend_variance[:, 1:] = LEVEL, theta[:, SLOPE, None].exp()
        arrays: dict[str, Any] = {
            "coordinates": self.coordinates,
            "X": data.X,
            "y": data.Y.T.contiguous(),
            "noise": problem.diagonal(theta) * size[:, None],
            "signal": theta[:, SIGNAL].exp() * size,
            "trend": trend,
            "trend_variance": trend_variance * size[:, None],
            "shared": data.shared,
        }
        if isinstance(kernel, str):
            return TunedSolver(kernel=kernel, lengthscale=theta[:, :SIGNAL].exp(), **arrays)
        return StockSolver.of(kernel, theta[:, :SIGNAL], **arrays)

    def solve(self, data: Sample, kernels: Sequence[KernelChoice], start: Start | None) -> Solved:
        """Search for the hyperparameters; see `solve_gps`."""
        problem, cold = self.problem(data), start is None or start.also_cold

        def warm(name: str) -> Tensor | None:
            return start.theta if start is not None and start.kernel == name else None

        if isinstance(kernels[0], str):
            names = map(str, kernels) if cold or start is None else [start.kernel]
            held = start is not None and start.held
            found = {k: newton.search(k, problem, self.prior, warm(k), cold, held) for k in names}
            name = min(found, key=lambda name: float(found[name].loss.sum()))
            theta, factor = found[name].theta, torch.ones_like(self.unit)
            solver = self.solver(name, theta, data, found[name].trend)
            if data.noise is not None:
                factor = inflation(solver, found[name], self.unit)
                solver = solver.inflated(factor)
        else:
            given = autograd.search(kernels[0], data.X, problem, self.prior, warm(GIVEN), cold)
            theta, factor = given.theta, torch.ones_like(self.unit)
            solver = self.solver(kernels[0], theta, data, given.trend)
        nugget, scale = (theta[:, j].exp() * (data.noise is not None) for j in (NUGGET, SCALE))
        return Solved(solver, theta, nugget * self.unit, scale * factor, cold)


def inflation(solver: Solver, best: Likelihood, unit: Tensor) -> Tensor:
    """(k,) factors by which the error of the hyperparameters raises each GP's variance.

    With g the gradient of the mean in theta, and Σ the inverse of the information, estimating
    theta adds gᵀ Σ g to the squared error, and the plug-in variance falls short by as much again.
    The factor is 1 + 2 gᵀ Σ g / variance, averaged over probe points. Scaling a whole covariance
    by it leaves the mean alone, and keeps the variance bounds of the scan valid.
    """
    assert isinstance(solver, TunedSolver)
    X, categorical = solver.X, solver.coordinates.layout.categorical
    n, d = X.shape
    rows = torch.randint(n, (2, _PROBES, d), generator=torch.Generator().manual_seed(0))
    first, second = (X.gather(0, part) for part in rows.to(X.device))
    # Spread like the inputs, but not on them.
    probes = torch.lerp(first, second, X.new_tensor([0.0 if own else 0.1 for own in categorical]))
    smooth = solver.correlation(probes, X) * solver.signal[:, None, None]
    alpha, scaled = solver.alpha[:, :, None], solver.coordinates.scale(probes)
    changes = derivatives(solver.kernel, solver.lengthscale, scaled, solver.U, smooth, categorical)
    direct = [change @ alpha for change in chain(changes, [smooth])]
    here, there = (solver.regressors(part)[:, 1:] for part in (probes, X))
    direct.append(solver.trend_variance[:, 1, None, None] * (here @ (there.T @ alpha)))
    g = torch.cat([*direct, torch.zeros_like(direct[0]).expand(-1, -1, 2)], -1)
    g = g - solver.prior_covariance(probes, X) @ best.sensitivity / unit.sqrt()[:, None, None]
    added = (g * torch.linalg.solve_ex(best.information, g.mT).result.mT).sum((1, 2))
    plain = solver.moments(probes)[1].sum(0)
    return (1 + 2 * added / plain.clamp(min=1e-300)).clamp(1, 4)
