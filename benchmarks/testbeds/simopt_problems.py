"""Nine problems of SimOpt (Eckman, Henderson and Shashaani, 2023), and the judging of answers."""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.stats.mstats import hdquantiles

import qfgp

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
FRESH = 2**31  # no search uses a stream this large
PENALTY = 5.0  # each percentage point by which a constraint is broken adds 5% to the cost


@dataclass(frozen=True)
class Problem:
    """A SimOpt problem, with each input's range and the number of runs that judge an answer."""

    name: str
    bounds: tuple[float, float]
    fresh: int
    level: float | None = None  # of the quantile to optimise, in place of the mean
    total: float | None = None  # what the inputs must sum to

    @property
    def label(self) -> str:
        return self.name if self.level is None else f"{self.name} {self.level:.0%}"

    def original(self, times: int = 1, boxed: bool = False) -> Any:
        """SimOpt's own object, with so many times its budget, and if `boxed` within `bounds`."""
        from simopt.directory import problem_directory

        kind = problem_directory[self.name]
        low, high = self.bounds

        class Boxed(kind):
            lower_bounds = property(lambda self: (low,) * self.dim)
            upper_bounds = property(lambda self: (high,) * self.dim)

            def get_random_solution(self, rng: Any) -> tuple[float, ...]:
                return tuple(rng.uniform(low, high) for _ in range(self.dim))

        return (Boxed if boxed else kind)(
            fixed_factors={"budget": times * kind().factors["budget"]}
        )

    @property
    def model(self) -> Any:
        return _model(self)

    @cached_property
    def sign(self) -> int:
        """1 to maximise, -1 to minimise."""
        return self.model.minmax[0]

    @property
    def budget(self) -> int:
        return self.model.factors["budget"]

    @property
    def start(self) -> list[float]:
        return list(map(float, self.model.factors["initial_solution"]))

    def runs(self, x: Any, n: int, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """The objective (n,) and the constraints (n, c), whose means must not be above zero."""
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        model = self.model
        solution = Solution(tuple(map(float, x)), model)
        generators = [MRG32k3a(s_ss_sss_index=[stream, i, 0]) for i in range(model.model.n_rngs)]
        solution.attach_rngs(generators, copy=False)
        model.simulate(solution, n)
        limited = solution.stoch_constraints if model.n_stochastic_constraints else np.zeros((n, 0))
        return solution.objectives[:n, 0], limited[:n]

    def one_run(self, seed: int, **x: float) -> dict[str, float]:
        value, margins = self.runs(x.values(), 1, seed)
        return {"y": value[0]} | {f"g{i}": g for i, g in enumerate(margins[0])}

    def study(self, seed: int, **more: Any) -> qfgp.Study:
        """The study that a user would write, with nothing but the problem's own terms."""
        names = [f"x{j}" for j in range(self.model.dim)]
        limits = [f"{' + '.join(names)} == {self.total}"] if self.total else []
        margins = [qfgp.Mean(of=f"g{i}") for i in range(self.model.n_stochastic_constraints)]
        return qfgp.Study(
            qfgp.Box(dict.fromkeys(names, self.bounds), subject_to=limits),
            qfgp.Mean(of="y") if self.level is None else qfgp.Quantile(self.level, of="y"),
            direction="maximize" if self.sign > 0 else "minimize",
            constraints=[qfgp.Constraint(margin, at_most=0) for margin in margins],
            start=[dict(zip(names, self.start, strict=True))],
            seed=seed,
            **{"max_draws": self.budget} | more,
        )

    def judged(self, x: Any, n: int | None = None, stream: int = FRESH) -> tuple[float, float]:
        """The objective on fresh runs, the same for all answers; and the worst constraint."""
        values, margins = self.runs(x, n or self.fresh, stream)
        value = values.mean() if self.level is None else hdquantiles(values, self.level)[0]
        return float(value), float(margins.mean(0).max(initial=-1.0))

    def loss(self, value: float, excess: float) -> float:
        """What methods are compared by: less is better."""
        return -self.sign * value * (1 + PENALTY * max(excess, 0))


@cache
def _model(problem: Problem) -> Any:
    return problem.original()


MEANS = [
    Problem("CNTNEWS-1", (0, 2), 20_000),
    Problem("MM1-1", (0.1, 10), 200),
    Problem("SSCONT-1", (0, 2000), 2000),
    Problem("IRONORECONT-1", (10, 200), 1000),
    Problem("AMBULANCE-1", (0, 20), 300),
    Problem("SAN-1", (0.1, 10), 5000),
    Problem("NETWORK-1", (0, 1), 300, total=1),
    Problem("FACSIZE-1", (0, 400), 20_000),
    Problem("CONTAM-2", (0, 1), 20_000),
]
QUANTILES = [
    Problem("SSCONT-1", (0, 2000), 5000, 0.95),
    Problem("IRONORECONT-1", (10, 200), 2000, 0.1),
    Problem("AMBULANCE-1", (0, 20), 1000, 0.95),
    Problem("SAN-1", (0.1, 10), 20_000, 0.95),
]
PROBLEMS = {problem.label: problem for problem in MEANS + QUANTILES}
