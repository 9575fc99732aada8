"""What a step's law is given: the time, and a summary of fixed size of the run so far."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._laws.sequence.rules import Rules

_RATES = (1 / 3, 1 / 10, 1 / 30)  # of the exponentially weighted means
_SIZE_RATE = 1 / 4  # of that of the changes' size
_MODES, _MODE_RUNS = 3, 500  # principal components of each series, and the runs that give them
_LEAST_SCALE = 1e-3  # of a series' usual change


@dataclass(frozen=True, eq=False)
class Profile:
    """J series over all runs together, which shows any season however sharp it is.

    Attributes:
        mean: (T, J) at each step, like the standard deviation `spread`.
        change: (T, J) the root mean square of the change that leads to each step.
        modes: (T, ·) the leading principal components of the standardised runs.
        units: (4, J) over all steps: the mean, the standard deviation, the usual change, and the
            least value.
    """

    mean: Tensor
    spread: Tensor
    change: Tensor
    modes: Tensor
    units: Tensor

    @staticmethod
    def of(Y: Tensor, cell: Tensor) -> "Profile":
        """From runs (R, T, J), with NaN where they have no value."""

        def size(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
            return values.square().nanmean(axes).sqrt().nan_to_num(0)

        centre, changes = Y.nanmean((0, 1)).nan_to_num(0), Y.diff(dim=1)
        mean, deviation = Y.nanmean(0), size(Y - centre, (0, 1)) + cell
        mean = centre.where(mean.isnan(), mean)
        spread = size(Y - mean, 0) + cell / 2 + _LEAST_SCALE * deviation
        usual = (size(changes, (0, 1)) if Y.shape[1] > 1 else deviation) + cell
        change = torch.cat([spread[:1], size(changes, 0) + _LEAST_SCALE * usual])
        scores = ((Y[:: len(Y) // _MODE_RUNS + 1] - mean) / spread).nan_to_num(0).permute(2, 0, 1)
        modes = torch.linalg.svd(scores, full_matrices=False).Vh[:, :_MODES].flatten(0, 1).T
        modes = modes * modes.gather(0, modes.abs().argmax(0, keepdim=True)).sign()
        least = Y.nan_to_num(torch.inf).amin((0, 1)).minimum(centre)
        return Profile(mean, spread, change, modes, torch.stack([centre, deviation, usual, least]))

    @cached_property
    def moves(self) -> Tensor:
        """(2, T, J) the changes of `mean` and of `spread` that lead to each step."""
        return pad(torch.stack([self.mean, self.spread]).diff(dim=1), (0, 0, 1, 0))

    @cached_property
    def clock(self) -> Tensor:
        """(T, ·) the features of each step."""
        centre, deviation, usual, _ = self.units
        t = torch.arange(len(self.mean), dtype=centre.dtype, device=centre.device)[:, None]
        pooled = [(self.mean - centre) / deviation, self.moves[0] / usual]
        pooled += [(self.spread / deviation).log(), (self.change / usual).log()]
        turns = pad(self.modes.diff(dim=0), (0, 0, 1, 0))
        return torch.cat([t, t.log1p(), t.clamp(max=1), *pooled, self.modes, turns], 1).float()


@dataclass(frozen=True, eq=False)
class History:
    """Runs of J series up to some step. Each tensor ends in (runs, J).

    Attributes:
        levels: The last value, the mean, the greatest and the least so far, and the first.
        changes: The last three.
        smooth: Exponentially weighted means of the values.
        sizes: Such a mean of the changes' size, and their plain mean.
        scores: The standard score among all runs: the last, such a mean, and the plain mean.
        still: The number of steps since the last change.
    """

    levels: Tensor
    changes: Tensor
    smooth: Tensor
    sizes: Tensor
    scores: Tensor
    still: Tensor

    @staticmethod
    def start(profile: Profile, runs: int) -> "History":
        """Before the first step, at which a run is expected where all runs are."""
        level, size = (one[0].expand(runs, -1) for one in (profile.mean, profile.spread))
        none = torch.zeros_like(level)
        parts = [(level, 5), (none, 3), (level, len(_RATES)), (size, 2), (none, 3), (none, 1)]
        return History(*(own.expand(count, -1, -1) for own, count in parts))

    @property
    def last(self) -> Tensor:
        return self.levels[0]

    def after(self, profile: Profile, t: int, y: Tensor) -> "History":
        """With the values y (runs, J) of step t."""
        score = (y - profile.mean[t]) / profile.spread[t]
        if not t:
            size = profile.change[min(1, len(profile.change) - 1)].expand_as(self.sizes)
            return replace(
                self,
                levels=y.expand_as(self.levels),
                smooth=y.expand_as(self.smooth),
                sizes=size,
                scores=score.expand_as(self.scores),
            )
        last, mean, most, least, first = self.levels
        change, share = y - last, 1 / (t + 1)
        size = change.abs()
        return History(
            torch.stack([y, mean.lerp(y, share), most.maximum(y), least.minimum(y), first]),
            torch.cat([change[None], self.changes[:-1]]),
            torch.stack([own.lerp(y, rate) for own, rate in zip(self.smooth, _RATES, strict=True)]),
            torch.stack([self.sizes[0].lerp(size, _SIZE_RATE), self.sizes[1].lerp(size, 1 / t)]),
            torch.stack(
                [score, self.scores[1].lerp(score, _RATES[1]), self.scores[2].lerp(score, share)]
            ),
            (self.still + 1) * (change == 0),
        )

    def where(self, going: Tensor, other: "History") -> "History":
        """This for the runs that are `going` (runs,), and the other for those that have ended."""
        names = (one.name for one in fields(self))
        return History(*(getattr(self, k).where(going[:, None], getattr(other, k)) for k in names))

    def scale(self, profile: Profile, rules: Rules) -> Tensor:
        """(runs, J) the size of each run's recent changes, which is the unit of its next one."""
        return self.sizes[0] + (rules.cell / 2 + _LEAST_SCALE * profile.units[2])

    def features(self, profile: Profile, rules: Rules) -> Tensor:
        """(·, runs) the summary, free of the series' units."""
        (centre, deviation, usual, least), scale = profile.units, self.scale(profile, rules)
        last, unit = self.last, torch.where(rules.step > 0, rules.step, deviation / 100)
        ratios = [
            (self.levels[:3] - least) / unit,
            torch.cat([self.changes, last - self.smooth, (self.levels[2] - last)[None]]) / scale,
            self.changes[:1] / usual,
            self.sizes[1:] / (usual / 100),
            (scale / (_LEAST_SCALE * usual))[None],
            self.still,
        ]
        bounds = torch.stack([last <= rules.lower, last >= rules.upper])
        plain = torch.cat([(self.levels - centre) / deviation, self.scores]).float()
        found = torch.cat([plain, squashed(torch.cat(ratios).float()), bounds])
        return found.transpose(1, 2).flatten(0, 1)

    def regressors(self, profile: Profile, t: int, j: int, scale: Tensor) -> Tensor:
        """(·, runs) the moves, in the series' units, of which a next change is a weighted sum."""
        last, (drift, widening) = self.last[:, j], profile.moves[:, t, j]
        pooled = torch.stack([drift, profile.spread[t, j], profile.change[t, j]])
        own = [scale, self.changes[0, :, j], *(last - self.smooth[:2, :, j])]
        own += [
            profile.mean[t, j] - last,
            widening * self.scores[0, :, j],
            last - profile.units[3, j],
        ]
        return torch.cat([torch.stack(own), pooled[:, None].expand(-1, len(last))])


def squashed(values: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return values.abs().log1p() * values.sign()
