"""One round of an emulation: its candidates, the size of its calls, and the calls themselves."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from qfgp._acquisition.variance import Pick, VarianceReduction
from qfgp._base.errors import StudyFinished
from qfgp._emulation import budget
from qfgp._emulation.losses import Weights, loss_weights, weighted_variances
from qfgp._gp.fit import EXACT
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._laws.seeding import FEWEST_PAIRED
from qfgp._search.failures import Failures
from qfgp._search.fitting import points_of
from qfgp._search.purpose import FRESH, SAME, Call, Evidence, Planned
from qfgp._search.settings import Settings
from qfgp._spaces.importance import states_at
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.ordered import middle_row

_SAMPLE = 4096  # points that stand for the space
_REFERENCE = 384  # of them, drawn where the loss lies, at which it is summed
_OUTWARD = 1.25  # times their distance from the middle: further candidates, nearer the edges
_OLD = 160  # inputs that were run and are candidates again, at most
_REACHES = (0.8, 0.25)  # of a wide and of a narrow bend, over the mean distance between points
_MOST_GPS = 16  # those with the largest shares of the loss


def _systematic(mass: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Rows drawn in proportion to their mass, and weights that keep a sum unbiased."""
    shares = (own := mass.cpu().numpy() + 1e-300) / own.sum()
    drawn = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)
    rows, times = np.unique(drawn.clip(max=len(shares) - 1), return_counts=True)
    return torch.tensor(rows, device=mass.device), mass.new_tensor(times / (count * shares[rows]))


def _unseen(law: Law, among: Tensor, Z: Tensor, X: Tensor) -> Tensor:
    """(k, z + c, c) the covariance of bends that the runs so far were too few to show.

    A fit that has seen only a slope would send every run to the corners, where no bend can show
    (Box and Draper, 1959). So the design allows for bends as large as the fit's own error.
    """
    distance = law.encoding.distance(torch.cat([Z, X]), X)
    distance = distance / distance.mean().clamp(min=1e-100)
    size = middle_row(among.diagonal(dim1=1, dim2=2).clamp(min=0).T)
    return size[:, None, None] * sum((-(distance / one).square()).exp() for one in _REACHES)


