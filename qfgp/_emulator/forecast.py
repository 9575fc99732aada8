"""What one output will do at a point, with the environment mixed in.

At a point x the output's law is the mixture, over the environment's nodes, of the emulated laws.
Each objective of that mixture is linearised in the k coefficients at every node. That is exact
for a linear objective without an environment, and the delta method otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._emulator.surrogate import Surrogate
from qfgp._gp.solver import Pairs
from qfgp._objectives import Objective, Probability, Quantile, Term
from qfgp._quantiles import mixture
from qfgp._quantiles.noise import bridge, steady_slopes
from qfgp._runtime import chunk_rows
from qfgp._spaces.environment import Environment


@dataclass(frozen=True, eq=False)
class Forecast:
    """Points X are (m, d), without the environment's inputs. `Outputs.forecast` makes one."""

    surrogate: Surrogate
    environment: Environment

    @cached_property
    def mass(self) -> Tensor:
        return self.environment.mass.to(self.surrogate.device)

    @cached_property
    def _pairs(self) -> Pairs:
        total = len(self.surrogate.encoding.inputs)
        d = total - len(self.environment.names)
        nodes = torch.nn.functional.pad(self.environment.nodes.to(self.mass.device), (d, 0))
        return self.surrogate.model.pairs([(range(d, total), nodes)])

    def _left(self, X: Tensor) -> Tensor:
        return torch.nn.functional.pad(X, (0, len(self.environment.names)))

    def curves(self, X: Tensor) -> Tensor:
        """(m, S, L) predicted curves at every node, on the dense grid."""
        if not self.environment.names:
            return self.surrogate.curves(self.surrogate.model.mean(X))[:, None]
        return self.surrogate.curves(self._pairs.means(self._left(X)).permute(1, 2, 0).contiguous())

    def quantiles(self, X: Tensor, levels: Tensor) -> Tensor:
        """(m, P) as they are reported."""
        found = mixture.quantile(self.curves(X), self.mass, self.surrogate.grid.dense, levels)
        return self.surrogate.settle(found)

    def below(self, X: Tensor, y: Tensor, strict: bool) -> Tensor:
        """(m, T) P(output < y) if `strict`, and P(output ≤ y) if not."""
        cut = self.surrogate.support.cut(y, strict).expand(len(X), -1)
        levels = mixture.member_levels(self.curves(X), self.surrogate.grid.dense, cut, strict)
        return self.mass @ levels

    def values(self, objective: Objective, X: Tensor) -> Tensor:
        """(m,) an objective, before `reported`."""
        parts = X.split(4 * chunk_rows(X.device, len(self.mass) * len(self.surrogate.grid.dense)))
        return torch.cat(
            [self._linearise(self.curves(x), [Term(objective)])[0][:, 0] for x in parts]
        )

    def reported(self, objective: Objective, values: Tensor, side: Tensor | float = 0.0) -> Tensor:
        """Values that the objective can take; `side` is -1 or 1 for an interval's ends."""
        if isinstance(objective, Quantile):
            return self.surrogate.settle(values, side)
        support = self.surrogate.support
        ends = (0, 1) if isinstance(objective, Probability) else (support.lower, support.upper)
        return values.clamp(*ends)

    def _linearise(self, curves: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Values (m, o), and their gradients (m, o, S, L) in the curves."""
        values, gradients = [], []
        for objective, sign, limit, _ in map(self.surrogate.spread_out, terms):
            value, gradient = objective._linearise(curves, self.mass, self.surrogate.grid.dense)
            values.append(sign * (value - limit))
            gradients.append(sign * gradient)
        return torch.stack(values, 1), torch.stack(gradients, 1)

    def _loadings(self, gradients: Tensor) -> Tensor:
        """(k, m, o, S) gradients in the coefficients."""
        functions = self.surrogate.grid.densify(self.surrogate.basis.functions)
        return (gradients @ functions.T).permute(3, 0, 1, 2).contiguous()

    def moments(self, X: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Means (m, o) and covariances (m, o, o) of the terms at each point."""
        means, covariances = [], []
        width = len(self.mass) * len(terms) * len(self.surrogate.grid.dense)
        for part in X.split(4 * chunk_rows(X.device, width)):
            mean, gradients = self._linearise(self.curves(part), terms)
            joint = self._pairs.covariance(self._left(part)[:, None], self._loadings(gradients))
            means.append(mean)
            covariances.append(joint.sum(0))
        return torch.cat(means), torch.cat(covariances)

    def joint(self, X: Tensor, objective: Objective) -> tuple[Tensor, Tensor, Tensor]:
        """Values (m,) of one objective at a few points, and two covariances (m, m).

        The first is the posterior's, with the nugget and what the basis leaves out. The second is
        N times that of the objective of N draws, made with the same random numbers everywhere.
        """
        surrogate, grid = self.surrogate, self.surrogate.grid.dense
        curves = self.curves(X)
        value, gradients = self._linearise(curves, [Term(objective)])
        loadings = self._loadings(gradients)
        covariance = self._pairs.covariance(self._left(X)[None], loadings.transpose(1, 2)).sum(0)[0]
        unseen = surrogate.fit.nugget @ loadings.square().sum((2, 3))
        leftover = surrogate.grid.densify(surrogate.leftover)
        unseen = unseen + (gradients.sum((1, 2)) @ leftover.T).square().sum(1)
        error = surrogate.shared_error
        draws = 1 / error if error else float(surrogate.observed.counts.median())
        shared = (gradients[:, 0] * steady_slopes(curves, grid, draws)).sum(1)
        return value[:, 0], covariance + unseen.diag(), shared @ bridge(grid) @ shared.T

    def information(self, x: Tensor, terms: Sequence[Term], count: int) -> Tensor:
        """(S,) the share of the terms' variance at x that `count` draws at each node would remove."""
        noise = self.surrogate.noise_of(self.environment.runs(x), x.new_full((1,), count))
        loadings = self._loadings(self._linearise(self.curves(x[None]), terms)[1])
        k, _, o, S = loadings.shape
        each = torch.diag(torch.ones_like(self.mass)).expand(k, 1, S, S)
        weights = torch.cat([loadings, each], 2)
        covariance = self._pairs.covariance(self._left(x)[None, None], weights)[:, 0]
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-150)
        removed = covariance[:, :o, o:].square() / (variance[:, o:] + noise.T)[:, None]
        return (removed.sum(0) / variance[:, :o].sum(0)[:, None]).sum(0)
