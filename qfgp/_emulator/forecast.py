"""What one output will do at a point, with the environment mixed in.

At a point x the output's law is the mixture, over the environment's nodes, of the emulated laws.
Each objective of that mixture is linearised in the k coefficients at every node. That is exact
for a linear objective without an environment, and the delta method otherwise.

Curves and quantiles are on the surrogate's latent scale until they are `reported`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qfgp._emulator.direct import direct_surrogate, two_values
from qfgp._emulator.surrogate import Surrogate
from qfgp._gp.solver import Pairs
from qfgp._objectives import CVaR, Mean, Objective, Probability, Quantile, Term
from qfgp._quantiles import mixture
from qfgp._quantiles.distribution import repair
from qfgp._quantiles.noise import quantile_variance
from qfgp._resources import chunk_rows
from qfgp._spaces.environment import Environment


@dataclass(frozen=True, eq=False)
class Forecast:
    """Points X are (m, d), without the environment's inputs. `Outputs.forecast` makes one.

    With `doubt`, the laws are those of a new run: they include the emulator's own error.
    """

    surrogate: Surrogate
    environment: Environment
    doubt: bool = False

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

    def _runs(self, X: Tensor) -> Tensor:
        """(m, S, d + e) the simulator's inputs at every node."""
        return self._left(X)[:, None] + self._pairs.right

    def _chunks(self, X: Tensor, terms: int = 1) -> tuple[Tensor, ...]:
        gradients = len(self.mass) * terms * len(self.surrogate.grid.dense)
        return X.split(2 * chunk_rows(X.device, max(gradients, self.surrogate.model.solver.width)))

    def serving(self, term: Term) -> tuple["Forecast", Term]:
        """This forecast and term, or the forecast of the objective itself and a term on that."""
        asked, mixed = term.original or term, bool(self.environment.names)
        if mixed and isinstance(asked.objective, CVaR):  # which is no average over the nodes
            return self, term
        if (direct := direct_surrogate(self.surrogate, asked.objective)) is None:
            return self, term
        value = Mean() if mixed else Quantile(0.5)
        strict = True if asked.margin and not mixed else None
        return replace(self, surrogate=direct, doubt=False), Term(
            value, asked.sign, asked.limit, strict, margin=asked.margin
        )

    def curves(self, X: Tensor, smooth: bool = False) -> Tensor:
        """(m, S, L) predicted curves at every node, on the dense grid.

        `smooth` ones are the GPs' alone, whatever the draws at X itself say.
        """
        surrogate = self.surrogate
        if self.doubt:
            runs = self._runs(X).flatten(0, 1)
            means, variances = surrogate.model.moments(runs)
            means = means + surrogate.departures(runs)
            found = surrogate.new_run_curves(means, variances * surrogate.widening(runs)[0])
            return found.unflatten(0, (len(X), len(self.mass)))
        if not self.environment.names:
            means = surrogate.model.mean(X)
            return surrogate.curves(means if smooth else means + surrogate.departures(X))[:, None]
        return surrogate.curves(self._pairs.means(self._left(X)).permute(1, 2, 0).contiguous())

    def quantiles(self, X: Tensor, levels: Tensor) -> Tensor:
        """(m, P) as they are reported."""
        found = mixture.quantile(self.curves(X), self.mass, self.surrogate.grid.dense, levels)
        return self.surrogate.settle(found)

    def below(self, X: Tensor, y: Tensor, strict: bool) -> Tensor:
        """(m, T) P(output < y) if `strict`, and P(output ≤ y) if not."""
        if (ends := two_values(self.surrogate)) and self.surrogate.has_draws:
            passed = [y > end if strict else y >= end for end in ends]
            upper = (self.values(Mean(), X)[:, None] - ends[0]) / (ends[1] - ends[0])
            return passed[0] * (1 - upper) + passed[1] * upper
        cut = self.surrogate.cut(self.surrogate.warp.amid_gaps(y), strict).expand(len(X), -1)
        levels = mixture.member_levels(self.curves(X), self.surrogate.grid.dense, cut, strict)
        return self.mass @ levels

    def values(self, objective: Objective, X: Tensor, rounded: bool = True) -> Tensor:
        """(m,) an objective, in the output's own units."""
        own, term = self.serving(Term(objective))
        found = torch.cat([own._linearise(own.curves(x), [term])[0][:, 0] for x in own._chunks(X)])
        if not rounded and isinstance(term.objective, Quantile):
            return own.surrogate.warp.inverse(found)
        return own.reported(term.objective, found)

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
        for term in map(self.surrogate.latent, terms):
            value, gradient = self.surrogate.linearise(term.objective, curves, self.mass)
            values.append(term.sign * (value - term.limit))
            gradients.append(term.sign * gradient)
        return torch.stack(values, 1), torch.stack(gradients, 1)

    def _loadings(self, gradients: Tensor) -> Tensor:
        """(k, m, o, S) gradients in the coefficients."""
        functions = self.surrogate.grid.densify(self.surrogate.basis.functions)
        return (gradients @ functions.T).permute(3, 0, 1, 2).contiguous()

    def moments(self, X: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Means (m, o) and covariances (m, o, o) of the terms at each point."""
        means, covariances = [], []
        for part in self._chunks(X, len(terms)):
            mean, gradients = self._linearise(self.curves(part, smooth=True), terms)
            joint = self._pairs.covariance(self._left(part)[:, None], self._loadings(gradients))
            means.append(mean)
            covariances.append(joint.sum(0))
        return torch.cat(means), torch.cat(covariances)

    def joint(self, X: Tensor, term: Term, groups: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A term at m points: its means (m,), two covariances, and variances (m,) outside the GPs.

        The first covariance is the GPs'. The second is N times that of the term on N draws, made
        with the same random numbers everywhere. Both are (m, m) or, without `groups`, only their
        diagonals. The variances are the nugget's, and of what the basis leaves out.
        """
        surrogate, curves, runs = self.surrogate, self.curves(X, smooth=True), self._runs(X)
        value, gradients = self._linearise(curves, [term])
        loadings, left = self._loadings(gradients), self._left(X)
        sampling = surrogate.sampling_covariance(runs, curves, gradients[:, 0])
        wider = (surrogate.widening(runs.flatten(0, 1))[0].view(len(X), -1) @ self.mass).sqrt()
        if groups:
            covariance = self._pairs.covariance(left[None], loadings.transpose(1, 2)).sum(0)[0]
            covariance = covariance * wider.outer(wider)
        else:
            covariance = self._pairs.covariance(left[:, None], loadings).sum(0)[:, 0, 0] * wider**2
            sampling = sampling.diagonal()
        unseen = surrogate.fit.nugget @ loadings.square().sum((2, 3))
        leftover = surrogate.grid.densify(surrogate.leftover)
        unseen = unseen + (gradients.sum((1, 2)) @ leftover.T).square().sum(1)
        return value[:, 0], covariance, sampling, unseen

    def of_own_draws(self, X: Tensor, term: Term) -> tuple[Tensor, Tensor, Tensor]:
        """(m,) a term on each point's own draws, its noise, and their number, which may be 0.

        The luck that their seeds are known to have had is taken out.
        """
        surrogate, seen = self.surrogate, self.surrogate.observed
        if self.environment.names:
            nothing = torch.zeros_like(X[:, 0])
            return nothing, nothing, nothing
        distance, rows = surrogate.encoding.distance(X, surrogate.model.X).min(1)
        was_run = (distance == 0) & (surrogate.model.X[rows] == X).all(1)
        curves = surrogate.grid.densify(repair((seen.curves - surrogate.luck)[rows]))[:, None]
        value, gradients = self._linearise(curves, [term])
        noise = surrogate.own_noise(rows, gradients[:, 0])[:, 0]
        if isinstance(term.objective, Quantile):
            grid, p = surrogate.grid.dense, term.objective.p
            noise = noise.maximum(quantile_variance(curves[:, 0], grid, p, seen.counts[rows]))
        return value[:, 0], noise, seen.counts[rows].where(was_run, 0)

    def information(self, x: Tensor, terms: Sequence[Term], count: int) -> Tensor:
        """(S,) the share of the terms' variance at x that `count` draws at each node remove."""
        noise = self.surrogate.noise_of(self.environment.runs(x), x.new_full((1,), count))
        loadings = self._loadings(self._linearise(self.curves(x[None]), terms)[1])
        k, _, o, S = loadings.shape
        each = torch.diag(torch.ones_like(self.mass)).expand(k, 1, S, S)
        weights = torch.cat([loadings, each], 2)
        covariance = self._pairs.covariance(self._left(x)[None, None], weights)[:, 0]
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-150)
        removed = covariance[:, :o, o:].square() / (variance[:, o:] + noise.T)[:, None]
        return (removed.sum(0) / variance[:, :o].sum(0)[:, None]).sum(0)

    def errors(self, objective: Objective, X: Tensor, anchors: Tensor, normals: Tensor) -> Tensor:
        """(s, m) samples of an objective's error at X, given normals (k, z, s) at z anchors.

        They are the posterior's, as far as its values at the anchors tell them.
        """
        own, term = self.serving(Term(objective))
        model = own.surrogate.model
        values, vectors = torch.linalg.eigh(model.covariance(anchors, anchors)[0])
        kept = values > 1e-8 * values[:, -1:].clamp(min=1e-290)
        white = vectors * torch.where(kept, values.rsqrt(), 0.0)[:, None]
        weights, found = white @ normals[: len(values)], []
        for part in X.split(
            2
            * chunk_rows(
                X.device, max(model.solver.width, weights[:, 0].numel(), len(values) * len(anchors))
            )
        ):
            value, gradients = own._linearise(own.curves(part), [term])
            loadings = own._loadings(gradients)[:, :, 0, 0]
            if isinstance(term.objective, Quantile):
                loadings = loadings * replace(own.surrogate.warp, gaps=()).slope(value[:, 0])
            found.append(
                (weights.mT @ model.covariance(anchors, part)[0] * loadings[:, None]).sum(0)
            )
        return torch.cat(found, 1)
