"""What the draws show of a mixture before any is fitted: atoms, gaps, modes and outliers."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.law import SAMPLED
from qfgp._laws.table import Table
from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Gaps, Warp
from qfgp._tensors.ordered import some_rows

_STANDS_OUT, _ATOM_SHARE = 3.0, 0.02  # a count that is an atom: times its neighbours; of all draws
_LOOKED_AT, _SLICES = 500, 16  # inputs, and stretches of levels, in the search for two modes
_TROUGH = 4.0  # times less dense than the modes on either side
_FENCE = 3.0  # times the central 80% of all draws: an outlier lies farther from their median


@dataclass(frozen=True, eq=False)
class Structure:
    """Read off all the draws in a table, and the curves that were fitted to them."""

    curves: CurveLaw
    table: Table

    @cached_property
    def rows(self) -> Tensor:
        """(n,) where the curves' inputs are among the table's."""
        return self.table.rows_of(self.curves.X)

    @cached_property
    def _ranges(self) -> Tensor:
        """(2, n) each input's least and greatest draw."""
        return self.table.ranges()[:, self.rows]

    @cached_property
    def gaps(self) -> Gaps:
        """The empty stretches of the output's range, also beyond the curves' outermost levels."""
        steps, (least, most) = self.curves.observed.steps, self._ranges
        steps = torch.cat([least[:, None], steps, most[:, None]], 1)
        return find_gaps(steps, sort_rows(steps.flatten())).gaps

    @property
    def jumps(self) -> list[float]:
        """The middles of the gaps that repeated runs never cross, where the response jumps."""
        if self.curves.observed.counts.median() < 2:
            return []
        least, most = self._ranges
        return [(a + b) / 2 for a, b in self.gaps if not ((least <= a) & (most >= b)).any()]

    @cached_property
    def atoms(self) -> list[float]:
        """The values that have a probability of their own, apart from any regime's.

        They are the atoms of a continuous output, both values of a yes-or-no output, and any count
        that is several times as common as its neighbours.
        """
        steps, step = self.curves.observed.steps, self.curves.support.step
        if not step:
            return list(self.curves.support.atoms)
        values, repeats = steps.unique(return_counts=True)
        if len(values) == 2:
            return values.tolist()
        close = values.diff() < 1.5 * step
        beside = pad(repeats[1:] * close, (0, 1)).maximum(pad(repeats[:-1] * close, (1, 0)))
        common = repeats > _ATOM_SHARE * steps.numel()
        return values[common & (repeats > _STANDS_OUT * beside)].tolist()

    @cached_property
    def shows_parts(self) -> bool:
        """Whether the output is evidently a mixture."""
        return bool(self.gaps or self.atoms or self._dip > _TROUGH)

    @property
    def _dip(self) -> float:
        """How many times denser two modes are than the trough between, at a tenth of the inputs."""
        law, rows = self.curves, some_rows(len(self.rows), _LOOKED_AT, self.rows.device)
        levels = torch.linspace(0.02, 0.98, _SLICES + 1, dtype=law.X.dtype, device=law.device)
        curves = law.grid.dense.at(law.curves(law.model.fitted()[rows]), levels)
        widths = law.real(curves).diff()  # of slices with equal probability
        before, after = widths.cummin(1).values, widths.flip(1).cummin(1).values.flip(1)
        return float((widths / before.maximum(after)).nan_to_num(1, 1).amax(1).quantile(0.9))

    @cached_property
    def support(self) -> Support:
        """The curves' support with all the atoms, of which one at either end is also a bound."""
        y, atoms = self.table.y, set(self.atoms)
        group = torch.bucketize(y, y.new_tensor([sum(gap) / 2 for gap in self.gaps]))
        free = ~torch.isin(y, y.new_tensor(self.atoms))
        for own in (y[free & (group == g)] for g in range(len(self.gaps) + 1)):
            if len(own) > 1 and own.min() == own.max():  # a penalty value, however rare
                atoms.add(float(own[0]))
        support, (least, most) = self.curves.support, (float(end) for end in y.aminmax())
        return replace(
            support,
            lower=least if least in atoms else support.lower,
            upper=most if most in atoms else support.upper,
            atoms=tuple(sorted(atoms)),
        )

    @cached_property
    def fences(self) -> tuple[float, ...]:
        """The two values beyond which there are outliers that no transform has drawn in, if any."""
        y = self.table.y
        free = y[~torch.isin(y, y.new_tensor(self.support.atoms))]
        if self.curves.warp.scale or not len(free):
            return ()
        sample = free[some_rows(len(free), SAMPLED, y.device)]
        low, middle, high = sample.quantile(y.new_tensor([0.1, 0.5, 0.9])).tolist()
        reach = _FENCE * max(high - low, self.support.step)
        return (middle - reach, middle + reach) if 0 < reach < (free - middle).abs().max() else ()

    @property
    def warp(self) -> Warp:
        """The curves' transform, or one that is logarithmic beyond the fences."""
        if self.fences:
            low, high = self.fences
            return Warp().transformed((low + high) / 2, (high - low) / 2, self.table.y)
        return Warp().transformed(self.curves.warp.centre, self.curves.warp.scale, self.table.y)

    @property
    def cuts(self) -> list[float]:
        """The values that part the draws into groups, of which each starts its own regimes."""
        return sorted([*self.fences, *(sum(gap) / 2 for gap in self.gaps)])
