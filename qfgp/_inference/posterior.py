"""The posterior, from likelihoods that are fitted to ever nearer runs.

A fit to all the runs rules out the inputs that are implausible, as in history matching (Craig et
al., 1997). The next fit has only the runs in the rest, where it can be far more exact. The whole
is a function of the runs alone, so a part that was once ruled out is judged anew with each round.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr

from qfgp._base.errors import InputError
from qfgp._inference.likelihood import Likelihood, Runs, fit_likelihood
from qfgp._inference.observations import Matched
from qfgp._inference.randoms import Randoms
from qfgp._inference.sampler import LogLikelihood, bridged, moved
from qfgp._spaces.domain import Domain
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import CPU, group_rows
from qfgp._tensors.ordered import running_shares, some_rows
from qfgp._tensors.resources import threads_at_most, within_means
from qfgp._tensors.runtime import outside_inference


class Effort(NamedTuple):
    """The particles, their pairs of moves after each reweighting, and the most of a fit."""

    particles: int
    moves: int
    updates: int
    runs: int = 3000


PLANNING, ANSWERING = Effort(500, 1, 40), Effort(2000, 2, 400, 10_000)
_TEMPER = 0.5  # the power of the likelihood under which runs are placed
_MOST_COUNTED = 3  # observations that place them: a slope is learnt best over the noise of one run
_LOST, _MARGIN = 1e-3, 1.0  # the posterior mass beyond a cut, and a further margin in its logarithm
_MOST_FITS = 4
_FEWEST, _PER_INPUT = 100, 10  # runs in a fit to near runs
_NARROWER = 0.8  # the share of the runs, or of their spread, that makes another fit worth while
_PRIOR = 2**14  # points that stand for it in figures
_NEW_MOVES = 6  # pairs, after which a particle's copies count as new samples
_P = ParamSpec("_P")
_T = TypeVar("_T")


def exactly(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run on one thread. A sampler magnifies the rounding that depends on the number of threads."""

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with threads_at_most(1):
            return function(*args, **kwargs)

    return within_means(outside_inference(wrapped))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """From normal scores to the space's points, and from those to the vectors that are fitted."""

    space: Domain
    encoding: Encoding
    basis: Tensor

    @staticmethod
    def of(space: Domain, prior: Tensor, run: Tensor) -> "Coordinates":
        """The vectors leave out any direction in which neither of two samples of points varies."""
        if (prior == prior[:1]).all():
            raise InputError("The priors allow only one point, so there is nothing to calibrate.")
        positive = zip(space.inputs, (run > 0).all(0).tolist(), strict=True)
        inputs = [replace(one, log=one.log and own) for one, own in positive]
        encoding = Encoding.covering(inputs, X := torch.cat([prior, run]))
        V = encoding.embed(X)
        values, vectors = torch.linalg.eigh((V - V.mean(0)).T @ (V - V.mean(0)) / len(V))
        return Coordinates(space, encoding, vectors[:, values > 1e-12])

    def __call__(self, X: Tensor) -> Tensor:
        return self.encoding.embed(X) @ self.basis


def points_at(space: Domain, Z: Tensor) -> Tensor:
    """(m, d) points that follow the prior if the scores Z are standard normal."""
    return space.drawn(ndtr(Z).cpu()).to(Z.device)


