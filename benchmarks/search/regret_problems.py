"""Optimisation problems on grids and in boxes, with exact or independently simulated truth."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats

import qfgp
from benchmarks.common.jobs import all_points
from qfgp import simulators

_TRUTH_DRAWS, _TRUTH_SEED = 500_000, 2**31 + 1  # no study uses a seed this large


@dataclass(frozen=True)
class LocationScale:
    """A simulator whose output is location(x) + scale(x) · noise, on a regular unit grid."""

    location: Any
    scale: Any
    noise: Any
    shape: tuple[int, ...]

    @property
    def inputs(self) -> dict[str, list[float]]:
        return {f"x{j + 1}": np.linspace(0, 1, m).tolist() for j, m in enumerate(self.shape)}

    def __call__(self, x: np.ndarray, n: int, seed: int) -> np.ndarray:
        noise = self.noise.rvs(n, random_state=np.random.default_rng(seed))
        return self.location(x[None]) + self.scale(x[None]) * noise

    def quantile(self, X: np.ndarray, p: float) -> np.ndarray:
        return self.location(X) + self.scale(X) * self.noise.ppf(p)


def _branin(X: np.ndarray) -> np.ndarray:
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return (valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10) / 50


def _hartmann(X: np.ndarray) -> np.ndarray:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    bumps = np.exp(-(widths * (X[:, None] - np.array(centres) / 1e4) ** 2).sum(2))
    return bumps @ [1.0, 1.2, 3.0, 3.2]


def _ridge(X: np.ndarray) -> np.ndarray:
    """Not smooth at its peak, and rippled around it."""
    gap = np.abs(X - [0.62, 0.3])
    return -2 * np.sqrt(gap.sum(1) + 0.01) + 0.1 * np.cos(25 * gap).sum(1)


RIDGE = LocationScale(_ridge, lambda X: 0.3 + X[:, 0], stats.expon(), (51, 51))
BRANIN = LocationScale(_branin, lambda X: 0.2 + 0.3 * X[:, 1], stats.lognorm(0.6), (41, 41))
HARTMANN = LocationScale(_hartmann, lambda X: 0.5 + X[:, 0] * X[:, 2], stats.t(4), (11, 15, 21))


@cache
def simulated_quantile(simulator: Any, x: tuple[float, ...], p: float) -> float:
    """From one large run, on the same random lives for every plan, so differences are sharp."""
    return float(np.quantile(simulator(np.array(x), _TRUTH_DRAWS, _TRUTH_SEED), p))


@cache
def _level_error(simulator: Any, x: tuple[float, ...], p: float) -> float:
    """The error of `simulated_quantile` at x, which near plans share; from 16 times the draws."""
    runs = [simulator(np.array(x), _TRUTH_DRAWS // 10, _TRUTH_SEED + 1 + i) for i in range(160)]
    return simulated_quantile(simulator, x, p) - float(np.quantile(runs, p))


@dataclass(frozen=True)
class Problem:
    simulator: Any
    p: float
    draws: int
    initial: int
    iterations: int
    sign: int = 1  # -1 to minimise
    axes: Any = None
    box: bool = False  # whether the inputs may take any value within the grid's

    @property
    def inputs(self) -> dict[str, Any]:
        return self.axes or self.simulator.inputs

    @cached_property
    def points(self) -> np.ndarray:
        return all_points(self.inputs)

    @property
    def bounds(self) -> np.ndarray:
        """(2, d)"""
        return np.array([(min(v), max(v)) for v in self.inputs.values()], float).T

    @property
    def space(self) -> Any:
        ends = dict(zip(self.inputs, map(tuple, self.bounds.T), strict=True))
        return qfgp.Box(ends) if self.box else qfgp.Grid(self.inputs)

    def random_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.box:
            return rng.uniform(*self.bounds, (count, len(self.inputs)))
        return self.points[rng.choice(len(self.points), count, replace=False)]

    def truth(self, x: np.ndarray) -> float:
        """The true quantile at x."""
        if hasattr(self.simulator, "quantile"):
            return float(self.simulator.quantile(np.array([x]), self.p)[0])
        return simulated_quantile(self.simulator, tuple(x), self.p)

    @cached_property
    def _values(self) -> np.ndarray:
        return self.sign * self.simulator.quantile(self.points, self.p)

    def optimum(self, answers: Any = ()) -> np.ndarray:
        """The best point: by enumeration, or by climbing from the best of the methods' answers."""
        if hasattr(self.simulator, "quantile"):
            best = self.points[self._values.argmax()]
            if not self.box:
                return best
            how = {"method": "Nelder-Mead", "bounds": self.bounds.T, "tol": 1e-10}
            return optimize.minimize(lambda x: -self.sign * self.truth(x), best, **how).x
        best = max(answers, key=lambda x: self.sign * self.truth(x))
        low, high = self.bounds
        while True:
            steps = np.vstack([np.zeros(len(low)), np.eye(len(low)), -np.eye(len(low))])
            found = max((best + steps).clip(low, high), key=lambda x: self.sign * self.truth(x))
            if (found == best).all():
                return found
            best = found

    def covers(self, interval: Any, x: np.ndarray, optimum: np.ndarray) -> bool:
        """Whether the interval holds the truth at x, which needs its level, not just its rank."""
        truth = self.truth(x)
        if not hasattr(self.simulator, "quantile"):
            truth -= _level_error(self.simulator, tuple(optimum), self.p)
        return interval[0] <= truth <= interval[1]

    def regrets(self, answers: Any, optimum: np.ndarray) -> np.ndarray:
        return np.array([self.sign * (self.truth(optimum) - self.truth(x)) for x in answers])


_LINE = np.linspace(0, 1, 201).tolist()
PROBLEMS = {
    "toy 40%": Problem(simulators.toy, 0.4, 10_000, 15, 16),
    "risky 5%": Problem(simulators.risky, 0.05, 200, 30, 32),
    "risky 95%": Problem(simulators.risky, 0.95, 200, 20, 20),
    "bimodal 40%": Problem(simulators.bimodal, 0.4, 200, 8, 16, axes={"x": _LINE}),
    "newsvendor 5%": Problem(simulators.newsvendor, 0.05, 200, 8, 12, axes={"q": _LINE}),
    "ridge 40%": Problem(RIDGE, 0.4, 200, 20, 24),
    "branin 95%": Problem(BRANIN, 0.95, 200, 16, 24, sign=-1),
    "hartmann 5%": Problem(HARTMANN, 0.05, 200, 24, 32),
    "maintenance 5%": Problem(simulators.maintenance, 0.05, 10_000, 30, 24),
    "ridge box 40%": Problem(RIDGE, 0.4, 200, 20, 24, box=True),
    "branin box 95%": Problem(BRANIN, 0.95, 200, 16, 24, sign=-1, box=True),
    "hartmann box 5%": Problem(HARTMANN, 0.05, 200, 24, 32, box=True),
}
