"""What the GPs need to know of the inputs. The layer above supplies it as an encoding."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

SHARED = 10.0  # the prior deviation of the weight that the squares share, over that of a slope


@dataclass(frozen=True)
class Layout:
    """For each of d coordinates, where its categories lie, at least 1 apart; () for a number.

    A `curved` trend also has each number's square. Their weights share a prior mean, so that all
    inputs together tell how fast the response falls off toward the edges.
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
        """The coordinate that each regressor depends on; None for the constant."""
        linear = (j for j, own in enumerate(self.categories) for _ in own or (0,))
        return (None, *linear, *self.squared)

    def regressors(self, U: Tensor) -> Tensor:
        """(..., t) the trend's: the linear ones, then any squares."""
        if not self.squared:
            return self.linear(U)
        numbers = U if len(self.squared) == U.shape[-1] else U[..., self.squared]
        return torch.cat([self.linear(U), numbers.square()], -1)

    def curvature(self, U: Tensor) -> Tensor:
        """(n,) the regressor of the weight that the squares share; zero without any."""
        return SHARED * U[:, self.squared].square().sum(1)

    def linear(self, U: Tensor) -> Tensor:
        """(..., ·) a constant, each number, and each category's indicator."""
        if not any(self.categorical):
            return torch.cat([torch.ones_like(U[..., :1]), U], -1)
        columns = [torch.ones_like(U[..., 0])]
        for u, own in zip(U.unbind(-1), self.categories, strict=True):
            columns += [(1 - (u - place).abs()).clamp(min=0) for place in own] or [u]
        return torch.stack(columns, -1)


class Coordinates(Protocol):
    """A map from inputs in the user's units to coordinates of about unit range."""

    @property
    def layout(self) -> Layout: ...

    def scale(self, X: Tensor) -> Tensor:
        """(..., d) the coordinates of points (..., d), each column from its own input alone."""

    def to(self, device: torch.device) -> Self: ...
