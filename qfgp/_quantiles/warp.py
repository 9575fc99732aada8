"""Increasing maps from an output's values to the latent scale on which it is emulated.

Quantiles commute with any increasing map, so a warp costs a quantile or a probability nothing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

Gaps = tuple[tuple[float, float], ...]
_BEYOND = 0.25  # of the data's latent range: how far past it a transform stays curved


@dataclass(frozen=True)
class Warp:
    """Gaps are closed, then the values are transformed by asinh((y - centre) / scale) if scale > 0.

    The transform is linear near its centre and logarithmic far from it. Outside `reach` it goes on
    straight, so that no extrapolation explodes.

    Attributes:
        gaps: Empty stretches (low, high), in order, each squeezed to the length `closed`.
        fixed: A value that closing the gaps leaves where it is.
        reach: Two latent values.
        ends: For a share between these two values: arcsin √share, in place of all the above.
    """

    gaps: Gaps = ()
    closed: float = 0.0
    fixed: float = 0.0
    centre: float = 0.0
    scale: float = 0.0
    reach: tuple[float, float] = (0.0, 0.0)
    ends: tuple[float, float] | None = None

    def __bool__(self) -> bool:
        """Whether it changes anything."""
        return bool(self.gaps or self.scale or self.ends)

    def transformed(self, centre: float, scale: float, values: Tensor) -> "Warp":
        """These gaps with that transform, or none for the scale 0, over these values' range."""
        straight = replace(self, centre=0.0, scale=0.0)
        if not scale:
            return straight
        ends = straight.forward(torch.stack([values.min(), values.max()]))
        low, high = ((ends - centre) / scale).asinh().tolist()
        extra = _BEYOND * (high - low)
        return replace(self, centre=centre, scale=scale, reach=(low - extra, high + extra))

    @property
    def home(self) -> tuple[float, float]:
        """The stretch between gaps that holds `fixed`."""
        below = (high for _, high in self.gaps if high <= self.fixed)
        above = (low for low, high in self.gaps if high > self.fixed)
        return max(below, default=-math.inf), min(above, default=math.inf)

    def narrowed(self, margin: float) -> "Warp":
        """With gaps that stay so far clear of the values beside them."""
        wide = (gap for gap in self.gaps if gap[1] - gap[0] > 4 * margin)
        return replace(self, gaps=tuple((low + margin, high - margin) for low, high in wide))

    def outside_gaps(self, y: Tensor) -> Tensor:
        """Values, with any that lies within a gap moved to its nearer end."""
        for low, high in self.gaps:
            end = torch.full_like(y, low).masked_fill(y > (low + high) / 2, high)
            y = end.where((y > low) & (y < high), y)
        return y

    def amid_gaps(self, y: Tensor, strict: bool) -> Tensor:
        """Cuts that count values as if they were `outside_gaps`: any within a gap is its middle."""
        for low, high in self.gaps:
            inside = (y > low) & (y <= high) if strict else (y >= low) & (y < high)
            y = y.masked_fill(inside, (low + high) / 2)
        return y

    @cached_property
    def _pieces(self) -> list[list[float]]:
        """The breaks before and after; then each piece's anchor before and after, and slope.

        Each piece is anchored at its end nearest to `fixed`, so that a remote gap costs no digits.
        """
        before = [end for gap in self.gaps for end in gap]
        home = 2 * sum(high <= self.fixed for _, high in self.gaps)
        after, slopes = list(before), [1.0]
        for low, high in self.gaps:
            slopes += [self.closed / (high - low), 1.0]
        for i in range(home + 1, len(before)):
            after[i] = after[i - 1] + (before[i] - before[i - 1]) * slopes[i]
        for i in reversed(range(home - 1)):
            after[i] = after[i + 1] - (before[i + 1] - before[i]) * slopes[i + 1]
        anchors = ([*own[:home], 0.0, *own[home:]] for own in (before, after))
        return [before, after, *anchors, slopes]

    def _piece(self, values: Tensor, latent: bool) -> tuple[Tensor, Tensor, Tensor]:
        index = torch.bucketize(values.contiguous(), values.new_tensor(self._pieces[latent]))
        before, after, slope = (values.new_tensor(row)[index] for row in self._pieces[2:])
        return before, after, slope

    def forward(self, y: Tensor) -> Tensor:
        """Latent values."""
        if self.ends:
            share = (y - self.ends[0]) / (self.ends[1] - self.ends[0])
            return share.clamp(0, 1).sqrt().asin() + (share - share.clamp(0, 1))
        if self.gaps:
            before, after, slope = self._piece(y, latent=False)
            y = after + (y - before) * slope
        if self.scale:
            u = (y - self.centre) / self.scale
            inside = u.clamp(*map(math.sinh, self.reach))
            return inside.asinh() + (u - inside) / inside.hypot(inside.new_ones(()))
        return y

    def _unscaled(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        if not self.scale:
            return z, 1.0
        inside = z.clamp(*self.reach)
        slope = self.scale * inside.cosh()
        return self.centre + self.scale * inside.sinh() + (z - inside) * slope, slope

    def inverse(self, z: Tensor) -> Tensor:
        """The output's values."""
        if self.ends:
            share = z.clamp(0, math.pi / 2).sin().square()
            return self.ends[0] + share * (self.ends[1] - self.ends[0])
        y = self._unscaled(z)[0]
        if self.gaps:
            before, after, slope = self._piece(y, latent=True)
            return before + (y - after) / slope
        return y

    def slope(self, z: Tensor) -> Tensor:
        """The derivative of `inverse`."""
        if self.ends:
            return (2 * z.clamp(0.01, math.pi / 2 - 0.01)).sin() * (self.ends[1] - self.ends[0])
        y, slope = self._unscaled(z)
        return slope / self._piece(y, latent=True)[2] if self.gaps else slope * torch.ones_like(z)

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Warp":
        fields: dict[str, Any] = {
            key: float(stored[key]) for key in ("closed", "fixed", "centre", "scale")
        }
        gaps = tuple((float(low), float(high)) for low, high in stored["gaps"])
        return Warp(gaps, **fields, reach=(stored["reach"][0], stored["reach"][1]))
