"""How common random numbers tie the errors of different inputs together.

Two inputs' statistics are correlated by the share of their draws that had the same seeds, times
the correlation of two draws with the same seed. That falls with the inputs' distance h as

    level + (1 - white - level) exp(-(h / reach)^power),

fitted to the correlations of the paired draws themselves. `level` is what a seed does to all
inputs alike, and `white` what not even near inputs share; it is 1 where pairing gains nothing.
Pearce, Poloczek and Branke (2022) model a seed in the same three parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from qfgp._gp.fit import Solved, Start, solve_gps
from qfgp._gp.stock import KernelChoice
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.noise import CurveNoise
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.ordered import shuffled

_WHITE = (1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
_LEVEL = (0.0, 0.5, 0.9)  # as shares of what is not white
_REACH = tuple(2.0**i for i in range(-2, 9))  # in typical distances
_POWER = (1.0, 1.5, 2.0)
_MOST_PAIRS = 4000
_BIN, _NODES = 0.15, 48  # a bin's width in the logarithm of distance; correlations tried in each
_HIGHEST_ORDER = 8.0
_DOUBT = 0.3  # of the logarithm of `white`: how far off it may be


@dataclass(frozen=True, eq=False)
class Seeding:
    """What a study knows of its calls' seeds, for n inputs and P pairs of calls.

    Attributes:
        overlap: (n, n) the draws of two inputs that had the same seed, over √(N₁ N₂).
        rows: (2, P) the inputs of two calls with the same seed.
        unlikeness: (P,) one less the correlation of those calls' draws.
        counts: (P,) the draws from which that is known.
    """

    overlap: Tensor
    rows: Tensor
    unlikeness: Tensor
    counts: Tensor


class SeedGroup(NamedTuple):
    """The runs that had the next call's seed."""

    X: Tensor  # (b, d) the complete ones' inputs
    shares: Tensor  # (b,) of those inputs' draws
    pending: Tensor  # (p,) a label for each pending run's seed; 0 for this one


@dataclass(frozen=True, eq=False)
class Pairing:
    """The errors' correlations between n inputs, for each of k statistics.

    Attributes:
        overlap: As `Seeding` has it.
        law: (4,) white, level, reach and power.
        orders: (k,) a statistic's correlation is that of single draws to this power: 1 for a mean
            and 2 for a variance, as their Hermite expansions have it.
    """

    overlap: Tensor
    law: Tensor
    orders: Tensor

    def of_orders(self, orders: Tensor) -> "Pairing":
        return replace(self, orders=orders)

    def correlation(self, distance: Tensor) -> Tensor:
        """(k, a, b) for calls with the same seeds, at different inputs so far apart (a, b)."""
        return _correlation(distance, *self.law) ** self.orders[:, None, None]

    def split(self, encoding: Encoding, X: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Variances (n, k) as each input's own part (n, k), and the shared one (k, n, n)."""
        deviation = noise.T.sqrt()
        shared = self.correlation(encoding.distance(X, X)) * self.overlap
        return noise * self.white, shared * deviation[:, :, None] * deviation[:, None, :]

    @property
    def white(self) -> Tensor:
        """(k,) the share of each statistic's variance that is an input's own."""
        return 1 - (1 - self.law[0]) ** self.orders

    def redundancy(self, encoding: Encoding, X: Tensor, counts: Tensor) -> float:
        """How many of the draws at X tell as much as one independent draw would."""
        together = _correlation(encoding.distance(X, X), *self.law) * self.overlap
        return float(self.law[0] + counts.sqrt() @ together @ counts.sqrt() / counts.sum())


def _correlation(h: Tensor, white: Tensor, level: Tensor, reach: Tensor, power: Tensor) -> Tensor:
    return level + (1 - white - level) * (-((h / reach) ** power)).exp()


def log_likelihood(true: Tensor, seen: Tensor, counts: Tensor) -> Tensor:
    """That of a `true` correlation, given the one `seen` in so many pairs of normal draws.

    This is Fisher's (1915) density, which holds even for two draws. Its hypergeometric factor lies
    between 1 and π / 2, and is approximated to within 7%.
    """
    apart = 1 - true * seen
    factor = -(-(1 - (apart / 2).sqrt()) / (2 * counts - 1)).log1p()
    return (counts - 1) / 2 * (-true.square()).log1p() - (counts - 1.5) * apart.log() + factor


def learn_pairing(seeding: Seeding | None, encoding: Encoding, X: Tensor) -> Pairing | None:
    """The law under which the paired draws are likeliest, or None if they show no tie."""
    if seeding is None or not len(seeding.counts):
        return None
    chosen = shuffled(len(seeding.counts), X.device)[:_MOST_PAIRS]
    first, second = encoding.embed(X)[seeding.rows[:, chosen]]
    distance = (first - second).norm(dim=1)
    laws = torch.cartesian_prod(*map(X.new_tensor, (_WHITE, _LEVEL, _REACH, _POWER)))
    laws[:, 1] *= 1 - laws[:, 0]
    laws[:, 2] *= distance.mean().clamp(min=1e-100)
    # The pairs' likelihoods are summed in bins of distance, at nodes of log(1 - correlation).
    places, bins = (distance.clamp(min=1e-100).log() / _BIN).round().unique(return_inverse=True)
    nodes = torch.linspace(0, 1, _NODES).to(X) * (least := math.log(_WHITE[0]))
    seen, counts = 1 - seeding.unlikeness[chosen], seeding.counts[chosen]
    table = log_likelihood(-nodes.expm1()[:, None], seen, counts) @ one_hot(bins).to(X)
    expected = _correlation((_BIN * places).exp(), *laws.T[:, :, None])
    at = ((-expected).log1p() / least * (_NODES - 1)).clamp(0, _NODES - 1.001)
    below, above = (table.gather(0, at.long() + step) for step in (0, 1))
    law = laws[below.lerp(above, at.frac()).sum(1).argmax()]
    return Pairing(seeding.overlap, law, X.new_ones(1)) if law[0] < 1 else None


def solve_paired(
    pairing: Pairing | None,
    encoding: Encoding,
    X: Tensor,
    Y: Tensor,
    noise: Tensor,
    kernels: Sequence[KernelChoice],
    doubt: float,
    start: Start | None,
) -> Solved:
    """`solve_gps`, with the noise shared as `pairing` says. The fit scales only what is not."""
    shared = None
    if pairing is not None:
        noise, shared = pairing.split(encoding, X, noise)
        doubt -= _DOUBT * math.log(float(pairing.law[0]))
    return solve_gps(encoding, X, Y, noise, kernels, doubt, start, shared)


def orders_of(noise: CurveNoise, grid: LevelGrid, weights: Tensor) -> Tensor:
    """(k,) the mean Hermite order of the summaries `weights @ curve`, over all the curves."""
    density = (-grid.scores.square() / 2).exp() / (2 * torch.pi) ** 0.5
    rise = (noise.amplitude * density).square().sum(0)  # of the curves in the normal score
    slopes = weights.square() / grid.weights @ rise + weights.sum(1).square() * noise.shift.sum()
    return (slopes / noise.along(weights).sum(0).clamp(min=1e-300)).clamp(1, _HIGHEST_ORDER)
