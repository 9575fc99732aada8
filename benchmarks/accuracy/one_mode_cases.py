"""The emulation cases: training data, and the true quantiles at test inputs."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.io import loadmat
from scipy.stats import qmc

from benchmarks.common.jobs import all_points, simulate
from qfgp import simulators

LEVELS = (np.arange(100) + 0.5) / 100
# Problem, inputs, draws at each.
CASES = [
    *[("toy", 150, 10_000), ("toy", 150, 10)],
    *[("sir", 50, 10_000), ("sir", 50, 200), ("sir", 30, 25), ("sir", 500, 1)],
    *[("brownian", 50, 1000), ("brownian", 50, 10), ("brownian", 200, 1)],
    *[("bimodal", 40, 1000), ("bimodal", 40, 10), ("bimodal", 200, 1)],
    *[("newsvendor", 40, 1000), ("newsvendor", 40, 10), ("newsvendor", 200, 1)],
    *[("maintenance", 200, 2000), ("maintenance", 200, 10)],
]
_TRUTH_DRAWS = 400_000


@dataclass(frozen=True)
class Split:
    X: np.ndarray
    draws: np.ndarray
    test: np.ndarray
    truth: np.ndarray  # on LEVELS
    variance: float  # of all the test draws together
    truth_noise: np.ndarray | float = 0.0  # standard error of `truth`, where it is simulated

    def error(self, predicted: np.ndarray) -> float:
        """Mean squared Wasserstein distance, over the variance."""
        return float(np.mean((predicted - self.truth) ** 2) / self.variance)


@cache
def _truth(problem: str) -> tuple[np.ndarray, np.ndarray]:
    simulator, rng = getattr(simulators, problem), np.random.default_rng(2**40)
    if problem == "toy":
        test = all_points(simulator.inputs)
    elif problem == "maintenance":
        test = rng.permutation(all_points(simulator.inputs))[:60]
        draws = (simulator(x, _TRUTH_DRAWS, int(rng.integers(2**31))) for x in test)
        return test, np.array([np.quantile(y, LEVELS, method="hazen") for y in draws])
    else:
        low, high = np.array(list(simulator.inputs.values())).T
        test = rng.uniform(low, high, (300, len(low)))
    return test, simulator.quantile(test, LEVELS)


def _sir(path: str, n: int, count: int, rng: np.random.Generator) -> Split:
    data = loadmat(path)
    X, Y = data["Xval"].astype(float), data["Yval"][:, 0, :].astype(float)
    order = rng.permutation(len(X))
    if count == 1:
        train, draws, test = data["Xtrain"], data["Ytrain"].reshape(-1, 1), order
    else:
        train, draws, test = X[order[:n]], rng.permuted(Y[order[:n]], axis=1)[:, :count], order[50:]
    truth = np.quantile(Y[test], LEVELS, axis=1, method="hazen").T
    batches = np.quantile(Y[test].reshape(len(test), 20, -1), LEVELS, axis=2, method="hazen")
    noise = batches.std(2, ddof=1).T / 20**0.5
    return Split(train.astype(float), draws.astype(float), X[test], truth, Y[test].var(), noise)


def make_split(case: tuple[str, int, int], seed: int, sir: str) -> Split:
    """One random design of a case, with independent seeds at its inputs."""
    problem, n, count = case
    rng = np.random.default_rng(seed)
    if problem == "sir":
        return _sir(sir, n, count, rng)
    simulator = getattr(simulators, problem)
    if problem in ("toy", "maintenance"):
        X = rng.permutation(all_points(simulator.inputs))[:n]
    else:
        low, high = np.array(list(simulator.inputs.values())).T
        X = qmc.scale(qmc.LatinHypercube(len(low), rng=rng).random(n), low, high)
    test, truth = _truth(problem)
    return Split(X, simulate(simulator, X, count, rng), test, truth, truth.var())
