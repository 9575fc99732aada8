"""The one map from inputs to the model's coordinates, and the distances between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count, pairwise, zip_longest
from typing import Self

import torch
from torch import Tensor

from qfgp._gp.coordinates import Layout
from qfgp._spaces.inputs import Input


@dataclass(frozen=True, eq=False)
class Encoding:
    """A number's coordinate spans [-1/2, 1/2] over its range, or over that of its logarithm.

    One that never varies has an infinite span, and so no effect. Categories lie at least 1 apart,
    and any two count as just that far. A number with a transform b is first taken to asinh(x / b),
    which is its logarithm well above b, and is defined everywhere.
    """

    inputs: tuple[Input, ...]
    centre: Tensor  # (d,)
    span: Tensor  # (d,)
    scales: tuple[float, ...] = ()  # each input's transform, or 0; none if empty
    curved: bool = False  # whether the GPs' trend is; see `Layout`
    seen: tuple[tuple[float, ...], ...] = ()  # each input's categories in the trend, if not all

    @staticmethod
    def covering(inputs: Sequence[Input], X: Tensor) -> "Encoding":
        """The encoding whose ranges just hold the points X (m, d)."""
        low, high = _logarithms(inputs, X).aminmax(dim=0)
        centre, span = low / 2 + high / 2, torch.where(high > low, high - low, torch.inf)
        for j, one in enumerate(inputs):
            if one.labels:
                centre[j], span[j] = 0.0, _least_gap(one)
        return Encoding(tuple(inputs), centre, span)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.inputs)

    @property
    def transforms(self) -> tuple[float, ...]:
        return self.scales or (0.0,) * len(self.inputs)

    def transformed(self, transforms: Sequence[float]) -> "Encoding":
        """The same ranges, with these transforms."""
        if tuple(transforms) == self.transforms:
            return self
        ends = torch.stack([self.centre - self.span / 2, self.centre + self.span / 2])
        for j, (old, new) in enumerate(zip(self.transforms, transforms, strict=True)):
            ends[:, j] = ends[:, j].sinh() * old if old else ends[:, j]
            ends[:, j] = (ends[:, j] / new).asinh() if new else ends[:, j]
        changed = ends.new_tensor(transforms) != ends.new_tensor(self.transforms)
        centre, span = ends.mean(0).where(changed, self.centre), ends.diff(dim=0)[0]
        span = span.where(changed, self.span)
        return replace(self, centre=centre, span=span, scales=tuple(transforms))

    @cached_property
    def layout(self) -> Layout:
        places = []
        for one, seen in zip_longest(self.inputs, self.seen):
            gap = _least_gap(one)
            places.append(tuple(code / gap for code in ((*seen, math.inf) if seen else one.codes)))
        return Layout(tuple(places), self.curved)

    def among(self, X: Tensor) -> "Encoding":
        """With one weight in the trend for all the categories that none of the points X has.

        A fit's cost then follows the categories that were run.
        """
        seen = []
        for j, one in enumerate(self.inputs):
            codes = tuple(X[:, j].unique().tolist()) if len(one.codes) > 2 else one.codes
            seen.append(codes if len(codes) + 1 < len(one.codes) else ())
        return replace(self, seen=tuple(seen) if any(seen) else ())

    def to(self, device: torch.device) -> Self:
        return replace(self, centre=self.centre.to(device), span=self.span.to(device))

    def first(self, count: int) -> "Encoding":
        """The encoding of the first inputs alone."""
        parts = (self.inputs[:count], self.centre[:count], self.span[:count], self.scales[:count])
        return Encoding(*parts, seen=self.seen[:count])

    def scale(self, X: Tensor) -> Tensor:
        """(..., d) the coordinates of points (..., d)."""
        X = _logarithms(self.inputs, X)
        if any(self.scales):
            columns = zip(X.unbind(-1), self.scales, strict=True)
            X = torch.stack(
                [(x / transform).asinh() if transform else x for x, transform in columns], -1
            )
        return (X - self.centre) / self.span

    def unscale(self, U: Tensor) -> Tensor:
        """(m, d) the inverse of `scale`; an input that never varies is at its one value."""
        X = U * self.span.nan_to_num(posinf=0.0) + self.centre
        for j, (one, transform) in enumerate(zip(self.inputs, self.transforms, strict=True)):
            X[:, j] = X[:, j].sinh() * transform if transform else X[:, j]
            X[:, j] = X[:, j].exp() if one.log else X[:, j]
        return X

    def embed(self, X: Tensor) -> Tensor:
        """(m, ·) vectors that lie as far apart as the points do, if their categories are `seen`."""
        owners, categorical = self.layout.owners[1:], self.layout.categorical
        vectors = self.layout.linear(self.scale(X))[:, 1:]
        if not any(categorical):
            return vectors
        return vectors * X.new_tensor([0.5**0.5 if categorical[j or 0] else 1 for j in owners])

    def distance(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) distances between points; exactly 0 between equal ones."""
        mode = "donot_use_mm_for_euclid_dist"
        A, B, categorical = self.scale(A), self.scale(B), self.layout.categorical
        if not any(categorical):
            return torch.cdist(A, B, compute_mode=mode)
        numbers = A.new_tensor([not own for own in categorical])
        square = torch.cdist(A * numbers, B * numbers, compute_mode=mode).square()
        for j in compress(count(), categorical):
            square = square + (A[:, j, None] - B[:, j]).square().clamp(max=1)
        return square.sqrt()

    def between(self, low: Tensor, high: Tensor, unit: Tensor) -> Tensor:
        """(m, d) points for `unit` (m, d) in the unit cube, even on each input's own scale.

        A number runs from `low` to `high` (d,), and a category over all its values.
        """
        X = torch.lerp(_logarithms(self.inputs, low), _logarithms(self.inputs, high), unit)
        for j, one in enumerate(self.inputs):
            if one.log:
                X[:, j] = X[:, j].exp().clamp(low[j], high[j])
            elif one.labels:
                index = (unit[:, j] * len(one.codes)).long().clamp(max=len(one.codes) - 1)
                X[:, j] = X.new_tensor(one.codes)[index]
        return X


def _least_gap(one: Input) -> float:
    return min((b - a for a, b in pairwise(one.codes)), default=1.0)


def _logarithms(inputs: Sequence[Input], X: Tensor) -> Tensor:
    if not any(one.log for one in inputs):
        return X
    columns = zip(inputs, X.unbind(-1), strict=True)
    return torch.stack([x.clamp(min=1e-300).log() if one.log else x for one, x in columns], -1)
