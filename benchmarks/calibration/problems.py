"""Problems of calibration: five tasks of Lueckmann et al. (2021), an epidemic and a queue.

The five are written from their definitions. Their observations and true posteriors are read from
the `sbibm` wheel, which `pip download --no-deps sbibm` fetches.
"""

import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint


@dataclass(frozen=True)
class Task:
    """`run(x, rng)` gives a vector. `series` splits it into so many series, if it is any."""

    priors: list[Any]
    run: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    series: int = 0


def two_moons(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    shift = np.array([-abs(x[0] + x[1]), x[1] - x[0]]) / 2**0.5
    return shift + np.array([radius * np.cos(angle) + 0.25, radius * np.sin(angle)])


def gaussian_mixture(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(x, rng.choice([1.0, 0.1]))


def sir(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def slope(logs: np.ndarray, t: float) -> list[float]:
        susceptible, infected = np.exp(logs)
        return [-x[0] * infected, x[0] * susceptible - x[1]]

    logs = odeint(slope, np.log([1 - 1e-6, 1e-6]), np.arange(0, 161, 17))
    return rng.binomial(1000, np.exp(logs[:, 1]).clip(0, 1)).astype(float)


def lotka_volterra(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def slope(logs: np.ndarray, t: float) -> list[float]:
        prey, predators = np.exp(logs)
        return [x[0] - x[1] * predators, x[3] * prey - x[2]]

    logs = odeint(slope, np.log([30.0, 1.0]), np.arange(10) * 2.1, mxstep=5000)
    return rng.lognormal(logs.T.clip(np.log(1e-10), np.log(1e4)), 0.1).ravel()


def _lognormal(mean: float, deviation: float) -> Any:
    return stats.lognorm(deviation, scale=np.exp(mean))


TASKS = {
    "two_moons": Task([stats.uniform(-1, 2)] * 2, two_moons),
    "gaussian_mixture": Task([stats.uniform(-10, 20)] * 2, gaussian_mixture),
    "sir": Task([_lognormal(np.log(0.4), 0.5), _lognormal(np.log(0.125), 0.2)], sir, 1),
    "gaussian_linear_uniform": Task(
        [stats.uniform(-1, 2)] * 10, lambda x, rng: rng.normal(x, 0.1**0.5)
    ),
    "lotka_volterra": Task([_lognormal(-0.125, 0.5), _lognormal(-3, 0.5)] * 2, lotka_volterra, 2),
}
PUBLISHED = {  # the best C2ST of the benchmark's eight methods, at 1,000 and at 10,000 runs
    "two_moons": (0.643, 0.554),
    "gaussian_mixture": (0.697, 0.583),
    "sir": (0.637, 0.561),
    "gaussian_linear_uniform": (0.631, 0.527),
    "lotka_volterra": (0.909, 0.738),
}


def published(wheel: Path, task: str, number: int) -> tuple[np.ndarray, np.ndarray]:
    """An observation, and 10,000 samples of its true posterior."""
    folder = f"sbibm/tasks/{task}/files/num_observation_{number}"
    with zipfile.ZipFile(wheel) as files:
        seen = pd.read_csv(io.BytesIO(files.read(f"{folder}/observation.csv")))
        packed = io.BytesIO(files.read(f"{folder}/reference_posterior_samples.csv.bz2"))
    return seen.to_numpy()[0], pd.read_csv(packed, compression="bz2").to_numpy()


EPIDEMIC = {
    "contact": stats.lognorm(0.35, scale=0.45),
    "recovery": stats.uniform(0.1, 0.2),
    "reported": stats.beta(4, 3),
    "seeded": range(1, 11),
}
QUEUE = {"arrivals": (0.5, 1.6), "service": stats.lognorm(0.25, scale=1.1), "spread": (0.3, 1.5)}


def draw(priors: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """One point of the priors."""
    found: dict[str, Any] = {}
    for name, law in priors.items():
        if isinstance(law, range):
            found[name] = int(rng.choice(law))
        else:
            found[name] = rng.uniform(*law) if isinstance(law, tuple) else law.rvs(random_state=rng)
    return found


def epidemic(
    contact: float, recovery: float, reported: float, seeded: int, seed: int, people: int = 2000
) -> dict[str, Any]:
    """The cases reported on each of 50 days of a chain-binomial outbreak, which may die out."""
    rng, susceptible, infected, cases = np.random.default_rng(seed), people - seeded, seeded, []
    for _ in range(50):
        new = rng.binomial(susceptible, -np.expm1(-contact * infected / people))
        susceptible -= new
        infected += new - rng.binomial(infected, -np.expm1(-recovery))
        cases.append(rng.binomial(new, reported))
    return {"cases": np.array(cases)}


def queue(arrivals: float, service: float, spread: float, seed: int) -> dict[str, Any]:
    """A shift of 100 time units at two servers, whose times of service are log-normal."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 100, rng.poisson(100 * arrivals)))
    sigma = np.log1p(spread**2) ** 0.5
    free, waits = [0.0, 0.0], []
    for t, needs in zip(times, rng.lognormal(-(sigma**2) / 2, sigma, len(times)), strict=True):
        waits.append(max(free[0] - t, 0.0))
        free = sorted([t + waits[-1] + service * needs, free[1]])
    return {"served": len(times), "wait": np.mean(waits), "waited": np.count_nonzero(waits)}


# Each model's priors, its simulator, and the independent runs that are observed.
MODELS = {"epidemic": (EPIDEMIC, epidemic, 1), "queue": (QUEUE, queue, 10)}


def _outbreak(seed: int, people: int = 2000, **x: Any) -> np.ndarray:
    """One that takes off: a fault in the reporting of no cases would leave no trace."""
    strong = x | {"contact": max(x["contact"], 0.5), "seeded": max(x["seeded"], 5)}
    return epidemic(**strong, seed=seed, people=people)["cases"]


def _second_wave(seed: int, **x: Any) -> dict[str, Any]:
    later = _outbreak(seed + 1, **x)
    return {"cases": _outbreak(seed, **x) + np.r_[np.zeros(30, int), later[:20]]}


def _weekends(seed: int, **x: Any) -> dict[str, Any]:
    cases = _outbreak(seed, **x)
    for day in range(5, 48, 7):
        held = cases[day : day + 2] // 2
        cases[day : day + 2] -= held
        cases[day + 2] += held.sum()
    return {"cases": cases}


def _rough(seed: int, **x: Any) -> dict[str, Any]:
    factors = np.random.default_rng([seed, 1]).gamma(4, 1 / 4, 50)
    return {"cases": (_outbreak(seed, **x) * factors).round()}


def _backlog(seed: int, **x: Any) -> dict[str, Any]:
    return {"cases": _outbreak(seed, **x) + 60 * (np.arange(50) == 45)}


def _changed(seed: int, change: Callable[[dict[str, Any]], dict[str, Any]], **x: Any) -> Any:
    return (found := queue(**x, seed=seed)) | change(found)


def _uneven(seed: int, arrivals: float, **x: Any) -> dict[str, Any]:
    return queue(np.random.default_rng([seed, 1]).uniform(0.5, 1.6), **x, seed=seed)


# Data that no input of the model can give.
WRONG: dict[str, dict[str, Callable[..., dict[str, Any]]]] = {
    "epidemic": {
        "five times the people": lambda **x: {"cases": _outbreak(people=10_000, **x)},
        "a second wave": _second_wave,
        "half of a weekend's cases are reported on Monday": _weekends,
        "counts that are overdispersed": _rough,
        "one day has a backlog of 60 cases": _backlog,
    },
    "queue": {
        "waits are in another unit": partial(_changed, change=lambda y: {"wait": 60 * y["wait"]}),
        "everyone is counted as waiting": partial(
            _changed, change=lambda y: {"waited": y["served"]}
        ),
        "twice the busiest day's arrivals": lambda arrivals, **x: queue(3.2, **x),
        "demand differs from shift to shift": _uneven,
        "the number served is always the same": partial(_changed, change=lambda y: {"served": 100}),
    },
}
