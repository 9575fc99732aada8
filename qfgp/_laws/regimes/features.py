"""A finite basis for GPs that share one kernel: its Nyström features, and a linear trend."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from qfgp._gp.kernels import KERNELS
from qfgp._gp.solver import Solver
from qfgp._gp.stock import Kernel, StockSolver, matrix, parameters_of
from qfgp._gp.tuned import TunedSolver
from qfgp._spaces.encoding import Encoding

_JITTER = 1e-8
_LEVEL, _SLOPE = 4.0, 2.0  # prior deviations of the constant; of a slope, over the GP's own


@dataclass(frozen=True, eq=False)
class Features:
    """The kernel at m inducing inputs Z, whitened, and then the t regressors: M = m + t in all.

    A kernel given by name is a product over the inputs, with `log_lengths` (d,). A GPyTorch kernel
    is taken as it is.
    """

    encoding: Encoding
    kernel: str | Kernel
    Z: Tensor
    log_lengths: Tensor

    @property
    def size(self) -> int:
        return len(self.Z)

    def refined(self, X: Tensor, count: int) -> "Features":
        """With so many of X as inducing inputs, which lie closest along the shortest scales."""
        lengths = self.log_lengths.exp()[list(self.encoding.layout.owners[1:])]
        return replace(self, Z=X[spread_out(self.encoding.embed(X) / lengths, count)])

    def _correlation(self, X: Tensor) -> Tensor:
        """(m, n), differentiable in the length scales."""
        if not isinstance(self.kernel, str):
            return matrix(self.kernel, self.Z, X) / self._variance
        first, second = (self.encoding.scale(one).T for one in (self.Z, X))
        most = X.new_tensor([1 if own else math.inf for own in self.encoding.layout.categorical])
        gaps = (first[:, :, None] - second[:, None]).abs_().clamp_(max=most[:, None, None])
        rates = KERNELS[self.kernel] * (-self.log_lengths).exp()
        if self.kernel == "rbf":
            return torch.tensordot(-rates.square() / 2, gaps.square_(), 1).exp()
        r = rates[:, None, None] * gaps
        growth = r if self.kernel == "matern32" else r * (1 + r / 3)
        return ((1 + growth).log() - r).sum(0).exp()

    @property
    def _variance(self) -> Tensor:
        assert not isinstance(self.kernel, str)
        return matrix(self.kernel, self.Z, self.Z).diagonal().mean()

    def at(self, X: Tensor) -> Tensor:
        """(M, n)"""
        inner, cross = self._correlation(torch.cat([self.Z, X])).split([self.size, len(X)], 1)
        factor = torch.linalg.cholesky_ex(inner + _JITTER * torch.diag(torch.ones_like(inner[0]))).L
        regressors = self.encoding.layout.regressors(self.encoding.scale(X)).T
        white = torch.linalg.solve_triangular(factor, cross, upper=False)
        return torch.cat([white, regressors]).contiguous()

    def unexplained(self, features: Tensor) -> Tensor:
        """(n,) the share of the kernel's variance that these features (M, n) leave out."""
        return (1 - features[: self.size].square().sum(0)).clamp(min=0)

    def prior(self, deviations: Tensor) -> Tensor:
        """(k, M) the weights' prior deviations, given (k, 2) those of smooth parts and slopes."""
        smooth, slope = deviations.split(1, 1)
        slopes = _SLOPE * slope.expand(-1, len(self.encoding.layout.owners) - 1)
        return torch.cat([smooth.expand(-1, self.size), torch.full_like(slope, _LEVEL), slopes], 1)

    def totals(self, values: Tensor) -> Tensor:
        """(k, 2) sums of values (k, M) over the smooth part's features, and over the slopes."""
        return torch.stack([values[:, : self.size].sum(1), values[:, self.size + 1 :].sum(1)], 1)

    def prior_score(self) -> Tensor:
        """(d,) the gradient of the log length scales' normal prior."""
        return usual_log_length(len(self.log_lengths)) - self.log_lengths

    def gps(self, deviations: Tensor, origin: Tensor, unit: Tensor, **data: Any) -> Solver:
        """The k GPs that these features stand for, in the coefficients' own units."""
        variances = (self.prior(deviations) * unit[:, None]).square()
        trend = torch.zeros_like(variances[:, self.size :])
        trend[:, 0] = origin
        data |= {"coordinates": self.encoding, "trend": trend}
        data |= {"signal": variances[:, 0], "trend_variance": variances[:, self.size :]}
        if isinstance(self.kernel, str):
            lengths = self.log_lengths.exp().repeat(len(unit), 1)
            return TunedSolver(kernel=self.kernel, lengthscale=lengths, **data)
        data["signal"] = data["signal"] / self._variance
        return StockSolver.of(self.kernel, parameters_of(self.kernel).repeat(len(unit), 1), **data)


def usual_log_length(inputs: int) -> float:
    """The prior's centre, which grows with the number of inputs as distances do."""
    return math.log(inputs / 3) / 2


def spread_out(U: Tensor, count: int) -> Tensor:
    """The rows of so many points of U (n, ·), each the farthest from those before it."""
    rows = [(U - U.mean(0)).square().sum(1).argmin(0, keepdim=True)]
    distance = torch.full_like(U[:, 0], torch.inf)
    for _ in range(min(count, len(U)) - 1):
        distance = distance.minimum((U - U[rows[-1]]).square().sum(1))
        rows.append(distance.float().argmax(0, keepdim=True))  # rounding must not break a tie
    return torch.cat(rows)
