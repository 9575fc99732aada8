"""The paper's toy function, G(x) = sin(x1 + U1) + cos(x2 + U2) + x3 U3.

U1 is standard normal, U2 standard exponential and U3 uniform on [-0.5, 0.5], all independent.
The sine and the cosine have distribution functions in closed form. Their masses on a fine grid
are convolved, and adding the uniform term averages the sum's distribution function over a window.
"""

from typing import Any, ClassVar

import numpy as np
import torch
from scipy import fft, special

from qfgp.simulators._base import KnownLaw, normal, uniform

_CELLS = 2**13  # on [-1, 1]
_STEP = 2 / _CELLS
_EDGES = np.linspace(-1.0, 1.0, _CELLS + 1)


def _sine_cdf(x1: float) -> np.ndarray:
    """P(sin(x1 + U1) <= t) at the edges: the angle is in [-π - asin t, asin t], modulo 2π."""
    angle = np.arcsin(_EDGES)
    shift = 2 * np.pi * np.arange(-1, 4)[:, None] - x1 % (2 * np.pi)
    return (special.ndtr(shift + angle) - special.ndtr(shift - np.pi - angle)).sum(axis=0)


def _cosine_cdf(x2: float) -> np.ndarray:
    """P(cos(x2 + U2) <= t) at the edges: the angle is in [acos t, 2π - acos t], modulo 2π."""
    angle, start = np.arccos(_EDGES), x2 % (2 * np.pi)
    low, high = start - angle, start - (2 * np.pi - angle)
    first_turn = np.exp(np.minimum(low, 0)) - np.exp(np.minimum(high, 0))
    later_turns = (np.exp(low) - np.exp(high)) / np.expm1(2 * np.pi)  # a geometric series
    return first_turn + later_turns


def _integrated_cdf(x1: float, x2: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes t on [-2, 2] and E(t - S)⁺, the integral of the cdf of S = sine + cosine."""
    size = 2 * _CELLS
    spectrum = fft.rfft(np.diff(_sine_cdf(x1)), size) * fft.rfft(np.diff(_cosine_cdf(x2)), size)
    masses = np.maximum(fft.irfft(spectrum, size), 0)  # masses[k] lies at nodes[k + 1]
    cdf = np.cumsum(masses) / masses.sum()
    return np.linspace(-2.0, 2.0, size + 1), np.concatenate([[0, 0], np.cumsum(cdf[:-1]) * _STEP])


class Toy(KnownLaw):
    """The paper's toy function on {0.1, 0.2, …, 1}³."""

    _inputs: ClassVar[dict[str, Any]] = {
        name: [i / 10 for i in range(1, 11)] for name in ("x1", "x2", "x3")
    }

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        u1, u2, u3 = normal(generator, n), -uniform(generator, n).log(), uniform(generator, n) - 0.5
        return torch.sin(x[0] + u1) + torch.cos(x[1] + u2) + x[2] * u3

    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        values = np.empty((len(X), len(levels)))
        pairs, pair_of_row = np.unique(X[:, :2], axis=0, return_inverse=True)
        for index, (x1, x2) in enumerate(pairs):
            nodes, integral = _integrated_cdf(x1, x2)
            for row in np.flatnonzero(pair_of_row == index):
                half = max(abs(X[row, 2]), _STEP) / 2
                y = np.linspace(-2 - half, 2 + half, len(nodes))
                above = np.interp(y + half, nodes, integral) + np.maximum(y + half - 2, 0)
                cdf = (above - np.interp(y - half, nodes, integral)) / (2 * half)
                values[row] = np.interp(levels, np.maximum.accumulate(cdf), y)
        return values


toy = Toy()
