"""Which states of an environment make a statistic, as an emulator tells it.

A statistic's error is about the mean of its influence function over the runs. Importance sampling
does best with a density in proportion to the root mean square of that function in each state. But
the emulator may misplace the edge of a tail. So half of the sample goes by rank alone: states are
ordered from the worst, and each doubling of their total probability gets an equal part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._goals.objectives import (
    CVaR,
    Mean,
    Objective,
    Probability,
    Quantile,
    Term,
    cut_of,
    is_lower,
)
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._quantiles.mixture import Mixture
from qfgp._spaces.environment import Environment
from qfgp._spaces.importance import Pool, Sampler
from qfgp._spaces.scenarios import Scenarios, stratify

_POOL, _SMALLEST_POOL, _LARGEST_POOL = 32, 1024, 8192  # states for each scenario; and in all
_PILOTS, _PILOT_SHARE = 2, 4  # samples that fit the sampler, each 1 / this of the pool
_CHUNK = 1024  # states at a time
_POINTS = 2  # of those given, which the scenarios are made to suit
_EVEN = 0.1  # of the sample, drawn from the law itself
_RAREST = 1e-5  # a smaller probability is sampled as if it were this
_NEGLIGIBLE = 0.01  # of an output's spread over all inputs: a smaller effect is not worth sampling
_RANK = 0.1  # the weight of a state's rank, beside its effect, in telling which states are alike


class _Influence(NamedTuple):
    """Of one statistic at one point, in each state; all have the shape (m,) and rise with risk."""

    mean: Tensor
    root: Tensor  # the root mean square
    severity: Tensor  # which orders states of equal `root`


def _influence(law: Law, objective: Objective, states: Mixture, mass: Tensor) -> _Influence:
    whole, masses = states.pooled(mass), states.masses
    if isinstance(objective, Probability):
        cut = law.cut(mass.new_full((1, 1), cut_of(objective)), is_lower(objective))
        below = float(whole.cdf(cut, is_lower(objective)))
        objective = Quantile(min(max(below, _RAREST), 1 - _RAREST))
    values = law.real(states.curves).flatten(1)
    middle = (values * masses).sum(1)
    if isinstance(objective, Mean):
        pull = values - mass @ middle
        return _Influence((pull * masses).sum(1), (pull.square() * masses).sum(1).sqrt(), middle)
    assert isinstance(objective, Quantile | CVaR)
    cut = whole.quantile(mass.new_full((1,), objective.p))
    if isinstance(objective, CVaR):
        side = 1 if objective.tail == "upper" else -1
        pull = (side * (values - law.real(cut))).clamp(min=0)
        pull = pull / (1 - objective.p if side > 0 else objective.p)
        mean, root = (pull * masses).sum(1), (pull.square() * masses).sum(1).sqrt()
        return _Influence(mean, root, side * middle)
    # An atom at the quantile lies beyond it in part.
    under, upto = (states.cdf(cut.expand(len(mass), 1), strict)[:, 0] for strict in (True, False))
    part = (objective.p - mass @ under) / (mass @ (upto - under)).clamp(min=1e-300)
    below_cut, side = torch.lerp(under, upto, part.clamp(0, 1)), 1 if objective.p > 0.5 else -1
    beyond = (1 - below_cut if side > 0 else below_cut).clamp(min=0)
    return _Influence(beyond, beyond.sqrt(), side * middle)


@dataclass(frozen=True, eq=False)
class Importance:
    """For the `terms` of these `outputs` at the points X (·, d), in the `environment`."""

    outputs: Outputs
    environment: Environment
    X: Tensor
    terms: Sequence[Term]

    def _influences(self, states: Tensor, mass: Tensor) -> Iterator[tuple[_Influence, float]]:
        """Each with the least effect that counts."""
        X, mass = self.X[:_POINTS], mass.to(self.X.device)
        for name, own in self.outputs.by_output(self.terms).items():
            law = self.outputs[name]
            chunks = zip(states.split(_CHUNK), mass.split(_CHUNK), strict=True)
            forecasts = (Forecast(law, Scenarios(self.environment, *part)) for part in chunks)
            means = torch.cat([one.means(X).unflatten(0, (len(X), -1)) for one in forecasts], 1)
            least = _NEGLIGIBLE * float(law.observed.steps.std())
            for mixture in map(law.mixture, means):
                for objective in dict.fromkeys(self.terms[i].objective for i in own):
                    found = _influence(law, objective, mixture, mass)
                    scaled = isinstance(objective, Mean | CVaR)
                    yield _Influence(*(one.cpu() for one in found)), least * scaled

    def _target(self, states: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """(m,) the share of a sample that each state should get, and (m, f) their features."""
        density, features = torch.full_like(mass, _EVEN), []
        for (mean, root, severity), least in self._influences(states, mass):
            size = float(mass @ root)
            unit = max(size, least, 1e-300)
            order = severity.argsort(descending=True, stable=True)
            order = order[root[order].argsort(descending=True, stable=True)]
            rank = mass[order].cumsum(0)[order.argsort()]
            # The effective share of the states that make the statistic.
            ladder = 1 / rank.clamp(min=size**2 / float(mass @ root.square() + 1e-300))
            density += (root + size * ladder / (mass @ ladder)) / (2 * unit)
            features.append((mean + _RANK * size * (mean >= 0).all() * -rank.log()) / unit)
        return mass * density / (mass @ density), torch.stack(features, 1)

    def sampler(self, size: int, seed: int) -> Sampler:
        """One that draws where the terms are made, fitted on pilot samples of this size."""
        sampler = Sampler.wide(self.environment)
        for pilot in range(_PILOTS):
            pool = sampler.draw(size, seed + 1 + pilot)
            target = self._target(pool.states, pool.weights)[0]
            sampler = Sampler.fitted(self.environment, pool.scores, target)
        return sampler

    def sample(self, count: int, seed: int) -> Scenarios:
        """A stratified sample of `count` states, in which a finite environment's may repeat."""
        size = min(max(_POOL * count, _SMALLEST_POOL), _LARGEST_POOL)
        if self.environment.size <= _LARGEST_POOL:
            states, mass = self.environment.states()
            pool, pooled = Pool(states, states, mass), torch.zeros_like(mass)
        else:
            pool = self.sampler(size // _PILOT_SHARE, seed).draw(size, seed)
            pooled = pool.weights
        target, features = self._target(pool.states, pool.weights)
        rows, mass = stratify(pool.weights, target, features, count, seed)
        return Scenarios(self.environment, pool.states[rows], mass, pooled[rows])


def integrating(
    outputs: Outputs, X: Tensor, terms: Sequence[Term], count: int, seed: int = 0
) -> Outputs:
    """The same laws, with at most `count` scenarios that suit these terms at the points X."""
    law = outputs.environment.law
    if law.size <= count:
        return outputs.mixing(Scenarios.plain(law, count)) if law.names else outputs
    return outputs.mixing(Importance(outputs, law, X, terms).sample(count, seed))
