"""What the built-in simulators share: the call, its checks, and exact quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch

from qfgp._base.errors import InputError
from qfgp._base.types import Numbers, Point, Points
from qfgp._tensors.arrays import Array, as_count, as_levels, as_points, like


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Draw from (0, 1): zero is moved off, so that a logarithm stays finite."""
    draws = torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
    return draws.clamp_(min=2.0**-54)


def normal(generator: torch.Generator, n: int) -> torch.Tensor:
    """Draw `n` standard normal numbers."""
    return torch.randn(n, generator=generator, dtype=torch.float64, device=generator.device)


class Simulator(ABC):
    """A callable `(x, n, seed) -> n draws`, whose random numbers do not depend on `x`."""

    @property
    @abstractmethod
    def inputs(self) -> dict[str, Sequence[float]]:
        """Each input's name and its values or limits, for `qfgp.Grid` or `qfgp.Box`."""

    @abstractmethod
    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        """Return `n` float64 draws at a checked input, on the generator's device."""

    def _nonnegative(self) -> tuple[str, ...]:
        """Name the inputs that have no meaning below zero."""
        return ()

    def _device(self, x: Any) -> torch.device:
        return x.device if isinstance(x, torch.Tensor) else torch.device("cpu")

    def __call__(self, x: Point, n: int, seed: int) -> Array:
        """Return `n` draws at the input `x` (d,): an array, or a tensor if `x` is one."""
        points = self._points(x)
        if len(points) != 1:
            raise InputError(f"x holds {len(points)} points; expected one. Call once per point.")
        n, seed = as_count("n", n), as_count("seed", seed, least=0)
        if seed >= 2**32:  # the CPU generator would drop the higher bits
            raise InputError(f"seed is {seed}; expected a whole number below 2**32.")
        generator = torch.Generator(self._device(x)).manual_seed(seed)
        return like(self._draw(points[0].tolist(), n, generator), x)

    def _points(self, X: Any) -> np.ndarray:
        names = list(self.inputs)
        points = as_points(X, names).numpy()
        for column in self._nonnegative():
            if (lowest := points[:, names.index(column)].min(initial=0.0)) < 0:
                raise InputError(f"{column} is {lowest:g}; expected 0 or more.")
        return points


class KnownLaw(Simulator):
    """A simulator without parameters, whose quantiles are known."""

    _inputs: ClassVar[dict[str, Any]]

    @property
    def inputs(self) -> dict[str, Sequence[float]]:
        """Each input's name and its values or limits, for `qfgp.Grid` or `qfgp.Box`."""
        return {name: axis[:] for name, axis in self._inputs.items()}

    @abstractmethod
    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return (m, L) quantiles for checked inputs (m, d) and levels (L,)."""

    def quantile(self, X: Points, levels: Numbers) -> Array:
        """The exact quantiles at the inputs `X` (m, d).

        Returns:
            Shape (m, len(levels)), or (m,) for one level.

        Examples:
            >>> from qfgp.simulators import toy
            >>> toy.quantile([[1.0, 0.1, 0.1]], 0.4).round(3)
            array([0.874])
        """
        p, scalar = as_levels("levels", levels)
        values = self._quantile(self._points(X), p.numpy())
        return like(torch.from_numpy(values[:, 0] if scalar else values), X)

    def __repr__(self) -> str:
        return f"qfgp.simulators.{type(self).__name__.lower()}"
