"""QFEI for a mixed output distribution, and for several objectives at once."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.improvement import log_expected_improvement
from qfgp._goals.goal import Goal
from qfgp._goals.objectives import Quantile
from qfgp._laws.outputs import Outputs
from qfgp._quantiles.warp import Warp
from qfgp._tensors.resources import chunk_rows
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
    from botorch.utils.multi_objective.pareto import is_non_dominated

_SAMPLES = 64
_MARGIN = 0.1  # of the front's extent: how far behind its worst values the reference point lies
_MATRICES = 2**14  # for one call of `eigh`, which on CUDA is reported to fail from about 32,000


def pareto_mask(values: Tensor) -> Tensor:
    """(m,) which rows of values (m, o) no other row beats in every column."""
    return is_non_dominated(values)


def _square_root(covariance: Tensor) -> Tensor:
    """(m, o, o) the symmetric square roots of covariances (m, o, o)."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp(min=0).sqrt()[:, None, :]) @ vectors.mT


class JointQFEI(Acquisition):
    """Log expected improvement of one objective, or of the hypervolume of several.

    The hypervolume's expectation is a quasi-Monte Carlo mean over the objectives' joint
    posterior, in plain tensor operations: BoTorch's own version compiles a C++ kernel.
    Call `lead` with the points to improve on before scoring.
    """

    def __init__(self, outputs: Outputs, goal: Goal) -> None:
        super().__init__(outputs, goal)
        self.front: Tensor | None = None

    def lead(self, X: Tensor, wide: bool = False) -> Tensor:
        """Take the posterior means at X as the values to improve on; return the best rows.

        The hypervolume's reference point lies just behind the front, which favours filling it in.
        With `wide` it lies well behind all of X, so that points far beyond its ends count too.
        """
        if not len(X):
            return X[:, 0].long()
        mean, covariance = self.outputs.moments(X, self.terms)
        count, rows = len(self.goal.objectives), self.goal.feasible(mean).nonzero()[:, 0]
        if not len(rows):
            variance = covariance.diagonal(dim1=1, dim2=2)
            return self.goal.log_feasible(mean, variance).argmax()[None]
        rows = rows[pareto_mask(mean[rows, :count])]
        self.front = mean[rows, :count]
        if count > 1:
            # In these units the front spans about the unit cube, whatever the objectives' own.
            overall = mean[:, :count].amax(0) - mean[:, :count].amin(0)
            self.origin = self.front.amin(0)
            self.unit = (self.front.amax(0) - self.origin + _MARGIN * overall).clamp(min=1e-100)
            reference = torch.full_like(self.origin, -_MARGIN)
            if wide:
                reference += (mean[:, :count].amin(0) - overall - self.origin) / self.unit
            scaled = (self.front - self.origin) / self.unit
            self.cells = FastNondominatedPartitioning(reference, scaled).get_hypercell_bounds()
            unit = SobolEngine(count).draw(_SAMPLES, dtype=torch.float64) + 0.5 / _SAMPLES
            self.normals = torch.special.ndtri(unit).to(mean.device)
        return rows

    def score(self, X: Tensor) -> Tensor:
        (X,) = X.unbind(1)  # a study chooses one run at a time
        mean, covariance = self.outputs.moments(X, self.terms)
        variance = covariance.diagonal(dim1=1, dim2=2)
        feasible, count = self.goal.log_feasible(mean, variance), len(self.goal.objectives)
        if self.front is None:
            return feasible
        if count == 1:
            return feasible + log_expected_improvement(mean[:, 0] - self.front[0], variance[:, 0])
        centre = (mean[:, :count] - self.origin) / self.unit
        spread = covariance[:, :count, :count] / self.unit.outer(self.unit)
        root = torch.cat([_square_root(part) for part in spread.split(_MATRICES)])
        samples = centre[:, None] + self.normals @ root
        rows = chunk_rows(X.device, _SAMPLES * self.cells[0].numel())
        return feasible + torch.cat([self._log_volume(part) for part in samples.split(rows)])

    def _log_volume(self, samples: Tensor) -> Tensor:
        """(m,) log mean volume that samples (m, s, o) dominate in the cells the front leaves."""
        lower, upper = self.cells
        sides = torch.minimum(samples[:, :, None, :], upper) - lower
        volume = sides.clamp(min=0).prod(-1).sum(-1).mean(-1)
        # Where no sample improves, the one that comes nearest still ranks the points.
        shortfall = sides.amin(-1).amax((1, 2)).clamp(max=0)
        return torch.where(volume > 1e-30, volume.log(), shortfall - 70)


class JointUtility(Acquisition):
    """`Goal.utility` of a mixed distribution, with the variances `noise` (o,) added to the terms'.

    Breaking a constraint costs `loss` more than the objective at the best point so far, X (1, d).
    """

    def __init__(self, outputs: Outputs, goal: Goal, X: Tensor, loss: float, noise: Tensor) -> None:
        super().__init__(outputs, goal)
        best, (objective, sign, *_) = self.outputs.moments(X, self.terms)[0][0, 0], self.terms[0]
        warp = self.outputs.of(objective.of).warp if isinstance(objective, Quantile) else Warp()
        self.floor, self.noise = best - loss / replace(warp, gaps=()).slope(sign * best), noise

    def score(self, X: Tensor) -> Tensor:
        mean, covariance = self.outputs.moments(X[:, 0], self.terms)
        return self.goal.utility(mean, covariance.diagonal(dim1=1, dim2=2) + self.noise, self.floor)
