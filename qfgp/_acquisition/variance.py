"""A batch of calls that most reduces a weighted sum of the GPs' variances.

With even weights this is the integrated mean squared prediction error, which also decides when to
repeat an input (Binois, Huang, Gramacy and Ludkovski, 2019). Weights that single out a boundary
make it the targeted error of Picheny et al. (2010). A GP's variance does not depend on the values
that it will see, so the calls are chosen one after another, each given those before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST = 1e-6  # of a candidate's first variance: what rounding leaves of it counts as noise


class Pick(NamedTuple):
    """A candidate's row, and whether its call has the seed of the call before it."""

    row: int
    paired: bool


class Outcome(NamedTuple):
    """What is new in a call: its covariances (K, z) and (K, c), and its variance (K,)."""

    row: int
    across: Tensor
    among: Tensor
    variance: Tensor


@dataclass(eq=False)
class VarianceReduction:
    """For K GPs, z reference points and c candidates. The tensors are updated in place.

    Attributes:
        across: (K, z, c) the covariances with the reference points, times the weights' roots.
        among: (K, c, c) those between the candidates.
        per_draw: (K, c) the noise variance of one draw.
        nugget: (K, 1) that which all the draws at an input share.
        counts: (c,) the draws that each candidate has had.
        worth: (c,) a factor on each one's gain, such as the chance that its call works.
        tie: (K, c, c) the correlations of two calls' noise, if they may share a seed.
    """

    across: Tensor
    among: Tensor
    per_draw: Tensor
    nugget: Tensor
    counts: Tensor
    worth: Tensor
    tie: Tensor | None = None

    def __post_init__(self) -> None:
        self._floor = _LEAST * self._variance + 1e-290

    @property
    def _variance(self) -> Tensor:
        return self.among.diagonal(dim1=1, dim2=2).clamp(min=0)

    def _total(self, n: float) -> Tensor:
        """(K, c) the variance of what n more draws tell. At an old input they repeat its nugget."""
        shared, draw = self.nugget * self.counts, self.per_draw.clamp(min=1e-290)
        noise = (1 + shared / draw) * (shared + draw) / n + self.nugget * (1 + shared / draw)
        return self._variance + noise.nan_to_num(1e290, 1e290) + self._floor

    def _condition(self, outcome: Outcome, n: float) -> None:
        slopes = (outcome.among / outcome.variance[:, None])[:, None]
        self.across.baddbmm_(outcome.across[..., None], slopes, alpha=-1)
        self.among.baddbmm_(outcome.among[..., None], slopes, alpha=-1)
        self.counts[outcome.row] += n

    def observe(self, row: int, n: float) -> Outcome:
        """Allow for a call with a seed of its own."""
        across, among = self.across[..., row].clone(), self.among[..., row].clone()
        self._condition(found := Outcome(row, across, among, self._total(n)[:, row]), n)
        return found

    def _after(self, first: Outcome, total: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """(K, c) for calls with the seed of the one that was observed last.

        They are the regression of their noise on that call's outcome, and the variance left.
        """
        assert self.tie is not None
        sizes = (self.per_draw * self.per_draw[:, first.row, None]).sqrt() / n
        covariance = self.tie[:, first.row] * sizes
        shift = covariance / first.variance[:, None]
        return shift, (total - shift * (2 * first.among + covariance)).maximum(self._floor)

    def _observe_after(self, first: Outcome, row: int, n: int) -> None:
        shift, left = (own[:, row] for own in self._after(first, self._total(n), n))
        across = self.across[..., row] - shift[:, None] * first.across
        among = self.among[..., row] - shift[:, None] * first.among
        self._condition(Outcome(row, across, among, left), n)

    def _gains(self, n: int, first: Outcome | None) -> Tensor:
        """(1 or 2, c) what a call would remove with a new seed, and with that of the `first`."""
        total, squares = self._total(n), torch.linalg.vector_norm(self.across, dim=1).square()
        gains = [(squares / total).sum(0)]
        if first is not None:
            shift, left = self._after(first, total, n)
            products = (first.across[:, None] @ self.across)[:, 0]
            squares = squares - shift * (
                2 * products - shift * first.across.square().sum(1)[:, None]
            )
            gains.append((squares / left).sum(0))
            gains[1][first.row] = 0  # which would be the same call again
        return torch.stack(gains).nan_to_num(0, 0).clamp(min=0)

    def choose(self, calls: int, n: int, room: float, repeats: bool) -> list[Pick]:
        """At most so many calls of n draws, of which at most `room` are at new inputs."""
        picks, first = list[Pick](), None
        while len(picks) < calls:
            new = self.counts == 0
            worth = self.worth * (new * (room >= 1) + ~new * repeats)
            if not worth.any():
                break
            paired, row = divmod(int(((self._gains(n, first) + 1e-300) * worth).argmax()), len(new))
            picks.append(Pick(row, bool(paired)))
            room -= bool(new[row])
            if paired and first is not None:
                self._observe_after(first, row, n)
                first = None
            else:
                outcome = self.observe(row, n)
                first = None if self.tie is None else outcome
        return picks
