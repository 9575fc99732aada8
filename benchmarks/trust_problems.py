"""A seeded generator of awkward problems, each with its exact quantile function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

import qfgp

TRAITS = ("scales", "penalties", "jumps", "atoms", "gaps", "rare shocks", "lattices", "plateaus")
_LEVELS = (np.arange(200_000) + 0.5) / 200_000


@dataclass(frozen=True)
class Problem:
    """A smooth response with up to three traits. Before `sign`, more is better."""

    seed: int

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def traits(self) -> set[str]:
        rng = self._rng(0)
        return {TRAITS[self.seed % len(TRAITS)], *rng.choice(TRAITS, rng.integers(0, 3)).tolist()}

    @cached_property
    def d(self) -> int:
        return int(self._rng(1).choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10]))

    @cached_property
    def draws(self) -> int:
        return int(self._rng(2).choice([40, 150, 600]))

    @cached_property
    def sign(self) -> float:
        return float(self._rng(3).choice([-1, 1]))

    @cached_property
    def _logarithmic(self) -> bool:
        """Whether the first input acts through its logarithm, which nobody tells the study."""
        return "scales" in self.traits and self.d <= 3

    @cached_property
    def space(self) -> Any:
        if self.d > 3:
            return qfgp.Box({f"x{j}": (0.0, 1.0) for j in range(self.d)})
        axes = {f"x{j}": np.linspace(0, 1, 31) for j in range(self.d)}
        return qfgp.Grid(axes | ({"x0": np.logspace(-4, 0, 31)} if self._logarithmic else {}))

    def points(self, count: int) -> np.ndarray:
        X = self._rng(4).random((count, self.d))
        X[:, 0] = 10 ** (4 * X[:, 0] - 4) if self._logarithmic else X[:, 0]
        return X

    def quantile(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The exact quantiles at one input."""
        return self.sign * self._better(x, levels if self.sign > 0 else 1 - levels)

    def _better(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        rng, traits, u = self._rng(5), self.traits, np.array(x, dtype=float)
        u[0] = np.log10(u[0]) / 4 + 1 if self._logarithmic else u[0]
        weights, best = rng.dirichlet(np.full(self.d, 2.0)), rng.uniform(0.15, 0.85, self.d)
        directions = rng.normal(size=(6, self.d))
        wave, spread, cliff, step, odds, shock = (
            directions @ (u - 0.5) / np.linalg.norm(directions, axis=1) * 12**0.5
        )  # each about standard normal over the space
        sizes = rng.random(10)
        centre = 1 - 8 * weights @ (u - best) ** 2 + 0.3 * sizes[0] * np.sin(1.5 * wave)
        scale = (0.1 + 0.4 * sizes[1]) * np.exp(0.3 * spread)
        if "plateaus" in traits:
            centre = max(centre, 0.2 + 0.4 * sizes[2])
        if "jumps" in traits:
            centre += (0.4 + sizes[3]) * (step > 0.3)
        drop = np.zeros_like(p)
        mixed = [
            (
                "rare shocks",
                (0.3 + 2 * sizes[4]) / self.draws * np.exp(0.5 * shock),
                20 + 200 * sizes[5],
            ),
            ("gaps", 1 / (1 + np.exp(1 - odds)), 6 + 6 * sizes[6]),
        ]
        for trait, chance, size in mixed:  # the worse outcomes take the lowest levels
            if trait in traits:
                drop += size * (p < chance)
                p = np.where(p < chance, p / chance, (p - chance) / (1 - chance))
        z, skew = ndtri(p.clip(1e-12, 1 - 1e-12)), 0.5 * (sizes[7] - 0.5)
        y = centre + scale * np.expm1(skew * z) / skew
        if "atoms" in traits:
            y = np.maximum(y, 0.4)
        if "lattices" in traits:
            y = np.round(y / (unit := 0.1 + 0.5 * sizes[8])) * unit
        y = y - drop
        if "scales" in traits:  # a cost that spans decades, and explodes where things go wrong
            y = -np.exp(-2.5 * np.maximum(y, -4)) * (1 + np.maximum(-4 - y, 0))
        if "penalties" in traits and cliff > 0.7:
            y = np.full_like(y, -(10 ** (7 + 3 * sizes[9])))
        return y

    def simulator(self, x: np.ndarray, n: int, seed: int) -> np.ndarray:
        return self.quantile(x, np.random.default_rng(seed).random(n))

    def truth(self, objective: Any, x: np.ndarray) -> float:
        return float(of_draws(objective, self.quantile(x, _LEVELS)))

    def _level(self, worst: float) -> float:
        return worst if self.sign > 0 else 1 - worst

    def _typical(self, worst: float, share: float) -> float:
        """The value that the `worst` quantile beats at this share of the inputs."""
        level = np.array([self._level(worst)])
        values = [self.sign * self.quantile(x, level)[0] for x in self.points(200)]
        value = self.sign * np.quantile(values, 1 - share)
        return float(value - self.sign * 1e-6 * abs(value))  # never on an atom itself

    def _risk(self, cut: float) -> Any:
        return qfgp.Probability(below=cut) if self.sign > 0 else qfgp.Probability(above=cut)

    @cached_property
    def goal(self) -> dict[str, Any]:
        """The study's arguments: an objective, its direction, and at times a constraint."""
        rng, direction = self._rng(6), "maximize" if self.sign > 0 else "minimize"
        tail = qfgp.CVaR(self._level(0.2), "lower" if self.sign > 0 else "upper")
        kinds = [
            qfgp.Quantile(self._level(0.1)),
            qfgp.Quantile(0.5),
            qfgp.Mean(),
            qfgp.Mean(),
            tail,
        ]
        if (kind := rng.integers(len(kinds) + 1)) == len(kinds):
            return {"objective": self._risk(self._typical(0.25, 0.1)), "direction": "minimize"}
        goal = {"objective": kinds[kind], "direction": direction}
        if rng.random() < 0.35:
            limit = qfgp.Constraint(self._risk(self._typical(0.1, 0.25)), at_most=0.1)
            goal["constraints"] = [limit]
        return goal


def of_draws(objective: Any, draws: np.ndarray) -> Any:
    """An objective of draws along their last axis, computed without qfgp."""
    if isinstance(objective, qfgp.Quantile):
        return np.quantile(draws, objective.p, axis=-1, method="inverted_cdf")
    if isinstance(objective, qfgp.CVaR):
        ordered, cut = np.sort(draws), round(objective.p * draws.shape[-1])
        return (ordered[..., :cut] if objective.tail == "lower" else ordered[..., cut:]).mean(-1)
    if isinstance(objective, qfgp.Probability):
        lower = objective.above is None
        return (draws < objective.below if lower else draws > objective.above).mean(-1)
    return draws.mean(-1)
