"""Every figure of one output: its distribution at a point, and the posterior of any statistic.

At a point x the output's distribution is the mixture, over the environment's nodes, of what its law
gives there. A statistic of that mixture is linearised in the k coefficients at every node. That is
exact for a linear objective of the paper's curves, and the delta method otherwise.

Quantiles are on the law's latent scale until they are `reported`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qfgp._goals.objectives import CVaR, Mean, Objective, Probability, Quantile, Term
from qfgp._gp.solver import Pairs
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.kriging.fit import kriged
from qfgp._laws.law import Law
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._spaces.scenarios import Scenarios
from qfgp._tensors.resources import chunk_rows


@dataclass(frozen=True, eq=False)
class Linearised:
    """o statistics at m points, each of which the environment turns into S runs.

    Attributes:
        values: (m, o)
        runs: (m S, d) the simulator's inputs.
        means: (m S, k) the coefficients there.
        gradient: The statistics' derivatives in each run's mixture.
        loadings: (k, m, o, S) their derivatives in the coefficients.
        by_node: (m, o, S) those in the probabilities of the environment's nodes.
    """

    values: Tensor
    runs: Tensor
    means: Tensor
    gradient: Gradient
    loadings: Tensor
    by_node: Tensor


@dataclass(frozen=True, eq=False)
class Forecast:
    """Points X are (m, d), without the environment's inputs. `Outputs.forecast` makes one.

    With `doubt`, the distributions are posterior predictive ones: they include the emulator's own
    error. A forecast that `steers` a study may hand an objective to stochastic kriging.
    """

    law: Law
    environment: Scenarios
    doubt: bool = False
    steers: bool = False

    @cached_property
    def mass(self) -> Tensor:
        return self.environment.mass.to(self.law.device)

    @cached_property
    def _pairs(self) -> Pairs:
        total = len(self.law.encoding.inputs)
        d = total - len(self.environment.names)
        nodes = torch.nn.functional.pad(self.environment.nodes.to(self.mass.device), (d, 0))
        return self.law.model.pairs([(range(d, total), nodes)])

    def _left(self, X: Tensor) -> Tensor:
        return torch.nn.functional.pad(X, (0, len(self.environment.names)))

    def _runs(self, X: Tensor) -> Tensor:
        """(m S, d + e) the simulator's inputs at every node."""
        if not self.environment.names:
            return X
        return (self._left(X)[:, None] + self._pairs.right).flatten(0, 1)

    @cached_property
    def parts(self) -> int:
        """The number of parts in the mixture at a point."""
        return len(self.mass) * self.law.parts_count

    def chunks(self, X: Tensor, terms: int = 1) -> tuple[Tensor, ...]:
        gradients = self.parts * terms * len(self.law.grid.dense)
        return X.split(2 * chunk_rows(X.device, max(gradients, self.law.model.solver.width)))

    def serving(self, term: Term) -> tuple["Forecast", Term]:
        """This forecast and term, or the forecast of the objective itself and a term on that."""
        asked, mixed = term.original or term, bool(self.environment.names)
        if not self.steers or not isinstance(self.law, CurveLaw):
            return self, term
        if mixed and isinstance(asked.objective, CVaR):  # which is no average over the nodes
            return self, term
        if (own := kriged(self.law, asked.objective)) is None:
            return self, term
        value = Mean() if mixed else Quantile(0.5)
        strict = True if asked.margin and not mixed else None
        return replace(self, law=own, doubt=False), Term(
            value, asked.sign, asked.limit, strict, margin=asked.margin
        )

    # The distribution

    def means(self, X: Tensor, smooth: bool = False) -> Tensor:
        """(m S, k) the coefficients; `smooth` ones are the GPs' alone, without nugget effects."""
        if self.environment.names:
            return self._pairs.means(self._left(X)).permute(1, 2, 0).flatten(0, 1)
        return self.law.model.mean(X) if smooth else self.law.means(X)

    def mixture(self, X: Tensor) -> Mixture:
        """The latent distribution at each point."""
        law, means = self.law, self.means(X)
        if not self.doubt:
            return law.mixture(means).pooled(self.mass)
        runs = self._runs(X)
        variances = law.model.moments(runs)[1] * law.inflation(runs)[0]
        return law.predictive(means, variances).pooled(self.mass)

    def quantiles(self, X: Tensor, levels: Tensor) -> Tensor:
        """(m, P) as they are reported."""
        return self.law.settle(self.mixture(X).quantile(levels))

    def below(self, X: Tensor, y: Tensor, strict: bool) -> Tensor:
        """(m, T) P(output < y) if `strict`, and P(output ≤ y) if not."""
        return self._below(self.mixture(X), y, strict)

    def _below(self, mixture: Mixture, y: Tensor, strict: bool) -> Tensor:
        return mixture.cdf(self.law.cut(y, strict).expand(len(mixture.shares), -1), strict)

    def density(self, X: Tensor, y: Tensor) -> Tensor:
        """(m, T) the density, which is infinite on an atom; or on a lattice, the probability."""
        law, mixture = self.law, self.mixture(X)
        if law.support.step:
            return self._below(mixture, y, False) - self._below(mixture, y, True)
        latent = law.warp.forward(y)
        cuts = ((law.cut(y, strict, gaps=False), strict) for strict in (True, False))
        under, upto = (mixture.cdf(cut.expand(len(X), -1), strict) for cut, strict in cuts)
        height = mixture.total(mixture.densities(latent.expand(len(X), -1))) / law.warp.slope(
            latent
        )
        possible = y == law.warp.outside_gaps(law.support.clip(y))
        return height.masked_fill(upto > under, torch.inf).where(possible, 0.0)

    def deviation(self, X: Tensor) -> Tensor:
        """(m,) the output's standard deviation."""
        mixture = self.mixture(X)
        values, masses = self.law.values(mixture.curves).flatten(1), mixture.masses
        values = values - values.gather(1, masses.argmax(1, keepdim=True))  # a constant is exact
        return (masses * (values - (masses * values).sum(1, keepdim=True)).square()).sum(1).sqrt()

    def sample(self, X: Tensor, uniform: Tensor) -> Tensor:
        """(m, n) draws, from as many uniform numbers."""
        return self.law.values(self.mixture(X).sample(uniform))

    def values(self, objective: Objective, X: Tensor, rounded: bool = True) -> Tensor:
        """(m,) an objective, in the output's own units."""
        own, term = self.serving(Term(objective))
        found = torch.cat([own.terms(own.mixture(x), [term])[0][:, 0] for x in own.chunks(X)])
        if not rounded and isinstance(term.objective, Quantile):
            return own.law.real(found)
        return own.reported(term.objective, found)

    def reported(self, objective: Objective, values: Tensor, side: Tensor | float = 0.0) -> Tensor:
        """Values that the objective can take; `side` is -1 or 1 for an interval's ends."""
        if isinstance(objective, Quantile):
            return self.law.settle(values, side)
        support = self.law.support
        ends = (0, 1) if isinstance(objective, Probability) else (support.lower, support.upper)
        return values.clamp(*ends)

    # Statistics, linearised in the coefficients

    def terms(self, mixture: Mixture, terms: Sequence[Term]) -> tuple[Tensor, Gradient]:
        """The terms' values (m, o) for latent mixtures, and their derivatives."""
        found = []
        for term in map(self.law.latent, terms):
            value, gradient = self.law.linearise(term.objective, mixture)
            own = (one.expand(len(value), *one.shape[1:]) for one in gradient)
            found.append([term.sign * one for one in (value - term.limit, *own)])
        values, by_curve, by_share = (torch.cat(each, 1) for each in zip(*found, strict=True))
        return values, Gradient(by_curve, by_share)

    def linearised(
        self, X: Tensor, means: Tensor, statistics: Callable[[Mixture], tuple[Tensor, Gradient]]
    ) -> Linearised:
        """Statistics of the mixtures at X, given the coefficients (m S, k)."""
        mixture = self.law.mixture(means)
        values, gradient = statistics(mixture.pooled(self.mass))
        by_node = torch.zeros_like(values[..., None])
        if len(self.mass) > 1:
            by_curve, by_share = (one.unflatten(2, (len(self.mass), -1)) for one in gradient)
            by_node = (by_share * mixture.shares.unflatten(0, (len(X), 1, -1))).sum(-1)
            by_run = (one.transpose(1, 2) for one in (by_curve, by_share * self.mass[:, None]))
            gradient = Gradient(*(one.flatten(0, 1) for one in by_run))
        loadings = self.law.loadings(means, gradient).unflatten(0, (len(X), len(self.mass)))
        loadings = loadings.permute(3, 0, 2, 1).contiguous()
        return Linearised(values, self._runs(X), means, gradient, loadings, by_node)

    def linearised_terms(self, X: Tensor, terms: Sequence[Term], smooth: bool) -> Linearised:
        return self.linearised(X, self.means(X, smooth), lambda one: self.terms(one, terms))

    def covariance(self, X: Tensor, loadings: Tensor, between: bool = False) -> Tensor:
        """The GPs' part: (m, o, o) at each point or, `between` the points, (m, m) of one term."""
        if between:
            return self._pairs.covariance(self._left(X)[None], loadings.transpose(1, 2)).sum(0)[0]
        return self._pairs.covariance(self._left(X)[:, None], loadings).sum(0)

    def moments(self, X: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Means (m, o) and covariances (m, o, o) of the terms at each point, by the GPs alone."""
        means, covariances = [], []
        for part in self.chunks(X, len(terms)):
            found = self.linearised_terms(part, terms, smooth=True)
            means.append(found.values)
            covariances.append(self.covariance(part, found.loadings))
        return torch.cat(means), torch.cat(covariances)

    def sampling_variance(self, X: Tensor, terms: Sequence[Term], count: float) -> Tensor:
        """(m, o) that of the terms, if they are measured on `count` runs shared among the nodes."""
        variances = []
        for part in self.chunks(X, len(terms)):
            found = self.linearised_terms(part, terms, smooth=True)
            errors = self.law.sampling_errors(found.runs, found.means, found.gradient)
            within = errors.square().sum(-1).unflatten(0, (len(part), -1)).sum(1) * len(self.mass)
            variances.append(within / count + self.environment.variance(found.by_node))
        return torch.cat(variances)

    def information(self, x: Tensor, terms: Sequence[Term], count: int) -> Tensor:
        """(S,) the share of the terms' variance at x that `count` draws at each node remove."""
        noise = self.law.noise_of(self.environment.runs(x), x.new_full((1,), count))
        loadings = self.linearised_terms(x[None], terms, smooth=False).loadings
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
        law, model = self.law, self.law.model
        values, vectors = torch.linalg.eigh(model.covariance(anchors, anchors)[0])
        kept = values > 1e-8 * values[:, -1:].clamp(min=1e-290)
        white = vectors * torch.where(kept, values.rsqrt(), 0.0)[:, None]
        weights, found = white @ normals, []
        width = max(model.solver.width, weights[:, 0].numel(), len(values) * len(anchors))
        for part in X.split(2 * chunk_rows(X.device, width)):
            linear = self.linearised_terms(part, [Term(objective)], smooth=False)
            loadings = linear.loadings[:, :, 0, 0]
            if isinstance(objective, Quantile):
                loadings = loadings * replace(law.warp, gaps=()).slope(linear.values[:, 0])
            moves = weights.mT @ model.covariance(anchors, part)[0]
            found.append((moves * loadings[:, None]).sum(0))
        return torch.cat(found, 1)
