"""Quantile curves as formats 1 and 2 read them, so that such files give the quantiles they gave."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._laws.curves.law import CurveLaw
from qfgp._tensors.ordered import running_shares

_SNAP = 1.5  # typical errors within which a prediction is taken to be on an atom
_SWALLOWED = 0.1  # of the draws on one side of an atom: so many at most lie within that reach


@dataclass(frozen=True, eq=False, kw_only=True)
class EarlierCurves(CurveLaw):
    """Values near an atom are put on it, and quantiles are on the lattice only if it `rounds`."""

    rounds: bool

    def curves(self, means: Tensor) -> Tensor:
        curves, reach = self._restrained(means), _SNAP * self._typical_error
        for atom, below, above in self._atoms:
            near = (atom - curves <= reach.clamp(max=below)) & (
                curves - atom <= reach.clamp(max=above)
            )
            curves = torch.where(near, atom, curves)
        return self._repaired(curves).clamp(*self.latent_bounds)

    def _widened(self, means: Tensor, variances: Tensor) -> Tensor:
        plain = self.curves(means)
        on_atom = torch.isin(plain, plain.new_tensor([atom for atom, _, _ in self._atoms]))
        return plain.where(on_atom, super()._widened(means, variances))

    def settle(self, quantiles: Tensor, side: Tensor | float = 0.0) -> Tensor:
        if self.rounds:
            return self.values(quantiles)
        support, quantiles = self.support, self.warp.outside_gaps(self.real(quantiles))
        return (quantiles + side * support.step / 2).clamp(support.lower, support.upper)

    @cached_property
    def _atoms(self) -> list[tuple[float, float, float]]:
        """Each latent atom, and how far below and above it a prediction may be put on it.

        However large the emulator's error, an atom must not swallow the draws that are not on it.
        """
        if not self.support.atoms:
            return []
        found, seen = [], self.warp.forward(self.observed.steps)
        for atom in self.warp.forward(seen.new_tensor(self.support.atoms)).tolist():
            sides = []
            for distance in (atom - seen, seen - atom):
                mass = self.grid.weights.expand_as(seen)[distance > 0]
                distance, order = distance[distance > 0].sort()
                if not len(distance):
                    sides.append(math.inf)
                    continue
                within = distance[running_shares(mass[order]) >= _SWALLOWED]
                empty = float(distance[0])  # of which the far half belongs to the draws beyond
                sides.append(max(float(within[0]) - empty, empty / 2))
            found.append((atom, sides[0], sides[1]))
        return found
