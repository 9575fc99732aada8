"""The values an output can take: its bounds, its lattice and its atoms."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._quantiles.empirical import Samples, sort_rows
from qfgp._quantiles.levels import LevelGrid

_ATOM_SHARE, _ATOM_DRAWS, _ATOM_INPUTS = 0.02, 8, 3  # the least evidence for an atom
BEYOND = 1e145  # more than any draw
_REMOTE_STEPS = 50  # from a lattice: a value so far off is hardly changed by rounding to it
_MAX_LATTICE = 1e5  # points; a finer lattice is as good as continuous


@dataclass(frozen=True)
class Support:
    """Bounds, a lattice `origin + step · i` if step > 0, and atoms that inputs have in common.

    A lattice output is emulated with each value spread evenly over its cell, which makes the
    quantile function continuous, and is rounded back when predicted.
    """

    lower: float = -math.inf
    upper: float = math.inf
    origin: float = 0.0
    step: float = 0.0
    atoms: tuple[float, ...] = ()

    def clip(self, values: Tensor) -> Tensor:
        """Keep spread-out values within the cells of the bounds."""
        return values.clamp(self.lower - self.step / 2, self.upper + self.step / 2)

    def settle(self, values: Tensor) -> Tensor:
        """Turn spread-out values into values that the output can take."""
        if self.step:
            values = self.origin + self.step * ((values - self.origin) / self.step).round()
        return values.clamp(self.lower, self.upper)

    def mean_rounding(self, edges: Tensor) -> Tensor | float:
        """(..., L) what `settle` adds, on average, to values between the edges (..., L + 1)."""
        if not self.step:
            return 0.0
        index = (edges - self.origin) / self.step
        added = (self.settle(edges) - edges) / self.step  # its integral is -added² / 2
        mean = (-added.square().diff() / (2 * index.diff())).clamp(-0.5, 0.5)
        return self.step * mean.where(index.diff() > 1e-6, added[..., 1:])

    def cut(self, y: Tensor, strict: bool) -> Tensor:
        """Like `threshold`, but what the tails put outside a bound counts as lying on it."""
        passes = torch.gt if strict else torch.ge
        inside = torch.where(passes(y, self.lower), self.threshold(y, strict), -BEYOND)
        return torch.where(passes(y, self.upper), BEYOND, inside)

    def threshold(self, y: Tensor, strict: bool) -> Tensor:
        """The spread-out value below which lies P(Y < y) if `strict`, and P(Y ≤ y) if not."""
        if not self.step:
            return y
        index = (y - self.origin) / self.step
        edge = (index - 1e-6).ceil() - 0.5 if strict else (index + 1e-6).floor() + 0.5
        # The nudge puts values clipped to a bound's cell on the right side of its edge.
        nudge = torch.where(self.origin + self.step * edge < self.lower, -1e-6, 1e-6)
        return self.origin + self.step * (edge + nudge)


def find_support(
    samples: Samples,
    grid: LevelGrid,
    lower: float,
    upper: float,
    ordered: Tensor | None = None,
    home: tuple[float, float] = (-math.inf, math.inf),
) -> Support:
    """Read a lattice and common atoms off the draws.

    An atom at either end is also a bound, and so is a lattice's least value if it is zero.
    `ordered` is all of `samples.steps`, sorted. Values far beyond `home`, such as a penalty, need
    not lie on the lattice.
    """
    steps = samples.steps
    ordered = sort_rows(steps.flatten()) if ordered is None else ordered
    values, repeats = ordered.unique_consecutive(return_counts=True)
    fresh = torch.cat([torch.ones_like(steps[:, :1], dtype=torch.bool), steps.diff() > 0], 1)
    if len(values) < 2 or fresh.sum() - len(values) < _ATOM_INPUTS - 1:
        return Support(lower, upper)

    # A value that recurs only because the output is not random, as a cost does, is no atom.
    varied = fresh[:, 1:].any() or (
        samples.counts.max() == 1 and (repeats == len(grid)).sum() > len(values) / 2
    )
    atoms = []
    for value in values[repeats.topk(min(4, len(values))).indices].tolist() if varied else ():
        share = (steps == value).double() @ grid.weights
        common = (share > 0).sum() >= _ATOM_INPUTS and share @ samples.counts >= _ATOM_DRAWS
        if common and share.mean() >= _ATOM_SHARE:
            atoms.append(value)
    least, most = float(values[0]), float(values[-1])
    lower = max(lower, least) if least in atoms else lower
    upper = min(upper, most) if most in atoms else upper

    # Several values seen again and again tell a lattice from a simulator with a few outcomes.
    recurring = len(values) <= float(samples.counts.sum()) / 4 and len(values) <= 0.9 * fresh.sum()
    if recurring and (fresh[:, 1:].any() or samples.counts.max() == 1):
        near = values[(values >= home[0]) & (values <= home[1])]
        origin, step = lattice_of(values)
        if not step and 2 < len(near) < len(values):
            origin, step = lattice_of(near)
            beyond = torch.cat([near[0] - values, values - near[-1]])
            step *= bool(beyond[beyond > 0].min() > _REMOTE_STEPS * step) if step else 0
        if step:
            lower = max(lower, 0.0) if least == 0 else lower  # counts
            return Support(lower, upper, origin=origin, step=step)
    return Support(lower, upper, atoms=tuple(sorted(atoms)))


def lattice_of(values: Tensor) -> tuple[float, float]:
    """The origin and step of a lattice that holds these increasing values; a step of 0 if none."""
    least, span, gap = float(values[0]), float(values[-1] - values[0]), float(values.diff().min())
    if span / gap > _MAX_LATTICE:
        return least, 0.0
    step = span / round(span / gap)
    index = (values - least) / step
    return least, step if (index - index.round()).abs().max() < 1e-4 else 0.0