@dataclass(frozen=True, eq=False)
class Round:
    """It is planned on the laws of the outputs with these `names`."""

    settings: Settings
    evidence: Evidence
    outputs: Outputs
    names: list[str]
    failures: Failures
    call: Call

    def plan(self) -> list[Planned]:
        """The calls, in the order of their choice."""
        settings, trials, call = self.settings, self.evidence.trials, self.call
        cost, (Z, weights) = settings.options.call_cost, self._reference()
        price = budget.round_budget(sum(t.n + cost for t in trials), call.most + cost)
        n = min(budget.call_draws(settings, price, self._noise(Z, weights)), call.most)
        each = n * (1 + cost) if settings.space.environment.names else n + cost
        count = budget.round_calls(price, each, call.room)
        pending = [trial for trial in trials if trial.state == "pending"][-2 * _REFERENCE :]
        waiting = points_of(pending, Z.shape[1], Z.device)
        X, rows = group_rows(torch.cat([waiting, self._candidates(Z, count)]))
        inputs = len({tuple(trial.x[: Z.shape[1]].tolist()) for trial in trials})
        # The fit knows which calls shared a seed only while it is exact.
        pairs = settings.pairs and n >= FEWEST_PAIRED and inputs <= EXACT
        reduction = self._reduction(Z, weights, X, pairs)
        for row, trial in zip(rows.tolist(), pending, strict=False):
            reduction.observe(row, trial.n)
        room = (settings.most_inputs if reduction.tie is None else EXACT) - inputs
        random = not all(self.outputs[name].noiseless for name in self.names)
        repeats = random and not self.evidence.runs.ignores_seed
        if not (picks := reduction.choose(count, n, room, repeats)):
            raise StudyFinished(
                "Every input that works has been run, and running one again would tell nothing."
            )
        return self._affordable(self._calls(X.cpu(), picks, n))

    def _reference(self) -> tuple[Tensor, Weights]:
        """Points (z, d) where the loss lies and the simulator works, and their weights."""
        X = self.settings.space.sample(_SAMPLE, self.call.seed).to(self.outputs.device)
        works = self._works(X)
        found = loss_weights(self.outputs, self.names, self.settings.constraints, X)
        found = {name: own * works for name, own in found.items()}
        mass = weighted_variances(self.outputs, found, X).sum(0).nan_to_num(0, 0)
        rows, times = _systematic(mass + 1e-200 * works, _REFERENCE)
        return X[rows], {name: own[:, rows] * times for name, own in found.items()}

    def _works(self, X: Tensor) -> Tensor:
        """(m,) the chance that a call works, or 0 beyond the edge of where calls do."""
        return ndtr(self.failures.scores(X)) * self.failures.barrier(X).exp()

    def _noise(self, Z: Tensor, weights: Weights) -> float:
        """A draw's variance over the emulator's own, in geometric mean over the loss."""
        laws = [self.outputs[name] for name in self.names]
        one, mass = Z.new_ones(1), weighted_variances(self.outputs, weights, Z)
        noise = torch.cat([(law.noise_of(Z, one) - law.fit.nugget).T for law in laws])
        doubt = torch.cat([(law.model.moments(Z)[1] + law.fit.nugget).T for law in laws])
        logs = (noise / doubt).nan_to_num(0).clamp(1e-3, 1e12).log()
        return float(((mass * logs).sum() / mass.sum()).nan_to_num(0).exp())

    def _candidates(self, Z: Tensor, count: int) -> Tensor:
        """The reference points, the same moved outward, and the old inputs nearest to them."""
        space, encoding = self.settings.space, self.outputs.encoding
        numbers = ~torch.tensor(encoding.layout.categorical, device=Z.device)
        outer = space.nearest(encoding.unscale(_OUTWARD * encoding.scale(Z)).where(numbers, Z))
        old = self.outputs[self.names[0]].model.X
        old = old[encoding.distance(Z, old).argmin(1)[:: -(-len(Z) // _OLD)]]
        # A small reference holds all the loss, but these may be needed to fill the round.
        more = space.sample(count, self.call.seed + 1).to(Z.device) if len(Z) < count else Z[:0]
        X = torch.cat([Z, outer, old, more])
        return X[space.snap(X)[1]]

    def _reduction(self, Z: Tensor, weights: Weights, X: Tensor, pairs: bool) -> VarianceReduction:
        shares = weighted_variances(self.outputs, weights, Z).sum(1)
        kept = torch.zeros_like(shares, dtype=torch.bool)
        kept[shares.argsort(descending=True, stable=True)[:_MOST_GPS]] = True
        sizes, parts = [len(own) for own in weights.values()], []
        for (name, weight), own in zip(weights.items(), kept.split(sizes), strict=True):
            if not own.any():
                continue
            law, rows = self.outputs[name], own.nonzero()[:, 0]
            covariance = law.model.solver.select(rows).covariance(torch.cat([Z, X]), X)[0]
            covariance = covariance + _unseen(law, covariance[:, len(Z) :], Z, X)
            across, among = covariance.split([len(Z), len(X)], 1)
            noise = (law.noise_of(X, X.new_ones(1)) - law.fit.nugget).T[rows].clamp(min=0)
            tie = torch.zeros_like(among)
            if pairs and law.pairing is not None:
                tie = law.pairing.of_orders(law.pairing.orders[rows]).correlation(
                    law.encoding.distance(X, X)
                )
            nugget = law.fit.nugget[rows, None]
            parts.append((across * weight[rows, :, None].sqrt(), among, noise, nugget, tie))
        across, among, noise, nugget, tie = (torch.cat(own) for own in zip(*parts, strict=True))
        made: Counter[tuple[float, ...]] = Counter()
        for trial in self.evidence.trials:
            made[tuple(trial.x[: X.shape[1]].tolist())] += trial.n * (trial.state == "complete")
        keys, hopeless = list(map(tuple, X.tolist())), set(self.failures.hopeless)
        worth = self._works(X) * X.new_tensor([x not in hopeless for x in keys])
        worth = worth * self.settings.space.snap(X)[1]  # which a pending start may not be
        counts = X.new_tensor([made[x] for x in keys])
        return VarianceReduction(
            across, among, noise, nugget, counts, worth, tie if tie.any() else None
        )

    def _calls(self, X: Tensor, picks: Sequence[Pick], n: int) -> list[Planned]:
        """Under an environment each run is a call, in a state of its own."""
        environment = self.settings.space.environment
        if not environment.names:
            return [Planned(X[row].tolist(), n, SAME if paired else FRESH) for row, paired in picks]
        X = X[[pick.row for pick in picks]].repeat_interleave(n, 0)
        unit = np.random.default_rng(self.call.seed).random((len(X), len(environment.names)))
        runs = torch.cat([X, states_at(environment, torch.from_numpy(unit))], 1)
        return [Planned(x, 1) for x in runs.tolist()]

    def _affordable(self, calls: Sequence[Planned]) -> list[Planned]:
        """Those within the budget. The last may be cut short, unless their size is fixed."""
        cost, fixed = self.settings.options.call_cost, isinstance(self.settings.replications, int)
        left, found = self.call.most + cost, []
        for one in calls[: None if math.isinf(self.call.room) else max(int(self.call.room), 1)]:
            if (n := int(min(one.n, left - cost))) < (one.n if fixed else 1):
                break
            found.append(one if n == one.n else Planned(one.x, n))
            left -= n + cost
        return found
