"""Simulators given by their exact quantile functions, and a judge of emulators against them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import qfgp


def _centre(X):
    return np.sin(4 * X[:, :1]) + X[:, 1:2]


def _shifted(law):
    return lambda X, p: _centre(X) + (0.3 + 0.5 * X[:, :1]) * law.ppf(p)


LAWS = {
    "normal": _shifted(stats.norm),
    "student 2": _shifted(stats.t(2)),
    "student 3": _shifted(stats.t(3)),
    "cauchy": _shifted(stats.cauchy),
    "pareto": _shifted(stats.pareto(1.5)),
    "lognormal": _shifted(stats.lognorm(2)),
    "bounded": lambda X, p: p ** (1 / (0.5 + 3 * X[:, :1] + X[:, 1:2])),
    "bernoulli": lambda X, p: 1.0 * (p > 0.9 - 0.8 * X[:, :1]),
    "poisson": lambda X, p: stats.poisson(1 + 8 * X[:, :1] + X[:, 1:2]).ppf(p),
    "zero-inflated": lambda X, p: np.maximum(0, -np.log((1 - p) / (0.2 + 0.6 * X[:, :1]))),
    "mostly zero": lambda X, p: np.maximum(0, -np.log((1 - p) / (0.01 + 0.3 * X[:, :1]))),
    "rare loss": lambda X, p: (
        _centre(X) + 0.3 * stats.norm.ppf(p) - 20.0 * (p < 0.01 + 0.05 * X[:, :1])
    ),
    "deterministic": lambda X, p: _centre(X) + 0 * p,
    "quiet": lambda X, p: _centre(X) + 1e-3 * stats.norm.ppf(p),
    "fading": lambda X, p: _centre(X) + X[:, :1] * stats.norm.ppf(p),
}


class Case:
    """A design in the unit square, its draws (`count` at each, or a cycle of counts), and truth."""

    levels = np.linspace(0.05, 0.95, 19)

    def __init__(self, law="normal", n=30, count=300, seed=0):
        self.law, self.rng = LAWS[law], np.random.default_rng(seed)
        self.X = qmc.LatinHypercube(2, rng=self.rng).random(n)
        self.test = self.rng.uniform(0.03, 0.97, (60, 2))
        self.truth = self.law(self.test, self.levels)
        if np.isscalar(count):
            self.draws = self.simulate(self.X, count)
        else:
            sizes = zip(self.X, np.resize(count, n), strict=True)
            self.draws = [self.simulate(x[None], size)[0] for x, size in sizes]

    def simulate(self, X, count):
        return self.law(X, self.rng.random((len(X), count)))

    def fit(self, *args, **options):
        return qfgp.QuantileEmulator(*args, **options).fit(self.X, self.draws)

    def judge(self, emulator, test=None):
        """The squared error over the output's variance, and the coverage of the 95% bands."""
        test = self.test if test is None else test
        low, high = emulator.interval(test, self.levels)
        miss = emulator.quantile(test, self.levels) - self.truth
        covered = (low <= self.truth) & (self.truth <= high)
        return SimpleNamespace(error=np.mean(miss**2) / self.truth.var(), coverage=covered.mean())


@pytest.fixture(scope="session")
def make():
    return Case


@pytest.fixture
def case():
    return Case()


@pytest.fixture(scope="session")
def fitted():
    """The emulator of `case`, for tests that leave it as it is."""
    return Case().fit()
