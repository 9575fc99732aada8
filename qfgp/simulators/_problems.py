"""Small test problems whose quantiles are known: skewed, bimodal, with an atom, and risky."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special

from qfgp.simulators._base import KnownLaw, normal, uniform


class Brownian(KnownLaw):
    """Geometric Brownian motion from 1, at time 1, with drift x1 and volatility x2."""

    _inputs: ClassVar[dict[str, Any]] = {"x1": (0.0, 0.1), "x2": (0.1, 0.4)}

    def _nonnegative(self) -> tuple[str, ...]:
        return ("x2",)

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        drift, volatility = x
        return torch.exp(drift - volatility**2 / 2 + volatility * normal(generator, n))

    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        drift, volatility = X[:, :1], X[:, 1:]
        return np.exp(drift - volatility**2 / 2 + volatility * special.ndtri(levels))


class Bimodal(KnownLaw):
    """Zhu and Sudret's mixture of two normal laws, whose modes cross at x = 0.5."""

    _inputs: ClassVar[dict[str, Any]] = {"x": (0.0, 1.0)}
    _WEIGHT, _STD = 0.4, 0.8

    @staticmethod
    def _modes(x: Any) -> tuple[Any, Any]:
        centre, offset = 4 * np.sin(np.pi * x) ** 2, 4 * x - 2
        return centre + offset, centre - offset

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        first, second = map(float, self._modes(x[0]))
        noise = self._STD * normal(generator, n)
        return torch.where(uniform(generator, n) < self._WEIGHT, first + noise, second + noise)

    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        first, second = self._modes(X)
        # Bisection: a mixture's quantile lies between those of its two parts.
        low = np.minimum(first, second) + self._STD * special.ndtri(levels)
        width = np.abs(first - second)
        for _ in range(56):
            width = width / 2
            middle = low + width
            cdf = self._WEIGHT * special.ndtr((middle - first) / self._STD)
            cdf += (1 - self._WEIGHT) * special.ndtr((middle - second) / self._STD)
            low = np.where(cdf < levels, middle, low)
        return low


class Newsvendor(KnownLaw):
    """SimOpt's newsvendor: buy q at 5, sell at 9, salvage at 1. Selling out is an atom at 4q.

    The profit 9 min(D, q) + (q - D)⁺ - 5q is 8 min(D, q) - 4q, which never falls as the demand D
    rises. D follows a Burr law, P(D > t) = (1 + t²)^-20.
    """

    _inputs: ClassVar[dict[str, Any]] = {"q": (0.0, 1.0)}

    def _nonnegative(self) -> tuple[str, ...]:
        return ("q",)

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        demand = torch.expm1(-uniform(generator, n).log() / 20).sqrt()
        return 8 * demand.clamp(max=x[0]) - 4 * x[0]

    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        demand = np.sqrt(np.expm1(-np.log1p(-levels) / 20))
        return 8 * np.minimum(demand, X) - 4 * X


class Risky(KnownLaw):
    """Four hills of mean; the highest has five times the plain's spread, and the worst low tail.

    The noise is a Gumbel law of minima (the logarithm of an exponential), with mean 0 and
    variance 1.
    """

    _inputs: ClassVar[dict[str, Any]] = {name: [i / 40 for i in range(41)] for name in ("x1", "x2")}
    _CENTRES = np.array([[0.75, 0.75], [0.2, 0.7], [0.3, 0.2], [0.8, 0.2]])
    _HEIGHTS = np.array([1.0, 0.85, 0.65, 0.5])
    _SPREADS = np.array([0.8, 0.2, 0.0, 0.0])
    _WIDTH, _PLAIN_SPREAD = 0.14, 0.2

    def _law(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b, each (m,), such that the output is a + b log(exponential)."""
        hills = np.exp(-((X[:, None] - self._CENTRES) ** 2).sum(axis=2) / (2 * self._WIDTH**2))
        scale = (self._PLAIN_SPREAD + hills @ self._SPREADS) * math.sqrt(6) / math.pi
        return hills @ self._HEIGHTS + np.euler_gamma * scale, scale

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        location, scale = self._law(np.array([x]))
        return location.item() + scale.item() * torch.log(-uniform(generator, n).log())

    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        location, scale = self._law(X)
        return location[:, None] + scale[:, None] * np.log(-np.log1p(-levels))


brownian = Brownian()
bimodal = Bimodal()
newsvendor = Newsvendor()
risky = Risky()
