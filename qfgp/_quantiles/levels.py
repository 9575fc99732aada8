"""The level grid on which quantile functions are held, and the rule for every other level.

Glossary:
    level  a probability p in (0, 1)
    score  its normal score Φ⁻¹(p)
    curve  a quantile function's values on the grid, shape (..., L)

Between grid levels, and beyond them, a curve is linear in the score. The rule is exact for
normal outputs and linear in the curve, so it keeps a Gaussian posterior Gaussian.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtri

_TAIL = (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50, 65, 80, 100, 125, 150, 175, 200, 250)
_STEPS = (*_TAIL, 300, 350, 400, 450, *range(500, 5000, 100))  # in units of 1e-4
_TAIL_BASELINE = 0.5  # the tails' slope is taken over this many scores, to keep it steady


def default_levels(device: torch.device) -> Tensor:
    """137 levels from 0.0001 to 0.9999: every percent in the middle, finer in the tails."""
    steps = (*_STEPS, 5000, *(10_000 - step for step in reversed(_STEPS)))
    return torch.tensor(steps, dtype=torch.float64, device=device) / 10_000


@dataclass(frozen=True, eq=False)
class LevelGrid:
    """At least two increasing levels, shape (L,)."""

    levels: Tensor

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def scores(self) -> Tensor:
        return ndtri(self.levels)

    @cached_property
    def edges(self) -> Tensor:
        """(L + 1,) bounds of the cell of probability that each level stands for."""
        p = self.levels
        return torch.cat([p.new_zeros(1), (p[1:] + p[:-1]) / 2, p.new_ones(1)])

    @cached_property
    def weights(self) -> Tensor:
        """(L,) trapezoid weights: `curve @ weights` is the mean."""
        return self.edges.diff()

    @cached_property
    def dense(self) -> "LevelGrid":
        """This grid joined with the default one: fine enough for moments and densities."""
        joined = torch.cat([self.levels, default_levels(self.levels.device)]).sort().values
        return LevelGrid(joined[joined.diff(prepend=joined.new_zeros(1)) > 1e-12])

    def bracket(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Indices a < b and a fraction t, shaped like p, with Q(p) = (1 - t) Q[a] + t Q[b]."""
        z, grid, last = ndtri(p).contiguous(), self.scores, len(self) - 1
        b = torch.searchsorted(grid, z).clamp(1, last)
        a = b - 1
        b = torch.where(z < grid[0], (grid < grid[0] + _TAIL_BASELINE).sum().clamp(max=last), b)
        inner = (last - (grid > grid[-1] - _TAIL_BASELINE).sum()).clamp(min=0)
        a = torch.where(z > grid[-1], inner, a)
        return a, b, (z - grid[a]) / (grid[b] - grid[a])

    def matrix(self, p: Tensor) -> Tensor:
        """(..., L) weights such that `matrix(p) @ curve` is the quantile at each level in p."""
        a, b, t = (part[..., None] for part in self.bracket(p))
        return p.new_zeros(*p.shape, len(self)).scatter_(-1, a, 1 - t).scatter_add_(-1, b, t)

    def at(self, curves: Tensor, p: Tensor) -> Tensor:
        """Quantiles (..., P) of curves (..., L), at levels p that broadcast to (..., P)."""
        a, b, t = (part.expand(*curves.shape[:-1], -1) for part in self.bracket(p))
        return torch.lerp(curves.gather(-1, a), curves.gather(-1, b), t)

    def integral(self, p: Tensor) -> Tensor:
        """(..., L) weights such that `integral(p) @ curve` integrates the curve from 0 to p."""
        p, levels = p[..., None], self.levels
        width = levels.diff()
        t = ((p - levels[:-1]) / width).clamp(0, 1)
        upper = width * t.square() / 2
        before, after = p.clamp(max=levels[0]), (p - levels[-1]).clamp(min=0)
        return torch.cat([before, upper], -1) + torch.cat([width * t - upper, after], -1)

    def densify(self, curves: Tensor) -> Tensor:
        """The same curves on the dense grid."""
        return curves if len(self.dense) == len(self) else self.at(curves, self.dense.levels)
