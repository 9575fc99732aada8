"""Problems for `emulate`, each on the unit cube, with the truth at its test inputs.

Four are other people's models: an EoN epidemic on a network, and SimOpt's inventory, activity
network and iron ore mine. The truth of those and of the maintenance plans is a table of runs.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.accuracy.large_problems import LEVELS, Plans
from benchmarks.accuracy.large_problems import PROBLEMS as LARGE
from benchmarks.accuracy.regimes_models import epidemic, iron_ore
from qfgp import simulators

LEVEL = 0.9  # of the quantile whose boundary is mapped
_FIRST, _CLEAR = 50, 3.5  # runs at every test input; standard errors that settle its side
_WHOLE = 40  # test inputs that get the most runs in any case, to judge the distribution

Simulator = Callable[[np.ndarray, int, int], np.ndarray]


@dataclass(frozen=True)
class Truth:
    """`quantiles` on `LEVELS` at the first of X, and at all of X the sides of two `limits`.

    `safe` (2, m) tells where the 90% quantile, and where the mean, is at most its limit. Each limit
    is near that statistic's median over the space.
    """

    X: np.ndarray
    quantiles: np.ndarray
    limits: np.ndarray
    safe: np.ndarray


def _test_inputs(d: int, count: int) -> np.ndarray:
    return qmc.Sobol(d, rng=2**31).random(count)


@dataclass(frozen=True)
class Known:
    """A problem given by its quantile function, of points (m, d) and levels (m or 1, L).

    Unless it is `tied`, a seed gives different inputs nothing in common.
    """

    d: int
    quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]
    tied: bool = True

    def __call__(self, x: np.ndarray, n: int, seed: int) -> np.ndarray:
        own = [] if self.tied else np.array(x, float).view(np.uint32).tolist()
        levels = np.random.default_rng([seed, *own]).random((1, n))
        return self.quantile(np.asarray(x)[None], levels)[0]

    def truth(self, file: Path) -> Truth:
        X, fine = _test_inputs(self.d, 4096), (np.arange(4000) + 0.5) / 4000
        values = np.stack(
            [self.quantile(X, np.array([[LEVEL]]))[:, 0], self.quantile(X, fine[None]).mean(1)]
        )
        limits = np.median(values, 1)
        return Truth(X, self.quantile(X[:1024], LEVELS[None]), limits, values <= limits[:, None])


@dataclass(frozen=True)
class Simulated:
    """A problem whose test inputs get more runs until their sides are clear, up to `most`."""

    d: int
    simulator: Simulator
    most: int
    inputs: int = 512

    def __call__(self, x: np.ndarray, n: int, seed: int) -> np.ndarray:
        return self.simulator(np.asarray(x), n, seed)

    def truth(self, file: Path) -> Truth:
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            np.savez(partial := file.with_suffix(f".{os.getpid()}.npz"), **vars(self._measured()))
            partial.replace(file)
        with np.load(file) as stored:
            return Truth(**stored)

    def _measured(self) -> Truth:
        X, seeds = _test_inputs(self.d, self.inputs), iter(range(2**31, 2**32))
        runs = [self(x, _FIRST, next(seeds)) for x in X]
        limits = np.median([(np.quantile(y, LEVEL), y.mean()) for y in runs], 0)
        if all((y == y.round()).all() for y in runs):
            limits[0] = np.floor(limits[0]) + 0.5

        def scores(y: np.ndarray) -> np.ndarray:
            share = (np.mean(y <= limits[0]) - LEVEL) / (LEVEL * (1 - LEVEL)) ** 0.5
            return np.array([share, (limits[1] - y.mean()) / max(y.std(), 1e-300)]) * len(y) ** 0.5

        for i, x in enumerate(X):
            while len(y := runs[i]) < self.most and (i < _WHOLE or abs(scores(y)).min() < _CLEAR):
                runs[i] = np.concatenate([y, self(x, len(y), next(seeds))])
        quantiles = np.quantile(runs[:_WHOLE], LEVELS, axis=1, method="inverted_cdf").T
        return Truth(X, quantiles, limits, np.array([scores(y) >= 0 for y in runs]).T)


def _each(run: Callable[[np.ndarray, int], list[float]], output: int = 0) -> Simulator:
    def simulator(u: np.ndarray, n: int, seed: int) -> np.ndarray:
        seeds = np.random.default_rng(seed).integers(2**31, size=n).tolist()
        return np.array([run(u, one)[output] for one in seeds], float)

    return simulator


def _replicated(model: object, seed: int) -> dict[str, float]:
    from mrg32k3a.mrg32k3a import MRG32k3a

    model.before_replicate([MRG32k3a(s_ss_sss_index=[seed, j, 0]) for j in range(model.n_rngs)])
    return model.replicate()[0]


def _inventory(u: np.ndarray, seed: int) -> list[float]:
    """SSCONT's daily cost, given the reorder point, the order's size, the demand and the lead."""
    from simopt.models.sscont import SSCont

    low, sizes = 200 + 1000 * u[0], {"demand_mean": 60 + 80 * u[2], "lead_mean": 3 + 6 * u[3]}
    found = _replicated(SSCont({"s": low, "S": low + 50 + 950 * u[1], **sizes}), seed)
    return [sum(found[f"avg_{kind}_costs"] for kind in ("backorder", "order", "holding"))]


def _activities(u: np.ndarray, seed: int) -> list[float]:
    """FIXEDSAN's longest path, given the mean lengths of eight of its 13 arcs."""
    from simopt.models.fixedsan import FixedSAN

    means = (*(0.2 * 25**u).tolist(), *[1.0] * 5)
    return [_replicated(FixedSAN({"arc_means": means}), seed)["longest_path_length"]]


def _maintenance(u: np.ndarray, n: int, seed: int) -> np.ndarray:
    low, high = Plans.ends
    return simulators.maintenance(low + u * (high - low), n, seed)


def _hills(X: np.ndarray, p: np.ndarray) -> np.ndarray:
    return simulators.risky.quantile(X, p[0].clip(1e-12))


def _brownian(X: np.ndarray, p: np.ndarray) -> np.ndarray:
    return simulators.brownian.quantile([0, 0.1] + X * [0.1, 0.3], p[0].clip(1e-12))


DEVELOPED_ON = {
    "risky": Known(2, _hills, tied=False),
    "epidemic": Simulated(3, _each(epidemic), 1600),
    "inventory": Simulated(4, _each(_inventory), 3200),
    "maintenance": Simulated(5, _maintenance, 51_200, 1024),
    "skewed": Known(8, LARGE["skewed"].quantile),
}
HELD_OUT = {
    "brownian": Known(2, _brownian),
    "iron ore": Simulated(3, _each(iron_ore), 1600),
    "quiet": Known(4, LARGE["quiet"].quantile, tied=False),
    "activities": Simulated(8, _each(_activities), 6400, 1024),
}
PROBLEMS = DEVELOPED_ON | HELD_OUT


@cache
def truth_of(name: str, folder: Path) -> Truth:
    """It is simulated once, and kept in the folder."""
    return PROBLEMS[name].truth(folder / f"{name}.npz")
