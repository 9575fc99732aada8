"""Two kinds of problem on which simple solvers are hard to beat, beside those solvers.

python -m benchmarks.search.hard_kinds [--seeds 60] [--first 2000] [--keep FOLDER]

The first kind has about ten noisy inputs and a small budget. The second shares out whole units
under a total that binds. Every method has the same start, box and budget, and may use common random
numbers. Each peer runs at several settings, and the best one for the problem is chosen afterwards.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, stats

import qfgp
from benchmarks.common.jobs import kept, mean_and_error, spread
from benchmarks.common.results import machine, record

Runs = Callable[[np.ndarray, int, int], float]  # the mean of n runs from a first seed


@dataclass(frozen=True)
class Bowl:
    """A rotated bowl in the unit cube. A share `common` of the noise depends on the seed alone."""

    d: int
    budget: int
    common: float
    seed: int
    total = None

    @cached_property
    def _shape(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.seed, 1])
        turn = stats.ortho_group.rvs(self.d, random_state=rng)
        return rng.uniform(0.25, 0.75, self.d), turn * np.geomspace(1, 3, self.d)

    @property
    def start(self) -> np.ndarray:
        return np.full(self.d, 0.5)

    @property
    def space(self) -> Any:
        return qfgp.Box({f"x{j}": (0.0, 1.0) for j in range(self.d)})

    def regret(self, x: np.ndarray) -> float:
        return float((((x - self._shape[0]) @ self._shape[1]) ** 2).sum())

    def run(self, x: np.ndarray, seed: int) -> float:
        shared = np.random.default_rng(seed).normal(size=self.d + 1)
        tilt = (shared[0] + shared[1:] @ (x - 0.5)) / (1 + self.d / 12) ** 0.5
        own = np.random.default_rng([seed, *np.frombuffer(x.copy(), np.uint32)]).normal()
        return self.regret(x) + self.common**0.5 * tilt + (1 - self.common) ** 0.5 * own


@dataclass(frozen=True)
class Spares:
    """Whole spares for d sites with Poisson demands, at most `total` in all. Shortages cost."""

    d: int
    budget: int
    total: int
    seed: int

    @cached_property
    def _sites(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.seed, 2])
        return self.total * rng.dirichlet(np.full(self.d, 4.0)), rng.uniform(1, 5, self.d)

    @property
    def most(self) -> int:
        return 3 * self.total // self.d

    @property
    def start(self) -> np.ndarray:
        return np.full(self.d, float(self.total // self.d))

    @property
    def space(self) -> Any:
        axes = {f"x{j}": range(self.most + 1) for j in range(self.d)}
        return qfgp.Box(axes, subject_to=[f"{' + '.join(axes)} <= {self.total}"])

    def regret(self, x: np.ndarray) -> float:
        """The cost is separable and convex, so the best spares are those that save the most."""
        rates, costs = self._sites
        saved = costs[:, None] * stats.poisson.sf(np.arange(self.most), rates[:, None])
        own = saved[np.arange(self.most) < x[:, None]].sum()
        return max(float(np.sort(saved, None)[-self.total :].sum() - own), 0.0)

    def run(self, x: np.ndarray, seed: int) -> float:
        rates, costs = self._sites
        return float(costs @ (np.random.default_rng(seed).poisson(rates) - x).clip(0))


def spsa(problem: Bowl, runs: Runs, rng: np.random.Generator, gain: float) -> np.ndarray:
    """Simultaneous perturbation (Spall, 1998), with the mean of the later iterates."""
    x, path, steps = problem.start, [], problem.budget // 2
    for k in range(steps):
        move = rng.choice([-1, 1], problem.d) * 0.25 / (k + 1) ** 0.101
        up, down = (runs((x + side * move).clip(0, 1), 1, k) for side in (1, -1))
        x = (x - gain / (k + 1 + steps / 10) ** 0.602 * (up - down) / (2 * move)).clip(0, 1)
        path.append(x)
    return np.mean(path[steps // 2 :], 0)


def nelder_mead(problem: Bowl, runs: Runs, rng: np.random.Generator, n: float) -> np.ndarray:
    """SciPy's simplex search, on the mean of the same n runs everywhere."""
    simplex = problem.start + np.r_[np.zeros((1, problem.d)), 0.25 * np.eye(problem.d)]
    how = {"maxfev": problem.budget // int(n), "initial_simplex": simplex, "adaptive": True}
    mean, box = partial(runs, n=int(n), first=0), [(0, 1)] * problem.d
    return optimize.minimize(mean, problem.start, method="Nelder-Mead", bounds=box, options=how).x


def exchange(problem: Spares, runs: Runs, rng: np.random.Generator, n: float) -> np.ndarray:
    """Local search on the same n runs: add one unit, or move one between two sites."""
    x, eye, known = problem.start, np.eye(problem.d + 1)[:, :-1], {}
    moves = [a - b for a in eye[:-1] for b in eye if (a != b).any()]

    def mean(y: np.ndarray) -> float:
        if tuple(y) not in known and (len(known) + 1) * n <= problem.budget:
            known[tuple(y)] = runs(y, int(n), 0)
        return known.get(tuple(y), np.inf)

    for _ in count():
        near = [y for y in x + rng.permutation(moves) if y.min() >= 0 and y.max() <= problem.most]
        better = (y for y in near if y.sum() <= problem.total and mean(x) > mean(y))
        if (y := next(better, None)) is None:
            break
        x = y
    return x


PROBLEMS: dict[str, Callable[[int], Any]] = {
    "bowl, 10 inputs, 600 runs, own noise": partial(Bowl, 10, 600, 0.0),
    "bowl, 12 inputs, 500 runs, common noise": partial(Bowl, 12, 500, 0.99),
    "spares, 40 for 8 sites, 2,000 runs": partial(Spares, 8, 2000, 40),
    "spares, 60 for 5 sites, 1,000 runs": partial(Spares, 5, 1000, 60),
}
_NAMES = {spsa: "SPSA", nelder_mead: "Nelder-Mead", exchange: "exchange"}
PEERS = {
    Bowl: {spsa: (0.01, 0.03, 0.1, 0.3), nelder_mead: (2, 5, 10)},
    Spares: {exchange: (5, 10, 20, 40)},
}


def ours(name: str, seed: int) -> float:
    problem = PROBLEMS[name](seed)
    run = qfgp.per_run(lambda seed, **x: problem.run(np.array([*x.values()], float), seed))
    start = [dict(zip(problem.space.names, problem.start, strict=True))]
    how = {"direction": "minimize", "start": start, "max_draws": problem.budget, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.regret(qfgp.optimize(run, problem.space, qfgp.Mean(), **how).x)


def theirs(name: str, solver: Any, setting: float, seed: int) -> float:
    problem = PROBLEMS[name](seed)

    def runs(x: np.ndarray, n: int, first: int) -> float:
        return float(np.mean([problem.run(x, 10**6 * seed + first + i) for i in range(n)]))

    return problem.regret(solver(problem, runs, np.random.default_rng(seed), setting))


def work(job: tuple[str, int, Path | None]) -> float:
    return kept(job[2], ["hard kinds", *job[:2]], partial(ours, *job[:2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--first", type=int, default=2000, help="those below are for development")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    seeds, rows = range(args.first, args.first + args.seeds), []
    for name, make in PROBLEMS.items():
        own = np.array(spread(work, [(name, seed, args.keep) for seed in seeds], args.processes))
        found = {
            f"{_NAMES[solver]} at {one:g}": [theirs(name, solver, one, seed) for seed in seeds]
            for solver, settings in PEERS[type(make(0))].items()
            for one in settings
        }
        peer = min(found, key=lambda key: np.mean(found[key]))
        first = [make(seed).regret(make(seed).start) for seed in seeds]
        cells = map(mean_and_error, (first, own, found[peer], own - found[peer]))
        rows.append([name, peer, *cells])
    print(f"{machine()}; {args.seeds} seeds; mean regret ± its standard error\n")
    record("hard kinds", ["Problem", "Best peer", "Start", "qfgp", "The peer", "Difference"], rows)


if __name__ == "__main__":
    main()
