"""What the GPs need to know of the inputs. The layer above supplies it as an encoding."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """For each of d coordinates, where its categories lie, at least 1 apart; () for a number."""

    categories: tuple[tuple[float, ...], ...]

    @cached_property
    def categorical(self) -> tuple[bool, ...]:
        return tuple(map(bool, self.categories))

    @cached_property
    def owners(self) -> tuple[int | None, ...]:
        """The coordinate that each regressor depends on; None for the constant."""
        return (None, *(j for j, own in enumerate(self.categories) for _ in own or (0,)))

    def regressors(self, U: Tensor) -> Tensor:
        """(..., t) the linear trend's: a constant, each number, and each category's indicator."""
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
