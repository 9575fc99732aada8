"""Capacities to choose under an uncertain load, with 1 to 8 uncertain inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import qfgp

LIMIT = 0.001
OVERFLOW, WORST = qfgp.Probability(above=0, of="over"), qfgp.CVaR(0.99, "upper", of="loss")
GOALS: dict[str, dict[str, Any]] = {
    "chance": {
        "objective": qfgp.Mean(of="cost"),
        "constraints": [qfgp.Constraint(OVERFLOW, at_most=LIMIT)],
    },
    "CVaR": {"objective": WORST},
}
_STATES = 2**21  # quasi-random ones, over which the truth is averaged
_PENALTY = 2.0  # the loss for each unit of load beyond the capacity


@dataclass(frozen=True, eq=False)
class Problem:
    """The load is `load(states)` times what `relief` leaves of it, plus normal noise."""

    laws: Any
    load: Callable[[np.ndarray], np.ndarray]
    noise: float
    capacities: tuple[float, float]
    relieved: bool = False

    @property
    def axes(self) -> dict[str, Any]:
        return {"capacity": self.capacities} | ({"relief": (0.0, 1.0)} if self.relieved else {})

    def states(self, unit: np.ndarray) -> np.ndarray:
        if isinstance(self.laws, pd.DataFrame):
            return self.laws.to_numpy()[(unit[:, 0] * len(self.laws)).astype(int)]
        return np.stack([law.ppf(u) for law, u in zip(self.laws.values(), unit.T, strict=True)], 1)

    def _cost_and_load(self, plan: np.ndarray, states: np.ndarray) -> tuple[float, np.ndarray]:
        relief = plan[1] if self.relieved else 0.0
        return plan[0] + self.capacities[0] * relief**2 / 2, self.load(states) * (1 - 0.3 * relief)

    def outputs(self, plan: np.ndarray, states: np.ndarray, z: np.ndarray) -> dict[str, Any]:
        cost, load = self._cost_and_load(plan, states)
        over = load + self.noise * z - plan[0]
        loss = cost + 0.2 * (over + plan[0]) + _PENALTY * over.clip(0)
        return {"cost": np.full(len(z), cost), "over": over, "loss": loss}

    def outside(self, x: np.ndarray, n: int, seed: int) -> dict[str, Any]:
        """The simulator of a study that has the environment."""
        d = len(self.axes)
        return self.outputs(x[:d], x[None, d:], np.random.default_rng(seed).normal(size=n))

    def inside(self, x: np.ndarray, n: int, seed: int) -> dict[str, Any]:
        """The simulator that draws the uncertain inputs by itself."""
        rng = np.random.default_rng(seed)
        states = self.states(rng.random((n, len(list(self.laws)))))
        return self.outputs(x, states, rng.normal(size=n))

    def truth(self, plan: np.ndarray) -> dict[str, float]:
        """The chance of an overflow and the loss's CVaR, with the noise integrated exactly."""
        cost, load = self._cost_and_load(plan, _reference(self))

        def beyond(level: float) -> float:
            return float(special.ndtr((load - level) / self.noise).mean())

        def excess(level: float) -> float:
            z = (load - level) / self.noise
            return self.noise * float((stats.norm.pdf(z) + z * special.ndtr(z)).mean())

        # The loss rises with the noisy load, so its tail is that load's.
        cut = optimize.brentq(lambda c: beyond(c) - 0.01, 0, 10 * self.capacities[1], xtol=1e-3)
        over = excess(max(cut, plan[0])) / 0.01 + max(cut - plan[0], 0)
        tail = cost + 0.2 * (cut + excess(cut) / 0.01) + _PENALTY * over
        return {"chance": beyond(plan[0]), "CVaR": tail, "cost": cost}


@cache
def _reference(problem: Problem) -> np.ndarray:
    if isinstance(problem.laws, pd.DataFrame):
        return problem.laws.to_numpy()
    return problem.states(stats.qmc.Sobol(len(problem.laws), rng=0).random(_STATES))


def _rivers() -> pd.DataFrame:
    """Three flows that flood together: lognormal margins on a Student copula."""
    shape = 0.6 + 0.4 * np.eye(3)
    unit = stats.t.cdf(stats.multivariate_t(shape=shape, df=4, seed=0).rvs(20_000), 4)
    return pd.DataFrame(np.exp(0.4 * special.ndtri(unit)), columns=["north", "east", "west"])


_SURGE, _IDLE = stats.gumbel_r(3, 0.5), stats.uniform()
_PARTS = [stats.expon(), stats.weibull_min(1.5), stats.gamma(2), stats.norm(2, 0.5), stats.expon()]
PROBLEMS = {
    "a surge": Problem({"surge": _SURGE}, lambda e: e[:, 0], 0.3, (4.0, 9.0)),
    "a surge and two idle inputs": Problem(
        {"u": _IDLE, "surge": _SURGE, "v": _IDLE}, lambda e: e[:, 1], 0.3, (4.0, 9.0), True
    ),
    "a product of two skewed inputs": Problem(
        {"demand": stats.lognorm(0.4), "size": stats.gamma(8, scale=0.25)},
        lambda e: e[:, 0] * e[:, 1],
        0.2,
        (4.0, 14.0),
    ),
    "three dependent flows, as a table": Problem(
        _rivers(), lambda e: e @ [1.0, 0.7, 0.5], 0.2, (3.0, 10.0), True
    ),
    "either of two causes, and a count": Problem(
        {"heat": stats.norm(), "cold": stats.norm(), "faults": stats.poisson(1.5), "u": _IDLE},
        lambda e: 4 + np.maximum(e[:, 0], -1.1 * e[:, 1]) + 0.3 * e[:, 2],
        0.15,
        (5.0, 11.0),
    ),
    "a sum of five inputs, and three idle ones": Problem(
        {f"e{j}": law for j, law in enumerate([*_PARTS, _IDLE, _IDLE, _IDLE])},
        lambda e: e[:, :5] @ [0.8, 1.0, 0.5, 1.0, 0.4],
        0.3,
        (6.0, 16.0),
        True,
    ),
    "two weak inputs, and much noise": Problem(
        {"a": stats.norm(), "b": stats.uniform()},
        lambda e: 4 + 0.4 * e[:, 0] + 0.5 * e[:, 1],
        0.8,
        (5.0, 10.0),
    ),
}
