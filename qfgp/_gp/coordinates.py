"""What the GPs need to know of the inputs. The layer above supplies it as an encoding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

SHARED = 10.0  # the prior deviation of the weight that the squares share, over that of a slope
_INTERACTIONS = 16.0  # the prior variances of one number's products, summed, over that of a slope


@dataclass(frozen=True)
class Layout:
    """For each of d coordinates, where its categories lie, at least 1 apart; () for a number.

    A last category at infinity stands for all that are not listed.

    A `curved` trend is a full quadratic in the numbers, as a response surface is (Box and Wilson,
    1951). The squares' weights share a prior mean, so that all inputs together tell how fast the
    response falls off toward the edges.
    """

    categories: tuple[tuple[float, ...], ...]
    curved: bool = False

    @cached_property
    def squared(self) -> list[int]:
        """The coordinates whose squares are the last regressors."""
        return [j for j, own in enumerate(self.categories) if self.curved and not own]

    @cached_property
    def categorical(self) -> tuple[bool, ...]:
        return tuple(map(bool, self.categories))

    @cached_property
    def owners(self) -> tuple[int | None, ...]:
        """The coordinate that each linear regressor depends on; None for the constant."""
        return (None, *(j for j, own in enumerate(self.categories) for _ in own or (0,)))

    @property
    def width(self) -> int:
        """t, the number of regressors."""
        return len(self.owners) + len(self.squared) * (len(self.squared) + 1) // 2

    @property
    def interaction(self) -> float:
        """The factor on each product of two numbers."""
        return (_INTERACTIONS / max(len(self.squared), 1)) ** 0.5

    def regressors(self, U: Tensor) -> Tensor:
        """(..., t) the trend's: the linear ones, then any products of two numbers, and squares."""
        if not self.squared:
            return self.linear(U)
        numbers = U if len(self.squared) == U.shape[-1] else U[..., self.squared]
        return self._with_quadratic(self.linear(U), numbers, numbers * self.interaction**0.5)

    def factors(self, U: Tensor, columns: Sequence[int]) -> Tensor:
        """(m, t) these columns' factor of each regressor. Those of all columns multiply to it."""

        def only(values: Tensor, owners: Sequence[int | None]) -> Tensor:
            one, pairs = torch.ones_like(values[:, 0]), zip(values.unbind(1), owners, strict=True)
            return torch.stack([own if owner in columns else one for own, owner in pairs], 1)

        linear = only(self.linear(U), self.owners)
        if not self.squared:
            return linear
        numbers = U[:, self.squared]
        scaled = only(numbers * self.interaction**0.5, self.squared)
        return self._with_quadratic(linear, only(numbers, self.squared), scaled)

    @staticmethod
    def _with_quadratic(linear: Tensor, numbers: Tensor, scaled: Tensor) -> Tensor:
        i, j = torch.triu_indices(numbers.shape[-1], numbers.shape[-1], 1, device=numbers.device)
        products = scaled.index_select(-1, i) * scaled.index_select(-1, j)
        return torch.cat([linear, products, numbers.square()], -1)

    def curvature(self, U: Tensor) -> Tensor:
        """(n,) the regressor of the weight that the squares share; zero without any."""
        return SHARED * U[:, self.squared].square().sum(1)

    def linear(self, U: Tensor) -> Tensor:
        """(..., ·) a constant, each number, and each category's indicator."""
        if not any(self.categorical):
            return torch.cat([torch.ones_like(U[..., :1]), U], -1)
        columns = [torch.ones_like(U[..., 0])]
        for u, own in zip(U.unbind(-1), self.categories, strict=True):
            hats = [(1 - (u - place).abs()).clamp(min=0) for place in own if place < math.inf]
            columns += hats or [u]
            if len(hats) < len(own):
                columns.append(1 - torch.stack(hats).sum(0))
        return torch.stack(columns, -1)


class Coordinates(Protocol):
    """A map from inputs in the user's units to coordinates of about unit range."""

    @property
    def layout(self) -> Layout: ...

    def scale(self, X: Tensor) -> Tensor:
        """(..., d) the coordinates of points (..., d), each column from its own input alone."""

    def to(self, device: torch.device) -> Self: ...
