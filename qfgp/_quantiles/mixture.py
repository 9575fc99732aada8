"""A distribution as a mixture of parts, each of which is given by its quantile function.

Every law takes this form at a point. The paper's has one part, a law with regimes has one for each
regime and each atom, and an environment multiplies the parts by its nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from qfgp._quantiles import distribution
from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.levels import LevelGrid
from qfgp._tensors.ordered import running_totals

_BISECTIONS = 24
_DENSEST, _SPARSEST = 1e6, 1e-3  # over a part's range, and over a mixture's: slopes stay finite


class Gradient(NamedTuple):
    """The derivatives of o statistics of m mixtures; the first axis may be 1 if all are alike."""

    by_curve: Tensor  # (m, o, S, L)
    by_share: Tensor  # (m, o, S)


@dataclass(frozen=True, eq=False)
class Mixture:
    """m mixtures of S parts, with increasing `curves` (m, S, L) and `shares` (m, S) of sum one."""

    curves: Tensor
    shares: Tensor
    grid: LevelGrid

    @staticmethod
    def single(curves: Tensor, grid: LevelGrid) -> "Mixture":
        """The distributions with these quantile functions (m, L)."""
        return Mixture(curves[:, None], torch.ones_like(curves[:, :1]), grid)

    def pooled(self, mass: Tensor) -> "Mixture":
        """Each run of consecutive mixtures as one, with the probabilities `mass` among them."""
        shares = self.shares.unflatten(0, (-1, len(mass))) * mass[:, None]
        curves = self.curves.unflatten(0, (-1, len(mass)))
        return Mixture(curves.flatten(1, 2), shares.flatten(1), self.grid)

    def total(self, by_part: Tensor) -> Tensor:
        """(m, T) the average of values (m, S, T) over the parts."""
        return (self.shares[:, None] @ by_part)[:, 0]

    def levels(self, y: Tensor, strict: bool = False) -> Tensor:
        """(m, S, T) each part's P(Y ≤ y), or P(Y < y), for y (m, T)."""
        return distribution.cdf(self.curves, self.grid, y[:, None], strict)

    def cdf(self, y: Tensor, strict: bool = False) -> Tensor:
        """(m, T) P(Y ≤ y), or P(Y < y)."""
        return self.total(self.levels(y, strict)).clamp(max=1)

    @property
    def _range(self) -> Tensor:
        """(m, 1, 1)"""
        ends = self.curves[..., -1].amax(1) - self.curves[..., 0].amin(1)
        return ends.clamp(min=1e-150)[:, None, None]

    @property
    def _densest(self) -> Tensor:
        """(m, 1, 1) what stands for the density of an atom: far more than any part's."""
        widths = (self.curves[..., -1] - self.curves[..., 0])[..., None]
        narrowest = widths.where(widths > 0, self._range).amin(1, keepdim=True)
        return _DENSEST / narrowest.clamp(min=1e-150)

    def densities(self, y: Tensor) -> Tensor:
        """(m, S, T) each part's density, kept finite."""
        return distribution.pdf(self.curves, self.grid, y[:, None]).minimum(self._densest)

    def quantile(self, p: Tensor) -> Tensor:
        """(m, P) the least values at which the distribution functions reach p, (P,) or (m, P)."""
        low, high = self.grid.at(self.curves, p[..., None, :]).aminmax(dim=1)
        if self.shares.shape[1] == 1:
            return high
        # Between two neighbouring knots, every part's normal score is linear in the value.
        knots = pad(sort_rows(self.curves.flatten(1)), (0, 1), value=torch.inf)
        short, count = torch.zeros_like(low, dtype=torch.long), knots.shape[1] - 1
        for bit in reversed(range(count.bit_length())):
            tried = (short + 2**bit).clamp(max=count)
            short = tried.where(self.cdf(knots.gather(1, tried - 1)) < p, short)
        high = knots.gather(1, short).clamp(low, high)
        low = pad(knots, (1, 0), value=-torch.inf).gather(1, short).clamp(low, high)
        first, last = (
            distribution.score_of(self.curves, self.grid, end[:, None], strict).clamp(-1e15, 1e15)
            for end, strict in ((low, False), (high, True))
        )
        rise, t = last - first, torch.ones_like(low)
        for step in range(1, _BISECTIONS + 1):
            tried = t - 0.5**step
            t = tried.where(self.total(ndtr(first.addcmul(rise, tried[:, None]))) >= p, t)
        return torch.lerp(low, high, t)

    def tabulated(self) -> Tensor:
        """(m, L) the quantiles on the grid, roughly: read off all the parts' values in order."""
        if self.shares.shape[1] == 1:
            return self.curves[:, 0]
        values, order = self.curves.flatten(1).sort(stable=True)
        masses, p = self.masses.gather(1, order), self.grid.levels.repeat(len(values), 1)
        middles = running_totals(masses) - masses / 2
        above = torch.searchsorted(middles, p).clamp(1, values.shape[1] - 1)
        low, high = middles.gather(1, above - 1), middles.gather(1, above)
        t = ((p - low) / (high - low)).nan_to_num().clamp(0, 1)
        return torch.lerp(values.gather(1, above - 1), values.gather(1, above), t)

    def linearised_quantile(self, p: Tensor) -> tuple[Tensor, Gradient]:
        """Quantiles (m, P) at the levels p (P,), and their derivatives.

        They follow from differentiating Σ share · F(q) = p: a quantile moves as the parts' own
        quantiles do, weighted by their densities there, and away from a part that gains share.
        """
        values = self.quantile(p)
        if self.shares.shape[1] == 1:
            return values, Gradient(self.grid.matrix(p)[None, :, None], 0 * p[None, :, None])
        under, upto = self.levels(values, strict=True), self.levels(values)
        densities = self.densities(values).where(upto == under, self._densest)
        pull, levels = (self.shares[..., None] * densities).mT, ((under + upto) / 2).mT
        density = pull.sum(2, keepdim=True).maximum(_SPARSEST / self._range)
        return values, Gradient(self.on_levels(levels, pull / density), -levels / density)

    def on_levels(self, levels: Tensor, weights: Tensor) -> Tensor:
        """(..., L) the weights of a curve's values in `weights` times its quantiles at `levels`."""
        inside = levels.clamp(self.grid.levels[0], self.grid.levels[-1])
        return weights[..., None] * self.grid.matrix(inside)

    def sample(self, uniform: Tensor) -> Tensor:
        """(m, n) draws, from uniform numbers (m, n) that each pick a part and a level within it."""
        count, size = self.curves.shape[1:]
        ends = self.shares @ self.shares.new_ones(count, count).triu()
        part = torch.searchsorted(ends, uniform.contiguous()).clamp(max=count - 1)
        level = (uniform - pad(ends, (1, 0)).gather(1, part)) / self.shares.gather(1, part)
        a, b, t = self.grid.bracket(level.clamp(2.0**-53, 1 - 2.0**-53))
        flat = self.curves.flatten(1)
        return torch.lerp(flat.gather(1, part * size + a), flat.gather(1, part * size + b), t)

    @property
    def masses(self) -> Tensor:
        """(m, S L) the probability that each value of the curves stands for."""
        return (self.shares[..., None] * self.grid.weights).flatten(1)
