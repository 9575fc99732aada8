"""The joint law of J series that share their steps: each next value given all earlier ones.

p(Y | c) = Π_t Π_j p(Y_tj | c, t, the history before t, Y_t1 … Y_t,j−1), where the context c holds
the inputs and any outputs that come earlier. Fitting and sampling walk through the steps alike.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._laws.sequence.history import History, Profile, squashed
from qfgp._laws.sequence.network import MEMBERS, Given, Network, Rows, fit_network
from qfgp._laws.sequence.rules import Rules, find_rules

_MOST_ROWS = 400_000  # pairs of a run and a step that a network is fitted to


class Moment:
    """Runs that are about to take step t, in which the series take their values in turn."""

    def __init__(self, law: "Steps", context: Tensor, history: History, t: int) -> None:
        profile, rules, self._networks = law.profile, law.rules, law.networks
        self._profile, self._rules, self._history, self._t = profile, rules, history, t
        clock = profile.clock[t, :, None].expand(-1, len(context))
        self._features = torch.cat(
            [clock[:1], context.T, clock[1:], history.features(profile, rules)]
        )
        self._absorbed = rules.absorbed(history.last, history.levels[3], history.levels[2])
        self.last, self.scale = history.last, history.scale(profile, rules)
        self.now = history.last.clone()

    def given(self, j: int) -> Given:
        usual, scale = self._profile.units[2], self.scale[:, j]
        features = self._features
        regressors = self._history.regressors(self._profile, self._t, j, scale)
        if j:
            changes = (self.now - self.last).T[:j]
            ratios = torch.cat([changes / self.scale.T[:j], changes / usual[:j, None]])
            features = torch.cat([features, squashed(ratios.float())])
            regressors = torch.cat([regressors, changes * (usual[j] / usual[:j, None])])
        return Given(features.T, (regressors / scale).float().T)

    def limits(self, j: int) -> tuple[Tensor, Tensor]:
        return self._rules.limits(self._t, j, self.last, self._absorbed, self.now)

    def draw(self, j: int, uniform: Tensor) -> Tensor:
        """Give series j its next values, from uniforms (b, 3); (b,) says which runs end instead."""
        *given, own = (one.unflatten(0, (MEMBERS, -1)) for one in (*self.given(j), uniform))
        may_stay = torch.full_like(own[..., 0], self._t > 0, dtype=torch.bool)
        change, ends = self._networks[j].sample(Given(*given), may_stay, own)
        value = self.last[:, j] + change.flatten() * self.scale[:, j]
        self.now[:, j] = self._rules.settle(j, value).clamp(*self.limits(j))
        return ends.flatten()

    def rows(self, j: int, value: Tensor, ended: Tensor) -> Rows:
        """What a network scores, if series j takes these values or its run has `ended`."""
        (low, high), last, scale = self.limits(j), self.last[:, j], self.scale[:, j]
        cell, later = self._rules.cell[j], self._t > 0
        stayed = (last.clamp(low, high) - value).abs() <= (slack := cell * 1e-3)
        flags = [value <= low + slack, value >= high - slack, stayed & later]
        flags += [torch.full_like(ended, later), ended]
        sizes = ((value - last) / scale).float(), (cell / scale).float()
        return Rows(*self.given(j), *sizes, torch.stack(flags, 1))


@dataclass(frozen=True, eq=False)
class Steps:
    """A fitted law. A context is float32, with a row for each run."""

    profile: Profile
    rules: Rules
    networks: tuple[Network, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of series."""
        return len(self.profile.mean), len(self.networks)

    def sample(self, context: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Runs (b, T, J) and their lengths, from uniforms (b, T, J, 3).

        The runs are divided among the members in equal blocks. They go on past their end.
        """
        (T, J), b = self.shape, len(context)
        history, values = History.start(self.profile, b), self.profile.mean.new_empty(T, b, J)
        lengths, going = values.new_zeros(b, dtype=torch.long), values.new_ones(b, dtype=torch.bool)
        for t, randoms in enumerate(uniform.transpose(0, 1).contiguous()):
            moment = Moment(self, context, history, t)
            for j in range(J):
                going = going & ~moment.draw(j, randoms[:, j])
            values[t], lengths = moment.now, lengths + going
            history = history.after(self.profile, t, moment.now)
        return values.transpose(0, 1), lengths

    def summary(self, Y: Tensor, lengths: Tensor) -> Tensor:
        """(b, ·) the features of whole runs (b, T, J), as a context for later outputs."""
        history = History.start(self.profile, len(Y))
        for t, y in enumerate(Y.unbind(1)):
            later = history.after(self.profile, t, history.last.where(y.isnan(), y))
            history = later.where(t < lengths, history)
        features = history.features(self.profile, self.rules).T
        return torch.cat([features, lengths.clamp(min=0).float().log1p()[:, None]], 1)


def fit_steps(context: Tensor, Y: Tensor, lengths: Tensor, folds: Tensor, inputs: int) -> Steps:
    """From runs Y (R, T, J) with NaN where they have no value, and each one's fold.

    The first so many columns of the context are the `inputs`.
    """
    rules = find_rules(Y, lengths)
    profile, (R, T, J) = Profile.of(Y, rules.cell), Y.shape
    history, generator = History.start(profile, R), torch.Generator().manual_seed(0)
    share = _MOST_ROWS / max(float(lengths.sum()), 1.0)
    parts: list[list[tuple[Tensor, ...]]] = [[] for _ in range(J)]
    may_end = bool((lengths < T).any())
    for t, y in enumerate(Y.unbind(1)):
        moment = Moment(Steps(profile, rules, ()), context, history, t)
        # The first step is unlike all others, and decides much, so all its rows are kept.
        chosen = torch.rand(R, generator=generator).to(Y.device) < (share if t else 1)
        known = ~Y[:, max(t - 1, 0)].isnan() | (not t)
        for j, own in enumerate(y.unbind(1)):
            (low, high), value = moment.limits(j), moment.last[:, j].where(own.isnan(), own)
            ended, asks_end = (lengths == t) & (j == 0), may_end and j == 0
            used = chosen & (ended | (~own.isnan() & known[:, j] & ((low < high) | asks_end)))
            row = (*moment.rows(j, value, ended), folds)
            at = used.nonzero()[:, 0]
            parts[j].append(tuple(one.contiguous().index_select(0, at) for one in row))
            moment.now[:, j] = value
        history = history.after(profile, t, moment.now)
    networks = []
    while parts:
        *rows, owners = map(torch.cat, zip(*parts.pop(0), strict=True))
        networks.append(fit_network(Rows(*rows), owners, 1 + inputs))
    return Steps(profile, rules, tuple(networks))
