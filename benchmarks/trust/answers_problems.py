"""A seeded generator of awkward problems, each with its exact quantile function."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

import qfgp

TRAITS = (
    *("scales", "penalties", "jumps", "atoms", "gaps", "rare shocks", "lattices", "plateaus"),
    *("growing noise", "cliffs", "crashes", "switches", "two valleys"),
)
DRIVES = ("per_run", "calls", "per_run", "batches")
POLICIES = ("first", "second", "third")
ITERATIONS = 24  # of a study that is driven by calls or batches
_EXACT, _ROUGH = 200_000, 1000  # levels


@dataclass(frozen=True)
class Problem:
    """A smooth response with up to three traits. Before `sign`, more is better.

    With "switches", the last input is a category, and each of its values reads only every third
    of the others. Half the problems give the same luck to all inputs that have the same seed.
    """

    seed: int

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def traits(self) -> set[str]:
        rng = self._rng(0)
        return {TRAITS[self.seed % len(TRAITS)], *rng.choice(TRAITS, rng.integers(0, 3)).tolist()}

    @property
    def drive(self) -> str:
        return DRIVES[self.seed % len(DRIVES)]

    @cached_property
    def d(self) -> int:
        """The number of inputs, without any category."""
        d = int(self._rng(1).choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10]))
        return min(max(d, 3), 6) if "switches" in self.traits else d

    @cached_property
    def draws(self) -> int:
        """Those of one call, where the user fixes them."""
        return int(self._rng(2).choice([40, 150, 600]))

    @property
    def calls(self) -> int:
        """The default design, and the search."""
        return max(10, 5 * len(self.axes)) + ITERATIONS

    @cached_property
    def budget(self) -> int:
        if self.drive == "per_run":
            return int(self._rng(2).choice([1500, 3000]))
        return self.calls * self.draws

    @cached_property
    def sign(self) -> float:
        return float(self._rng(3).choice([-1, 1]))

    @cached_property
    def _logarithmic(self) -> bool:
        """Whether the first input acts through its logarithm, which nobody tells the study."""
        return "scales" in self.traits and self.on_grid

    @cached_property
    def on_grid(self) -> bool:
        return self.d <= 3 and self._rng(7).random() < 0.5

    @cached_property
    def axes(self) -> dict[str, Any]:
        axes: dict[str, Any] = {
            f"x{j}": np.linspace(0, 1, 31) if self.on_grid else (0.0, 1.0) for j in range(self.d)
        }
        axes |= {"x0": np.logspace(-4, 0, 31)} if self._logarithmic else {}
        return axes | ({"policy": POLICIES} if "switches" in self.traits else {})

    @cached_property
    def space(self) -> Any:
        return (qfgp.Grid if self.on_grid else qfgp.Box)(self.axes)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The space's points for points of the unit cube."""
        X = unit.clip(0, 1)
        for j, axis in enumerate(self.axes.values()):
            if len(axis) > 2:
                index = (X[:, j] * len(axis)).astype(int).clip(max=len(axis) - 1)
                X[:, j] = index if axis is POLICIES else axis[index]
        return X

    def points(self, count: int) -> np.ndarray:
        return self.from_unit(self._rng(4).random((count, len(self.axes))))

    @cached_property
    def _shape(self) -> SimpleNamespace:
        rng = self._rng(5)
        directions = rng.normal(size=(8, self.d))
        return SimpleNamespace(
            weights=rng.dirichlet(np.full(self.d, 2.0)),
            best=(best := rng.uniform(0.15, 0.85, self.d)),
            second=(best + rng.uniform(0.35, 0.65, self.d)) % 1,
            directions=directions / np.linalg.norm(directions, axis=1, keepdims=True) * 12**0.5,
            sizes=rng.random(14),
            offsets=rng.permutation([0, 0.15, 0.4]),
            common=rng.random() < 0.5,
        )

    def _centre(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smooth response (m, 1), and eight projections (8, m, 1) of about unit variance."""
        shape, u = self._shape, X[:, : self.d].copy()
        u[:, 0] = np.log10(u[:, 0]) / 4 + 1 if self._logarithmic else u[:, 0]
        weights, offset = np.tile(shape.weights, (len(X), 1)), 0.0
        if "switches" in self.traits:
            read = np.arange(self.d) % 3 == X[:, -1:]
            u, offset = np.where(read, u, shape.best), shape.offsets[X[:, -1].astype(int)]
            weights = weights * read / (weights * read).sum(1, keepdims=True)
        along = shape.directions @ (u - 0.5).T
        centre = 1 - 8 * (weights * (u - shape.best) ** 2).sum(1)
        if "two valleys" in self.traits:  # the better one is the narrower
            far = (weights * (u - shape.second) ** 2).sum(1)
            centre = np.maximum(centre, 1.3 + 0.4 * shape.sizes[10] - 24 * far)
        centre += 0.3 * shape.sizes[0] * np.sin(1.5 * along[0]) - offset
        # The last two are measured from the optimum, away from the middle of the space.
        beyond = shape.directions[6:] @ (shape.best - 0.5)
        along[6:] = (along[6:] - beyond[:, None]) * np.sign(beyond)[:, None]
        return centre[:, None], along[..., None]

    def crashes(self, X: np.ndarray) -> np.ndarray:
        """(m,) where every run fails. The edge cuts off the smooth optimum."""
        return (self._centre(X)[1][7, :, 0] > -0.2) & ("crashes" in self.traits)

    def quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(m, P) the exact quantiles."""
        return self.sign * self._better(X, levels if self.sign > 0 else 1 - levels)

    def _better(self, X: np.ndarray, p: np.ndarray) -> np.ndarray:
        traits, sizes = self.traits, self._shape.sizes
        centre, (_, spread, penalty, step, odds, shock, cliff, _) = self._centre(X)
        scale = (0.1 + 0.4 * sizes[1]) * np.exp(0.3 * spread)
        if "plateaus" in traits:
            centre = np.maximum(centre, 0.2 + 0.4 * sizes[2])
        if "jumps" in traits:
            centre = centre + (0.4 + sizes[3]) * (step > 0.3)
        if "growing noise" in traits:
            growth = np.exp((1 + 2 * sizes[11]) * (1 - centre).clip(max=4))
            centre, scale = 2 - growth, scale * growth
        if "cliffs" in traits:  # next to the optimum, and as noisy as it is deep
            depth = 10 ** (2 + 4 * sizes[12]) * (cliff > -0.1)
            centre, scale = centre - depth, scale + 0.03 * depth
        drop, p = 0.0, np.broadcast_to(p, (len(X), len(p)))
        rate = (0.3 + 2 * sizes[4]) / self.draws
        mixed = [
            ("rare shocks", rate * np.exp(0.5 * shock), 20 + 200 * sizes[5]),
            ("gaps", expit(odds - 1), 6 + 6 * sizes[6]),
        ]
        for trait, chance, size in mixed:  # the worse outcomes take the lowest levels
            if trait in traits:
                drop = drop + size * (p < chance)
                p = np.where(p < chance, p / chance, (p - chance) / (1 - chance))
        z, skew = ndtri(p.clip(1e-12, 1 - 1e-12)), 0.5 * (sizes[7] - 0.5)
        y = centre + scale * np.expm1(skew * z) / skew
        if "atoms" in traits:
            y = np.maximum(y, 0.4)
        if "lattices" in traits:
            y = np.round(y / (unit := 0.1 + 0.5 * sizes[8])) * unit
        y = y - drop
        if "scales" in traits:  # a cost that spans decades, and explodes where things go wrong
            y = -np.exp(-2.5 * y.clip(-4, 20)) * (1 + np.maximum(-4 - y, 0))
        if "penalties" in traits:
            y = np.where(penalty > 0.7, -(10 ** (7 + 3 * sizes[9])), y)
        return y

    def simulator(self, x: np.ndarray, n: int, seed: int) -> np.ndarray:
        own = [] if self._shape.common else np.frombuffer(np.array(x), np.uint32).tolist()
        draws = self.quantile(x[None], np.random.default_rng([seed, *own]).random(n))[0]
        return draws * np.nan if "crashes" in self.traits and self.crashes(x[None]) else draws

    def one_run(self, seed: int, policy: str | None = None, **numbers: float) -> float:
        x = [*numbers.values(), *([] if policy is None else [POLICIES.index(policy)])]
        return float(self.simulator(np.array(x, dtype=float), 1, seed)[0])

    def truth(self, objective: Any, X: np.ndarray, exact: bool = True) -> np.ndarray:
        """(m,) an objective, by the midpoint rule on levels that crowd into the tails."""
        if isinstance(objective, qfgp.Quantile):
            return self.quantile(X, np.array([objective.p]))[:, 0]
        edges = expit(np.linspace(-13, 13, _EXACT if exact else _ROUGH))
        if isinstance(objective, qfgp.CVaR):
            lower = objective.tail == "lower"
            edges = edges * objective.p if lower else 1 - edges[::-1] * (1 - objective.p)
        values = self.quantile(X, (edges[1:] + edges[:-1]) / 2)
        if isinstance(objective, qfgp.Probability):
            lower = objective.above is None
            values = values < objective.below if lower else values > objective.above
        return values @ np.diff(edges) / np.ptp(edges)

    def _level(self, worst: float) -> float:
        return worst if self.sign > 0 else 1 - worst

    def _typical(self, worst: float, share: float) -> float:
        """The value that the `worst` quantile beats at this share of the inputs that run."""
        X = self.points(400)
        values = self.sign * self.quantile(X[~self.crashes(X)], np.array([self._level(worst)]))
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

    def score(self, X: np.ndarray, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(m,) the objective, where more is better; and the risk over its limit, less 1."""
        goal, excess = self.goal, np.full(len(X), -1.0)
        value = self.truth(goal["objective"], X, exact)
        for one in goal.get("constraints", ()):
            excess = self.truth(one.objective, X, exact) / one.at_most - 1
        signed = value if goal["direction"] == "maximize" else -value
        return np.where(self.crashes(X), -np.inf, signed), excess

    @cached_property
    def scale(self) -> tuple[float, float]:
        """The best feasible score, and the way from it to the better quartile of random inputs.

        The best is found by an evolution strategy. Where a quarter of the inputs are as good as
        the best, the quartile is that of the others.
        """
        rng = self._rng(8)
        unit = rng.random((1000, len(self.axes)))
        values, excess = self.score(self.from_unit(unit))
        random, values = values[np.isfinite(values)], np.where(excess > 0, -np.inf, values)
        for step in np.geomspace(0.3, 0.001, 30):
            kept = np.argsort(-values)[:8]
            new = unit[kept].repeat(10, 0)
            new = (new + step * rng.normal(size=new.shape)).clip(0, 1)
            own, excess = self.score(self.from_unit(new))
            unit = np.r_[unit[kept], new]
            values = np.r_[values[kept], np.where(excess > 0, -np.inf, own)]
        best = float(values.max())
        worse = random[random < best - 1e-6 * abs(best)]
        return best, best - float(np.quantile(worse, 0.75)) if len(worse) else np.inf

    def regret(self, X: np.ndarray) -> np.ndarray:
        """(m,) in units of `scale`. A risk a tenth over its limit adds a tenth."""
        (best, way), (values, excess) = self.scale, self.score(X)
        return np.where(
            np.isinf(values), np.inf, (best - values).clip(0, 1e300) / way
        ) + excess.clip(0)


def of_draws(objective: Any, draws: np.ndarray) -> Any:
    """An objective of draws along their last axis, computed without qfgp."""
    if isinstance(objective, qfgp.Quantile):
        return np.quantile(draws, objective.p, axis=-1, method="inverted_cdf")
    if isinstance(objective, qfgp.CVaR):
        ordered, n = np.sort(draws), draws.shape[-1]
        cut = min(max(round(objective.p * n), 1), n - 1)
        return (ordered[..., :cut] if objective.tail == "lower" else ordered[..., cut:]).mean(-1)
    if isinstance(objective, qfgp.Probability):
        lower = objective.above is None
        return (draws < objective.below if lower else draws > objective.above).mean(-1)
    return draws.mean(-1)