@dataclass(frozen=True, eq=False)
class Target:
    """The last likelihood, where each earlier one is above its cut and the space allows."""

    coordinates: Coordinates
    cuts: tuple[tuple[Likelihood, float], ...] = ()
    likelihood: Likelihood | None = None

    @property
    def fits(self) -> list[Likelihood]:
        return [one for one, _ in self.cuts] + ([self.likelihood] if self.likelihood else [])

    def _within_cuts(self, X: Tensor) -> Tensor:
        allowed = self.coordinates.space.feasible(X)
        for one, cut in self.cuts:
            allowed = allowed & (one(self.coordinates(X)) >= cut)
        return allowed

    def at(self, X: Tensor) -> Tensor:
        """(m,) its logarithm at points of the space."""
        logs = self.likelihood(self.coordinates(X)) if self.likelihood else 0 * X[:, 0]
        return logs.masked_fill(~self._within_cuts(X), -torch.inf)

    def __call__(self, Z: Tensor, power: float = 1.0) -> Tensor:
        return power * self.at(points_at(self.coordinates.space, Z))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Points are in the space's own units, and particles are their normal scores.

    Attributes:
        runs: All of them.
        wide: Particles under the likelihood to a `power` below 1, which is where runs should go.
    """

    observed: Sequence[Matched]
    runs: Runs
    target: Target
    wide: Tensor
    power: float
    effort: Effort
    seed: int

    @property
    def space(self) -> Domain:
        return self.target.coordinates.space

    @property
    def likelihood(self) -> Likelihood:
        assert self.target.likelihood is not None
        return self.target.likelihood

    @cached_property
    def prior(self) -> Tensor:
        """(n, d) points of the prior, which are quasi-random unless its limits are tight."""
        engine = SobolEngine(len(self.space.names), scramble=True, seed=0)
        X = self.space.drawn(engine.draw(_PRIOR, dtype=torch.float64))
        X = X[self.space.feasible(X)]
        return (X if 8 * len(X) >= _PRIOR else of_prior(self.space, _PRIOR // 8, 0)).to(self.wide)

    @cached_property
    @exactly
    def particles(self) -> Tensor:
        old, randoms = (
            partial(self.target, power=self.power),
            Randoms(self.seed + 1, self.wide.device),
        )
        return bridged(self.wide, old, self.target, 2 * self.effort.moves, randoms)

    @cached_property
    def points(self) -> Tensor:
        return points_at(self.space, self.particles)

    def sample(self, count: int, seed: int) -> Tensor:
        """(count, d) new points of the posterior."""
        return self._new(self.particles, self.target, count, seed, _NEW_MOVES)

    def proposals(self, count: int, seed: int) -> Tensor:
        """(count, d) the inputs of the next runs."""
        return self._new(self.wide, partial(self.target, power=self.power), count, seed, 2)

    @exactly
    def _new(
        self, pool: Tensor, target: LogLikelihood, count: int, seed: int, moves: int
    ) -> Tensor:
        randoms = Randoms(seed, pool.device)
        starts = pool[randoms.resampled(torch.zeros_like(pool[:, 0]), count)]
        return points_at(self.space, moved(starts, pool, target, moves, randoms))


def _of_prior(space: Domain, count: int, randoms: Randoms) -> Tensor:
    """So many particles of the prior."""
    found: list[Tensor] = []
    for _ in range(1000):
        Z = randoms.normal(count, len(space.names))
        found.append(Z[space.feasible(points_at(space, Z))])
        if sum(map(len, found)) >= count:
            return torch.cat(found)[:count]
    raise InputError(
        "The limits of the priors allow less than a thousandth of their ranges. Narrow those "
        "ranges, or calibrate inputs in which the limits always hold, such as a difference."
    )


def of_prior(space: Domain, count: int, seed: int) -> Tensor:
    """(count, d) points of the prior, on the CPU."""
    return points_at(space, _of_prior(space, count, Randoms(seed, CPU)))


def _mostly_new(X: Tensor, run: Tensor) -> bool:
    """Whether most of the points X were not run, so that their inputs must be predicted."""
    position = group_rows(torch.cat([run, X]))[1]
    return bool((position[len(run) :] > position[: len(run)].max()).double().mean() > 0.5)


def _volume(V: Tensor) -> float:
    """The geometric mean of the rows' spread in each direction."""
    spreads = torch.linalg.svdvals(V - V.mean(0)) / len(V) ** 0.5
    return float(spreads.clamp(min=1e-6).log().mean().exp())


@exactly
def infer(
    space: Domain, observed: Sequence[Matched], runs: Runs, effort: Effort, seed: int
) -> Posterior:
    """The posterior under the prior that the space stands for."""
    randoms = Randoms(seed, runs.X.device)
    Z = _of_prior(space, effort.particles, randoms)
    prior, near = points_at(space, Z), runs
    target, power = Target(coordinates := Coordinates.of(space, prior, runs.X)), 1.0
    fewest = _FEWEST + _PER_INPUT * coordinates.basis.shape[1]
    for left in reversed(range(_MOST_FITS)):
        used = near.take(some_rows(len(near.X), effort.runs, Z.device))
        grouped = _mostly_new(points_at(space, Z), used.X)
        likelihood = fit_likelihood(observed, used, coordinates(used.X), grouped, effort.updates)
        old = partial(target, power=power)
        target = replace(target, likelihood=likelihood)
        counted = min(_MOST_COUNTED / (likelihood.count * likelihood.power), 1)
        power = _TEMPER * counted
        Z = bridged(Z, old, partial(target, power=power), effort.moves, randoms)
        V, worked = coordinates(near.X), near.worked
        if not left or worked.sum() <= fewest:
            break
        logs, heights = likelihood(V), target(Z).sort().values
        beyond = int((running_shares(((counted - power) * heights).softmax(0)) < _LOST).sum())
        cut = float((heights[beyond] - _MARGIN / counted).minimum(logs[worked].topk(fewest)[0][-1]))
        kept = logs >= cut - 1e-9
        if min(float(kept.double().mean()), _volume(V[kept]) / _volume(V)) > _NARROWER:
            break
        near, target = near.take(kept), replace(target, cuts=(*target.cuts, (likelihood, cut)))
    return Posterior(observed, runs, target, Z, power, effort, seed)
