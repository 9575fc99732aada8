"""The joint posterior of any objectives, with the environment mixed in.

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
from qfgp._gp.kriging import Kriging
from qfgp._gp.products import Pairs
from qfgp._objectives import Objective
from qfgp._quantiles.noise import bridge, steady_slopes
from qfgp._runtime import chunk_rows
from qfgp._spaces.environment import Environment

Rows = Sequence[tuple[Objective, float, float]]  # each stands for sign · objective - floor


@dataclass(frozen=True, eq=False)
class Belief:
    """Points X are (m, d) without the environment's inputs. `kriging` may expect pending runs."""

    surrogate: Surrogate
    kriging: Kriging
    environment: Environment

    @cached_property
    def mass(self) -> Tensor:
        return self.environment.mass.to(self.kriging.X.device)

    @cached_property
    def _pairs(self) -> Pairs:
        total = self.kriging.X.shape[1]
        d = total - len(self.environment.names)
        nodes = torch.nn.functional.pad(self.environment.nodes.to(self.mass.device), (d, 0))
        return Pairs(self.kriging, [(range(d, total), nodes)])

    def _left(self, X: Tensor) -> Tensor:
        return torch.nn.functional.pad(X, (0, len(self.environment.names)))

    def runs(self, x: Tensor) -> Tensor:
        """(S, d + e) the simulator's inputs for one point, at every node."""
        return self._left(x[None]) + self._pairs.right

    def curves(self, X: Tensor) -> Tensor:
        """(m, S, L) predicted curves at every node, on the dense grid."""
        return self.surrogate.curves(self._pairs.means(self._left(X)).permute(1, 2, 0).contiguous())

    def _linearise(self, curves: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """Values (m, o), and their gradients (m, o, S, L) in the curves."""
        values, gradients = [], []
        for objective, sign, floor in rows:
            asked = self.surrogate.on_lattice(objective)
            value, gradient = asked._linearise(curves, self.mass, self.surrogate.grid.dense)
            values.append(sign * value - floor)
            gradients.append(sign * gradient)
        return torch.stack(values, 1), torch.stack(gradients, 1)

    def _loadings(self, gradients: Tensor) -> Tensor:
        """(k, m, o, S) gradients in the coefficients."""
        functions = self.surrogate.grid.densify(self.surrogate.basis.functions)
        return (gradients @ functions.T).permute(3, 0, 1, 2).contiguous()

    def moments(self, X: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """Means (m, o) and covariances (m, o, o) of the rows at each point."""
        means, covariances = [], []
        width = len(self.mass) * len(rows) * len(self.surrogate.grid.dense)
        for part in X.split(4 * chunk_rows(X.device, width)):
            mean, gradients = self._linearise(self.curves(part), rows)
            left = self._left(part)[:, None].expand(-1, len(rows), -1)
            means.append(mean)
            covariances.append(self._pairs.covariance(left, self._loadings(gradients)).sum(0))
        return torch.cat(means), torch.cat(covariances)

    def estimate(self, X: Tensor, objective: Objective) -> tuple[Tensor, Tensor, Tensor]:
        """Values (m,) of one objective at a few points, and two covariances (m, m).

        The first is the posterior's, with the nugget and what the basis leaves out. The second is
        N times that of the objective of N draws, made with the same random numbers everywhere.
        """
        surrogate, grid = self.surrogate, self.surrogate.grid.dense
        curves = self.curves(X)
        value, gradients = self._linearise(curves, [(objective, 1.0, 0.0)])
        loadings = self._loadings(gradients)
        covariance = self._pairs.covariance(self._left(X)[None], loadings.transpose(1, 2)).sum(0)[0]
        unseen = surrogate.fit.nugget @ loadings.square().sum((2, 3))
        leftover = surrogate.grid.densify(surrogate.leftover)
        unseen = unseen + (gradients.sum((1, 2)) @ leftover.T).square().sum(1)
        draws = 1 / surrogate.common if surrogate.common else surrogate.observed.counts.median()
        shared = (gradients[:, 0] * steady_slopes(curves, grid, float(draws))).sum(1)
        return value[:, 0], covariance + unseen.diag(), shared @ bridge(grid) @ shared.T

    def information(self, x: Tensor, rows: Rows, noise: Tensor) -> Tensor:
        """(S,) the share of the rows' variance at x that a run at each node would remove.

        `noise` (S, k) is that of the runs.
        """
        loadings = self._loadings(self._linearise(self.curves(x[None]), rows)[1])
        k, _, o, S = loadings.shape
        each = torch.diag(torch.ones_like(self.mass)).expand(k, 1, S, S)
        left = self._left(x[None]).expand(1, o + S, -1)
        covariance = self._pairs.covariance(left, torch.cat([loadings, each], 2))[:, 0]
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-150)
        removed = covariance[:, :o, o:].square() / (variance[:, o:] + noise.T)[:, None]
        return (removed.sum(0) / variance[:, :o].sum(0)[:, None]).sum(0)
